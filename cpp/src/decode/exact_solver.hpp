// Solves a block of exact spikes: tries settings in turn until the estimated error meets tol.
#pragma once

#include "solution.hpp"

namespace fasttem {

class ExactSolver {
 public:
  // `level` is too small to matter for the fit, and as large as `jitter` alone. The measurements
  // may be replaced by shorter ones that say the same.
  Solution solve(const Problem& problem, const NoiseLevel& level, double jitter);
  // Whether a short stretch alone shows that `solve` would find a misfit.
  bool plainly_fails(const Problem& problem);

  // The last solution's standard error under its jitter and the rounding of the times.
  void standard_error(const Problem& problem, double jitter, const double* t, Index count,
                      double* out);

  [[nodiscard]] Fitter& fitter() { return fitter_; }
  [[nodiscard]] Index bytes() const;

 private:
  Assessment fit_best(const Problem& problem, const Survey& surveyed, double jitter);
  std::optional<Assessment> fit_by_learnt_shifts(const Problem& problem);

  Fitter fitter_;
  Measurements steps_;
  Fit best_;
  Fit trial_;
  bool by_shifts_ = false;  // whether the measurements and `steps_` have changed places
};

}  // namespace fasttem
