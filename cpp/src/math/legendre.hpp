// Legendre polynomials, which are orthogonal from −1 to 1.
#pragma once

#include <utility>
#include <vector>

#include "fasttem/math/vec.hpp"

namespace fasttem {

// P_k(s), from the two before it. `share` is 1/k.
template <class Values>
Values next_legendre(double share, const Values& s, const Values& last, const Values& before) {
  return (2 - share) * s * last - (1 - share) * before;
}

// Those up to a degree.
class Legendre {
 public:
  explicit Legendre(Index degree) {
    for (Index k = 2; k <= degree + 1; ++k) shares_.push_back(1 / static_cast<double>(k));
  }

  // Writes scale·P₁(s) up to scale·P_degree(s).
  FASTTEM_INLINE void operator()(double s, double scale, double* out) const {
    double before = scale;
    double now = scale * s;
    for (const double share : shares_) {
      *out++ = now;
      before = std::exchange(now, next_legendre(share, s, now, before));
    }
  }

 private:
  std::vector<double> shares_;
};

}  // namespace fasttem
