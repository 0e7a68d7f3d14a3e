// From true spike times to recorded ones: delay, jitter and a clock.
#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "encode/job.hpp"

namespace fasttem {
namespace {

// One step of SplitMix64 (Steele, Lea and Flood, 2014).
std::uint64_t mix(std::uint64_t x) {
  x += 0x9E3779B97F4A7C15ULL;
  x = (x ^ (x >> 30U)) * 0xBF58476D1CE4E5B9ULL;
  x = (x ^ (x >> 27U)) * 0x94D049BB133111EBULL;
  return x ^ (x >> 31U);
}

// In (0, 1].
double uniform(std::uint64_t bits) { return static_cast<double>((bits >> 11U) + 1) * 0x1p-53; }

// Moves t to the nearest tick that is after the `last`, as a counter takes one spike a tick.
double on_tick(const EncodeJob& job, double t, std::optional<Wide>& last) {
  const EncodeOptions& options = job.options;
  const Wide since_zero = exact_sum(job.origin, t);
  double tick =
      std::rint(since_zero.high * options.clock + (since_zero.low * options.clock + options.phase));
  if (!(std::abs(tick) < 0x1p50)) {
    throw std::domain_error(
        "a spike lies more than 1e15 ticks from time zero, where float64 loses them; lower "
        "`clock=`, or encode nearer to zero");
  }
  if (last) tick = std::max(tick, last->high + 1);
  last = Wide{tick};
  return (quotient(exact_sum(tick, -options.phase), options.clock) - Wide{job.origin}).rounded();
}

// Keeps t after the `last` time, since jitter does not change the order of a channel's spikes.
double in_order(const EncodeJob& job, double t, std::optional<Wide>& last) {
  if (last) {
    const double before = (*last - Wide{job.origin}).rounded();
    if (!(t > before))
      t = std::max(before + job.least_gap(before), std::nextafter(before, HUGE_VAL));
  }
  last = exact_sum(job.origin, t);
  return t;
}

}  // namespace

// Box and Muller's transform of two hashes.
double gaussian(std::uint64_t seed, Draw draw, Index channel, Index spike) {
  const auto stream = 2 * static_cast<std::uint64_t>(channel) + static_cast<std::uint64_t>(draw);
  const std::uint64_t bits = mix(mix(mix(seed) + stream) + static_cast<std::uint64_t>(spike));
  return std::sqrt(-2 * std::log(uniform(bits))) * std::cos(2 * kPi * uniform(mix(bits)));
}

void record(const EncodeJob& job, Index channel, double delay, Index number, Buffer<double>& times,
            std::optional<Wide>& last) {
  const EncodeOptions& options = job.options;
  if (delay == 0 && options.jitter == 0 && options.clock == 0) return;
  if (!((std::abs(delay) + options.jitter) * job.grid.rate < 0x1p40)) {
    throw std::domain_error(
        "`delay=` or `jitter=` is so long that float64 could not resolve the spikes; give "
        "seconds, and put a common delay into the spikes' origin");
  }
  for (double& t : times) {
    double late = delay;
    if (options.jitter > 0) {
      late += options.jitter * gaussian(options.seed, Draw::kJitter, channel, number++);
    }
    if (job.quantum > 0) late = std::rint(late / job.quantum) * job.quantum;
    t = options.clock > 0 ? on_tick(job, t + late, last) : in_order(job, t + late, last);
  }
}

}  // namespace fasttem
