// The rows of A: what each measurement sees of each unknown.
//
// Every kind of rows has `columns`, `width` (in vectors), and `interval` or `point` or both, which
// write one row into aligned vectors and say where it lies. Times become grid steps, and rows are
// integrals over grid steps.
#pragma once

#include <limits>
#include <map>
#include <vector>

#include "fasttem/decode/fit.hpp"

namespace fasttem {

struct Extent {
  Index first;  // group of columns
  Index count;  // of vectors
};

// Where a time falls among the cells of a fit.
struct Place {
  Index cell;
  double s;
};

struct Frame {
  Frame(double steps_per_second, double begin, double end)
      : rate(steps_per_second),
        first_cell(floor_index(begin * rate)),
        cells(floor_index(end * rate) - first_cell + 1) {}

  [[nodiscard]] FASTTEM_INLINE Place locate(double t) const {
    const double u = t * rate;
    const Index cell = floor_index(u);
    return {cell - first_cell, 2 * (u - static_cast<double>(cell)) - 1};
  }
  // The most cells by which the ends of an interval this long can differ.
  [[nodiscard]] Index cells_apart(double length) const { return floor_index(length * rate) + 2; }

  double rate;
  Index first_cell;
  Index cells;
};

// The fast path: one signal and no leak. A row is the difference of the primitives at its ends,
// each evaluated straight into the alignment of its columns, and used again for the next interval.
template <Index Vectors>
class IdealRows {
 public:
  IdealRows(const Basis& basis, const Frame& frame, Index chains, double longest)
      : columns(frame.cells + Vectors * kLanes),
        width(vectors_for(frame.cells_apart(longest)) + Vectors),
        basis_(&basis),
        ends_(chains) {}

  FASTTEM_INLINE Extent interval(const Measurement& m, const Place& a, const Place& b, bool follows,
                                 Vec* x) {
    std::array<Vec, Vectors>& known = ends_[m.chain];
    if (!follows) primitives(a, known.data());
    std::array<Vec, Vectors> at_b;
    primitives(b, at_b.data());
    const Index first = a.cell >> 2;
    const Index apart = (b.cell >> 2) - first;
    for (Index v = 0; v < apart; ++v) x[v] = Vec::all(1);
    for (Index v = 0; v < Vectors; ++v) x[apart + v] = at_b[v];
    for (Index v = 0; v < Vectors; ++v) x[v] = x[v] - known[v];
    known = at_b;
    return {first, ((b.cell + basis_->kernel.width() + 3) >> 2) - first};
  }

  Index columns;
  Index width;

 private:
  static_assert(kLanes == 4);

  FASTTEM_INLINE void primitives(const Place& at, Vec* out) const {
    basis_->primitives[at.cell & 3].template evaluate<Vectors>(at.s, out);
  }

  const Basis* basis_;
  std::vector<std::array<Vec, Vectors>> ends_;
};

// The plain version, for any machine: each channel has its leak and its mix of the signals.
class GeneralRows {
 public:
  GeneralRows(const Bank& bank, const Basis& basis, const Frame& frame, Index chains, double longest);

  Extent interval(const Measurement& m, const Place& a, const Place& b, bool follows, Vec* x);
  // The primitive at one time. Its unknowns are the running sums of the usual ones.
  Extent point(Index channel, const Place& at, Vec* x);

  Index columns;
  Index width;

 private:
  struct Leak {
    TapTable taps;
    double per_step = 0;
    double tail = 1;
    double decay = 1;  // over one step
  };
  using Taps = std::array<Vec, kMaxFixedVectors>;

  Extent spread(Index channel, Index cell, Index count, Vec* x) const;

  const Bank* bank_;
  const Basis* basis_;
  std::map<double, Leak> leaks_;
  std::vector<const Leak*> leak_of_;
  std::vector<Taps> ends_;
  std::vector<double> row_;
};

// For short records: cosines and sines at Gauss-Legendre nodes over the band, scaled so that A·Aᵀ
// is the paper's H̃ to rounding. Solving with A itself keeps the digits that H̃ would lose.
class DenseRows {
 public:
  DenseRows(const Bank& bank, const Basis& basis, const Frame& frame);

  Extent interval(const Measurement& m, const Place& a, const Place& b, bool follows, Vec* x);
  Extent point(Index channel, const Place& at, Vec* x);
  // The same signals as coefficients of the kernel.
  void to_series(const std::vector<Vec>& solution, std::vector<Vec>& series, Workers& workers) const;

  Index columns;
  Index width;
  std::vector<Vec> probes;

 private:
  Extent integrate(Index channel, double from, double length, Vec* x) const;
  [[nodiscard]] double from_centre(const Place& at) const {
    return static_cast<double>(at.cell - centre_) + (at.s + 1) / 2;
  }

  const Bank* bank_;
  const Basis* basis_;
  Frame frame_;
  Index centre_;
  std::vector<Vec> half_turns_;  // a grid step, for each node
  std::vector<Vec> scales_;
};

}  // namespace fasttem
