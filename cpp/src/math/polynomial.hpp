// Polynomials on [−1, 1], constant term first.
#pragma once

#include <Eigen/Core>
#include <array>

#include "fasttem/math/vec.hpp"

namespace fasttem {

inline double horner(const double* p, Index terms, double s) {
  double result = 0;
  for (Index k = terms - 1; k >= 0; --k) result = result * s + p[k];
  return result;
}

struct ValueAndSlope {
  double value = 0;
  double slope = 0;
};

inline ValueAndSlope horner_with_slope(const double* p, Index terms, double s) {
  ValueAndSlope r;
  for (Index k = terms - 1; k >= 0; --k) r = {r.value * s + p[k], r.slope * s + r.value};
  return r;
}

// An upper bound on |p''| over [−1, 1].
double curvature_bound(const double* p, Index terms);

// Interpolation at Chebyshev nodes.
class Interpolator {
 public:
  static constexpr Index kMaxTerms = 20;

  // The shared instance for up to kMaxTerms nodes.
  static const Interpolator& of(Index terms);

  [[nodiscard]] double node(Index i) const { return nodes_[i]; }
  // The polynomial through one value a node.
  void fit(const double* values, double* polynomial) const;

 private:
  Eigen::VectorXd nodes_;
  // Two steps, because their product has entries of 1e6 that would cancel.
  Eigen::MatrixXd to_chebyshev_;
  Eigen::MatrixXd to_powers_;
};

// A polynomial P with P' = p − leak·P. Every solution is P plus a multiple of exp(−leak·s).
struct LeakyPrimitive {
  static constexpr Index kMaxTerms = 28;

  LeakyPrimitive(const double* p, Index p_terms, double leak);
  [[nodiscard]] double operator()(double s) const { return horner(coefficients.data(), terms, s); }

  std::array<double, kMaxTerms> coefficients{};
  Index terms;
};

}  // namespace fasttem
