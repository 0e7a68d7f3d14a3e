// Speeds up large banks of equal channels.
#pragma once

#include <optional>

#include "fit/fit.hpp"

namespace fasttem {

// Writes into `steps` the measurements from each spike to the next, if that pays and the shifts can
// be told well. Gives the error ratio that their own errors add to the block. `fit` is scratch.
std::optional<double> learn_shifts(const Problem& problem, Fitter& fitter, Fit& fit,
                                   Measurements& steps);

}  // namespace fasttem
