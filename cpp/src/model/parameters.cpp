#include "model/parameters.hpp"

#include <cmath>

#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// Channels share one dead time and one leak: their differences look like those of gain and delay.
// A wide border is slow, so large banks have fewer unknowns.
std::vector<Flaw> number_unknowns(const Sensors& sensors, Border& border) {
  std::vector<Flaw> flaws;
  const auto fresh = [&](Flaw flaw) {
    flaws.push_back(flaw);
    return size_of(flaws) - 1;
  };
  // Without a bias, these two would only bend the signal near zero, or shrink it.
  const Index dead_time = sensors.falls_silent ? -1 : fresh(kDeadTime);
  const Index leak = sensors.falls_silent ? -1 : fresh(kLeak);
  const Index channels = sensors.size();
  for (Index c = 0; c < channels; ++c) {
    const bool free = c >= sensors.signals();
    const bool all = free && 3 * channels <= kMostChains;
    // Where the bias changes sign, rises and falls disagree on a wrong threshold.
    const bool threshold = (free || sensors.switches) && channels <= kMostChains;
    border.unknown.insert(border.unknown.end(),
                          {threshold ? fresh(kThreshold) : -1, all ? fresh(kGain) : -1,
                           all ? fresh(kDelay) : -1, dead_time, leak});
  }
  border.unknowns = size_of(flaws);
  return flaws;
}

}  // namespace

bool can_show_flaws(const Sensors& sensors, const Measurements& measurements) {
  return !measurements.loose && measurements.chains >= sensors.size() &&
         (!sensors.falls_silent || sensors.size() > sensors.signals());
}

// The columns come from the decoded signal, and from the intervals that it would have made: the
// noise of the true ones is that of the residuals. With the threshold's, the gain's column also
// stands for a wrong bias.
Border flaws_of(const Sensors& sensors, const Measurements& measurements, const NoiseScale& scale,
                const Trace& signal, const Residuals& residuals) {
  Border border;
  border.fields = kFlaws;
  border.by_chain = sensors.one_sequence;
  const std::vector<Flaw> flaws = number_unknowns(sensors, border);
  border.values.resize(measurements.rows.size() * kFlaws);
  const double usual = measurements.mean_length;
  const double charge = measurements.drive * usual;
  double rows = 0;
  for (Index k = 0; k < size_of(measurements.rows); ++k) {
    Measurement m = measurements.rows[k];
    const Index i = k - residuals.first;
    if (i >= 0 && i < size_of(residuals.values) && residuals.has(i)) {
      const double late = -lane(residuals.values[i], kDataLane) / (residuals.rate * m.slope);
      m.b -= std::clamp(late, (m.a - m.b) / 2, (m.b - m.a) / 2);
    }
    if (!signal.covers(m)) m = measurements.rows[k];
    if (!signal.covers(m)) continue;
    ++rows;
    const Vec start = signal.at(m.channel, m.a);
    const Vec end = signal.at(m.channel, m.b);
    const Vec rise = end - start;
    const double integral = lane(rise, Trace::kPrimitive);
    double* columns = &border.values[k * kFlaws];
    columns[kThreshold] = std::copysign(charge, m.slope);
    columns[kGain] = integral;
    columns[kDelay] = lane(rise, Trace::kValue) * usual;
    // The input that a dead time misses, less the part that only changes the gain.
    columns[kDeadTime] = lane(start, Trace::kValue) * usual - integral;
    // What leaks is ∫y dt, which is the input's first moment about the interval's middle.
    columns[kLeak] = (lane(rise, Trace::kSecondPrimitive) -
                      lane(start + end, Trace::kPrimitive) * (m.b - m.a) / 2) /
                     usual;
  }
  border.bias.resize(border.unknowns);
  for (Index i = 0; i < border.unknowns; ++i) {
    const double size = flaws[i] == kThreshold ? 1 / static_cast<double>(sensors.size())
                                               : scale.deviation / measurements.drive;
    border.bias[i] = (sensors.switches ? 1 : kColumnNoise) * rows * size;
  }
  border.precision = (1 + border.bias.array()) / square(kFlawSpread);
  return border;
}

}  // namespace fasttem
