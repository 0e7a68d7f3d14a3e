#include "model/priors.hpp"

#include <algorithm>
#include <cmath>

#include "model/rows.hpp"
#include "model/tuning.hpp"

namespace fasttem {

Priors flat_prior(const Problem& problem, double oversampling, const Stretch& within,
                  bool everywhere) {
  const Plan& plan = *problem.plan;
  const double rate = oversampling / plan.nyquist();
  const double sigma = problem.scale.deviation * std::sqrt(oversampling);
  const double near = tuning::kDensityWindow * plan.nyquist() + problem.measurements->mean_length;
  Priors priors;
  double reached = within.begin;
  for (const Stretch& gap : everywhere ? std::vector{within} : gaps_of(problem)) {
    const double from = std::max(gap.begin - near, reached);
    reached = std::max(std::min(gap.end + near, within.end), reached);
    for (Index cell = floor_index(from * rate); cell < floor_index(reached * rate); ++cell) {
      const double t = (static_cast<double>(cell) + 0.5) / rate;
      for (Index s = 0; s < plan.sensors().signals(); ++s) {
        priors.rows.push_back(
            {point_of_signal(plan.sensors(), s, t, problem.scale.mean), sigma, sigma});
      }
    }
  }
  return priors;
}

}  // namespace fasttem
