// What a channel watches within one cell, and where that first leaves the thresholds.
//
// Time is s, from −1 to 1. Charge is in amplitude times s, and the leak λ is per unit of s. An
// integrator's z' = x + bias − λ·z has the solutions z = P + c + (bias − λ·c)·U, where
// P' = x − λ·P and U = (1 − exp(−λ·s))/λ, with P(0) = U(0) = 0. Both are held as power series, so
// no exponential is evaluated. A machine that watches its input has z = P = x.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>
#include <utility>

#include "encode/crossing.hpp"
#include "fasttem/bank.hpp"
#include "fasttem/signals/signal.hpp"

namespace fasttem {

// A polynomial over one cell, and its values at nine knots that are kStep apart.
struct Curve {
  static constexpr Index kTerms = 20;
  // Up to this leak, the terms beyond kTerms are below 1e-14 of the input.
  static constexpr double kMaxLeak = 1;
  static constexpr Index kVectors = kTerms / kLanes;
  static constexpr Index kKnots = 8;
  static constexpr double kStep = 2.0 / kKnots;

  std::array<Vec, kVectors + 1> terms;     // the last vector is zero
  std::array<Vec, kKnots / kLanes> knots;  // at s = −0.75, −0.5, ... 1
  double at_start;                         // at s = −1
  double curvature;                        // a bound on the second derivative's size
};

// Makes P for `count` cells, or without `integrate` the input itself. `out` needs room for `count`
// rounded up to whole vectors.
void make_curves(const Cell* cells, Index count, bool integrate, double leak, Curve* out);

// P and U at one place.
struct Point {
  double s;
  double p;
  double u;
};

// The first place at which a value reaches a threshold.
struct Exit {
  double s;
  int sign;      // +1 at the high threshold, −1 at the low one, 0 if the search ended first
  double value;  // where the search ended, if it did
  Point known = {HUGE_VAL, 0, 0};  // for the next search in this cell, if it starts there
};

// The cautious search from a to b. `curve(s)` gives a Bend.
template <class Function>
Exit cautious_exit(const Function& curve, const Course& course, double a, double b) {
  Exit found{b, 0, 0};
  for (const int sign : {1, -1}) {
    const double level = sign > 0 ? course.high : course.low;
    if (std::isinf(level)) continue;
    const auto shortfall = [&](double s) {
      const Bend at = curve(s);
      return Bend{sign * (at.value - level), sign * at.slope, at.curvature};
    };
    if (const auto s = first_crossing(shortfall, a, found.s)) found = {*s, sign, 0};
  }
  return found;
}

// The value z(s) = P(s) + offset + weight·U(s) of one channel, from one place in a cell on.
class Path {
 public:
  // For an integrator whose charge at `from` is z. With no `z`, for the curve itself.
  FASTTEM_INLINE Path(const Curve& p, const Curve& u, double leak, const Course& course,
                      double from, std::optional<double> z, const Point& known)
      : p_(&p), u_(&u), course_(&course), leak_(leak), from_(from) {
    double p_from = p.at_start;
    double u_from = u.at_start;
    if (from == known.s) {
      p_from = known.p;
      u_from = known.u;
    } else if (from != -1) {
      const Vec both = sums(from);
      p_from = lane(both, 0);
      u_from = lane(both, 3);
    }
    at_from_ = z.value_or(p_from);
    if (z) {
      offset_ = *z - p_from - course.bias * u_from;
      if (leak > 0) offset_ /= 1 - leak * u_from;
      weight_ = course.bias - leak * offset_;
    }
    curvature_ = p.curvature + std::abs(weight_) * u.curvature;
  }

  [[nodiscard]] double at_from() const { return at_from_; }

  // The first exit up to `to`, for a path that starts between the thresholds. Between two knots a
  // path strays from its chord by at most curvature·kStep²/8, so only stretches that come that
  // close to a threshold are searched.
  [[nodiscard]] FASTTEM_INLINE Exit first_exit(double to) const {
    const double sag = curvature_ * (Curve::kStep * Curve::kStep / 8);
    const double high = course_->high - sag;
    const double low = course_->low + sag;
    std::array<Vec, 2> knots;
    for (Index v = 0; v < 2; ++v) {
      knots[v] = mul_add(u_->knots[v], Vec::all(weight_), p_->knots[v] + Vec::all(offset_));
    }
    const double at_end = to == 1 ? lanes(knots.data())[Curve::kKnots - 1] : (*this)(to).value;
    double a = from_;
    double at_a = at_from_;
    if (to == 1 && all_less(max(max(knots[0], knots[1]), Vec::all(at_a)), Vec::all(high)) &&
        all_less(Vec::all(low), min(min(knots[0], knots[1]), Vec::all(at_a)))) {
      return {to, 0, at_end};
    }
    for (auto j = static_cast<Index>((a + 1) / Curve::kStep); a < to; ++j) {
      const double b = std::min(static_cast<double>(j + 1) * Curve::kStep - 1, to);
      const double at_b = b < to ? lanes(knots.data())[j] : at_end;
      if (std::max(at_a, at_b) >= high || std::min(at_a, at_b) <= low) {
        const Exit found = exit_between(a, at_a, b, at_b);
        if (found.sign != 0) return found;
      }
      a = b;
      at_a = at_b;
    }
    return {to, 0, at_end};
  }

 private:
  struct Derivatives {
    double value;
    double slope;
    double bend;
    Vec sums;
  };

