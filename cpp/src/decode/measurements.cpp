#include "fasttem/decode/measurements.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace fasttem {
namespace {

constexpr double kNever = std::numeric_limits<double>::infinity();

void add(Measurements& out, double a, double b, double q, double slope, Index channel, Index chain) {
  out.rows.push_back({a, b, q, slope, static_cast<std::int32_t>(channel),
                      static_cast<std::int16_t>(chain), false});
}

// A rise from −reach to reach, or for `sign` −1 the fall back.
void add_interval(Measurements& out, const Channel& c, double a, double b, double sign,
                  Index channel, Index chain) {
  double weight = b - a;
  double charge = c.charge();
  if (c.leak > 0) {
    const double lost = -std::expm1(-c.leak * weight);
    weight = lost / c.leak;
    charge -= c.reach * lost;
  }
  add(out, a, b, sign * (charge - c.bias * weight), sign * charge / weight, channel, chain);
}

}  // namespace

// Gives the coarsest resolution among the spikes.
double Collector::gather(const std::vector<Chunk>& chunks, Index trains, const Wide& centre,
                         double reach) {
  times_.resize(trains);
  signs_.resize(trains);
  for (Index c = 0; c < trains; ++c) {
    times_[c].clear();
    signs_[c].clear();
  }
  double resolution = 0;
  for (const Chunk& chunk : chunks) {
    const Wide shift = chunk.origin - centre;
    for (Index c = 0; c < trains; ++c) {
      const Train& train = chunk.trains[c];
      const auto local = [shift](double t) { return add_rounded(shift, t); };
      const double* end = train.times + train.count;
      if (train.count == 0 || local(end[-1]) < -reach || local(train.times[0]) > reach) continue;
      const double* from =
          std::partition_point(train.times, end, [&](double t) { return local(t) < -reach; });
      end = std::partition_point(from, end, [&](double t) { return local(t) <= reach; });
      if (from == end) continue;
      const Index had = size_of(times_[c]);
      times_[c].resize(had + (end - from));
      std::transform(from, end, times_[c].begin() + had, local);
      for (Index k = from - train.times; train.first_sign != 0 && k < end - train.times; ++k) {
        signs_[c].push_back(static_cast<std::int8_t>((k % 2 == 0) == (train.first_sign > 0) ? 1 : -1));
      }
      const double largest = std::max(std::abs(*from), std::abs(end[-1]));
      resolution = std::max({resolution, chunk.resolution, std::nextafter(largest, kNever) - largest});
    }
  }
  return resolution;
}

// Calls visit(channel, index) for every spike, in order of time. The channels wait in a ring,
// sorted by their next spike; one that has just fired nearly always goes to the back.
template <class Visit>
void Collector::in_order(const Visit& visit) {
  struct Next {
    double time;
    std::int32_t channel;
    std::int32_t index;
  };
  std::vector<Next> ring;
  for (Index c = 0; c < size_of(times_); ++c) {
    if (!times_[c].empty()) ring.push_back({times_[c][0], static_cast<std::int32_t>(c), 0});
  }
  std::stable_sort(ring.begin(), ring.end(),
                   [](const Next& x, const Next& y) { return x.time < y.time; });
  std::size_t back = ring.size();
  std::size_t capacity = 1;
  while (capacity < back) capacity *= 2;
  ring.resize(capacity);
  const std::size_t mask = capacity - 1;
  for (std::size_t front = 0; front < back;) {
    const std::int32_t channel = ring[front & mask].channel;
    const std::int32_t index = ring[front++ & mask].index;
    visit(channel, index);
    if (index + 1 == size_of(times_[channel])) continue;
    const double time = times_[channel][index + 1];
    std::size_t place = back++;
    for (; place > front && ring[(place - 1) & mask].time > time; --place) {
      ring[place & mask] = ring[(place - 1) & mask];
    }
    ring[place & mask] = {time, channel, index + 1};
  }
}

// With known shifts, the charge between any two spikes is known up to whole turns. The time
// between them, as a share of a channel's interval, settles the turns where jitter has changed
// the firing order.
void Collector::between_channels(const Bank& bank, double longest, Measurements& out) {
  constexpr double kDoubt = 0.6;
  const Channel& common = bank.channels[0];
  const double turn = common.charge();
  Index from = -1;
  double a = 0;
  in_order([&](Index to, Index k) {
    const std::vector<double>& own = times_[to];
    const double b = own[k];
    const double before = k > 0 ? b - own[k - 1] : kNever;
    const double nearest = std::min(before, k + 1 < size_of(own) ? own[k + 1] - b : kNever);
    const double interval = k > 0 ? before : nearest;
    if (from >= 0 && b - a <= longest && nearest > 0 && nearest < kNever) {
      double charge = bank.channels[from].initial - bank.channels[to].initial;
      if (charge < 0) charge += turn;
      if ((b - a) * turn > (charge + kDoubt * turn) * interval) {
        charge += turn;
      } else if ((b - a) * turn < (charge - kDoubt * turn) * nearest) {
        charge -= turn;
      }
      add(out, a, b, charge - common.bias * (b - a), turn / std::min(interval, 2 * nearest), 0, 0);
    }
    from = to;
    a = b;
  });
}

void Collector::collect(const Bank& bank, const Reading& reading, const std::vector<Chunk>& chunks,
                        const Wide& centre, double reach, double longest, Measurements& out) {
  const Index channels = bank.size();
  out.rows.clear();
  out.chains = reading.use_delta ? channels : 2 * channels;
  out.rounding = gather(chunks, reading.merged ? 1 : channels, centre, reach) / std::sqrt(12.0);
  const auto usable = [&](double a, double b) { return b > a && b - a <= longest; };

  if (reading.merged) {
    // Even shifts make the bank one channel that fires `channels` times as often.
    const std::vector<double>& t = times_[0];
    const Channel& common = bank.channels[0];
    const double share = common.charge() / static_cast<double>(channels);
    for (Index k = channels; k < size_of(t); ++k) {
      const double turn = t[k] - t[k - channels];
      if (!reading.use_shifts && usable(t[k - channels], t[k])) {
        add_interval(out, common, t[k - channels], t[k], 1, 0, k % channels);
      } else if (reading.use_shifts && turn > 0 && t[k] - t[k - 1] <= longest) {
        const double q = share - common.bias * (t[k] - t[k - 1]);
        add(out, t[k - 1], t[k], q, common.charge() / turn, 0, 0);
      }
    }
  } else if (reading.use_shifts) {
    between_channels(bank, longest, out);
  } else if (!reading.use_delta) {
    // Over a rise and a fall, the integrator's own charge cancels.
    in_order([&](Index c, Index k) {
      const std::vector<double>& t = times_[c];
      if (k < 2 || !usable(t[k - 2], t[k])) return;
      const double bias = signs_[c][k] * bank.channels[c].bias;
      const double q = bias * ((t[k - 1] - t[k - 2]) - (t[k] - t[k - 1]));
      add(out, t[k - 2], t[k], q, 2 * bias, c, 2 * c + k % 2);
    });
  } else {
    in_order([&](Index c, Index k) {
      if (k == 0) return;
      const Channel& channel = bank.channels[c];
      const double a = times_[c][k - 1] + channel.refractory;
      const double b = times_[c][k];
      if (usable(a, b)) add_interval(out, channel, a, b, bank.alternating ? signs_[c][k] : 1, c, c);
    });
  }
}

}  // namespace fasttem
