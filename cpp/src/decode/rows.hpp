// The rows of A in A·c = q, where x(t) = Σ c[j]·φ(u − j) and u = t·rate counts grid steps.
//
//   integral from a to b:  A[j] = ∫ φ(u − j) du,  right-hand side q·rate
//   point at b:            A[j] = φ(u − j),       right-hand side q
//
// So a point weighs as much as an integral over one grid step.
//
// Rows of integrals may be `summed`: their unknowns are then the running sums C of the
// coefficients, c[j] = C[j + 1] − C[j], and their entries A[j − 1] − A[j].
//
// Each row builder has `columns`, the number of unknowns, and `width`, the most vectors that a row
// takes. `interval` writes a measurement's row, and `extent` says which columns that covers.
#pragma once

#include <limits>
#include <map>
#include <vector>

#include "fasttem/decode/fit.hpp"

namespace fasttem {

inline constexpr double kNowhere = std::numeric_limits<double>::quiet_NaN();

// The measurements that a fit takes: those in a range that are not rejected and start late enough.
struct Selection {
  [[nodiscard]] bool takes(const Measurement& m) const { return !m.rejected && m.a >= earliest; }

  const Measurement* first;
  const Measurement* end;
  double earliest;
  // As in Measurements.
  bool in_turn = false;
  bool loose = false;
};

// The columns from kLanes·first up to kLanes·(first + count).
struct Extent {
  Index first;
  Index count;
};

// A time as a cell of the grid, and the position s in that cell, from −1 to 1.
struct Place {
  Index cell;
  double s;
};

// The cells of the grid that one fit covers.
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
  // An amount in the unit of m's q, such as q or its standard error, in the unit of its row.
  [[nodiscard]] FASTTEM_INLINE double scaled(const Measurement& m, double amount) const {
    return m.is_point() ? amount : amount * rate;
  }
  // The most cells by which the ends of an interval this long can differ.
  [[nodiscard]] Index cells_apart(double length) const { return floor_index(length * rate) + 2; }

  double rate;
  Index first_cell;
  Index cells;
};

// The fast path, for one signal and no leak: A[j] = Φ(b − j) − Φ(a − j), where Φ is the primitive
// of φ. If a measurement `follows` the last of its chain, Φ at its start is already known.
template <Index Vectors>
class IdealRows {
 public:
  IdealRows(const Basis& basis, const Frame& frame, Index chains, double longest,
            bool summed = false)
      : columns(frame.cells + Vectors * kLanes),
        // Even the shortest rows need room for the cells that a batch of four spans.
        width(vectors_for(std::max(frame.cells_apart(longest), kLanes) + basis.kernel.width() +
                          kLanes)),
        basis_(&basis),
        tables_(summed ? basis.steps.data() : basis.primitives.data()),
        before_(summed ? 0 : 1),
        taps_(basis.kernel.width() + static_cast<Index>(summed)),
        ends_(chains) {}

  [[nodiscard]] FASTTEM_INLINE Extent extent(const Place& a, const Place& b) const {
    return {a.cell >> 2, ((b.cell + taps_ + 3) >> 2) - (a.cell >> 2)};
  }

  FASTTEM_INLINE void interval(const Measurement& m, const Place& a, const Place& b, bool follows,
                               Vec* x) {
    if (m.is_point()) {
      basis_->values[b.cell & 3].template evaluate<Vectors>(b.s, x);
      return;
    }
    std::array<Vec, Vectors>& known = ends_[m.chain];
    if (!follows) primitives(a, known.data());
    std::array<Vec, Vectors> at_b;
    primitives(b, at_b.data());
    const Index apart = (b.cell >> 2) - (a.cell >> 2);
    // Writing two vectors always saves short rows a mispredicted branch.
    x[0] = x[1] = Vec::all(before_);
    for (Index v = 2; v < apart; ++v) x[v] = Vec::all(before_);
    for (Index v = 0; v < Vectors; ++v) x[apart + v] = at_b[v];
    for (Index v = 0; v < Vectors; ++v) x[v] = x[v] - known[v];
    for (Index v = 0; v < Vectors; ++v) known[v] = at_b[v];
  }

