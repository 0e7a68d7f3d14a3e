// What a bent channel measures. Its row is q = ∫ g(x)·w dt, where w is the leak's weight.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <vector>

#include "model/measurements.hpp"
#include "model/trace.hpp"

namespace fasttem {

// Four rows, one a lane, and their channels' curves.
class BentRows {
 public:
  // `degree` is the sensors' highest.
  BentRows(const Sensors& sensors, Index degree,
           const std::array<const Measurement*, kLanes>& rows);

  // g(x) − x and g′(x).
  [[nodiscard]] Vec excess(const Vec& x) const;
  [[nodiscard]] Vec slope(const Vec& x) const;
  [[nodiscard]] Vec of(double Measurement::* field) const {
    return Vec::of(rows_[0]->*field, rows_[1]->*field, rows_[2]->*field, rows_[3]->*field);
  }

  // Of a decoded signal over the rows, under their weights.
  struct Integrals {
    Vec plain;                       // of x
    Vec excess;                      // of g(x) − x
    Vec gain;                        // the mean of g′(x)
    std::array<Vec, kLanes> powers;  // of x², x³, x⁴ and x⁵
  };

  // The signal must cover the rows. Its values count only within ±`limit`. The result is good to
  // 1e-9 of the excess for a `scale` of one Nyquist interval, and to the eighth power of a longer
  // one.
  [[nodiscard]] Integrals integrate(const Trace& signal, double scale, const Vec& limit) const;

 private:
  std::array<const Measurement*, kLanes> rows_;
  std::array<std::int32_t, kLanes> channels_;
  std::array<double, kLanes> leaks_;
  Index count_;
  std::array<Vec, Transfer::kTerms> terms_;
};

// Calls work(rows, places, count) for each four of the measurements k that are wanted(k). The last
// of them stands in for any that lack.
template <class Wanted, class Work>
void for_bent_rows(const Sensors& sensors, const Measurements& measurements, const Wanted& wanted,
                   const Work& work) {
  const Index degree = sensors.degree();
  std::array<const Measurement*, kLanes> rows{};
  std::array<Index, kLanes> places{};
  for (Index k = 0, end = size_of(measurements.rows); k < end;) {
    Index count = 0;
    for (; k < end && count < kLanes; ++k) {
      if (wanted(k)) places[count++] = k;
    }
    if (count == 0) return;
    std::fill(places.begin() + count, places.end(), places[count - 1]);
    for (Index p = 0; p < kLanes; ++p) rows[p] = &measurements.rows[places[p]];
    work(BentRows(sensors, degree, rows), places, count);
  }
}

// Turns such rows into those of straight channels, by Newton's method on each row:
//
//   ∫x·w ≈ ∫x̂·w + (q − ∫g(x̂)·w)/mean g′(x̂),   for the last estimate x̂.
class Straightener {
 public:
  // Keeps the rows as they were read. Throws std::invalid_argument if they
  // reach where a curve no longer rises.
  void start(const Sensors& sensors, const Measurements& measurements);
  // Takes x̂ to be constant within each row, so that a fault spoils no other.
  void restart(Measurements& measurements) const;
  // Gives how much the rows have changed, as an input. A few wild rows do not move that. `scale` is
  // as in BentRows.
  double step(const Sensors& sensors, const Trace& signal, double scale,
              Measurements& measurements) const;

 private:
  struct Row {
    double q;
    double slope;
    // The same two, if the input is the constant that would give this q.
    double straight_q;
    double straight_slope;
  };

  Buffer<Row> as_read_;
  double limit_ = 0;  // on the input's size
};

}  // namespace fasttem
