// The rows of a Fourier series: what a measurement sees of each coefficient.
#pragma once

#include <Eigen/Core>
#include <vector>

#include "fasttem/decode/measurements.hpp"

namespace fasttem {

// Each signal has `terms()` columns, in the order of PeriodicReconstruction. Times are seconds from
// a point where the period starts.
class Harmonics {
 public:
  Harmonics(const Sensors& sensors, double period, Index count);

  [[nodiscard]] double period() const { return period_; }
  [[nodiscard]] Index terms() const { return 2 * count_ + 1; }
  [[nodiscard]] Index columns() const { return terms() * sensors_->signals(); }

  // These write the row of one signal: for its value, for its slope, and for a measurement whose
  // times count from `shift`.
  void value(double t, double* row) const;
  void slope(double t, double* row) const;
  void measure(const Measurement& m, double shift, double* row) const;
  // Lays such a row out over the signals, as the channel mixes them.
  void mix(Index channel, const Eigen::VectorXd& one, double* row) const;
  // What the channel sees of the series `c` through such a row.
  [[nodiscard]] double seen(Index channel, const Eigen::VectorXd& one,
                            const Eigen::VectorXd& c) const;

 private:
  void store(Index vector, const Vec& cosines, const Vec& sines, double* row) const;

  const Sensors* sensors_;
  double period_;
  Index count_;
  std::vector<Vec> half_turns_;  // 2k, the half turns of harmonic k in a period, from k = 1
};

// The series of bᵀ·covariance·b, where b is the row for the value at t.
Eigen::VectorXd variance_series(const Eigen::MatrixXd& covariance);

// The mean of a series' square over its period.
double mean_square(const Eigen::VectorXd& series);

}  // namespace fasttem
