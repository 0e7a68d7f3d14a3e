// What the two solvers of a block take and give.
#pragma once

#include <optional>

#include "fasttem/decode/assess.hpp"

namespace fasttem {

struct Problem {
  const Plan* plan;
  Index block;
  Measurements* measurements;
  Survey survey;
  Workers* workers;
};

// The fit stays in its solver, until that solves again.
struct Solution {
  const Fit* fit = nullptr;  // null if no measurement could be fitted
  Assessment assessment;
  NoiseLevel level;
  bool may_hide_fault = false;  // whether a lost or extra spike may have passed for noise
  bool as_stated = false;       // whether a stated level explains the residuals
};

}  // namespace fasttem
