// The sine integral, and sines of many angles at once.
#pragma once

#include <cmath>

#include "fasttem/math/vec.hpp"

namespace fasttem {

// Si(x), the integral of sin(t)/t from 0 to x, within 1e-15 relative. `out` may be `x`.
void sine_integral(const double* x, Index count, double* out);

// The derivative of sin(x)/x. Near zero, where the closed form cancels, by its series.
inline double sinc_slope(double x) {
  if (std::abs(x) > 1) return (std::cos(x) - std::sin(x) / x) / x;
  double total = 1;
  for (int k = 9; k > 0; --k) total = 1 - total * x * x / (2 * k * (2 * k + 3));
  return -x / 3 * total;
}

struct SinCos {
  Vec sin;
  Vec cos;
};

// sin(πx) and cos(πx), for |x| below 2^51.
SinCos sin_cos_pi(const Vec& x);

// The weight exp(−leak·(end − t)) over an interval of length L.
class LeakyWindow {
 public:
  LeakyWindow(double from, double length, double leak)
      : half_(length / 2),
        middle_(from + length / 2),
        leak_(leak),
        lost_(-std::expm1(-leak * length)) {}

  // The weighted integrals of sin(ωt) and cos(ωt), for ω = π·half_turns > 0. They are written about
  // the middle, so that nothing cancels. With ρ = exp(−leak·L), cos + i·sin is
  //   exp(iω·middle)·((1 − ρ)·cos(ωL/2) + i(1 + ρ)·sin(ωL/2))/(leak + iω).
  [[nodiscard]] SinCos integrate(const Vec& half_turns) const {
    const Vec omega = half_turns * Vec::all(kPi);
    const Vec leak = Vec::all(leak_);
    const SinCos half = sin_cos_pi(half_turns * Vec::all(half_));
    const SinCos middle = sin_cos_pi(half_turns * Vec::all(middle_));
    const Vec scale = Vec::all(1) / (leak * leak + omega * omega);
    const Vec even = Vec::all(lost_) * half.cos * scale;
    const Vec odd = Vec::all(2 - lost_) * half.sin * scale;
    const Vec real = even * leak + odd * omega;
    const Vec imaginary = odd * leak - even * omega;
    return {real * middle.sin + imaginary * middle.cos, real * middle.cos - imaginary * middle.sin};
  }

 private:
  double half_;
  double middle_;
  double leak_;
  double lost_;  // 1 − ρ
};

}  // namespace fasttem
