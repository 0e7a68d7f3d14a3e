// Finds lost and extra spikes.
#pragma once

#include <vector>

#include "fasttem/decode/assess.hpp"

namespace fasttem {

struct Faults {
  bool any = false;
  Index repaired = 0;  // within the block itself
  std::vector<Hole> holes;
};

// Rejects the measurements that lost and extra spikes have spoilt: with `repair` just those, and
// otherwise all that are near, so that their harm at least stays there. The rows have at least the
// errors that `jitter` seconds would give.
Faults isolate_faults(const Plan& plan, const Survey& surveyed, double jitter, Fitter& fitter,
                      Measurements& measurements, Workers& workers);

}  // namespace fasttem
