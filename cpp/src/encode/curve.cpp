#include "encode/curve.hpp"

namespace fasttem {
namespace {

// One cell a lane.
using Terms = std::array<Vec, Curve::kTerms>;

// With P = Σ c[k]·s^k, P' = x − λ·P gives c[k + 1] = (x[k] − λ·c[k])/(k + 1).
FASTTEM_INLINE Terms primitive(const Terms& x, double leak) {
  Terms c;
  c[0] = zero();
  for (Index k = 0; k + 1 < Curve::kTerms; ++k) {
    const double share = 1 / static_cast<double>(k + 1);
    c[k + 1] = mul_sub(Vec::all(leak * share), c[k], x[k] * Vec::all(share));
  }
  return c;
}

FASTTEM_INLINE void store(Terms& c, Curve* out) {
  constexpr Index kHalf = Curve::kKnots / 2;
  // The even and odd parts at s = kStep, 2·kStep, ... 1 give the knots on both sides of zero.
  std::array<Vec, kHalf> even;
  std::array<Vec, kHalf> odd;
  even.fill(zero());
  odd.fill(zero());
  Vec curvature = zero();
  for (Index k = Curve::kTerms - 2; k >= 0; k -= 2) {
    FASTTEM_UNROLL
    for (Index j = 0; j < kHalf; ++j) {
      const double s = static_cast<double>(j + 1) * Curve::kStep;
      even[j] = mul_add(even[j], Vec::all(s * s), c[k]);
      odd[j] = mul_add(odd[j], Vec::all(s * s), c[k + 1]);
    }
    const Vec lower = abs(c[k]) * Vec::all(static_cast<double>(k * (k - 1)));
    curvature =
        curvature + mul_add(abs(c[k + 1]), Vec::all(static_cast<double>(k * (k + 1))), lower);
  }
  std::array<Vec, Curve::kKnots + 1> knots;
  knots[kHalf] = c[0];
  for (Index j = 0; j < kHalf; ++j) {
    const Vec s = Vec::all(static_cast<double>(j + 1) * Curve::kStep);
    knots[kHalf + j + 1] = mul_add(odd[j], s, even[j]);
    knots[kHalf - j - 1] = mul_sub(odd[j], s, even[j]);
  }
  for (Index k = 0; k < Curve::kTerms; k += kLanes) transpose(c[k], c[k + 1], c[k + 2], c[k + 3]);
  for (Index j = 1; j < Curve::kKnots; j += kLanes) {
    transpose(knots[j], knots[j + 1], knots[j + 2], knots[j + 3]);
  }
  for (Index i = 0; i < kLanes; ++i) {
    for (Index v = 0; v < Curve::kVectors; ++v) out[i].terms[v] = c[v * kLanes + i];
    out[i].terms[Curve::kVectors] = zero();
    out[i].knots = {knots[1 + i], knots[1 + kLanes + i]};
    out[i].at_start = lane(knots[0], i);
    out[i].curvature = lane(curvature, i);
  }
}

}  // namespace

void make_curves(const Cell* cells, Index count, bool integrate, double leak, Curve* out) {
  for (Index first = 0; first < count; first += kLanes) {
    Terms x;
    for (Index k = 0; k < Cell::kTerms; k += kLanes) {
      for (Index i = 0; i < kLanes; ++i) {
        x[k + i] = cells[std::min(first + i, count - 1)].vectors[k / kLanes];
      }
      transpose(x[k], x[k + 1], x[k + 2], x[k + 3]);
    }
    std::fill(x.begin() + Cell::kTerms, x.end(), zero());
    if (integrate) x = primitive(x, leak);
    store(x, out + first);
  }
}

// z = F + (z(from) − F(from))·exp(−λ·(s − from)), where the polynomial F solves F' = x + bias −
// λ·F.
Exit leaky_exit(const Cell& cell, double leak, const Course& course, double from, double z,
                double to) {
  // The constant part of the drive gets a constant solution, which adds nothing to the curvature.
  Cell varying = cell;
  varying.terms()[0] = 0;
  LeakyPrimitive forced(varying.terms(), Cell::kTerms, leak);
  forced.coefficients[0] += (cell.terms()[0] + course.bias) / leak;
  const double curvature = curvature_bound(forced.coefficients.data(), forced.terms);
  const double free = z - forced(from);
  const auto curve = [&](double s) {
    const ValueAndSlope f = horner_with_slope(forced.coefficients.data(), forced.terms, s);
    const double left = free * std::exp(-leak * (s - from));
    return Bend{f.value + left, f.slope - leak * left, curvature + leak * leak * std::abs(left)};
  };
  Exit found = cautious_exit(curve, course, from, to);
  if (found.sign == 0) found.value = curve(to).value;
  return found;
}

}  // namespace fasttem
