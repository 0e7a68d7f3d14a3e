#include "fasttem/signals/signal.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "math/polynomial.hpp"

namespace fasttem {
namespace {

constexpr Index kTaskCost = Index{1} << 22;

Index values_per_task(const Signal& signal) {
  return std::clamp<Index>(kTaskCost / signal.cost(), 1, 16384);
}

// The largest size at sixteen points.
double cell_peak(const Cell& cell) {
  constexpr Index kVectors = 4;
  constexpr double kStep = 2.0 / (kVectors * kLanes - 1);
  Vec largest = zero();
  for (Index v = 0; v < kVectors; ++v) {
    const Vec point = Vec::of(0, 1, 2, 3) + Vec::all(static_cast<double>(v * kLanes));
    const Vec s = mul_add(point, Vec::all(kStep), Vec::all(-1));
    Vec x = zero();
    for (Index k = Cell::kTerms - 1; k >= 0; --k) x = mul_add(x, s, Vec::all(cell.terms()[k]));
    largest = max(largest, abs(x));
  }
  return *std::max_element(lanes(&largest), lanes(&largest) + kLanes);
}

}  // namespace

double Cell::mean() const {
  double total = 0;
  for (Index k = kTerms - 2; k >= 0; k -= 2) total += terms()[k] / static_cast<double>(k + 1);
  return total;
}

double CellSource::add_up_cells(const Grid& grid, Index first, Index count) const {
  std::vector<Cell> all(count);
  cells(grid, first, count, all.data());
  double total = 0;
  for (const Cell& cell : all) total += cell.mean();
  return total;
}

void Signal::cells(const Grid& grid, Index first, Index count, Cell* out) const {
  const Interpolator& interpolator = Interpolator::of(Cell::kTerms);
  std::array<double, Cell::kTerms> t{};
  std::array<double, Cell::kTerms> x{};
  for (Index k = 0; k < count; ++k) {
    for (Index i = 0; i < Cell::kTerms; ++i) {
      t[i] = grid.time(static_cast<double>(first + k) + (interpolator.node(i) + 1) / 2);
    }
    values(t.data(), Cell::kTerms, x.data());
    interpolator.fit(x.data(), out[k].terms());
  }
}

double Signal::sum_of_means(const Grid& grid, Index first, Index count) const {
  const auto from = static_cast<double>(first);
  return grid.rate * integral(grid.time(from), grid.time(from + static_cast<double>(count)));
}

Index cells_per_task(const CellSource& signal, Index most) {
  return std::clamp<Index>(4 * kTaskCost / signal.cost(), 1, most);
}

void evaluate(const Signal& signal, const double* t, Index count, double* out, Workers& workers) {
  workers.run_ranges(count, values_per_task(signal), [&](Index begin, Index end) {
    signal.values(t + begin, end - begin, out + begin);
  });
}

void differentiate(const Signal& signal, const double* t, Index count, double* out,
                   Workers& workers) {
  workers.run_ranges(count, values_per_task(signal), [&](Index begin, Index end) {
    signal.slopes(t + begin, end - begin, out + begin);
  });
}

void integrate(const Signal& signal, const double* a, const double* b, Index count, double* out,
               Workers& workers) {
  workers.run_ranges(count, values_per_task(signal), [&](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) out[i] = signal.integral(a[i], b[i]);
  });
}

double peak(const Signal& signal, const Grid& grid, Index first, Index count, Workers& workers) {
  std::atomic<double> highest{0};
  workers.run_ranges(count, cells_per_task(signal, 1024), [&](Index begin, Index end) {
    std::vector<Cell> cells(end - begin);
    signal.cells(grid, first + begin, end - begin, cells.data());
    double found = 0;
    for (const Cell& cell : cells) found = std::max(found, cell_peak(cell));
    double known = highest.load();
    while (known < found && !highest.compare_exchange_weak(known, found)) {
    }
  });
  // From its peak, a bandlimited signal falls no faster than a tone at the edge of its band.
  return highest / std::cos(kPi * Cell::kMaxCycles / 15);
}

}  // namespace fasttem
