// The one judge: from estimated errors to spans, each with a reason that a user can act on.
#pragma once

#include <optional>
#include <vector>

#include "diagnose/assess.hpp"
#include "diagnose/faults.hpp"

namespace fasttem {

// All that is known of a block's spikes beside their fit.
struct Diagnosis {
  // Of a clock whose rounding is the stated jitter.
  [[nodiscard]] double tick() const { return stated.jitter / rounding_error(1); }

  NoiseLevel stated;  // by the options, or by a lattice
  NoiseBelief noise;
  NoiseLevel uncorrected;       // the level before a wrong machine was corrected
  std::optional<Reason> cause;  // of a misfit throughout, other than noise
  Faults faults;
  std::vector<Stretch> saturated;
  double drift = 0;    // between the channels, which was followed
  double repeats = 1;  // as from count_repeats
};

// What is wrong with the whole block, if anything.
std::optional<Reason> standing_reason(const Problem& problem, const Diagnosis& diagnosis);

// The block's own stretches that cannot be trusted, in seconds from its centre.
std::vector<Finding> judge(const Problem& problem, const Fit& fit, const Assessment& assessment,
                           const Diagnosis& diagnosis);

}  // namespace fasttem
