#include "diagnose/lattice.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <functional>
#include <utility>
#include <vector>

#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

struct Inexact {
  double value;
  double error;
};

// The common step of `lengths`, each good to `error`; 0 if there is none or it may be
// chance.
double common_step(std::vector<double> lengths, double error) {
  // The shortest come first, and seldom are more than a few needed.
  std::make_heap(lengths.begin(), lengths.end(), std::greater<>());
  Inexact step{lengths.front(), error};
  for (; !lengths.empty(); lengths.pop_back()) {
    std::pop_heap(lengths.begin(), lengths.end(), std::greater<>());
    for (Inexact next{lengths.back(), error};;) {
      const double multiple = std::round(next.value / step.value);
      const Inexact rest{std::abs(next.value - multiple * step.value),
                         next.error + multiple * step.error};
      if (rest.error > step.value / 4) return 0;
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

// Whether two of the values differ, but by too little for `common_step`.
bool are_crowded(std::vector<double>& values, double error) {
  sort_distinct(values, error);
  const auto close = [&](double x, double y) { return y - x < 8 * error; };
  return std::adjacent_find(values.begin(), values.end(), close) != values.end();
}

// From the spike of the same channel before row k's last to that one; 0 if it is not near.
double interval_of(const Problem& problem, Index k) {
  const auto& rows = problem.measurements->rows;
  const Measurement& m = rows[k];
  if (!m.is_point()) return m.b - m.a + problem.sensors().channels[m.channel].rest;
  for (Index i = k - 1; i >= std::max<Index>(k - 4 * problem.sensors().size(), 0); --i) {
    if (rows[i].channel == m.channel) return m.b - rows[i].b;
  }
  return 0;
}

std::uint64_t mixed(double whole) {
  const auto bits = static_cast<std::uint64_t>(std::llround(std::clamp(whole, -1e18, 1e18)) + 1) *
                    0x9E3779B97F4A7C15ULL;
  return bits ^ (bits >> 29U);
}

}  // namespace

double find_lattice(const Problem& problem, Index sample, double finer, bool noisy) {
  const Measurements& measurements = *problem.measurements;
  if (measurements.rows.empty() || (measurements.loose && !problem.sensors().falls_silent))
    return 0;
  // Simulators add up their step, which gathers some roundings on the way.
  const double error = 64 * measurements.rounding + 1e-15 * problem.plan->half_window() + finer;
  const Index count = std::min(sample, size_of(measurements.rows));
  // An odd stride meets the rises and the falls.
  const Index stride = (size_of(measurements.rows) / count - 1) | 1;
  std::vector<double> intervals;
  std::vector<double> of_one_chain;
  intervals.reserve(count);
  for (Index k = 0; k < count; ++k) {
    if (k == kLatticeGlance && finer > 0 && are_crowded(intervals, 2 * error)) return 0;
    const Measurement& m = measurements.rows[k * stride];
    const double interval = interval_of(problem, k * stride);
    if (m.rejected || interval <= 2 * error) continue;
    intervals.push_back(interval);
    if (!noisy && m.chain == measurements.rows[0].chain) of_one_chain.push_back(interval);
  }
  sort_distinct(intervals, 2 * error);
  sort_distinct(of_one_chain, 2 * error);
  // The spikes of a constant lie on a lattice too, and are exact.
  if (intervals.size() < 2 || (!noisy && size_of(of_one_chain) < kLatticeValues)) return 0;

  // Short lengths fix the step well enough to count it in longer ones.
  std::vector<double> lengths = intervals;
  for (Index k = 1; k < size_of(intervals); ++k) {
    lengths.push_back(intervals[k] - intervals[k - 1]);
    if (finer > 0) lengths.push_back(intervals[k] - intervals[0]);
  }
  const double step = common_step(std::move(lengths), 2 * error);
  // Each interval but the first, which only sets the step, fits by chance with 4·error/step. Any
  // step down to this one had that chance, and there are intervals/step of them.
  const double odds = static_cast<double>(size_of(intervals) - 1) * std::log(step / (4 * error)) -
                      std::log(intervals.back() / step);
  const bool believed = step > 0 && odds > kLatticeOdds;
  return believed && rounding_error(step) >= kExactEnough * problem.plan->nyquist() ? step : 0;
}

// Times that are printed to some digits lie on their lattice, and may hide a coarser one.
StatedNoise::StatedNoise(const Problem& problem, bool noisy, Index sample)
    : level(problem.scale.stated(problem.plan->options)) {
  noisy = noisy || level.any();
  double found = find_lattice(problem, kLatticeGlance, 0, noisy);
  if (found == 0 && noisy && !level.any()) found = find_lattice(problem, sample, 0, true);
  const double finer = std::max(found, level.jitter / rounding_error(1));
  if (finer > 0) found = std::max(found, find_lattice(problem, kSample, finer, noisy));
  if (!(problem.scale.row_error({rounding_error(found), 0}) >
        kContradicted * problem.scale.row_error(level)))
    return;
  step = found;
  level.jitter = rounding_error(step);
}

double count_repeats(const Problem& problem, double step) {
  const Plan& plan = *problem.plan;
  const Measurements& measurements = *problem.measurements;
  // A shift forgets an interval after so many. Where the period is known, the phase counts too.
  const unsigned shift = plan.period > 0 ? 8 : 2;
  struct Chain {
    std::uint64_t hash = 0;
    unsigned bits = 0;
    double last = 0;
  };
  std::vector<Chain> chains(measurements.chains);
  std::vector<std::uint64_t> hashes;
  for (const Measurement& m : measurements.rows) {
    Chain& chain = chains[m.chain];
    chain.hash = (chain.hash << shift) + mixed((m.b - std::exchange(chain.last, m.b)) / step);
    chain.bits = std::min(chain.bits + shift, 65U);
    if (chain.bits <= 64) continue;
    const double since = m.b - measurements.rows[0].b + 0.4 * step;
    hashes.push_back(chain.hash ^
                     (plan.period > 0 ? mixed(std::fmod(since, plan.period) / step * 64) : 0));
  }
  if (hashes.empty()) return 1;
  // An open table is several times as fast as sorting.
  std::vector<std::uint64_t> table(2 * hashes.size());
  double distinct = 0;
  for (const std::uint64_t hash : hashes) {
    std::size_t place = ((hash * 0x9E3779B97F4A7C15ULL) >> 32U) * table.size() >> 32U;
    while (table[place] != 0 && table[place] != (hash | 1U))
      place = place + 1 < table.size() ? place + 1 : 0;
    distinct += static_cast<double>(std::exchange(table[place], hash | 1U) == 0);
  }
  return static_cast<double>(hashes.size()) / distinct;
}

std::vector<Stretch> find_saturated(const Problem& problem, double step) {
  const Measurements& measurements = *problem.measurements;
  std::vector<Stretch> found;
  if (measurements.loose && !problem.sensors().falls_silent) return found;
  if (!problem.sensors().falls_silent && measurements.mean_length > kSaturatedRun * step)
    return found;
  const double least = std::max(kSaturatedRun * step, problem.plan->nyquist() / 2);
  std::vector<double> since(problem.sensors().size(), HUGE_VAL);
  for (Index k = 0; k < size_of(measurements.rows); ++k) {
    const Measurement& m = measurements.rows[k];
    double& begin = since[m.channel];
    begin = std::abs(interval_of(problem, k) - step) < kCoincident * step ? std::min(begin, m.b)
                                                                          : HUGE_VAL;
    if (!(m.b - begin > least)) continue;
    if (found.empty() || begin > found.back().end) found.push_back({begin, m.b});
    found.back().end = m.b;
  }
  return found;
}

void add_overshoot(double step, Measurements& measurements) {
  std::vector<double> before(measurements.chains);
  for (Measurement& m : measurements.rows) {
    const double last = std::exchange(before[m.chain], m.slope);
    m.q += (m.slope - (last * m.slope < 0 ? last : -m.slope)) * step / 2;
  }
}

double wander_rate(const Problem& problem, const NoiseLevel& level) {
  const Plan& plan = *problem.plan;
  const Measurements& measurements = *problem.measurements;
  if (plan.sensors().size() > 1 || plan.sensors().falls_silent ||
      level.noise * measurements.mean_length <= level.jitter)
    return 0;
  const double step = find_lattice(problem, kLatticeGlance, 0, true);
  if (measurements.mean_length > kMostCounts * step) return 0;
  // Far more interval noise than the rounding's is the machine's own, under a true clock.
  const double variance = square(rounding_error(step));
  if (level.noise * measurements.mean_length > kContradicted * std::sqrt(variance)) return 0;
  return variance / measurements.mean_length;
}

std::vector<double> wander_variances(const Problem& problem, const Fit& fit, double rate,
                                     std::vector<double> times) {
  const std::unique_ptr<Trace> signal = fit.trace(problem, fit.begin, fit.end);
  const double centre = problem.plan->tiling.centre(problem.block).high;
  for (double& t : times) {
    const double slope = lane(signal->at(0, std::clamp(t, fit.begin, fit.end)), Trace::kSlope);
    t = slope * slope * rate * std::abs(centre + t);
  }
  return times;
}

void add_wander(const Problem& problem, const Fit& fit, double rate,
                std::vector<Energies>& energies) {
  constexpr Index kSamples = 11;  // a segment
  const Segments segments(*problem.plan);
  std::vector<double> times(segments.count * kSamples);
  for (Index k = 0; k < size_of(times); ++k)
    times[k] = segments.begin + static_cast<double>(k) / (kSamples * segments.per_second);
  const std::vector<double> variances = wander_variances(problem, fit, rate, times);
  for (Index k = 0; k < size_of(times); ++k) {
    Energies& energy = energies[k / kSamples];
    if (energy.error > 0) energy.error += variances[k] / kSamples;
  }
}

}  // namespace fasttem
