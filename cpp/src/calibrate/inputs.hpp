// Inputs of which more is known than their band: a given signal, or a pure sine.
#pragma once

#include <optional>
#include <vector>

#include "calibrate/parameters.hpp"

namespace fasttem::calibration {

// The signal of `options` as a series that covers the record.
Series known_series(const Record& record, const CalibrateOptions& options, Workers& workers);

// x(t) = offset + cosine·cos(ωt) + sine·sin(ωt). Its four numbers are further unknowns of the fit.
class Sine {
 public:
  static constexpr Index kUnknowns = 4;

  // The sine that a fitted signal is close to, if it crosses its mean at even steps.
  static std::optional<Sine> near(const Record& record, const Series& x);

  [[nodiscard]] double frequency() const { return omega_ / (2 * kPi); }
  [[nodiscard]] Series series(const Record& record) const;
  // Appends the derivatives of the residuals, for the unknowns from `first` on.
  void add_derivatives(const Record& record, const Readout& readout, Index first,
                       std::vector<Column>& columns) const;
  void move(const Eigen::Vector4d& step);

 private:
  // offset + (cosine + drift_cosine·t)·cos(ωt) + (sine + drift_sine·t)·sin(ωt)
  [[nodiscard]] Series shaped(const Record& record, double offset, double cosine, double sine,
                              double drift_cosine = 0, double drift_sine = 0) const;

  double omega_ = 0;
  double offset_ = 0;
  double cosine_ = 0;
  double sine_ = 0;
  // The scales of the unknowns: the amplitude, and for ω one radian over the record.
  double amplitude_ = 0;
  double span_ = 0;
};

}  // namespace fasttem::calibration
