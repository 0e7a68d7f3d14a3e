// A least-squares fit that grows with its rows, and can be solved near its newest end at any time.
//
// Givens rotations keep the factor R of all rows so far, so R·c = z gives the exact fit to them.
// Back-substitution starts at the newest unknown, and may stop after a few. So a solution for the
// last stretch knows the whole past, and costs only as much as that stretch.
#pragma once

#include <array>
#include <functional>
#include <memory>
#include <vector>

#include "../decode/rows.hpp"
#include "fasttem/decode/decoder.hpp"
#include "fasttem/decode/tuning.hpp"

namespace fasttem::running {

namespace tune = tuning::running;

// As in the block decoder, three lanes carry made-up problems whose solutions sample the error:
// two for aliasing and regularisation on a signal of unit RMS, and one for noise of one grid step.
inline constexpr Index kData = 0;
inline constexpr Index kNoise = 3;
inline double model_part(const Vec& squares) { return (lane(squares, 1) + lane(squares, 2)) / 2; }

struct FitSetting {
  const Basis* basis = nullptr;
  double ridge = 0;  // the error expected of a row, in grid steps times the signal's amplitude
  // The share of the noise's variance that is each spike's own, and not each interval's.
  double jitter_share = 1;
  bool whiten = false;  // whether rows are weighted for that noise
};

class RunningFit {
 public:
  // Begins again, with `rows[first]`. No row will end after `until`.
  void start(const Plan& plan, const FitSetting& setting, const std::vector<Measurement>& rows,
             Index first, Index chains, double until);
  // Takes the rows up to `end` that are not rejected.
  void extend(const std::vector<Measurement>& rows, Index end);
  // Solves for the cells from that of time `from` to the newest row's.
  void solve(double from);

  [[nodiscard]] const FitSetting& setting() const { return setting_; }
  [[nodiscard]] double rate() const { return frame_.rate; }
  [[nodiscard]] Index first() const { return first_; }
  // The time that the rows cover.
  [[nodiscard]] double begin() const { return begin_; }
  [[nodiscard]] double end() const { return end_; }
  // The square of the part of row k that the rows before it do not predict, over its variance.
  [[nodiscard]] const Vec& innovation(Index k) const { return innovations_[k - first_]; }
  [[nodiscard]] Vec mean_innovation(Index first, Index end) const;
  // After `solve`: a cell's coefficients, the signals interleaved; and a signal at its middle.
  [[nodiscard]] const Vec* coefficients(Index cell) const {
    return &solution_[(cell - frame_.first_cell) * signals_ - solved_from_];
  }
  [[nodiscard]] Vec value(Index cell, Index signal) const;

 private:
  // A row before whitening.
  struct Raw {
    Vec side;
    Extent extent;
    double a;
    double sign;  // of its slope
  };

  // What a chain's next row needs of those before it.
  struct Chain {
    double t = kNowhere;  // where the last ended
    Place place{};
    Vec error = zero();  // the probes' error there
    double sign = 0;
    Index length = 0;  // of the unbroken run of rows
    std::array<Raw, tune::kWhitening + 1> raw{};
  };

  // e_k + Σ weights[i]·e_(k−1−i) has the least variance, for a row with so many before it.
  struct Predictor {
    std::array<double, tune::kWhitening> weights{};
    double variance = 1;
  };

  template <class Rows>
  void absorb(Rows& builder, const std::vector<Measurement>& rows, Index end);
  void make_predictors();
  Vec probe_errors(const Place& at, double slope);
  double whiten(const Measurement& m, Chain& chain, Extent& extent, Givens::Row& row);

  const Plan* plan_ = nullptr;
  FitSetting setting_;
  Frame frame_{1, 0, 0};
  Index signals_ = 1;
  Index width_ = 0;
  double decay_ = 1;  // of a leaky integrator, over a usual interval
  Band band_;
  std::unique_ptr<Givens> givens_;
  std::function<void(const std::vector<Measurement>&, Index)> absorb_;
  std::vector<Chain> chains_;
  std::vector<Vec> raw_rows_;
  std::array<Predictor, tune::kWhitening + 1> predictors_{};
  std::array<double, Basis::kMaxWidth + 1> middle_{};  // the taps at a cell's middle
  Index first_ = 0;
  Index next_ = 0;
  Index draws_ = 0;
  double begin_ = 0;
  double end_ = 0;
  Buffer<Vec> innovations_;
  Buffer<Vec> solution_;
  Index solved_from_ = 0;
};

}  // namespace fasttem::running
