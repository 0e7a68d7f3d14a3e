// A decoded signal as the model of a machine needs it: what each channel saw at its spikes.
#pragma once

#include <memory>

#include "fasttem/math/kernel.hpp"
#include "model/measurements.hpp"
#include "model/rows.hpp"

namespace fasttem {

class Trace {
 public:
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

  // The channel's input itself, at four times.
  [[nodiscard]] Vec values(Index channel, const Vec& t) const {
    Vec total = Vec::all(mean(channel));
    for (Index s = 0; s < sensors_->signals(); ++s) {
      total = mul_add(Vec::all(sensors_->gain(channel, s)), values_of_signal(s, t), total);
    }
    return total;
  }

 private:
  [[nodiscard]] virtual Vec of_signal(Index signal, double t) const = 0;
  [[nodiscard]] virtual Vec values_of_signal(Index signal, const Vec& t) const {
    const auto value = [&](Index p) { return lane(of_signal(signal, lane(t, p)), kValue); };
    return Vec::of(value(0), value(1), value(2), value(3));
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
