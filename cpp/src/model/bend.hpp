// What a bent channel measures. Its row is q = ∫ g(x)·w dt, where w is the leak's weight.
#pragma once

#include <vector>

#include "model/measurements.hpp"
#include "model/trace.hpp"

namespace fasttem {

// Integrals of a decoded signal over one row, under that weight.
struct Bending {
  // The signal must cover the row. Its values count only within ±`limit`. The result is good to
  // 1e-9 of the excess for a `scale` of one Nyquist interval, and to the eighth power of a longer
  // one.
  Bending(const Sensor& sensor, const Trace& signal, const Measurement& m, double scale,
          double limit = HUGE_VAL);

  double plain = 0;     // of x
  double excess = 0;    // of g(x) − x
  double gain = 1;      // the mean of g′(x)
  Vec powers = zero();  // of x², x³, x⁴ and x⁵
};

// Turns such rows into those of straight channels, by Newton's method on each row:
//
//   ∫x·w ≈ ∫x̂·w + (q − ∫g(x̂)·w)/mean g′(x̂),   for the last estimate x̂.
class Straightener {
 public:
  // Keeps the rows as they were read. Throws std::invalid_argument if they
  // reach where a curve no longer rises.
  void start(const Sensors& sensors, const Measurements& measurements);
  // Takes x̂ to be constant within each row, so that a fault spoils no other.
  void restart(const Sensors& sensors, Measurements& measurements) const;
  // Gives how much the rows have changed, as an input. A few wild rows do not move that. `scale` is
  // as in Bending.
  double step(const Sensors& sensors, const Trace& signal, double scale,
              Measurements& measurements) const;

 private:
  struct Row {
    double q;
    double slope;
    double input;  // the constant that would give this q
  };

  std::vector<Row> as_read_;
  double limit_ = 0;  // on the input's size
};

}  // namespace fasttem
