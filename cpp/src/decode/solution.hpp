// What the solvers of a block give.
#pragma once

#include "diagnose/judge.hpp"

namespace fasttem {

// The fit stays in its solver, until that solves again.
struct Solution {
  [[nodiscard]] bool is_noisy() const { return fit != nullptr && fit->noisy; }

  Fit* fit = nullptr;  // null if no measurement could be fitted
  Fitter* fitter = nullptr;
  Assessment assessment;
  NoiseBelief noise;
  bool may_hide_fault = false;  // whether a lost or extra spike may have passed for noise
  double least_error = 0;       // an error ratio that the fit's own probes cannot see
  // Whether it is a wide fit that would not do. It only serves to find faults and flaws quickly.
  bool draft = false;
};

}  // namespace fasttem
