// The rows of a Fourier series: what a measurement sees of each coefficient.
#pragma once

#include <Eigen/Core>
#include <memory>
#include <vector>

#include "model/rows.hpp"
#include "model/trace.hpp"

namespace fasttem {

// Each signal has `terms()` columns, in the order of PeriodicReconstruction.
class HarmonicRows final : public RowBuilder {
 public:
  // Times count from `shift` seconds into a period. The frame only gives the rows their unit.
  HarmonicRows(const Sensors& sensors, const Frame& on, double period, Index count, double shift);

  Extent write(const Measurement& m, Vec* x) override;

  [[nodiscard]] Index terms() const { return 2 * count_ + 1; }

  // Of the series in the first lane, to whose constants `offset` is added.
  [[nodiscard]] std::unique_ptr<Trace> trace(const Vec* coefficients, double offset) const;

 private:
  class SeriesTrace;

  const Sensors* sensors_;
  double period_;
  Index count_;
  double shift_;
  std::vector<Vec> half_turns_;  // 2k, the half turns of harmonic k in a period, from k = 1
  std::vector<double> one_;      // the row of one signal
  std::vector<Vec> white_;
};

// The series of bᵀ·covariance·b, where b is the row for the value at t.
Eigen::VectorXd variance_series(const Eigen::MatrixXd& covariance);

// The mean of a series' square over its period.
double mean_square(const Eigen::VectorXd& series);

}  // namespace fasttem
