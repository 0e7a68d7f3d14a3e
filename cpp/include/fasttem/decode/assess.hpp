// How far a fit can be trusted, and why not.
#pragma once

#include <cstdint>
#include <optional>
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
  kAboveBand,       // a wider band explains it
  kWrongMachine,    // it follows what a wrong parameter would leave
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

// Mean squares over one segment: of the decoded signal, and of its estimated error. Both are zero
// where the fit has no spikes.
struct Energy {
  double signal = 0;
  double error = 0;
};

// For each segment. An error ratio is the estimated peak error over its target, supposing that the
// spikes fit the band and are as exact as assumed:
//
//   ratio² = (power·model² + jitter²·(jitter probe)² + noise²·(noise probe)²)/target²,
//   target = max(tol·√power, the error that this noise gives on well-spread spikes).
struct Assessment {
  static constexpr double kUnknown = 1e30;  // the ratio where the fit has no spikes

  // Whether a residual `times` the expected one fits no signal of the band, and it matters.
  [[nodiscard]] bool unfit(Index i, double times) const;
  [[nodiscard]] bool any_unfit() const;
  [[nodiscard]] double ratio(Index i) const { return fit_ratio[i] + rounding_ratio[i]; }

  // The part from the rounding of the times is apart, and scaled to the same limit. It does not
  // steer the choice of a setting, since no setting changes it.
  std::vector<double> fit_ratio;
  std::vector<double> rounding_ratio;
  // How many times more than on well-spread spikes the fit magnifies an error of the times.
  std::vector<double> gain;
  // The residual that one row is expected to have, and the RMS residual over that.
  std::vector<double> expected;
  std::vector<double> misfit;
  std::vector<double> power;  // against which the error counts
  std::vector<Energy> energies;
  double mean_power = 0;
  bool noise_rules = false;  // whether the noise, and not tol, sets the target
  bool met_target = true;
};

// The largest value within `radius` places of each.
std::vector<double> widened(const std::vector<double>& values, Index radius);

// `jitter` is the timing noise that alone would give the same error as `level`.
Assessment assess(const Plan& plan, const Measurements& measurements, const Fit& fit,
                  const NoiseLevel& level, double jitter);

// The block's own stretches that cannot be trusted, in seconds from its centre. If the block has a
// misfit `throughout`, that is the reason for all the rest.
std::vector<Finding> findings(const Plan& plan, const Measurements& measurements, const Fit& fit,
                              const Assessment& assessment, const std::vector<Hole>& holes,
                              std::optional<Reason> throughout);

}  // namespace fasttem
