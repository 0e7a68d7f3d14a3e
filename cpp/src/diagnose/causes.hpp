// What else than noise a fit's residuals hold.
#pragma once

#include <optional>

#include "diagnose/assess.hpp"
#include "diagnose/noise.hpp"

namespace fasttem {

// A cause, and the share of the residuals' variance that is left without it.
struct Cause {
  // Whether no other needs to be sought.
  [[nodiscard]] bool suffices() const;

  Reason reason;
  double left;
  bool drifts = false;  // whether thresholds that change slowly are a part of it
  // A wide fit to the whole block with these flaws, if the examiner holds one.
  Fit* fit = nullptr;
  const Border* border = nullptr;
  // Its fitter, if only flaws show that are linear in the rows. It then needs no further step.
  Fitter* fitter = nullptr;
};

// Fits again with more freedom: with a border of the machine's flaws, on a wider band, or without a
// period. Whatever explains more than chance would, and matters, is the cause.
class Examiner {
 public:
  // For a noisy fit. A `thorough` look takes the whole block, and another only its worst stretch.
  // `repeats` is as from count_repeats.
  std::optional<Cause> cause(const Problem& problem, const Fit& fit, const Assessment& assessment,
                             const NoiseBelief& noise, double repeats, bool thorough,
                             bool may_drift = true);

  [[nodiscard]] Index bytes() const { return fitter_.bytes(); }

 private:
  std::optional<Cause> wrong_machine(const Problem& problem, const Fit& fit,
                                     const Assessment& assessment, const NoiseBelief& noise,
                                     double repeats, const Setting& setting, const Stretch& within,
                                     Index drift);
  std::optional<Cause> wrong_signal(const Problem& problem, const Fit& fit, const NoiseLevel& level,
                                    const Stretch& within);
  [[nodiscard]] bool does_harm(const Problem& problem, const Assessment& assessment);

  Fitter fitter_;
  Fit trial_;
  Border border_;
};

// Fits with a border of the machine's flaws and a drift of this degree, whose columns come from
// the signal of `last`. The priors and the border must outlive any draws.
void fit_with_flaws(const Problem& problem, const Fit& last, Setting setting, const Stretch& within,
                    Index drift, Fitter& fitter, Priors& priors, Border& border, Fit& out);

// Which of such a fit's unknowns the spikes ask for.
class FlawTest {
 public:
  // `repeats` is as from count_repeats.
  FlawTest(const Fit& fit, const Border& border, const NoiseBelief& noise, double repeats);

  // Whether these unknowns explain more than chance would, beside the others that are not dropped.
  [[nodiscard]] bool shows(const std::vector<Index>& unknowns) const;
  // The squared residuals that are left, if these are dropped too.
  [[nodiscard]] double left(const std::vector<Index>& unknowns = {}) const;
  // Holds them at zero.
  void drop(const std::vector<Index>& unknowns);
  // Of the unknowns' priors, for rows whose usual error is 1.
  [[nodiscard]] Eigen::VectorXd precision() const { return precision_ * variance_; }

 private:
  [[nodiscard]] double explained(Eigen::VectorXd precision,
                                 const std::vector<Index>& without) const;

  const Fit* fit_;
  Eigen::VectorXd precision_;
  Eigen::VectorXd doubt_;  // the same, with what noise in the columns may add
  double freedom_;
  double least_;  // no residual counts as smaller than the stated noise would make it
  double repeats_;
  double variance_;  // of a usual row
};

}  // namespace fasttem
