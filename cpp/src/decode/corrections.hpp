// Corrections of the measurements themselves, after which a block is solved as any other.
#pragma once

#include <functional>
#include <optional>

#include "decode/solution.hpp"
#include "diagnose/causes.hpp"
#include "model/bend.hpp"

namespace fasttem {

class Corrector {
 public:
  // Gives a fit to the measurements as they now are, or null.
  using Refit = std::function<const Fit*()>;

  // For bent channels. Without `refit`, it makes its own quick fits.
  void straighten(Problem& problem, const Refit& refit);
  // Takes out what drifts between the channels, and the scales of those that are unmatched. `last`
  // is a noisy fit, and `found` may hold one with a drift. Gives the largest drift within the
  // block, as a share of a threshold.
  double follow(Problem& problem, const Fit& last, NoiseBelief noise, const Cause* found);

  [[nodiscard]] Index bytes() const { return fitter_.bytes(); }

  Straightener rows;
  std::optional<Solution> solution;  // after `follow`, if the fit that it was given will do
  bool has_other_flaws = false;      // after `follow`: whether more showed than thresholds

 private:
  const Fit* quick_fit(const Problem& problem, const Stretch& within, double& error);

  Fitter fitter_;
  std::array<Fit, 2> fits_;
};

// After the measurements have changed.
void renew(Problem& problem);

}  // namespace fasttem