  // P, P', P'' and U at s, in the four lanes.
  [[nodiscard]] FASTTEM_INLINE Vec sums(double s) const {
    const double square = s * s;
    const Vec fourth = Vec::all(square * square);
    std::array<Vec, Curve::kVectors> power;
    power[0] = Vec::of(1, s, square, square * s);
    power[1] = power[0] * fourth;
    for (Index v = 2; v < Curve::kVectors; ++v) power[v] = power[v - 2] * (fourth * fourth);
    const double* p = lanes(p_->terms.data());
    std::array<Vec, kLanes> total = {zero(), zero(), zero(), zero()};
    FASTTEM_UNROLL
    for (Index v = 0; v < Curve::kVectors; ++v) {
      const auto k = static_cast<double>(v * kLanes);
      const Vec once = Vec::of(k + 1, k + 2, k + 3, k + 4);
      const Vec twice = once * Vec::of(k + 2, k + 3, k + 4, k + 5);
      total[0] = mul_add(p_->terms[v], power[v], total[0]);
      total[1] = mul_add(Vec::load(p + v * kLanes + 1) * once, power[v], total[1]);
      total[2] = mul_add(Vec::load(p + v * kLanes + 2) * twice, power[v], total[2]);
      total[3] = mul_add(u_->terms[v], power[v], total[3]);
    }
    transpose(total[0], total[1], total[2], total[3]);
    return (total[0] + total[1]) + (total[2] + total[3]);
  }

  // U' = 1 − λ·U, and U'' = −λ·U'.
  [[nodiscard]] FASTTEM_INLINE Derivatives operator()(double s) const {
    const Vec all = sums(s);
    const double drift = weight_ - (weight_ * leak_) * lane(all, 3);
    return {(lane(all, 0) + offset_) + weight_ * lane(all, 3), lane(all, 1) + drift,
            lane(all, 2) - leak_ * drift, all};
  }

  // From the sums at one place to a close one, by Taylor's series.
  [[nodiscard]] FASTTEM_INLINE Point moved(const Vec& at, double from, double to) const {
    const double d = to - from;
    return {to, lane(at, 0) + d * (lane(at, 1) + 0.5 * d * lane(at, 2)),
            lane(at, 3) + d * (1 - leak_ * lane(at, 3)) * (1 - 0.5 * d * leak_)};
  }

  // The slope differs from the chord's by at most curvature·(b − a)/2. If the chord is steeper
  // than that, the path is monotonic and has at most one root. Halley's method from the chord's
  // root then needs two rounds, as a rule.
  [[nodiscard]] FASTTEM_INLINE Exit exit_between(double a, double at_a, double b,
                                                 double at_b) const {
    // Halley's error is about the cube of its last step.
    constexpr double kNegligible = 1e-5;
    constexpr int kMaxRounds = 4;
    const double rise = at_b - at_a;
    if (std::abs(rise) > 0.5 * curvature_ * (b - a) * (b - a)) {
      const int sign = rise > 0 ? 1 : -1;
      const double level = rise > 0 ? course_->high : course_->low;
      if (rise > 0 ? at_b < level : at_b > level) return {b, 0, 0};
      double s = std::max(a + (b - a) * (level - at_a) / rise, a);
      for (int round = 0; round < kMaxRounds; ++round) {
        const Derivatives at = (*this)(s);
        const double miss = level - at.value;
        const double step = miss * at.slope / (at.slope * at.slope + 0.5 * miss * at.bend);
        const double before = std::exchange(s, std::min(b, std::max(a, s + step)));
        const double steepness = std::abs(at.slope);
        if (std::abs(step) * std::max(curvature_, steepness) < kNegligible * steepness &&
            std::abs(miss) <= 2 * std::abs(step) * steepness) {
          return {s, sign, 0, moved(at.sums, before, s)};
        }
      }
    }
    // Only a threshold within the path's sag from its chord can be reached.
    const double sag = curvature_ * (b - a) * (b - a) / 8;
    Course near = *course_;
    if (std::max(at_a, at_b) + sag < near.high) near.high = HUGE_VAL;
    if (std::min(at_a, at_b) - sag > near.low) near.low = -HUGE_VAL;
    return cautious(near, a, b);
  }

  [[nodiscard]] Exit cautious(const Course& course, double a, double b) const {
    // P and U may cancel, as where a leak holds the charge just below its threshold. The sum of
    // their bounds would then allow only tiny steps.
    std::array<Vec, Curve::kVectors> whole;
    for (Index v = 0; v < Curve::kVectors; ++v) {
      whole[v] = mul_add(u_->terms[v], Vec::all(weight_), p_->terms[v]);
    }
    const double curvature =
        leak_ > 0 ? curvature_bound(lanes(whole.data()), Curve::kTerms) : curvature_;
    const auto curve = [&](double s) {
      const Derivatives at = (*this)(s);
      return Bend{at.value, at.slope, curvature};
    };
    return cautious_exit(curve, course, a, b);
  }

  const Curve* p_;
  const Curve* u_;
  const Course* course_;
  double leak_;
  double from_;
  double at_from_ = 0;
  double offset_ = 0;
  double weight_ = 0;
  double curvature_ = 0;
};

// The first exit of an integrator whose leak is above Curve::kMaxLeak.
Exit leaky_exit(const Cell& cell, double leak, const Course& course, double from, double z,
                double to);

}  // namespace fasttem
