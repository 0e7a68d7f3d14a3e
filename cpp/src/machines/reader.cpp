#include <algorithm>
#include <cmath>
#include <cstddef>
#include <limits>
#include <numeric>
#include <stdexcept>

#include "fasttem/reading.hpp"

namespace fasttem {
namespace {

constexpr double kNever = std::numeric_limits<double>::infinity();

using Times = std::vector<Buffer<double>>;

// Writes measurements into room made for them, and keeps their statistics.
class Writer {
 public:
  Writer(Measurement* room, double limit) : next_(room), limit_(limit) {}

  FASTTEM_INLINE void add(double a, double b, double q, double slope, Index channel, Index chain) {
    const double length = b - a;
    if (length > limit_) return;
    *next_++ = {
        a,    b, q, slope, static_cast<std::int32_t>(channel), static_cast<std::int16_t>(chain),
        false};
    longest_ = std::max(longest_, length);
    covered_ += length;
    charge_ += std::abs(slope) * length;
  }

  // A rise from −reach to reach, or for `sign` −1 the fall back.
  FASTTEM_INLINE void add_interval(const Channel& c, double a, double b, double sign, Index channel,
                                   Index chain) {
    if (!(b > a)) return;
    double weight = b - a;
    double charge = c.charge();
    if (c.leak > 0) {
      const double lost = -std::expm1(-c.leak * weight);
      weight = lost / c.leak;
      charge -= c.reach * lost;
    }
    add(a, b, sign * (charge - c.bias * weight), sign * charge / weight, channel, chain);
  }

  void close(Measurements& out) const {
    out.rows.resize(next_ - out.rows.data());
    out.longest = longest_;
    out.mean_length = covered_ / static_cast<double>(std::max<Index>(size_of(out.rows), 1));
    out.drive = charge_ / covered_;
  }

