// Speeds up large banks of equal channels.
#pragma once

#include <optional>

#include "fasttem/decode/assess.hpp"

namespace fasttem {

// The largest error ratios on the stretch from which shifts were learnt. The shifts' errors add at
// most as much to the rest of the block.
struct ShiftError {
  double fit_ratio = 0;
  double rounding_ratio = 0;
};

// Writes into `steps` the measurements from each spike to the next, if that pays and the shifts
// can be told well. `fit` is scratch.
std::optional<ShiftError> learn_shifts(const Plan& plan, const Survey& surveyed, Fitter& fitter,
                                       const Measurements& measurements, Workers& workers, Fit& fit,
                                       Measurements& steps);

}  // namespace fasttem
