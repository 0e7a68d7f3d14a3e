// The integrate-and-fire machine: z' = x + bias − leak·z fires at reach, and restarts at −reach.
#include <algorithm>
#include <array>
#include <cstddef>
#include <memory>
#include <numeric>

#include "machines/bank_reader.hpp"

namespace fasttem {
namespace {

Course tem_course(const Channel& c, const Tally& /*fired*/) {
  return {-c.reach, c.bias, -kNever, c.reach};
}

double tem_rate(const Channel& c, double x, double /*slope*/) {
  return integrator_rate(c, -c.reach, x + c.bias);
}

// Deals the channels into one train, in the order of their first spikes, which it gives. Empty if
// their numbers do not allow them to fire in turn.
std::vector<std::int32_t> interleave(const Times& times, Index spikes, Buffer<double>& merged) {
  const Index channels = size_of(times);
  if (std::any_of(times.begin(), times.end(), [](const auto& t) { return t.empty(); })) return {};
  std::vector<std::int32_t> order(channels);
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(),
            [&](auto x, auto y) { return std::pair(times[x][0], x) < std::pair(times[y][0], y); });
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
      writer.add_between(t[k - 1], t[k], share - common.bias * (t[k] - t[k - 1]),
                         common.charge() / turn);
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
  // A channel that starts on its threshold fires at once, and so starts a turn lower.
  const auto phase = [&](Index c) {
    const Channel& channel = bank.channels[c];
    return channel.initial < channel.reach ? channel.initial : -channel.reach;
  };
  double lead = 0;
  double a = kNever;
  in_order(times, [&](Index c, const double* t, Index k) {
    const double b = t[k];
    const double before = k > 0 ? b - t[k - 1] : kNever;
    const double after = k + 1 < size_of(times[c]) ? t[k + 1] - b : kNever;
    const double nearest = std::min(before, after);
    const double interval = k > 0 ? before : nearest;
    if (b >= a && nearest > 0 && nearest < kNever) {
      double charge = lead - phase(c);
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
      if (!untold) {
        writer.add_between(a, b, charge - bias * (b - a), turn / std::min(interval, 2 * nearest));
      }
    }
    lead = phase(c);
    a = b;
  });
  writer.close(out);
}

void read_intervals(const Bank& bank, const Times& times, Measurements& out, Writer writer) {
  const Channel* channels = bank.channels.data();
  if (bank.ideal()) {
    in_order(times, [&](Index c, const double* t, Index k) {
      if (k == 0) return;
      writer.add_interval({channels[c].reach, channels[c].bias}, t[k - 1], t[k], 1, c, c);
    });
  } else {
    in_order(times, [&](Index c, const double* t, Index k) {
      if (k > 0) writer.add_interval(channels[c], t[k - 1] + channels[c].refractory, t[k], 1, c, c);
    });
  }
  writer.close(out);
}

// Scales each channel's rows so that its mean is the first one's.
void match_means(Index channels, Measurements& out) {
  std::vector<double> charges(channels);
  std::vector<double> lengths(channels);
  for (const Measurement& m : out.rows) {
    charges[m.channel] += m.q;
    lengths[m.channel] += m.b - m.a;
  }
  if (lengths[0] == 0) return;
  out.drive = charges[0] / lengths[0];
  for (Measurement& m : out.rows) {
    const double scale = out.drive * lengths[m.channel] / charges[m.channel];
    m.q *= scale;
    m.slope *= scale;
  }
  out.unmatched = true;
}

Sensors tem_sensors(const Bank& bank, const Reading& reading) {
  Sensors sensors = biased_sensors(bank, 1);
  sensors.one_sequence = reading.merged;
  sensors.counts_variation = bank.kind == find_kind("PulseRate");
  sensors.finds_scales =
      sensors.counts_variation && bank.size() > 1 && !reading.merged && !reading.use_shifts;
  if (reading.use_shifts) {
    sensors.row_length /= static_cast<double>(bank.size());
    sensors.blind_spot = false;
  }
  return sensors;
}

class TemReader final : public BankReader {
 public:
  TemReader(const Bank& bank, const Reading& reading)
      : BankReader(bank, tem_sensors(bank, reading)),
        reading_(reading),
        // The solver's path for rows in turn applies no gain.
        in_turn_(bank.ideal() && bank.alike() && bank.mixing.size() == 0 && !reading.use_shifts &&
                 !sensors().bent() && !sensors().finds_scales) {}

 private:
  void measure(const Window& window, TrainBuffers& spikes, Measurements& out) const override {
    const Times& times = spikes.times;
    if (in_turn_) {
      std::vector<std::int32_t> order(bank().size());
      std::iota(order.begin(), order.end(), 0);
      if (size_of(times) > 1) order = interleave(times, size_of(out.rows), spikes.merged);
      const Buffer<double>& train = size_of(times) > 1 ? spikes.merged : times[0];
      out.in_turn = read_in_turn(bank().channels[0], order, train, window.longest, out);
      if (out.in_turn) return;
    }
    if (reading_.use_shifts) out.chains = 1;
    const Writer writer(out.rows.data(), window.longest);
    if (reading_.merged) {
      read_merged(bank(), reading_.use_shifts, times[0], out, writer);
    } else if (reading_.use_shifts) {
      read_with_shifts(bank(), times, window.noisy, out, writer);
    } else {
      read_intervals(bank(), times, out, writer);
      if (sensors().finds_scales) match_means(bank().size(), out);
    }
  }

  Reading reading_;
  bool in_turn_;
};

std::shared_ptr<const Reader> tem_reader(const Bank& bank, const Reading& reading) {
  return std::make_shared<TemReader>(bank, reading);
}

}  // namespace

extern const Kind kTem{"TEM", "delta", Signs::kNone, true, true, tem_course, tem_rate, tem_reader};
extern const Kind kPulseRate{"PulseRate", "per_unit", Signs::kNone, true,
                             true,        tem_course, tem_rate,     tem_reader};

}  // namespace fasttem
