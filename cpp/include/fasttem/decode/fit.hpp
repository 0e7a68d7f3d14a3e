// One regularised least-squares fit of a block's measurements: c = argmin ‖A·c − q‖² + λ·‖c‖².
//
// A vector has four lanes, and the data needs one. The others hold probes: right-hand sides that
// are a random draw of one kind of error. The fit is linear, so a probe's solution is a draw of the
// error that this kind leaves in the signal, and its residual a draw of what it leaves in A·c − q.
#pragma once

#include <algorithm>
#include <vector>

#include "fasttem/decode/band.hpp"
#include "fasttem/decode/plan.hpp"
#include "fasttem/math/parallel.hpp"

namespace fasttem {

inline constexpr Index kDataLane = 0;
// Aliasing, rounding and the bias from λ, on a signal of unit RMS.
inline constexpr Index kModelLane = 1;
// Under Method::kWhitened, an interval noise of 1. Otherwise a second draw of the model's error.
inline constexpr Index kNoiseLane = 2;
// A jitter of one grid step.
inline constexpr Index kJitterLane = 3;

// Equal stretches that cover a block and its margins.
struct Segments {
  explicit Segments(const Plan& plan);

  [[nodiscard]] Index of(double t) const {
    return std::clamp<Index>(static_cast<Index>((t - begin) * per_second), 0, count - 1);
  }
  [[nodiscard]] double start(Index i) const { return begin + static_cast<double>(i) / per_second; }

  double per_second;
  double begin;
  Index count;
  // Those of the block itself.
  Index first_own;
  Index end_own;
};

struct Fit {
  [[nodiscard]] bool empty() const { return coefficients.empty(); }
  // The variance that the model's error, or noise of some level, gives to a quantity whose squares
  // in the four lanes are `probed`.
  [[nodiscard]] double model_part(const Vec& probed) const {
    const double first = lane(probed, kModelLane);
    return setting.method == Method::kWhitened ? first : (first + lane(probed, kNoiseLane)) / 2;
  }
  [[nodiscard]] double noise_part(const Vec& probed, const NoiseLevel& level) const {
    const double steps = level.jitter * rate;
    return lane(probed, kJitterLane) * steps * steps +
           lane(probed, kNoiseLane) * level.noise * level.noise;
  }
  // The data's solution from `from` to `to` seconds after the block's centre.
  [[nodiscard]] Patch patch(Index signals, double from, double to, Arena& arena) const;

  Setting setting;
  Index number = 0;  // among those of its fitter
  double rate = 0;   // grid steps a second
  // The time that the measurements cover.
  double begin = 0;
  double end = 0;
  Index first_cell = 0;
  Buffer<Vec> coefficients;  // the signals interleaved
  // For each segment: its rows, and the sum of their squared residuals.
  std::vector<Index> rows;
  std::vector<Vec> squares;
  // If this has a place for each measurement, a fit by Givens puts there the size of its
  // innovation: its residual under the fit to those before it, over that residual's gain on noise.
  std::vector<double> innovations;
};

// Fits exact spikes, and keeps its buffers from one fit to the next.
class Fitter {
 public:
  // Fits the measurements that are not rejected and lie between `begin` and `end`.
  void fit(const Plan& plan, const Setting& setting, const Measurements& measurements, double begin,
           double end, Workers& workers, Fit& out);

  // Whether `fit` was the last, so that it can be drawn from.
  [[nodiscard]] bool holds(const Fit& fit) const { return fit.number == fits_; }
  // Four draws from that fit's error under independent rows of unit variance, as coefficients.
  void draw(const Plan& plan, const Fit& fit, Noise& white, Workers& workers, Buffer<Vec>& out);

  [[nodiscard]] Index bytes() const { return band_.bytes(); }

 private:
  Band band_;
  Index fits_ = 0;
};

// Errors at a row's two ends harm the fit like an independent error √2 times as large, times this
// share. In rows shorter than a grid step, their difference lies mostly above the band.
double short_row_share(const Measurements& measurements, double rate);

// For every measurement that the fit covers, rejected or not: q less what the fit gives, in
// amplitude times grid steps. Zero for the others.
std::vector<double> residuals(const Plan& plan, const Measurements& measurements, const Fit& fit);

}  // namespace fasttem
