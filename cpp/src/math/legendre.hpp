// Legendre polynomials, which are orthogonal from −1 to 1.
#pragma once

#include <utility>

#include "fasttem/math/vec.hpp"

namespace fasttem {

// Writes scale·P₁(s) up to scale·P_degree(s).
inline void legendre(double s, Index degree, double scale, double* out) {
  double before = scale;
  double now = scale * s;
  for (Index k = 1; k <= degree; ++k) {
    out[k - 1] = now;
    const double share = 1 / static_cast<double>(k + 1);
    before = std::exchange(now, (2 - share) * s * now - (1 - share) * before);
  }
}

}  // namespace fasttem
