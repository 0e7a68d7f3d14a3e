// A decoded signal as the model of a machine needs it: what each channel saw at its spikes.
#pragma once

#include <array>
#include <cstdint>
#include <memory>

#include "fasttem/math/kernel.hpp"
#include "model/measurements.hpp"
#include "model/rows.hpp"

namespace fasttem {

class Trace {
 public:
  using Four = std::array<Vec, kLanes>;

  // The lanes of `at`.
  static constexpr Index kValue = 0;
  static constexpr Index kSlope = 1;
  static constexpr Index kPrimitive = 2;
  static constexpr Index kSecondPrimitive = 3;

  Trace(const Sensors& sensors, double offset, double begin, double end)
      : sensors_(&sensors), offset_(offset), begin_(begin), end_(end) {}
  Trace(const Trace&) = delete;
  Trace& operator=(const Trace&) = delete;
  virtual ~Trace() = default;

  [[nodiscard]] bool covers(const Measurement& m) const { return m.a >= begin_ && m.b <= end_; }
  [[nodiscard]] double mean(Index channel) const { return offset_ * sensors_->gain(channel, 0); }

  // For the channel's input less `mean`, in units of seconds.
  [[nodiscard]] Vec at(Index channel, double t) const {
    Vec total = zero();
    for (Index s = 0; s < sensors_->signals(); ++s) {
      total = mul_add(Vec::all(sensors_->gain(channel, s)), of_signal(s, t), total);
    }
    return total;
  }

  // What `at` gives a short time later, by Taylor's series up to the slope.
  static Vec moved(const Vec& at, double by) {
    const double slope = lane(at, kSlope);
    const double value = lane(at, kValue) + slope * by / 2;
    const double primitive = lane(at, kPrimitive) + (value - slope * by / 6) * by / 2;
    return mul_add(Vec::of(slope, 0, value, primitive), Vec::all(by), at);
  }

  // The inputs themselves of four channels, one a lane, each at four times.
  [[nodiscard]] Four values(const std::array<std::int32_t, kLanes>& channels, const Four& t) const {
    const auto gains = [&](Index s) {
      return Vec::of(sensors_->gain(channels[0], s), sensors_->gain(channels[1], s),
                     sensors_->gain(channels[2], s), sensors_->gain(channels[3], s));
    };
    Four total;
    total.fill(Vec::all(offset_) * gains(0));
    for (Index s = 0; s < sensors_->signals(); ++s) {
      const Four own = values_of_signal(s, t);
      for (Index i = 0; i < kLanes; ++i) total[i] = mul_add(gains(s), own[i], total[i]);
    }
    return total;
  }

 private:
  [[nodiscard]] virtual Vec of_signal(Index signal, double t) const = 0;
  [[nodiscard]] virtual Four values_of_signal(Index signal, const Four& t) const {
    Four values;
    for (Index i = 0; i < kLanes * kLanes; ++i)
      lanes(values.data())[i] = lane(of_signal(signal, lanes(t.data())[i]), kValue);
    return values;
  }

  const Sensors* sensors_;
  double offset_;
  double begin_;
  double end_;
};

// Of offset + Σ c[j]·φ(u − j), from `begin` to `end`. The coefficients start at the cell of
// `begin`, and have the signals interleaved.
std::unique_ptr<Trace> trace_series(const Sensors& sensors, const Kernel& kernel, double rate,
                                    const double* coefficients, double offset, double begin,
                                    double end);

}  // namespace fasttem
