// Banded least squares in linear time, by either of two factorisations.
//
// Both leave the same factor, free of square roots: weights, and a unit upper triangle.
#pragma once

#include <array>
#include <vector>

#include "fasttem/math/buffer.hpp"
#include "fasttem/math/vec.hpp"

namespace fasttem {

// Columns come in groups of kLanes. Beside the band lies a dense border, whose last vector holds
// four right-hand sides.
class Band {
 public:
  // One vector a column, from the four right-hand sides. `known` holds the solution for the
  // border's other columns.
  void solve(const Vec* known, Buffer<Vec>& solution);

  [[nodiscard]] Index bytes() const { return size_of(factor_) * Index{sizeof(Vec)}; }

 private:
  friend class Givens;
  friend class Cholesky;

  // `width` and `border` are in vectors.
  void reset(Index groups, Index width, Index border);

  // A group: the inverse weights, then one tile of kLanes rows for each vector of its border,
  // then those of the band, the first of which is on the diagonal.
  [[nodiscard]] Vec* group(Index g) { return &factor_[g * stride_]; }

  Buffer<Vec> factor_;
  std::vector<Index> extent_;  // the tiles of each group's band that are in use
  Index groups_ = 0;
  Index border_ = 0;
  Index stride_ = 0;
};

// What is assumed of each unknown before any row: the ridge.
struct Prior {
  double variance = 0;  // relative to a row of variance 1
  // One mean a column for each right-hand side, repeating; its length is a power of two.
  const std::vector<Vec>* means = nullptr;
};

// Rotates one row after another into the factor, by Gentleman's method (1973). It does not square
// the condition number, and so serves hard stretches.
class Givens {
 public:
  Givens(Band& band, Index groups, Index width, Index border, const Prior& prior);

  // Takes a row of `count` vectors from group `first` on, with `side` as its border. No earlier
  // row may reach further right. Leaves in `side` what the band does not explain, and gives the
  // variance of that.
  double absorb(Vec* x, Index first, Index count, Vec* side, double variance);
  void finish() { open_groups(band_->groups_); }

 private:
  void open_groups(Index end);

  Band* band_;
  Prior prior_;
  Index opened_ = 0;
};

// The normal equations, which are three times as fast and serve easy stretches.
//
// Only right-hand side 0 is data. The other three are made up, so that their solutions are
// samples of the error: from rounding, from the ridge, and from white noise on the rows.
class Cholesky {
 public:
  // `rounding` is the error expected of one entry of AᵀA·c, and `noise` that of one row, for each
  // right-hand side.
  Cholesky(Band& band, Index groups, Index width, const Prior& prior, double rounding,
           const Vec& noise);

  // Adds the four rows to[p] − from[p], of `count` vectors from group `first` on. No row may start
  // more than `width` groups before the end of an earlier one.
  void add(const std::array<const Vec*, kLanes>& to, const std::array<const Vec*, kLanes>& from,
           const Vec& data, Index first, Index count);
  // False if rounding has made a pivot vanish.
  [[nodiscard]] bool finish();

 private:
  // The factor of one diagonal tile.
  struct Pivots {
    void factor(const double* d);
    // Forward substitution on four rows.
    void forward(std::array<Vec, kLanes>& u) const;

    std::array<double, kLanes> inverse;
    double l01, l02, l03, l12, l13, l23;
  };

  void open_groups(Index end);
  void advance();
  // Unrolled for a `Fixed` number of vectors, or with 0 for `any`.
  template <Index Fixed>
  void add_rows(const std::array<const Vec*, kLanes>& to,
                const std::array<const Vec*, kLanes>& from, const Vec& data, Index first,
                Index any);
  template <Index Fixed>
  void eliminate(Index g, Index any);

  Band* band_;
  Index width_;
  Prior prior_;
  double rounding_;
  Vec noise_;
  Vec least_pivot_;
  std::array<Vec, kLanes> ridge_;  // as a tile
  Index opened_ = 0;
  Index pivoted_ = 0;
  Pivots pivots_{};
  std::vector<Vec> spare_;
};

}  // namespace fasttem
