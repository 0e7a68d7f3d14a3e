// The delta modulator, or level-crossing sampler. Where the input is `reach` above a reference it
// fires +1, where it is `down` below it fires −1, and the reference moves by that much. So each
// spike is a sample of the input: x(t) = initial + ups·reach − downs·down.
#include <algorithm>
#include <cmath>
#include <memory>
#include <vector>

#include "machines/bank_reader.hpp"

namespace fasttem {
namespace {

double down(const Channel& c) { return c.down > 0 ? c.down : c.reach; }

// Ups and downs are paired off first, so that equal steps lose no digits in a long record.
double reference(const Channel& c, const Tally& fired) {
  const Index pairs = std::min(fired.ups, fired.downs);
  return c.initial + static_cast<double>(fired.ups - pairs) * c.reach -
         static_cast<double>(fired.downs - pairs) * down(c) +
         static_cast<double>(pairs) * (c.reach - down(c));
}

Course delta_course(const Channel& c, const Tally& fired) {
  const double level = reference(c, fired);
  return {level, 0, level - down(c), level + c.reach};
}

double delta_rate(const Channel& c, double /*x*/, double slope) {
  if (slope == 0) return 0;
  return 1 / std::max((slope > 0 ? c.reach : down(c)) / std::abs(slope), c.refractory);
}

// How many of a window's first spikes only catch up with an input that began away from `initial`.
// They are the record's first spike, and those of its sign that follow it at once: within
// kAtOnce of the median interval of the next kCompared spikes.
Index catching_up(const Buffer<double>& t, const std::vector<std::int8_t>& signs,
                  const Tally& before, double resolution, const Window& window) {
  constexpr double kAtOnce = 1.0 / 8;
  constexpr Index kCompared = 32;
  if (t.empty() || before.ups + before.downs > 0) return 0;
  const Index run = std::find(signs.begin(), signs.end(), -signs[0]) - signs.begin();
  const Index last = std::min(run + kCompared, size_of(t));
  std::vector<double> intervals;
  for (Index k = std::max<Index>(last - kCompared, 1); k < last; ++k) {
    intervals.push_back(t[k] - t[k - 1]);
  }
  std::sort(intervals.begin(), intervals.end());
  const double median = intervals.empty() ? 0 : intervals[intervals.size() / 2];
  Index count = 1;
  while (count < run && t[count] - t[count - 1] <= std::max(kAtOnce * median, resolution)) ++count;
  // Jitter or a clock spreads the burst, so it ends where the mean interval grows.
  for (Index k = count;
       window.noisy && k < run && t[k] - t[0] <= static_cast<double>(k + 2) * median / 2; ++k) {
    if (t[k] - t[k - 1] < median / 2) count = std::min(k + 2, run);
  }
  // A run that takes longer than a few Nyquist intervals is the signal's own.
  return t[count - 1] - t[0] > kAtOnce * window.longest ? 1 : count;
}

Sensors delta_sensors(const Bank& bank) {
  Sensors sensors = sensors_of(bank);
  sensors.falls_silent = true;
  return sensors;
}

class DeltaReader final : public BankReader {
 public:
  explicit DeltaReader(const Bank& bank) : BankReader(bank, delta_sensors(bank)) {}

 private:
  void measure(const Window& window, TrainBuffers& spikes, Measurements& out) const override {
    // Times this close are the same but for their rounding, or for the encoder's least interval.
    const double resolution = 8 * out.rounding + 0x1p-36 * std::min(window.longest, window.half);
    // A spike that comes as the refractory period ends was held back, and is no crossing.
    const double held_back = window.noisy ? 1.25 : 1;
    std::vector<Tally> fired = spikes.before;
    std::vector<Index> skipped(bank().size());
    for (Index c = 0; c < bank().size(); ++c) {
      skipped[c] = catching_up(spikes.times[c], spikes.signs[c], fired[c], resolution, window);
    }
    double amplitude = bank().channels[0].reach;
    Writer writer(out.rows.data(), window.longest);
    in_order(spikes.times, [&](Index c, const double* t, Index k) {
      const Channel& channel = bank().channels[c];
      const int sign = spikes.signs[c][k] > 0 ? 1 : -1;
      fired[c].add(sign);
      // The spike before the window's first lies beyond its start.
      const double since = t[k] - (k > 0 ? t[k - 1] : -window.half);
      const bool late =
          channel.refractory > 0 && since <= held_back * channel.refractory + resolution;
      if (k < skipped[c] || late) return;
      const bool has_next = k + 1 < size_of(spikes.times[c]);
      const double interval = std::max(k == 0 && has_next ? t[1] - t[0] : since, resolution);
      const double level = reference(channel, fired[c]);
      amplitude = std::max(amplitude, std::abs(level));
      writer.add(t[k], t[k], level, (sign > 0 ? channel.reach : -down(channel)) / interval, c, 0);
    });
    writer.close(out);
    out.chains = 1;
    out.loose = true;
    out.drive = amplitude;
    add_silences(window, spikes, out);
  }
};

std::shared_ptr<const Reader> delta_reader(const Bank& bank, const Reading& /*reading*/) {
  return std::make_shared<DeltaReader>(bank);
}

}  // namespace

extern const Kind kDeltaModulator{"DeltaModulator", "step",     Signs::kFree, false, false,
                                  delta_course,     delta_rate, delta_reader};

}  // namespace fasttem
