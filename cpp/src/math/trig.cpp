#include "math/trig.hpp"

#include <algorithm>
#include <array>

#include "math/trig_tables.hpp"

namespace fasttem {
namespace {

// Even and odd terms run as two chains, which halves the latency.
template <std::size_t N>
FASTTEM_INLINE Vec polynomial(const std::array<double, N>& p, const Vec& x) {
  static_assert(N % 2 == 0);
  const Vec square = x * x;
  Vec even = Vec::all(p[N - 2]);
  Vec odd = Vec::all(p[N - 1]);
  for (std::size_t k = N - 2; k > 0; k -= 2) {
    even = mul_add(even, square, Vec::all(p[k - 2]));
    odd = mul_add(odd, square, Vec::all(p[k - 1]));
  }
  return mul_add(odd, x, even);
}

FASTTEM_INLINE SinCos half_turns(const Vec& x) {
  const Vec whole = nearest(x);
  const Vec r = x - whole;
  const Vec half = whole * Vec::all(0.5);
  const Vec sign = mul_sub(Vec::all(4), abs(half - nearest(half)), Vec::all(1));
  return {sign * r * polynomial(tables::kSin, r * r), sign * polynomial(tables::kCos, r * r)};
}

// The angle's rounding grows like x, and the terms that hold it shrink like 1/x.
FASTTEM_INLINE Vec far_from_zero(const Vec& size) {
  const Vec inverse = Vec::all(1) / size;
  const Vec v = mul_add(Vec::all(8), inverse, Vec::all(-1));
  const SinCos angle = half_turns(min(size, Vec::all(7e15)) * Vec::all(1 / kPi));
  const Vec g = polynomial(tables::kSiG, v) * inverse * angle.sin;
  return mul_sub(mul_add(polynomial(tables::kSiF, v), angle.cos, g), inverse, Vec::all(kPi / 2));
}

FASTTEM_INLINE Vec si(const Vec& x) {
  const Vec size = abs(x);
  const Vec seam = Vec::all(4);
  if (all_less(size, seam)) return x * polynomial(tables::kSiNear, x * x);
  const Vec magnitude = far_from_zero(size);
  Vec outer = if_less(x, zero(), zero() - magnitude, magnitude);
  if (all_less(seam, size)) return outer;
  return if_less(size, seam, x * polynomial(tables::kSiNear, x * x), outer);
}

}  // namespace

SinCos sin_cos_pi(const Vec& x) { return half_turns(x); }

void sine_integral(const double* x, Index count, double* out) {
  Index i = 0;
  for (; i + kLanes <= count; i += kLanes) si(Vec::load(x + i)).store(out + i);
  if (i == count) return;
  Vec rest = zero();
  std::copy(x + i, x + count, lanes(&rest));
  rest = si(rest);
  std::copy_n(lanes(&rest), count - i, out + i);
}

}  // namespace fasttem
