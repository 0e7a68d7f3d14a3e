#include "math/polynomial.hpp"

#include <cmath>

namespace fasttem {

double curvature_bound(const double* p, Index terms) {
  double bound = 0;
  for (Index k = 2; k < terms; ++k) bound += static_cast<double>(k * (k - 1)) * std::abs(p[k]);
  return bound;
}

const Interpolator& Interpolator::of(Index terms) {
  static const auto all = [] {
    std::array<Interpolator, kMaxTerms + 1> made;
    for (Index n = 2; n <= kMaxTerms; ++n) {
      Interpolator& it = made[n];
      const auto size = static_cast<double>(n);
      it.to_chebyshev_ = Eigen::MatrixXd::NullaryExpr(n, n, [&](Index k, Index i) {
        return std::cos(kPi * static_cast<double>(k * (2 * i + 1) % (4 * n)) / (2 * size));
      });
      it.nodes_ = it.to_chebyshev_.row(1);
      it.to_chebyshev_ *= 2 / size;
      it.to_chebyshev_.row(0) /= 2;
      it.to_powers_ = Eigen::MatrixXd::Identity(n, n);
      for (Index k = 2; k < n; ++k) {
        it.to_powers_.col(k) = -it.to_powers_.col(k - 2);
        it.to_powers_.col(k).tail(n - 1) += 2 * it.to_powers_.col(k - 1).head(n - 1);
      }
    }
    return made;
  }();
  return all.at(terms);
}

void Interpolator::fit(const double* values, double* polynomial) const {
  using Short = Eigen::Matrix<double, Eigen::Dynamic, 1, 0, kMaxTerms>;
  const Index n = nodes_.size();
  const Short chebyshev = to_chebyshev_.lazyProduct(Short(Eigen::VectorXd::Map(values, n)));
  const Short powers = to_powers_.lazyProduct(chebyshev);
  Eigen::VectorXd::Map(polynomial, n) = powers;
}

// For a small leak, the power series about 0. For a large one that series would cancel, and the
// solution that is exactly a polynomial is small enough to serve.
LeakyPrimitive::LeakyPrimitive(const double* p, Index p_terms, double leak)
    : terms(leak == 0 || leak > 2 ? p_terms + 1 : kMaxTerms) {
  if (leak > 2) {
    for (Index k = p_terms - 1; k >= 0; --k) {
      coefficients[k] = (p[k] - static_cast<double>(k + 1) * coefficients[k + 1]) / leak;
    }
    return;
  }
  for (Index k = 0; k + 1 < terms; ++k) {
    const double drive = k < p_terms ? p[k] : 0;
    coefficients[k + 1] = (drive - leak * coefficients[k]) / static_cast<double>(k + 1);
  }
}

}  // namespace fasttem
