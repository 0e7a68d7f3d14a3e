// Least squares on whitened rows, by Householder reflections of a batch at a time.
//
// It works from the last batch to the first, so the rows' tails point at columns that it has yet to
// meet. Where the window takes in new columns, each state is replaced by its definition in terms of
// those and the earlier state, which keeps the factor R triangular. The time is linear in the rows.
#pragma once

#include <vector>

#include "fasttem/decode/band.hpp"
#include "fasttem/math/noise.hpp"
#include "fasttem/math/parallel.hpp"
#include "whitened.hpp"

namespace fasttem {

class Householder {
 public:
  // `sides` holds four whitened right-hand sides for each row. The prior's means apply to those of
  // the four in which `with_means` is 1.
  void factor(WhitenedRows& rows, const Vec* sides, const Prior& prior, const Vec& with_means,
              Workers& workers);
  // Gives one vector a column, and turns `sides` into the whitened residuals.
  void solve(WhitenedRows& rows, Vec* sides, Buffer<Vec>& solution);
  // After `solve`: R⁻¹·w for white w, four draws from the solution's error under rows of unit
  // variance.
  void draw(const WhitenedRows& rows, Noise& white, Buffer<Vec>& solution);

  [[nodiscard]] Index bytes() const { return size_of(factor_) * Index{sizeof(Vec)}; }

 private:
  // A group's rows of R, as tiles of kLanes rows by one vector: the right-hand sides, the states,
  // and then its own columns and each earlier group's. The states' own rows follow the last group.
  [[nodiscard]] Vec* group(Index g) { return &factor_[g * stride_]; }
  [[nodiscard]] Vec* band_tile(Index g, Index of_group) {
    return group(g) + kLanes * (1 + states_ + g - of_group);
  }

  void open(Index g, Index low, const Prior& prior, const Vec& with_means);
  void reset_states();
  void substitute(const WhitenedRows& rows, Index n, Vec* state_rows, Index pitch);
  void reflect(const WhitenedRows& rows, Index n, Index joining, Index pitch);
  void back_substitute(const WhitenedRows& rows, Index n, Noise* white, Vec* solution);

  Buffer<Vec> factor_;
  Buffer<Vec> work_;        // a batch's rows: right-hand sides, states, window
  std::vector<Vec> state_;  // for each chain, in the back substitution
  Index groups_ = 0;
  Index states_ = 0;  // in vectors
  Index stride_ = 0;
};

}  // namespace fasttem
