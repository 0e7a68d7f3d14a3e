// Legendre polynomials, which are orthogonal from −1 to 1.
#pragma once

#include <utility>

#include "fasttem/math/vec.hpp"

namespace fasttem {

// P_k(s), from the two before it.
template <class Values>
Values next_legendre(Index k, const Values& s, const Values& last, const Values& before) {
  const double share = 1 / static_cast<double>(k);
  return (2 - share) * s * last - (1 - share) * before;
}

// Writes scale·P₁(s) up to scale·P_degree(s).
inline void legendre(double s, Index degree, double scale, double* out) {
  double before = scale;
  double now = scale * s;
  for (Index k = 1; k <= degree; ++k) {
    out[k - 1] = now;
    before = std::exchange(now, next_legendre(k + 1, s, now, before));
  }
}

}  // namespace fasttem
