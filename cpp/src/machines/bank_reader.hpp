// What the readers of all kinds of machine share.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <utility>
#include <vector>

#include "machines/reading.hpp"
#include "model/errors.hpp"

namespace fasttem {

inline constexpr double kNever = std::numeric_limits<double>::infinity();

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

  // For one chain through the spikes of several channels, which may coincide. A row of no length
  // would be a point, so its charge goes into the next.
  FASTTEM_INLINE void add_between(double a, double b, double q, double slope) {
    const double charge = a == carried_at_ ? carried_ + q : q;
    if (b > a) {
      add(a, b, charge, slope, 0, 0);
    } else {
      carried_ = charge;
      carried_at_ = a;
    }
  }

  // A rise from −reach to reach, or for `sign` −1 the fall back. With ρ = exp(−leak·(b − a)),
  // q = ±(reach·(1 + ρ) − bias·(1 − ρ)/leak).
  FASTTEM_INLINE void add_interval(const Channel& c, double a, double b, double sign, Index channel,
                                   Index chain) {
    if (!(b > a)) return;
    double weight = b - a;
    double charge = c.charge();
    if (c.leak > 0) {
      const double lost = lost_share(c.leak * weight);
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
  double carried_ = 0;
  double carried_at_ = kNever;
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
  std::sort(cursors.begin(), cursors.end(), [](const Cursor& x, const Cursor& y) {
    return std::pair(*x.next, x.channel) < std::pair(*y.next, y.channel);
  });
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

// Gathers a window's spikes, at their true times, and leaves their meaning to the kind.
class BankReader : public Reader {
 public:
  BankReader(Bank bank, Sensors sensors) : Reader(std::move(sensors)), bank_(std::move(bank)) {}

  void read(const std::vector<Chunk>& chunks, const Window& window, TrainBuffers& buffers,
            Measurements& out) const final;

 protected:
  [[nodiscard]] const Bank& bank() const { return bank_; }
  // `out` has room for one row a spike, and one chain a channel.
  virtual void measure(const Window& window, TrainBuffers& spikes, Measurements& out) const = 0;
  // For a kind that falls silent: each stretch between a channel's spikes and the window's ends,
  // with the thresholds that it stayed within.
  void add_silences(const Window& window, const TrainBuffers& spikes, Measurements& out) const;

 private:
  double gather(const std::vector<Chunk>& chunks, const Window& window, Index channel,
                TrainBuffers& buffers) const;

  Bank bank_;
};

// The channels and their mixing. A kind adds what else it knows.
Sensors sensors_of(const Bank& bank);
// The same for integrators that a bias takes from −reach to reach, where a measurement spans this
// many intervals.
Sensors biased_sensors(const Bank& bank, double intervals);

// The rate of an integrator that `drive` takes from `from` to `reach`, against its leak.
double integrator_rate(const Channel& channel, double from, double drive);

}  // namespace fasttem
