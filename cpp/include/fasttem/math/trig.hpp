// The sine integral, and sines of many angles at once.
#pragma once

#include "fasttem/math/vec.hpp"

namespace fasttem {

// Si(x), the integral of sin(t)/t from 0 to x, within 1e-15 relative. `out` may be `x`.
void sine_integral(const double* x, Index count, double* out);

struct SinCos {
  Vec sin;
  Vec cos;
};

// sin(πx) and cos(πx), for |x| below 2^51.
SinCos sin_cos_pi(const Vec& x);

}  // namespace fasttem
