// What the encoder needs of a bandlimited signal.
#pragma once

#include <array>
#include <optional>

#include "fasttem/math/parallel.hpp"
#include "fasttem/math/vec.hpp"

namespace fasttem {

// Cells that tile time: cell k runs from start + k/rate.
struct Grid {
  double start = 0;
  double rate = 1;

  [[nodiscard]] double time(double cells) const { return start + cells / rate; }
  bool operator==(const Grid& other) const { return start == other.start && rate == other.rate; }
};

// A signal within one cell, as a polynomial in s from −1 to 1. Sixteen terms hold 0.6 cycles a
// cell to 4e-14.
struct Cell {
  static constexpr Index kTerms = 16;
  static constexpr double kMaxCycles = 0.6;

  [[nodiscard]] double* terms() { return lanes(vectors.data()); }
  [[nodiscard]] const double* terms() const { return lanes(vectors.data()); }
  [[nodiscard]] double mean() const;

  std::array<Vec, kTerms / kLanes> vectors;
};

// What a channel is given, cell by cell.
class CellSource {
 public:
  CellSource() = default;
  CellSource(const CellSource&) = delete;
  CellSource& operator=(const CellSource&) = delete;
  virtual ~CellSource() = default;

  // Roughly the multiplications that one value takes, to cut work into short tasks.
  [[nodiscard]] virtual Index cost() const = 0;
  virtual void cells(const Grid& grid, Index first, Index count, Cell* out) const = 0;
  // The sum of those cells' means.
  [[nodiscard]] virtual double sum_of_means(const Grid& grid, Index first, Index count) const = 0;

 protected:
  // That sum, from the cells themselves.
  [[nodiscard]] double add_up_cells(const Grid& grid, Index first, Index count) const;
};

class Signal : public CellSource {
 public:
  virtual void values(const double* t, Index count, double* out) const = 0;
  // The derivative, per second.
  virtual void slopes(const double* t, Index count, double* out) const = 0;
  [[nodiscard]] virtual double integral(double a, double b) const = 0;
  // The grid on which `cells` is quickest, if there is one.
  [[nodiscard]] virtual std::optional<Grid> own_grid() const { return {}; }

  // By default, by interpolating `values`.
  void cells(const Grid& grid, Index first, Index count, Cell* out) const override;
  // By default, from `integral`.
  [[nodiscard]] double sum_of_means(const Grid& grid, Index first, Index count) const override;
};

void evaluate(const Signal& signal, const double* t, Index count, double* out, Workers& workers);
void differentiate(const Signal& signal, const double* t, Index count, double* out,
                   Workers& workers);
void integrate(const Signal& signal, const double* a, const double* b, Index count, double* out,
               Workers& workers);
// An upper bound on |x| over the cells, within about 1 % of its peak.
double peak(const Signal& signal, const Grid& grid, Index first, Index count, Workers& workers);

// How many cells, up to `most`, make a task of some milliseconds.
Index cells_per_task(const CellSource& signal, Index most);

}  // namespace fasttem
