
#include "diagnose/summed.hpp"

#include <algorithm>
#include <cmath>
#include <optional>

#include "diagnose/lattice.hpp"
#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {

double drift_rate(const Problem& problem, const NoiseLevel& level) {
  const Plan& plan = *problem.plan;
  const Measurements& measurements = *problem.measurements;
  if (plan.sensors().size() > 1 || plan.sensors().falls_silent ||
      level.noise * measurements.mean_length <= level.jitter)
    return 0;
  const double step = find_lattice(problem, tuning::kLatticeGlance, 0, true);
  if (measurements.mean_length > tuning::kMostCounts * step) return 0;
  // Far more interval noise than the rounding's is the machine's own, under a true clock.
  const double variance = square(rounding_error(step));
  if (level.noise * measurements.mean_length > tuning::kContradicted * std::sqrt(variance))
    return 0;
  return variance / measurements.mean_length;
}

// With h the drift's standard deviation, the error is x′·h ≈ (x(t + h) − x(t − h))/2.
std::vector<double> drift_variances(const Problem& problem, const Fit& fit, double rate,
                                    const std::vector<double>& times) {
  const Plan& plan = *problem.plan;
  Arena arena;
  const double half = plan.half_window() + plan.nyquist();
  const Piecewise decoded({-half, 2 * half}, 1, {fit.patch(1, -half, half, arena)});
  const double centre = plan.tiling.centre(problem.block).high;
  const auto shifted = [&](double sign) {
    std::vector<double> at = times;
    for (double& t : at)
      t = std::clamp(t + sign * std::sqrt(rate * std::abs(centre + t)), fit.begin, fit.end);
    std::vector<double> values(at.size());
    decoded.values(0, at.data(), size_of(at), values.data());
    return values;
  };
  const std::vector<double> earlier = shifted(-1);
  std::vector<double> variances = shifted(1);
  for (Index k = 0; k < size_of(variances); ++k)
    variances[k] = std::pow((variances[k] - earlier[k]) / 2, 2);
  return variances;
}

void add_drift(const Problem& problem, const Fit& fit, double rate,
               std::vector<Energies>& energies) {
  constexpr Index kSamples = 11;  // a segment
  const Segments segments(*problem.plan);
  std::vector<double> times(segments.count * kSamples);
  for (Index k = 0; k < size_of(times); ++k)
    times[k] = segments.begin + static_cast<double>(k) / (kSamples * segments.per_second);
  const std::vector<double> variances = drift_variances(problem, fit, rate, times);
  for (Index k = 0; k < size_of(times); ++k) {
    Energies& energy = energies[k / kSamples];
    if (energy.error > 0) energy.error += variances[k] / kSamples;
  }
}

}  // namespace fasttem
