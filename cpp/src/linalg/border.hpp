// The small problem that is left for a border's unknowns θ once the band is eliminated.
#pragma once

#include <algorithm>
#include <vector>

#include "linalg/band.hpp"
#include "linalg/dense.hpp"
#include "math/noise.hpp"

namespace fasttem {

// Sums of products among the dense columns J and four right-hand sides y, with the band projected
// out. The squared residual for each side is θᵀ·curvature·θ − 2·θᵀ·scores + squares.
class Gram {
 public:
  Gram() = default;
  explicit Gram(Index unknowns)
      : unknowns_(unknowns),
        vectors_(vectors_for(unknowns) + 1),
        sums_(vectors_ * vectors_ * kLanes, zero()) {}

  // Takes a row's `vectors()` vectors: its entries of J, and then those of y.
  void add(const Vec* side, double weight);
  // Takes away what a factor of the normal equations explains: the same for each row of its border.
  void subtract(Band& band);
  // For sums that were made elsewhere.
  void add_curvature(Index i, Index k, double sum) { at(std::max(i, k), std::min(i, k)) += sum; }
  void add_scores(Index i, const Vec& sums);
  void set_squares(const Vec& squares);

  [[nodiscard]] Index unknowns() const { return unknowns_; }
  [[nodiscard]] Index vectors() const { return vectors_; }
  [[nodiscard]] Eigen::MatrixXd curvature() const;
  [[nodiscard]] Eigen::MatrixXd scores() const;  // one column a side
  [[nodiscard]] Vec squares() const;

 private:
  template <class Count>
  void add(Count count, const Vec* side, double weight);
  [[nodiscard]] double at(Index i, Index k) const { return lanes(&sums_[i * vectors_])[k]; }
  [[nodiscard]] double& at(Index i, Index k) { return lanes(&sums_[i * vectors_])[k]; }

  Index unknowns_ = 0;
  Index vectors_ = 1;
  std::vector<Vec> sums_;  // the lower triangle
};

// The best θ for each side, under a prior of mean zero and the given precisions.
class BorderSolution {
 public:
  BorderSolution(const Gram& gram, const Eigen::VectorXd& precision);

  // Four draws from the error of θ, under rows of this standard deviation.
  [[nodiscard]] std::vector<Vec> draw(Noise& white, double deviation) const;

  std::vector<Vec> values;  // one vector an unknown, padded to whole groups
  Vec explained;            // by how much they lower the squared residuals

 private:
  DenseFactor factor_;
};

}  // namespace fasttem
