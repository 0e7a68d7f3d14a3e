// The rows of A in A·c = q, where x(t) = Σ c[j]·φ(u − j) and u = t·rate counts grid steps.
//
//   integral from a to b:  A[j] = ∫ φ(u − j) du,  right-hand side q·rate
//   point at b:            A[j] = φ(u − j),       right-hand side q
//
// So a point weighs as much as an integral over one grid step.
#pragma once

#include <algorithm>
#include <array>
#include <limits>
#include <map>
#include <memory>
#include <vector>

#include "fasttem/math/parallel.hpp"
#include "model/basis.hpp"
#include "model/measurements.hpp"

namespace fasttem {

inline constexpr double kNowhere = std::numeric_limits<double>::quiet_NaN();

// The measurements that a fit takes: those in a range that are not rejected and start late enough.
struct Selection {
  [[nodiscard]] bool takes(const Measurement& m) const { return !m.rejected && m.a >= earliest; }
  [[nodiscard]] bool has_points(const Measurements& of) const {
    const auto is_point = [](const Measurement& m) { return m.is_point(); };
    return of.loose && (of.mean_length == 0 ||
                        std::any_of(of.rows.begin() + first, of.rows.begin() + end, is_point));
  }

  Index first;
  Index end;
  double earliest;
};

// The measurements between two times.
Selection select(const Measurements& measurements, double begin, double end);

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
    const double cell = floor_of(u);
    return {static_cast<Index>(cell) - first_cell, 2 * (u - cell) - 1};
  }

  // From the unit of m's q to that of its row.
  [[nodiscard]] FASTTEM_INLINE double unit(const Measurement& m) const {
    return m.is_point() ? 1 : rate;
  }

  // The most cells by which the ends of an interval this long can differ.
  [[nodiscard]] Index cells_apart(double length) const { return floor_index(length * rate) + 2; }

  double rate;
  Index first_cell;
  Index cells;
};

// Writes the rows of one basis, one at a time.
class RowBuilder {
 public:
  explicit RowBuilder(const Frame& on) : frame(on) {}
  RowBuilder(const RowBuilder&) = delete;
  RowBuilder& operator=(const RowBuilder&) = delete;
  virtual ~RowBuilder() = default;

  // Gives the columns that the row covers.
  virtual Extent write(const Measurement& m, Vec* x) = 0;

  Frame frame;
  Index columns = 0;
  Index width = 0;     // the most vectors that a row takes
  Index per_cell = 0;  // columns; 0 if every row covers them all
  // As in Basis, or for other bases 0 and 1.
  double aliasing = 0;
  double spread = 1;
  const std::vector<Vec>* probes = nullptr;
};

// For one signal: A[j] = Φ(b − j) − exp(−leak·(b − a))·Φ(a − j), where Φ is the primitive of φ
// under the leak.
//
// A slot holds Φ(t − j) for one time t and all columns j: the taps, between a run of ones and a run
// of zeros. It can be read from any nearby column, so a row is the difference of two slots. Under a
// leak, a vector of taps that have ended comes first, and the ones decay.
class SeriesRows final : public RowBuilder {
 public:
  struct Leak {
    // Fills so many vectors before the one that has ended.
    FASTTEM_INLINE void decay(Vec* ended, Index count) const {
      const Vec factor = Vec::all(per_group);
      Vec before = *ended;
      for (Index v = 1; v <= count; ++v) ended[-v] = before = before * factor;
    }

    TapTable table;
    double per_second = 0;
    double per_group = 0;
  };

  SeriesRows(const Sensors& sensors, const Basis& basis, const Frame& on, double longest);
  Extent write(const Measurement& m, Vec* x) override;

  // So many slots without taps. Those start `width` vectors into each.
  [[nodiscard]] std::vector<Vec> slots(Index count) const;
  [[nodiscard]] Index pitch() const { return 2 * width + 1; }

  const Kernel* kernel;
  // Both are empty if no channel leaks.
  std::map<double, Leak> leaks;
  std::vector<const Leak*> leak_of;

 private:
  std::vector<Vec> slots_;
};

// For the kernel series, under any leak and mixing. The signals' columns interleave.
std::unique_ptr<RowBuilder> banded_rows(const Sensors& sensors, const Basis& basis,
                                        const Frame& frame, double longest);

// In lanes 1 and 2, independent draws of unit variance for at least this many columns.
std::vector<Vec> white_probes(Index columns);

// A·c for each lane of the coefficients, where `x` is A's row.
FASTTEM_INLINE Vec row_times(const Vec* x, const Extent& extent, const Vec* coefficients) {
  const Vec* c = coefficients + extent.first * kLanes;
  std::array<Vec, kLanes> sums = {zero(), zero(), zero(), zero()};
  for (Index v = 0; v < extent.count; ++v, c += kLanes) {
    for (Index i = 0; i < kLanes; ++i) sums[i] = mul_add(Vec::all(lanes(x + v)[i]), c[i], sums[i]);
  }
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

}  // namespace fasttem
