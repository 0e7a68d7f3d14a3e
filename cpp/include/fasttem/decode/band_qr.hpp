// Banded least squares by orthogonal row updates, in linear time.
//
// The factor is held free of square roots, as weights and a unit upper triangle, and each row is
// rotated into it by Gentleman's method (1973). Unlike the normal equations, this does not square
// the condition number.
#pragma once

#include <array>
#include <vector>

#include "fasttem/math/vec.hpp"

namespace fasttem {

// Columns come in groups of kLanes. Beside the band lies a dense border, whose last vector holds
// four right-hand sides.
class BandQR {
 public:
  // `width` and `border` are in vectors. Each unknown starts from a prior of this variance,
  // relative to a row of variance 1, and of mean zero unless `prior_means` has one a column
  // (repeating; its length is a power of two).
  void reset(Index groups, Index width, Index border, double prior_variance,
             const std::vector<Vec>* prior_means = nullptr);

  // Rotates in a row of `count` vectors from group `first` on, with `side` as its border. No
  // earlier row may reach further right. Leaves in `side` what the band does not explain, and
  // gives the variance of that.
  double absorb(Vec* x, Index first, Index count, Vec* side, double variance);

  // One vector a column, from the four right-hand sides. `known` holds the solution for the
  // border's other columns.
  void solve(const Vec* known, std::vector<Vec>& solution);

  [[nodiscard]] Index bytes() const { return size_of(factor_) * Index{sizeof(Vec)}; }

 private:
  // A group: the inverse weights, then one tile of kLanes rows for each vector of its border,
  // then those of the band, the first of which is on the diagonal.
  [[nodiscard]] Vec* group(Index g) { return &factor_[g * stride_]; }
  void open_groups(Index end);

  std::vector<Vec> factor_;
  std::vector<Index> extent_;  // the tiles of each group's band that are in use
  Index groups_ = 0;
  Index opened_ = 0;
  Index border_ = 0;
  Index stride_ = 0;
  double prior_variance_ = 0;
  const std::vector<Vec>* prior_means_ = nullptr;
};

}  // namespace fasttem
