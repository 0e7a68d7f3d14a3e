// Euclid's algorithm on inexact numbers. Sorted intervals differ by small multiples of the step, so
// their differences come first; each longer one then fixes the step more closely.
#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "fasttem/decode/tuning.hpp"
#include "noise_estimate.hpp"

namespace fasttem {
namespace {

struct Inexact {
  double value;
  double error;
};

// The common step of rising `lengths`, each good to `error`; 0 if there is none or it may be
// chance.
double common_step(const std::vector<double>& lengths, double error) {
  Inexact step{lengths.front(), error};
  for (const double length : lengths) {
    for (Inexact next{length, error};;) {
      const double multiple = std::round(next.value / step.value);
      const Inexact rest{std::abs(next.value - multiple * step.value),
                         next.error + multiple * step.error};
      if (rest.error > step.value / 8) return 0;
      if (rest.value > rest.error) {
        next = std::exchange(step, rest);
        continue;
      }
      if (next.error < multiple * step.error) step = {next.value / multiple, next.error / multiple};
      break;
    }
  }
  return step.value;
}

// The distinct values of an array, rising. Those within `error` are one.
void sort_distinct(std::vector<double>& values, double error) {
  std::sort(values.begin(), values.end());
  const auto same = [&](double x, double y) { return y - x <= error; };
  values.erase(std::unique(values.begin(), values.end(), same), values.end());
}

std::optional<Lattice> among(const Plan& plan, const Measurements& measurements, Index sample) {
  const Index count = std::min(sample, size_of(measurements.rows));
  // Simulators add up their step, which gathers some roundings on the way.
  const double error = 64 * measurements.rounding + 1e-15 * plan.reach();
  const Index stride = size_of(measurements.rows) / count;
  std::vector<double> intervals;
  std::vector<double> of_one_chain;
  for (Index k = 0; k < count; ++k) {
    const Measurement& m = measurements.rows[k * stride];
    if (m.rejected) continue;
    intervals.push_back(m.b - m.a + plan.sensors().channels[m.channel].rest);
    if (m.chain == measurements.rows[0].chain) of_one_chain.push_back(intervals.back());
  }
  sort_distinct(intervals, error);
  sort_distinct(of_one_chain, error);
  if (intervals.size() < 2 || intervals.front() <= error) return std::nullopt;
  std::vector<double> lengths = intervals;
  for (Index k = 1; k < size_of(intervals); ++k) lengths.push_back(intervals[k] - intervals[k - 1]);
  std::sort(lengths.begin(), lengths.end());
  const double step = common_step(lengths, 2 * error);
  // Each interval but the first, which only sets the step, fits by chance with 4·error/step. Any
  // step down to this one had that chance, and there are intervals/step of them.
  const double odds = static_cast<double>(size_of(intervals) - 1) * std::log(step / (4 * error)) -
                      std::log(intervals.back() / step);
  if (!(step > 0 && odds > tuning::kLatticeOdds)) return std::nullopt;
  return Lattice{step, size_of(of_one_chain) >= tuning::kLatticeValues};
}

}  // namespace

std::optional<Lattice> find_lattice(const Plan& plan, const Measurements& measurements,
                                    Index sample) {
  if (measurements.loose || measurements.rows.empty()) return std::nullopt;
  const std::optional<Lattice> found = among(plan, measurements, sample);
  if (found && found->step < tuning::kExactEnough * plan.nyquist() * std::sqrt(12.0))
    return std::nullopt;
  return found;
}

void add_overshoot(const Lattice& lattice, Measurements& measurements) {
  std::vector<double> before(measurements.chains);
  for (Measurement& m : measurements.rows) {
    const double last = std::exchange(before[m.chain], m.slope);
    m.q += (m.slope - (last * m.slope < 0 ? last : -m.slope)) * lattice.step / 2;
  }
}

}  // namespace fasttem
