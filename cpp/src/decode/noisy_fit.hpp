// Generalised least squares under both noises.
//
// Let δ be each spike's own timing error, and n each interval's own error. Row k of a chain, which
// starts where row k − 1 ends, then has the error
//
//   e[k] = end[k]·δ[k] − start[k]·δ[k − 1] + charge[k]·n[k],
//
// where `start` and `end` are the slopes at its ends. So a chain's covariance C is tridiagonal.
#pragma once

#include <cstdint>
#include <vector>

#include "bordered.hpp"
#include "householder.hpp"
#include "probes.hpp"

namespace fasttem {

// What a block's measurements say of their signal and their errors, before any fit.
class NoiseScale {
 public:
  NoiseScale(const Plan& plan, const Measurements& measurements);

  // The amount of which `noise` is a share, in the unit of the measurement's q.
  [[nodiscard]] FASTTEM_INLINE double charge(const Measurement& m) const {
    const double length = m.b - m.a;
    if (!measurements_->loose) return std::abs(m.slope) * length;
    if (measurements_->sigma.empty()) return measurements_->drive * (m.is_point() ? 1 : length);
    return measurements_->sigma[&m - measurements_->rows.data()] / sigma_share_;
  }
  // The interval noise that makes a usual row's error as large as one spike's jitter does.
  [[nodiscard]] double noise_like(double jitter) const { return jitter / length_; }
  // The standard deviation of a usual row's error, in amplitude times seconds.
  [[nodiscard]] double row_error(const NoiseLevel& level) const;
  // The jitter that alone would give the signal the same error.
  [[nodiscard]] double equivalent_jitter(const NoiseLevel& level) const;
  // The options' level, with the measurements' own standard errors if they have any.
  [[nodiscard]] NoiseLevel stated(const Options& options) const;

  // Of the signal, roughly. They set the prior.
  double mean = 0;
  double deviation = 0;

 private:
  const Measurements* measurements_;
  double nyquist_;
  double length_;           // of a usual row; for points, a Nyquist interval
  double sigma_share_ = 1;  // σ/(drive·length) of the measurements that decide the fit
};

struct NoisySetting {
  const Basis* basis = nullptr;
  NoiseLevel level;
  // Whether to add, for each cell, the row x = mean ± √σ·deviation: a flat spectrum, which makes
  // the fit Wiener's. λ·‖c‖² alone assumes the kernel's spectrum, and bounds only the band's edge.
  bool wiener = false;
  std::uint64_t seed = 0;  // of the probes
  bool may_hurry = false;  // whether a faster fit on a basis of its own will do
};

// Keeps its buffers from one fit to the next, and what is needed to look into the last.
class NoisyFitter {
 public:
  struct Equation {
    const Measurement* measurement;  // null for a row of the prior
    Index cell;                      // of such a row, times the signals, plus its signal
    double start;                    // 0 unless the row shares a spike with the one before
    double end;
    double charge;
  };

  void fit(const Plan& plan, const NoisySetting& setting, const NoiseScale& scale,
           const Measurements& measurements, double begin, double end, Workers& workers, Fit& out);
  // Four draws from the last fit's error, as coefficients.
  void draw(const Plan& plan, const Fit& fit, Noise& white, Workers& workers, Buffer<Vec>& out);

  [[nodiscard]] const Buffer<Equation>& equations() const { return equations_; }
  // For each equation: its whitened residual, and its entry of u = C⁻¹·residual.
  [[nodiscard]] const Buffer<Vec>& whitened() const { return sides_; }
  [[nodiscard]] const Buffer<Vec>& weighted() const { return weighted_; }
  // For each segment, uᵀ·(∂C/∂variance)·u for the jitter and the interval noise. These are the
  // data's part of the likelihood's gradient.
  [[nodiscard]] const std::vector<Vec>& jitter_scores() const { return jitter_scores_; }
  [[nodiscard]] const std::vector<Vec>& noise_scores() const { return noise_scores_; }
  // The usual row's error, in amplitude times grid steps.
  [[nodiscard]] double unit() const { return unit_; }
  [[nodiscard]] Index bytes() const;

 private:
  struct Task {
    const Plan* plan;
    const NoisySetting* setting;
    const NoiseScale* scale;
    const Measurements* measurements;
    Selection selection;
    Frame frame;
    Workers* workers;
    Fit* fit;
    bool correlated;  // whether the errors of a chain's neighbours count as such
  };

  // In point_fit.cpp. The basis is null where that path does not serve, and the fit false if it
  // fails.
  static const Basis* point_basis(const Plan& plan, const NoisySetting& setting,
                                  const NoiseScale& scale, const Measurements& measurements);
  bool fit_points(const Task& task);
  bool fit(const Plan& plan, const NoisySetting& setting, const NoiseScale& scale,
           const Measurements& measurements, double begin, double end, bool by_points,
           Workers& workers, Fit& out);

  template <class Rows>
  void solve(const Task& task, Rows& builder, const Prior& prior);
  template <class Rows>
  void list_equations(const Task& task, const Rows& builder, Index states);
  void undo_sums(Index signals, Buffer<Vec>& c) const;
  void add_prior_rows(const Task& task, Index cell, Noise& white, Index& listed);
  void score(const Task& task);

  WhitenedRows rows_;
  Householder householder_;
  BorderedCholesky points_;
  Buffer<Equation> equations_;
  Buffer<Vec> sides_;
  Buffer<Vec> weighted_;
  std::vector<Vec> jitter_scores_;
  std::vector<Vec> noise_scores_;
  double unit_ = 0;
  // Whether the unknowns are the running sums C of the coefficients. Under jitter a whitened row is
  // nearly the primitive at one spike: a step over c, but a short bump over C, which rounds less.
  bool summed_ = false;
  bool by_points_ = false;
};

}  // namespace fasttem
