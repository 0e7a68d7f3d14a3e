// Inputs of which more is known than their band: a given signal, or a few pure sines.
#pragma once

#include <optional>
#include <vector>

#include "calibrate/parameters.hpp"

namespace fasttem::calibration {

// The signal of `options` as a series that covers the record.
Series known_series(const Record& record, const CalibrateOptions& options, Workers& workers);

// x(t) = offset + Σ cosine·cos(ωt) + sine·sin(ωt). These numbers are further unknowns of the fit.
class Sines {
 public:
  // The strongest so many in a fitted signal; nothing if it is too short, or has several signals.
  static std::optional<Sines> within(const Record& record, const Series& x, Index count);

  [[nodiscard]] Index unknowns() const { return 1 + 3 * size_of(tones_); }
  [[nodiscard]] std::vector<double> frequencies() const;
  [[nodiscard]] Series series(const Record& record) const;

  // Appends the derivatives of the residuals, for the unknowns from `first` on.
  void add_derivatives(const Record& record, const Readout& readout, Index first,
                       std::vector<Column>& columns) const;
  void move(const Eigen::VectorXd& step);

  double impurity = 0;  // the share of that signal's RMS which they leave

 private:
  // (cosine + cosine_slope·t)·cos(ωt) + (sine + sine_slope·t)·sin(ωt)
  struct Tone {
    double omega;
    double cosine;
    double sine;
    double cosine_slope = 0;
    double sine_slope = 0;
  };

  static Series shaped(const Record& record, double offset, const std::vector<Tone>& tones);

  std::vector<Tone> tones_;
  double offset_ = 0;
  // The scales of the unknowns: the amplitude, and for ω one radian over the record.
  double amplitude_ = 0;
  double span_ = 0;
};

}  // namespace fasttem::calibration
