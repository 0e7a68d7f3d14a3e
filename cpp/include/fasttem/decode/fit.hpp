// One regularised least-squares fit of a block's measurements.
//
// Three made-up problems ride in the spare vector lanes beside the real one. Their solutions are
// samples of its error, at almost no cost.
#pragma once

#include <algorithm>
#include <vector>

#include "fasttem/decode/band.hpp"
#include "fasttem/decode/plan.hpp"
#include "fasttem/math/parallel.hpp"

namespace fasttem {

// kModelLane and the lane after it: the error on a signal of unit RMS, from the kernel's aliasing
// and the ridge. kTimingLane: the error from timing noise of one grid step.
inline constexpr Index kDataLane = 0;
inline constexpr Index kModelLane = 1;
inline constexpr Index kTimingLane = 3;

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

  Setting setting;
  double rate = 0;  // grid steps a second
  // The time that the measurements cover.
  double begin = 0;
  double end = 0;
  Index first_cell = 0;
  Buffer<Vec> coefficients;  // the signals interleaved
  // For each segment: its rows, and the sum of their squared residuals.
  std::vector<Index> rows;
  std::vector<Vec> squares;
  // If it has a place for each measurement, a fit by intervals and Givens puts there how far each
  // is from what those before it predict, in the unit of their noise.
  std::vector<double> surprises;
};

// Reusable buffers for one fit after another.
class Fitter {
 public:
  // Fits the measurements that are not rejected and lie between `begin` and `end`.
  void fit(const Plan& plan, const Setting& setting, const Measurements& measurements, double begin,
           double end, Workers& workers, Fit& out);

  [[nodiscard]] Index bytes() const { return band_.bytes() + offsets_.bytes(); }

 private:
  Band band_;
  Band offsets_;
};

// For every measurement that the fit covers, rejected or not: q less what the fit gives, in
// amplitude times grid steps. Zero for the others.
std::vector<double> residuals(const Plan& plan, const Measurements& measurements, const Fit& fit);

}  // namespace fasttem