 private:
  Measurement* next_;
  double limit_;
  double longest_ = 0;
  double covered_ = 0;
  double charge_ = 0;
};

// Calls visit(channel, times, index) for every spike, in order of time. The channels wait in a
// ring, sorted by their next spike; one that has just fired nearly always goes to the back.
template <class Visit>
FASTTEM_INLINE void in_order(const Times& times, const Visit& visit) {
  struct Cursor {
    const double* next;
    const double* begin;
    const double* end;
    Index channel;
  };
  std::vector<Cursor> cursors;
  for (Index c = 0; c < size_of(times); ++c) {
    const double* begin = times[c].data();
    if (!times[c].empty()) cursors.push_back({begin, begin, begin + times[c].size(), c});
  }
  std::stable_sort(cursors.begin(), cursors.end(),
                   [](const Cursor& x, const Cursor& y) { return *x.next < *y.next; });
  Cursor* const ring = cursors.data();
  Cursor* stop = ring + cursors.size();
  double at_back = cursors.empty() ? 0 : *cursors.back().next;
  for (Cursor* front = ring; stop != ring; front = front + 1 >= stop ? ring : front + 1) {
    visit(front->channel, front->begin, front->next - front->begin);
    if (++front->next == front->end) {
      std::rotate(ring, front + 1, stop--);
      front = stop;
    } else if (*front->next >= at_back) {
      at_back = *front->next;
    } else {
      for (Cursor* place = front;;) {
        Cursor* before = (place == ring ? stop : place) - 1;
        if (before == front || *before->next <= *place->next) break;
        std::swap(*before, *place);
        place = before;
      }
    }
  }
}

// Deals the channels into one train, in the order of their first spikes, which it gives. Empty if
// their numbers do not allow them to fire in turn.
std::vector<std::int32_t> interleave(const Times& times, Index spikes, Buffer<double>& merged) {
  const Index channels = size_of(times);
  if (std::any_of(times.begin(), times.end(), [](const auto& t) { return t.empty(); })) return {};
  std::vector<std::int32_t> order(channels);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(),
                   [&](auto x, auto y) { return times[x][0] < times[y][0]; });
  merged.resize(spikes);
  for (Index place = 0; place < channels; ++place) {
    const Buffer<double>& t = times[order[place]];
    if (size_of(t) != (spikes - place + channels - 1) / channels) return {};
    double* to = &merged[place];
    FASTTEM_UNROLL
    for (Index k = 0; k < size_of(t); ++k) to[k * channels] = t[k];
  }
  return order;
}

// The fast path, for a uniform bank whose spikes `t` come from the channels in `order` over and
// over. False if they are not in order of time, or if there is a gap.
bool read_in_turn(const Channel& common, const std::vector<std::int32_t>& order,
                  const Buffer<double>& t, double limit, Measurements& out) {
  const Index channels = size_of(order);
  const Index count = size_of(t) - channels;
  if (channels == 0 || count < kLanes || t[channels] < t[channels - 1]) return false;
  const Vec charge = Vec::all(common.charge());
  const Vec bias = Vec::all(common.bias);
  Measurement* rows = out.rows.data();
  Vec least_step = zero();
  Vec shortest = Vec::all(kNever);
  Vec longest = zero();
  for (Index next = 0; next < count; next += kLanes) {
    const Index k = std::min(next, count - kLanes);
    const Vec a = Vec::load(&t[k]);
    const Vec b = Vec::load(&t[k + channels]);
    const Vec length = b - a;
    least_step = min(least_step, b - Vec::load(&t[k + channels - 1]));
    shortest = min(shortest, length);
    longest = max(longest, length);
    std::array<Vec, kLanes> fields = {a, b, charge - bias * length, charge / length};
    transpose(fields[0], fields[1], fields[2], fields[3]);
    static_assert(offsetof(Measurement, channel) == sizeof(Vec));
    for (Index p = 0; p < kLanes; ++p) fields[p].store(reinterpret_cast<double*>(rows + k + p));
  }
  out.longest = *std::max_element(lanes(&longest), lanes(&longest) + kLanes);
  if (sum(least_step) < 0 || !all_less(zero(), shortest) || out.longest > limit) return false;
  double covered = 0;
  for (Index place = 0; place < channels; ++place) {
    covered += t[count + place] - t[place];
    const std::int32_t channel = order[place];
    for (Index k = place; k < count; k += channels) {
      rows[k].channel = channel;
      rows[k].chain = static_cast<std::int16_t>(channel);
      rows[k].rejected = false;
    }
  }
  out.rows.resize(count);
  out.mean_length = covered / static_cast<double>(count);
  out.drive = common.charge() / out.mean_length;
  return true;
}

// Even shifts make the bank one channel that fires `channels` times as often.
void read_merged(const Bank& bank, bool use_shifts, const Buffer<double>& t, Measurements& out,
                 Writer writer) {
  const Channel common = bank.channels[0];
  const Index channels = bank.size();
  const double share = common.charge() / static_cast<double>(channels);
  for (Index k = channels, chain = 0; k < size_of(t);
       ++k, chain = chain + 1 < channels ? chain + 1 : 0) {
    const double turn = t[k] - t[k - channels];
    if (!use_shifts) {
      writer.add_interval(common, t[k - channels], t[k], 1, 0, chain);
    } else if (turn > 0) {
      writer.add(t[k - 1], t[k], share - common.bias * (t[k] - t[k - 1]), common.charge() / turn, 0,
                 0);
    }
  }
  writer.close(out);
}

// With known shifts, the charge between any two spikes is known up to whole turns. The time
// between them, as a share of a channel's interval, settles the turns where jitter has changed
// the firing order.
void read_with_shifts(const Bank& bank, const Times& times, bool may_reorder, Measurements& out,
                      Writer writer) {
  constexpr double kDoubt = 0.52;
  constexpr double kClose = 0.03;
  constexpr double kSteady = 2;
  const double turn = bank.channels[0].charge();
  const double bias = bank.channels[0].bias;
  double lead = 0;
  double a = kNever;
  in_order(times, [&](Index c, const double* t, Index k) {
    const double b = t[k];
    const double before = k > 0 ? b - t[k - 1] : kNever;
    const double after = k + 1 < size_of(times[c]) ? t[k + 1] - b : kNever;
    const double nearest = std::min(before, after);
    const double interval = k > 0 ? before : nearest;
    if (b >= a && nearest > 0 && nearest < kNever) {
      double charge = lead - bank.channels[c].initial;
      if (charge < 0) charge += turn;
      const double share = charge / turn;
      const bool more = b - a > (share + kDoubt) * interval;
      const bool fewer = b - a < (share - kDoubt) * nearest;
      const bool evident = more ? share < kClose : b - a < (share - 1 + kClose) * nearest;
      // Where the integrator stalls, as under a low bias, time says little of charge. At a
      // channel's first and last spike that cannot be told, and a doubtful interval is left out.
      const bool steady = may_reorder && std::max(before, after) < kSteady * nearest;
      const bool untold = may_reorder && before + after == kNever && (more || fewer) && !evident;
      if (evident || steady) charge += more ? turn : fewer ? -turn : 0;
      if (!untold)
        writer.add(a, b, charge - bias * (b - a), turn / std::min(interval, 2 * nearest), 0, 0);
    }
    lead = bank.channels[c].initial;
    a = b;
  });
  writer.close(out);
}

using Signs = std::vector<std::vector<std::int8_t>>;

// Over a rise and a fall, the integrator's own charge cancels.
void read_pairs(const Bank& bank, const Times& times, const Signs& signs, Measurements& out,
                Writer writer) {
  in_order(times, [&](Index c, const double* t, Index k) {
    if (k < 2 || !(t[k] > t[k - 2])) return;
    const double bias = signs[c][k] * bank.channels[c].bias;
    const double q = bias * ((t[k - 1] - t[k - 2]) - (t[k] - t[k - 1]));
    writer.add(t[k - 2], t[k], q, 2 * bias, c, 2 * c + k % 2);
  });
  writer.close(out);
}

void read_intervals(const Bank& bank, const Times& times, const Signs& signs, Measurements& out,
                    Writer writer) {
  const Channel* channels = bank.channels.data();
  if (bank.ideal()) {
    in_order(times, [&](Index c, const double* t, Index k) {
      if (k > 0)
        writer.add_interval({channels[c].reach, channels[c].bias}, t[k - 1], t[k], 1, c, c);
    });
  } else {
    in_order(times, [&](Index c, const double* t, Index k) {
      if (k == 0) return;
      const double sign = bank.alternating ? signs[c][k] : 1;
      writer.add_interval(channels[c], t[k - 1] + channels[c].refractory, t[k], sign, c, c);
    });
  }
  writer.close(out);
}

// Gives the coarsest resolution among the spikes.
double gather(const std::vector<Chunk>& chunks, Index trains, const Wide& centre, double reach,
              bool with_signs, TrainBuffers& buffers) {
  buffers.times.resize(trains);
  buffers.signs.resize(trains);
  for (Index c = 0; c < trains; ++c) {
    buffers.times[c].clear();
    buffers.signs[c].clear();
  }
  double resolution = 0;
  for (const Chunk& chunk : chunks) {
    if (size_of(chunk.trains) != trains)
      throw std::invalid_argument("a chunk needs one train a channel");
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
      const Index had = size_of(buffers.times[c]);
      buffers.times[c].resize(had + (end - from));
      std::transform(from, end, buffers.times[c].begin() + had, local);
      for (Index k = from - train.times; with_signs && k < end - train.times; ++k) {
        buffers.signs[c].push_back(static_cast<std::int8_t>(train.sign(k)));
      }
      const double largest = std::max(std::abs(*from), std::abs(end[-1]));
      resolution =
          std::max({resolution, chunk.resolution, std::nextafter(largest, kNever) - largest});
    }
  }
  // Chunks under different origins may disagree by a rounding, and all that follows needs order.
  for (Buffer<double>& t : buffers.times) {
    if (chunks.size() > 1 && !std::is_sorted(t.begin(), t.end())) std::sort(t.begin(), t.end());
  }
  return resolution;
}