  [[nodiscard]] const Basis& basis() const { return *basis_; }

  Index columns;
  Index width;

 private:
  static_assert(kLanes == 4);

  FASTTEM_INLINE void primitives(const Place& at, Vec* out) const {
    tables_[at.cell & 3].template evaluate<Vectors>(at.s, out);
  }

  const Basis* basis_;
  const TapTable* tables_;
  double before_;  // the value of Φ before its taps
  Index taps_;
  std::vector<std::array<Vec, Vectors>> ends_;
};

// For any machine: each channel has its leak, and its mix of the signals, whose columns interleave.
class GeneralRows {
 public:
  GeneralRows(const Sensors& sensors, const Basis& basis, const Frame& frame, Index chains,
              double longest, bool summed = false);

  [[nodiscard]] Extent extent(const Place& a, const Place& b) const {
    return extent_of(a.cell,
                     b.cell - a.cell + basis_->kernel.width() + static_cast<Index>(summed_));
  }
  void interval(const Measurement& m, const Place& a, const Place& b, bool follows, Vec* x);

  Index columns;
  Index width;

 private:
  struct Leak {
    TapTable taps;        // the leaky primitive of φ
    double per_step = 0;  // λ: the leak times a grid step
    double tail = 1;      // the leaky primitive where φ ends
    double decay = 1;     // exp(−λ)
  };
  using Taps = std::array<Vec, kMaxFixedVectors>;

  [[nodiscard]] Extent extent_of(Index cell, Index count) const {
    return {cell * signals_ / kLanes, vectors_for(cell * signals_ % kLanes + count * signals_)};
  }
  Extent spread(Index channel, Index cell, Index count, Vec* x) const;

  const Sensors* sensors_;
  const Basis* basis_;
  Index signals_;
  bool summed_;
  std::map<double, Leak> leaks_;
  std::vector<const Leak*> leak_of_;
  std::vector<Taps> ends_;
  std::vector<double> row_;
};

// For short records: cosines and sines at Gauss-Legendre nodes over the band, scaled so that A·Aᵀ
// is the paper's H̃ to rounding. Solving with A itself keeps the digits that H̃ would lose.
class DenseRows {
 public:
  DenseRows(const Sensors& sensors, const Basis& basis, const Frame& frame);

  [[nodiscard]] Extent extent(const Place& /*a*/, const Place& /*b*/) const { return {0, width}; }
  void interval(const Measurement& m, const Place& a, const Place& b, bool follows, Vec* x);
  // The same signals as coefficients of the kernel.
  Buffer<Vec> to_series(const Buffer<Vec>& solution, Workers& workers) const;

  Index columns;
  Index width;
  std::vector<Vec> probes;

 private:
  Extent integrate(Index channel, double from, double length, Vec* x) const;
  void lay_out(Index channel, Index vector, const Vec& real, const Vec& imaginary, Vec* x) const;
  [[nodiscard]] double from_centre(const Place& at) const {
    return static_cast<double>(at.cell - centre_) + (at.s + 1) / 2;
  }

  const Sensors* sensors_;
  const Basis* basis_;
  Frame frame_;
  Index centre_;
  std::vector<Vec> half_turns_;  // each node's frequency ω/π, in half turns a grid step
  std::vector<Vec> scales_;      // the square root of each node's weight
};

// The right-hand side less A·c, for the row `x`.
FASTTEM_INLINE double residual(const Measurement& m, const Vec* x, const Extent& extent,
                               const Fit& fit) {
  const Vec* c = &fit.coefficients[extent.first * kLanes];
  Vec total = zero();
  for (Index v = 0; v < extent.count; ++v, c += kLanes) {
    const Vec data = Vec::of(lane(c[0], kDataLane), lane(c[1], kDataLane), lane(c[2], kDataLane),
                             lane(c[3], kDataLane));
    total = mul_add(x[v], data, total);
  }
  return (m.is_point() ? m.q : m.q * fit.rate) - sum(total);
}

}  // namespace fasttem
