// The signal through uniform samples, with zeros around them.
#pragma once

#include <vector>

#include "fasttem/math/kernel.hpp"
#include "fasttem/math/wide.hpp"
#include "fasttem/signals/signal.hpp"

namespace fasttem {

// A windowed sinc, with its taps also laid out as cells.
struct Interpolation {
  // For samples that fill their band. The result reaches kFullBandCycles cycles a sample.
  static const Interpolation& full_band();
  // For samples at twice their Nyquist rate or more.
  static const Interpolation& half_band();

  static constexpr Index kFullBandTaps = 80;
  static constexpr Index kHalfBandTaps = 40;
  static constexpr double kFullBandCycles = Cell::kMaxCycles;

  explicit Interpolation(Kernel source);

  Kernel kernel;
  std::vector<Cell> taps;
};

class Samples final : public Signal {
 public:
  // Borrows `samples`; the first is at the start of cell `first` of `grid`.
  Samples(const double* samples, Index count, Index first, const Grid& grid,
          const Interpolation& interpolation);

  void values(const double* t, Index count, double* out) const override;
  void slopes(const double* t, Index count, double* out) const override;
  [[nodiscard]] double integral(double a, double b) const override;
  [[nodiscard]] Index cost() const override { return Cell::kTerms * kernel().width(); }
  [[nodiscard]] std::optional<Grid> own_grid() const override { return grid_; }
  void cells(const Grid& grid, Index first, Index count, Cell* out) const override;
  [[nodiscard]] double sum_of_means(const Grid& grid, Index first, Index count) const override;

 private:
  struct Place {
    Index cell;
    double s;
  };

  [[nodiscard]] const Kernel& kernel() const { return interpolation_->kernel; }
  [[nodiscard]] Place locate(double t) const;
  // The `count` samples from a cell's first tap on; `scratch` holds them if any is a zero.
  [[nodiscard]] const double* window(Index cell, Index count, std::vector<double>& scratch) const;
  // The integral, in cells, between two places.
  [[nodiscard]] double between(const Place& a, const Place& b) const;
  // The sum of the samples before a cell's first tap.
  [[nodiscard]] Wide sum_before(Index cell) const;

  const double* samples_;
  Index count_;
  Index lead_;  // cell k's first tap is sample k − lead_
  Grid grid_;
  const Interpolation* interpolation_;
  std::vector<Wide> partial_sums_;
};

}  // namespace fasttem