Sensors sensors_of(const Bank& bank, const Reading& reading) {
  Sensors sensors;
  sensors.mixing = bank.mixing;
  for (const Channel& c : bank.channels) {
    sensors.channels.push_back({c.leak, c.refractory});
    sensors.interval =
        std::max(sensors.interval, c.charge() / c.bias * (reading.use_delta ? 1 : 2));
  }
  sensors.row_length =
      sensors.interval / (reading.use_shifts ? static_cast<double>(bank.size()) : 1);
  sensors.blind_spot = bank.size() > 1 && !reading.use_shifts;
  sensors.one_sequence = reading.merged;
  sensors.faults_invert = bank.alternating;
  sensors.charge = bank.channels[0].charge();
  sensors.bias = bank.channels[0].bias;
  return sensors;
}

class BankReader final : public Reader {
 public:
  BankReader(const Bank& bank, const Reading& reading)
      : Reader(sensors_of(bank, reading)), bank_(bank), reading_(reading) {}

  void read(const std::vector<Chunk>& chunks, const Window& window, TrainBuffers& buffers,
            Measurements& out) const override;
  [[nodiscard]] std::shared_ptr<const Reader> without_threshold() const override {
    if (!bank_.alternating || !reading_.use_delta) return {};
    return make_reader(bank_, {reading_.merged, reading_.use_shifts, false});
  }

 private:
  Bank bank_;
  Reading reading_;
};

void BankReader::read(const std::vector<Chunk>& chunks, const Window& window, TrainBuffers& buffers,
                      Measurements& out) const {
  const Bank& bank = bank_;
  const Reading& reading = reading_;
  const double longest = window.longest;
  out.sigma.clear();
  out.chains = reading.use_shifts ? 1 : bank.size() * (reading.use_delta ? 1 : 2);
  out.rounding = gather(chunks, reading.merged ? 1 : bank.size(), window.centre, window.half,
                        bank.alternating, buffers) /
                 std::sqrt(12.0);
  Index spikes = 0;
  for (const Buffer<double>& t : buffers.times) spikes += size_of(t);
  out.rows.resize(spikes);
  out.in_turn = false;
  if (bank.uniform() && !reading.use_shifts) {
    std::vector<std::int32_t> order(bank.size());
    std::iota(order.begin(), order.end(), 0);
    if (size_of(buffers.times) > 1) order = interleave(buffers.times, spikes, buffers.merged);
    const Buffer<double>& train = size_of(buffers.times) > 1 ? buffers.merged : buffers.times[0];
    out.in_turn = read_in_turn(bank.channels[0], order, train, longest, out);
    if (out.in_turn) return;
  }
  const Writer writer(out.rows.data(), longest);
  if (reading.merged) {
    read_merged(bank, reading.use_shifts, buffers.times[0], out, writer);
  } else if (reading.use_shifts) {
    read_with_shifts(bank, buffers.times, window.noisy, out, writer);
  } else if (!reading.use_delta && bank.alternating) {
    read_pairs(bank, buffers.times, buffers.signs, out, writer);
  } else {
    read_intervals(bank, buffers.times, buffers.signs, out, writer);
  }
}

}  // namespace

std::shared_ptr<const Reader> make_reader(const Bank& bank, const Reading& reading) {
  return std::make_shared<BankReader>(bank, reading);
}

}  // namespace fasttem
