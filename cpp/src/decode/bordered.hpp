// The normal equations of a band with a few dense columns beside it, for rows that all have the
// same length. It is four times as fast as reflections, but squares the condition number.
#pragma once

#include <vector>

#include "fasttem/math/buffer.hpp"
#include "fasttem/math/noise.hpp"
#include "fasttem/math/vec.hpp"

namespace fasttem {

class BorderedCholesky {
 public:
  // Vectors of the band in a row, and the most vectors of dense columns.
  static constexpr Index kBand = 5;
  static constexpr Index kMostDense = 2;

  void reset(Index rows, Index groups, Index dense);
  // Row k: four right-hand sides, `dense` vectors, and kBand vectors from its group on.
  [[nodiscard]] Vec* row(Index k) { return &rows_[k * pitch_]; }
  // Takes the rows before `end` that it has not yet, which all start at the next group of columns,
  // and eliminates that group. `ridge` is added to its diagonal, and `sides` to its right-hand
  // sides. Every group must be taken, with rows or without.
  void take(Index end, double ridge, const Vec* sides);
  // Gives one vector a column of the band, and each row's residuals. False if rounding has made a
  // pivot vanish.
  [[nodiscard]] bool solve(Buffer<Vec>& solution, Vec* residuals);
  // After `solve`: four draws from the solution's error under rows of unit variance.
  void draw(Noise& white, Buffer<Vec>& solution);

  [[nodiscard]] Index bytes() const {
    return static_cast<Index>((rows_.capacity() + factor_.capacity()) * sizeof(Vec));
  }

 private:
  // A group's four rows of AᵀA, and later of its Cholesky factor, are laid out as A's rows are,
  // with a vector of zeros after each. Those of the dense columns follow the last group.
  [[nodiscard]] Vec* group(Index g) { return factor_.data() + (g + 1) * kLanes * (pitch_ + 1); }
  template <Index Border>
  void take(Index end);
  void back_substitute(Noise* white, Buffer<Vec>& solution);

  Buffer<Vec> rows_;
  Buffer<Vec> factor_;
  std::vector<Index> ends_;  // of each group's rows
  std::vector<Vec> dense_solution_;
  Index groups_ = 0;
  Index border_ = 0;  // vectors before the band
  Index pitch_ = 0;
  bool sound_ = true;
};

}  // namespace fasttem
