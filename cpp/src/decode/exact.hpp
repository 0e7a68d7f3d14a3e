// Solves a block of exact spikes: tries settings in turn until the estimated error meets tol.
#pragma once

#include <optional>
#include <utility>

#include "decode/solution.hpp"

namespace fasttem {

class ExactSolver {
 public:
  // `level` is too small to matter for the fit. The measurements may be replaced by shorter ones
  // that say the same, unless they are to stay `as_read`.
  Solution solve(Problem& problem, const NoiseLevel& level, bool as_read);

  // Whether a short stretch alone shows that `solve` would find a misfit.
  bool plainly_fails(const Problem& problem);

  [[nodiscard]] Index bytes() const;

 private:
  std::pair<Assessment, bool> fit_best(const Problem& problem, const NoiseLevel& level);
  std::optional<Solution> fit_by_learnt_shifts(Problem& problem);

  Fitter fitter_;
  Measurements steps_;
  Fit best_;
  Fit trial_;
};

// Makes the solution's fitter hold its fit again, so that it can be drawn from.
void hold_fit(const Problem& problem, const Solution& solution);

}  // namespace fasttem
