// Generalised least squares by Givens rotations: the one way from rows to an orthogonal factor.
//
// Whitening adds to a row a multiple of the one before it in its chain. Carried on for ever, that
// would fill the band. So the columns are cut into panels, and in each panel the jitter of one
// spike of each chain, its knot, is an unknown among the band's columns. The recursion starts
// afresh there. That is exact for any ratio of the two noises.
#pragma once

#include <vector>

#include "linalg/band.hpp"
#include "linalg/border.hpp"
#include "model/errors.hpp"
#include "model/rows.hpp"

namespace fasttem {

class Rotations {
 public:
  // The vectors of a row's extent, which lie `pitch` apart.
  struct Row {
    const Vec* x;
    Extent extent;
    Index pitch = 1;
  };

  // All in groups of columns, but for the last two.
  struct Shape {
    Index groups;
    Index width;          // of the widest row
    Index usual = 0;      // of a usual row; 0 if every row covers all columns
    Index unknowns = -1;  // in the border, if there is one
    Index chains = 0;     // whose rows are whitened
  };

  Rotations(Band& band, const Shape& shape, const Prior& prior, const NoiseLevel& level);

  // Where to write the next row's border, followed by its four right-hand sides.
  [[nodiscard]] Vec* sides() { return givens_.next().side; }

  // Takes that row, whose error is independent of all others. No earlier row may reach further
  // right. With a `tag` from 0 on, its innovation goes there.
  FASTTEM_INLINE void add(const Row& row, double variance, Index tag = -1) {
    Vec* to = givens_.next().x;
    for (Index v = 0; !whitens_ && v < row.extent.count; ++v) to[v] = row.x[v * row.pitch];
    absorb(whitens_ ? spread(row) : row.extent, variance, tag);
  }

  // The next row of a chain.
  struct Link {
    Index chain;
    bool linked;   // whether it starts at the spike where the chain's last one ended
    Index next;    // the group in which its own end lies
    double floor;  // a further variance, in the unit of the RowError
    double unit;   // from that to the unit in which the prior's variance is given
  };
  void add(const Row& row, const RowError& error, const Link& link, Index tag);

  // Brings every row through. More may follow a `drain`.
  void drain();
  void finish();

  // The coefficients from group `first`, or a little before it, up to the last that a row has
  // reached. Gives the group where they start. `theta` is the border's solution, or null for zero.
  Index solve(const Vec* theta, Index first, Buffer<Vec>& solution);
  // After `finish`: the change of the solution that `theta` makes, plus four draws from its error
  // under rows of this standard deviation.
  void vary(const Vec* theta, Noise& white, double deviation, Buffer<Vec>& solution);

  // By tag: the square of the part of a row that those before it do not predict, over its variance.
  Buffer<Vec> innovations;
  Gram gram;  // of those parts, if there is a border

 private:
  struct Chain {
    std::vector<Vec> x;  // its last whitened row, from its panel's start on
    std::vector<Vec> sides;
    Index panel = 0;
    Index count = 0;
    bool at_knot = false;
  };

  // Some processors take a hundred cycles to divide 64-bit integers.
  [[nodiscard]] Index panel_of(Index group) const {
    return floor_index((static_cast<double>(group) + 0.5) * per_panel_);
  }
  [[nodiscard]] Index place_of(Index group) const { return group + (panel_of(group) + 1) * knots_; }
  void add_placed(const Row& row, Vec* to, Index first) const;
  Extent spread(const Row& row);
  Index without_knots(Index first, Buffer<Vec>& solution) const;

  FASTTEM_INLINE void done(const Givens::Row& through) {
    const Vec& left = through.side[border_ - 1];
    const double weight = 1 / through.variance;
    if (through.tag >= 0) innovations[through.tag] = left * left * Vec::all(weight);
    if (sums_) gram.add(through.side, weight);
  }

  FASTTEM_INLINE void absorb(const Extent& extent, double variance, Index tag) {
    givens_.absorb(extent.first, extent.count, variance, tag, [&](const auto& row) { done(row); });
  }

  Band* band_;
  Index knots_;  // groups of them before each panel
  Index panel_;
  double per_panel_;
  Index width_;
  Index border_;
  bool sums_;  // whether it keeps `gram`
  bool whitens_;
  double jitter_;
  Givens givens_;
  Whitener whitener_;
  std::vector<Chain> chains_;
};

}  // namespace fasttem
