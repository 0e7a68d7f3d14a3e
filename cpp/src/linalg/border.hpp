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

  // Takes a row's `vectors()` vectors, which lie `pitch` apart: its entries of J, and then those of
  // y. Rows wait for more until a `flush`.
  FASTTEM_INLINE void add(const Vec* side, double weight, Index pitch = 1) {
    const Index vectors = vectors_;
    run_.resize(2 * kRun * vectors);
    Vec* row = &run_[2 * waiting_ * vectors];
    for (Index v = 0; v < vectors; ++v)
      row[vectors + v] = (row[v] = side[v * pitch]) * Vec::all(weight);
    if (++waiting_ == kRun) flush();
  }
  void flush();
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
  static constexpr Index kRun = 24;

  template <Index Count>
  void add_run(Index group, Index v);
  [[nodiscard]] double at(Index i, Index k) const { return lanes(&sums_[i * vectors_])[k]; }
  [[nodiscard]] double& at(Index i, Index k) { return lanes(&sums_[i * vectors_])[k]; }

  Index unknowns_ = 0;
  Index vectors_ = 1;
  std::vector<Vec> sums_;  // the lower triangle
  Buffer<Vec> run_;        // the rows that wait, each followed by itself times its weight
  Index waiting_ = 0;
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
