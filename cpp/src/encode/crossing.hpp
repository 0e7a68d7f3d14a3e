// The cautious search for a first crossing, which both encoders fall back on.
#pragma once

#include <cmath>
#include <optional>
#include <stdexcept>

#include "math/polynomial.hpp"

namespace fasttem {

// A curve at one point, with a bound on its second derivative from there on.
struct Bend {
  double value;
  double slope;
  double curvature;
};

// The first s in [from, to] at which `curve` reaches zero from below. Each step goes only as far
// as the steepest possible parabola would, so none passes a crossing; near one it is Newton's.
template <class Curve>
std::optional<double> first_crossing(const Curve& curve, double from, double to) {
  constexpr int kMaxSteps = 100'000;
  double s = from;
  for (int i = 0; i < kMaxSteps; ++i) {
    const Bend at = curve(s);
    if (at.value >= 0) return s;
    // √(slope² − 2·curvature·value), by the slower hypot where that square is out of range.
    const double square = at.slope * at.slope - 2 * at.curvature * at.value;
    const double root =
        square > 1e-280 && square < 1e280
            ? std::sqrt(square)
            : std::hypot(at.slope, std::sqrt(2 * at.curvature) * std::sqrt(-at.value));
    const double step =
        at.slope > 0 ? -2 * at.value / (at.slope + root) : (root - at.slope) / at.curvature;
    if (!(s + step <= to)) return std::nullopt;
    // The step misses the root by at most curvature·step²/slope, if the slope holds over it.
    const double change = at.curvature * step;
    if (change < 1e-3 * at.slope && change * step < 1e-17 * at.slope) return s + step;
    s = s + step > s ? s + step : std::nextafter(s, 2.0);
  }
  throw std::runtime_error("the encoder's root search did not settle");
}

}  // namespace fasttem
