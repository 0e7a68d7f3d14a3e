// How far a fit can be trusted, and why not.
#pragma once

#include <cstdint>
#include <vector>

#include "fasttem/decode/fit.hpp"

namespace fasttem {

enum class Reason : std::uint8_t {
  kTooFew,
  kMisfit,
  kIdentical,
  kBlindSpot,
  kCoarseTimes,
  kLostEdge,
  kNotPeriodic,
  // A misfit that is everywhere. It was fitted as noise, so these spans count in the SNR.
  kUnstatedNoise,   // its spectrum is that of jitter and interval noise
  kAboveBand,       // the channels agree on it, or it is tonal: content above fmax
  kWrongMachine,    // it follows the channel, or the length of the interval
  kWrongThreshold,  // the same, and the reader that needs no threshold fits better
  kLookahead,       // a stream of low latency had too few later spikes
  kStart,           // the record's two ends, which only the report names
  kEnd,
};

struct Finding {
  double begin;
  double end;
  Reason reason;
  double frequency = 0;  // of the blind spot
  // For coarse times: the signal power at which they would be fine enough.
  double enough_power = 0;
};

// Where measurements were left out because of a fault that has not been repaired.
struct Hole {
  double begin;
  double end;
};

// For each segment.
struct Assessment {
  static constexpr double kUnknown = 1e30;  // where the fit has no spikes

  // Whether spikes near this segment fit no signal of the band, and it matters.
  [[nodiscard]] bool unfit(Index i, double ratio) const {
    return ratio > kMisfitRatio && ratio * excess(i) > kReportExcess;
  }
  [[nodiscard]] bool any_unfit() const;
  [[nodiscard]] double excess(Index i) const { return own_excess[i] + rounding_excess[i]; }

  // Estimated error over the error aimed for, if the spikes fit the band and are as exact as said.
  // The part from the rounding of the times is apart, and scaled to the same limit: it depends on
  // how the spikes came in chunks, so it must not steer the choice of a setting.
  std::vector<double> own_excess;
  std::vector<double> rounding_excess;
  // The residual that one row is expected to have, and the one found over that.
  std::vector<double> expected;
  std::vector<double> misfit;
  std::vector<double> power;  // against which the error counts
  double mean_power = 0;
  bool jitter_rules = false;  // whether the stated noise, and not tol, sets the aim
  bool met_aim = true;
};

// The largest value within `reach` of each.
std::vector<double> widened(const std::vector<double>& values, Index reach);

Survey survey(const Plan& plan, const Measurements& measurements);

Assessment assess(const Plan& plan, const Measurements& measurements, const Fit& fit,
                  double jitter);

// The timing noise, in seconds, that would explain a fit's residuals. A few faults do not move it.
double implied_jitter(const Fit& fit);

// The block's own stretches that cannot be trusted, in seconds from its centre.
std::vector<Finding> findings(const Plan& plan, const Measurements& measurements, const Fit& fit,
                              const Assessment& assessment, const std::vector<Hole>& holes);

}  // namespace fasttem
