#include "model/parameters.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "math/legendre.hpp"
#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// Points have no interval, and show a flaw only where they come from two slopes of a carrier.
bool is_free(const Sensors& sensors, const Measurements& measurements, Index channel) {
  return channel >= sensors.signals() || measurements.loose;
}

// Channels share one dead time and one leak: their differences look like those of gain and delay.
// A wide border is slow, so large banks have fewer unknowns.
std::vector<Index> number_unknowns(const Sensors& sensors, const Measurements& measurements,
                                   Border& border) {
  std::vector<Index> fields;
  const auto fresh = [&](Index field, bool wanted) -> Index {
    if (wanted) fields.push_back(field);
    return wanted ? size_of(fields) - 1 : -1;
  };
  // Without a bias, these two would only bend the signal near zero, or shrink it. A machine
  // that switches its bias never stops integrating.
  const bool shared = !sensors.falls_silent && !measurements.unmatched;
  const Index dead_time = fresh(kDeadTime, shared && !sensors.switches);
  const Index leak = fresh(kLeak, shared);
  const Index channels = sensors.size();
  for (Index c = 0; c < channels; ++c) {
    const bool free = is_free(sensors, measurements, c) && channels <= kMostChains;
    const bool all =
        free && !measurements.loose && (3 * channels <= kMostChains || measurements.unmatched);
    // Where the bias changes sign, rises and falls disagree on a wrong threshold.
    const bool threshold = free || (sensors.switches && channels <= kMostChains);
    border.unknown.insert(border.unknown.end(),
                          {fresh(kThreshold, threshold), fresh(kGain, all),
                           fresh(kDelay, all && !measurements.unmatched), dead_time, leak});
    for (Index f = kFlaws; f < border.fields; ++f) border.unknown.push_back(fresh(f, free));
  }
  border.unknowns = size_of(fields);
  return fields;
}

}  // namespace

std::vector<Index> Border::of_fields(Index first, Index end) const {
  std::vector<Index> found;
  for (Index i = 0; i < size_of(unknown); ++i) {
    if (unknown[i] >= 0 && i % fields >= first && i % fields < end) found.push_back(unknown[i]);
  }
  std::sort(found.begin(), found.end());
  found.erase(std::unique(found.begin(), found.end()), found.end());
  return found;
}

Index most_drift(const Sensors& sensors, const Measurements& measurements) {
  const Index free = measurements.loose ? 1 : sensors.size() - sensors.signals();
  if (free <= 0) return 0;
  const auto groups =
      static_cast<Index>(static_cast<double>(measurements.rows.size()) / kGroupFreedom);
  return std::min({kMostChains / free, groups / free, 4 * kDriftDegree});
}

bool can_show_flaws(const Sensors& sensors, const Measurements& measurements) {
  return !measurements.loose && measurements.chains >= sensors.size() &&
         (!sensors.falls_silent || sensors.size() > sensors.signals());
}

// The columns come from the decoded signal, and from the intervals that it would have made: the
// noise of the true ones is that of the residuals. With the threshold's, the gain's column also
// stands for a wrong bias.
Border flaws_of(const Sensors& sensors, const Measurements& measurements, const NoiseScale& scale,
                const Selection& selection, const Trace& signal, const Residuals* residuals,
                Index drift) {
  Border border;
  border.fields = kFlaws + drift;
  border.by_chain = sensors.one_sequence;
  const std::vector<Index> flaws = number_unknowns(sensors, measurements, border);
  border.first_row = selection.first;
  border.values.resize((selection.end - selection.first) * border.fields + kLanes);
  const double usual = measurements.mean_length;
  const double charge = measurements.drive * (usual > 0 ? usual : 1);
  const double first = measurements.rows.front().b;
  const double per_time = 2 / (measurements.rows.back().b - first);
  const double per_usual = 1 / usual;
  const Legendre legendre(drift);
  // The signal at each chain's last end, where its next row usually starts.
  std::vector<std::pair<double, Vec>> lasts(measurements.chains, {kNowhere, zero()});
  double rows = 0;
  double* columns = border.values.data();
  for (Index k = selection.first; k < selection.end; ++k, columns += border.fields) {
    const Measurement& m = measurements.rows[k];
    columns[kThreshold] = std::copysign(charge, m.slope);
    legendre((m.b - first) * per_time - 1, columns[kThreshold], columns + kFlaws);
    if (m.is_point() || !signal.covers(m)) {
      std::fill(columns + kGain, columns + kFlaws, 0);
      continue;
    }
    ++rows;
    auto& [time, last] = lasts[m.chain];
    const Vec start = time == m.a ? last : signal.at(m.channel, m.a);
    Vec end = last = signal.at(m.channel, time = m.b);
    double length = m.b - m.a;
    const Index i = residuals == nullptr ? -1 : k - residuals->first;
    if (i >= 0 && i < size_of(residuals->values) && residuals->has(i)) {
      const double early =
          std::clamp(lane(residuals->values[i], kDataLane) / (residuals->rate * m.slope),
                     -length / 2, length / 2);
      end = Trace::moved(end, early);
      length += early;
    }
    const Vec rise = end - start;
    const double integral = residuals == nullptr
                                ? m.q - signal.mean(m.channel) * response_to_constant(sensors, m)
                                : lane(rise, Trace::kPrimitive);
    columns[kGain] = integral;
    columns[kDelay] = lane(rise, Trace::kValue) * usual;
    // The input that a dead time misses, less the part that only changes the gain.
    columns[kDeadTime] = lane(start, Trace::kValue) * usual - integral;
    // What leaks is ∫y dt, which is the input's first moment about the interval's middle.
    columns[kLeak] =
        (lane(rise, Trace::kSecondPrimitive) - lane(start + end, Trace::kPrimitive) * length / 2) *
        per_usual;
  }
  std::fill_n(columns, kLanes, 0);
  border.bias.resize(border.unknowns);
  for (Index i = 0; i < border.unknowns; ++i) {
    const double size = flaws[i] == kThreshold ? 1 / static_cast<double>(sensors.size())
                                               : scale.deviation / measurements.drive;
    // What noise adds through the weights is steady, and no drift.
    const double share = sensors.switches || residuals == nullptr ? 1 : kColumnNoise;
    border.bias[i] = flaws[i] >= kFlaws ? 0 : share * rows * size;
  }
  border.precision = (1 + border.bias.array()) / square(kFlawSpread);
  return border;
}

}  // namespace fasttem
