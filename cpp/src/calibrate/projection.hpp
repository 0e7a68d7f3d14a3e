// One linearised step's least squares, with the signal projected out (variable projection):
//
//   y + J·z − A·c = e
//
// for the step z, the signal's coefficients c, and the errors e of model/errors.hpp.
#pragma once

#include <memory>
#include <vector>

#include "calibrate/parameters.hpp"
#include "calibrate/tuning.hpp"
#include "diagnose/noise.hpp"
#include "fit/rotated.hpp"

namespace fasttem::calibration {

struct Linearised {
  Array y;  // NaN for a measurement that is left out
  // The residual's slopes at its own spike, and at the one before.
  Array slope;
  Array slope_before;
  std::vector<Column> columns;  // J
  Index unknowns = 0;
};

// ‖whitened residual‖² = z·curvature·z + 2·gradient·z + squares, with the best signal for each z.
// It is a sum of squared shares of the charge.
struct Quadratic {
  [[nodiscard]] double at(const Eigen::VectorXd& z) const {
    return z.dot(curvature * z + 2 * gradient) + squares;
  }

  Eigen::MatrixXd curvature;
  Eigen::VectorXd gradient;
  double squares = 0;
  double spare = 0;  // the rows, less the degrees of freedom of the signal and the unknowns
};

// The two noises, by the RMS of both together as a share of the charge, and by their ratio.
struct NoiseMix {
  double size = tuning::kWholeFault;
  NoiseLevel shape{0, 1};
};

class Projection {
 public:
  // Takes the rows of A on the grid of `x`. If the signal is `known`, A·c is part of y.
  Projection(const Record& record, const Readout& readout, Series x, const Linearised& linearised,
             bool known, Workers& workers);

  [[nodiscard]] Index size() const { return taken_; }

  // In seconds, and as a share of the charge.
  [[nodiscard]] NoiseLevel level(const NoiseMix& noise) const;

  Quadratic reduce(const NoiseMix& noise);

  // These are under the weights of the last reduction. The best signal for the step `z`, and with
  // `noisier` that with one more draw of its error.
  void solve(const Eigen::VectorXd& z, Series& x, bool noisier = false);
  // What the best step leaves of each row.
  [[nodiscard]] Residuals residuals();
  // The ratio of the two noises that those show, and whether they hold anything else.
  [[nodiscard]] NoiseBelief likeliest();
  // What a jitter gives a usual row, as a share of its charge.
  [[nodiscard]] double share_of(double jitter) const { return jitter * slope_; }

 private:
  Band band_;
  Workers* workers_;
  Sensors sensors_;
  Measurements rows_;  // whose q is y

  Border border_;              // of the unknowns that have a column
  std::vector<Index> places_;  // of those among all
  Index unknowns_;
  Series grid_;
  bool known_;
  Index taken_ = 0;
  NoiseScale scale_;
  // Usual values: of hypot(slope, slope_before) over the charge, and of the charge in a row's unit.
  double slope_ = 0;
  double charge_ = 0;
  NoiseMix noise_;
  std::unique_ptr<System> system_;
  Batches kept_;
  std::unique_ptr<RotatedFit> fit_;
};

}  // namespace fasttem::calibration
