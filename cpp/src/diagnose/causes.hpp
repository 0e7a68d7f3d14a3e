// What else than noise a fit's residuals hold.
#pragma once

#include <optional>

#include "diagnose/assess.hpp"
#include "diagnose/noise.hpp"

namespace fasttem {

// A cause, and the share of the residuals' variance that is left without it.
struct Cause {
  Reason reason;
  double left;
};

// Fits again with more freedom: with a border of the machine's flaws, on a wider band, or without a
// period. Whatever explains more than chance would, and matters, is the cause.
class Examiner {
 public:
  // For a noisy fit. A `thorough` look takes the whole block, and another only its worst stretch.
  // `repeats` is as from count_repeats.
  std::optional<Cause> cause(const Problem& problem, const Fit& fit, const Assessment& assessment,
                             const NoiseBelief& noise, double repeats, bool thorough);

  [[nodiscard]] Index bytes() const { return fitter_.bytes(); }

 private:
  std::optional<Cause> wrong_machine(const Problem& problem, const Fit& fit,
                                     const Assessment& assessment, const NoiseBelief& noise,
                                     double repeats, const Stretch& within);
  std::optional<Cause> wrong_signal(const Problem& problem, const Fit& fit, const NoiseLevel& level,
                                    const Stretch& within);
  [[nodiscard]] bool does_harm(const Problem& problem, const Assessment& assessment);

  Fitter fitter_;
  Fit trial_;
};

// Fits with a border of the machine's flaws, whose columns come from the signal of `last`. The
// priors and the border must outlive any draws.
void fit_with_flaws(const Problem& problem, const Fit& last, const NoiseLevel& level,
                    const Stretch& within, Fitter& fitter, Priors& priors, Border& border,
                    Fit& out);

}  // namespace fasttem
