// Solves a block of noisy spikes: fits, learns the two noise levels from the residuals, and fits
// again if the weights were far off.
#pragma once

#include <optional>

#include "decode/solution.hpp"
#include "diagnose/causes.hpp"

namespace fasttem {

// Learns the noise from a fit's residuals.
NoiseBelief::Change learn(const Problem& problem, const Fit& fit, NoiseBelief& noise);

// The solution from the fit that found a cause, if no further fit would do better. `noise` is what
// its residuals have shown.
std::optional<Solution> solution_of(const Problem& problem, const Cause& cause,
                                    const NoiseBelief& noise);

class NoisySolver {
 public:
  // A first estimate from a short stretch without faults. It is zero if that stretch is exact.
  NoiseBelief pilot(const Problem& problem);

  // The same from the whole block, whose loud passages count in full.
  NoiseLevel overall_level(const Problem& problem);

  // The measurements' errors must be described, here and above. With `may_draft`, the result may be
  // a draft.
  Solution solve(const Problem& problem, NoiseBelief noise, bool may_draft = false);

  // Fits the last solution's spikes again, with a border of the machine's flaws.
  Solution correct(const Problem& problem, NoiseBelief noise, const Cause& cause);

  [[nodiscard]] Index bytes() const { return fitter_.bytes() + trial_fitter_.bytes(); }

 private:
  // What earlier fits of a block have shown that it needs.
  struct Needs {
    bool close = false;   // a grid that needs no filter
    bool wiener = false;  // a flat prior everywhere
  };

  static Setting choose(const Problem& problem, const NoiseLevel& level, const Needs& needs);
  std::optional<NoiseBelief> estimate(const Problem& problem, const Stretch& within, Source source);
  bool converge(const Problem& problem, const Fit& start, bool wide, NoiseBelief& noise);

  Fitter fitter_;
  Fitter trial_fitter_;
  Fit best_;
  Fit trial_;
  Priors priors_;
  Border border_;
};

}  // namespace fasttem
