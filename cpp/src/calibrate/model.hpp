// A guess at the machine and its input, and the linear problem that improves it.
#pragma once

#include <optional>
#include <vector>

#include "calibrate/inputs.hpp"
#include "calibrate/projection.hpp"

namespace fasttem::calibration {

struct Model {
  Bank bank;
  Series x;
  bool known = false;  // whether x is given, or follows from `sines`
  std::optional<Sines> sines = {};
  // Of each channel's threshold, as a share: one column a channel, and one row a Legendre
  // polynomial over the record, from degree 1.
  Eigen::MatrixXd drift = {};
  // Which unknowns a step may move: those of `Parameters`, and then the entries of `drift`. Those
  // of `sines` come last, and always may.
  std::vector<bool> active = {};
  // Whether one more unknown for each channel follows those: a bend of its frequency response. No
  // parameter stands for that, so it tells whether the residuals depend on the signal at all.
  bool doubts = false;
};

// ∂r[k]/∂t[k] and ∂r[k]/∂t[k − 1], for the residuals r = q − A·c.
struct Slopes {
  Array own;
  Array before;
};

class Lineariser {
 public:
  Lineariser(const Record& record, const Parameters& parameters, Workers& workers);

  // A zero signal on the present grid.
  [[nodiscard]] Series series() const;
  // Moves to a grid that aliases less than `residual`, if the spikes allow. False if it stays.
  bool refine_grid(double residual);

  // What the drift adds to each threshold, as a share.
  [[nodiscard]] Array drifted(const Model& model) const;
  // How the signal moves each measurement beyond what a constant would, as a share of the charge
  // and over the root of their number. It is 0 where there is none.
  [[nodiscard]] Eigen::VectorXd modulation(const Readout& readout, const Series& x) const;

  // Leaves out the measurements that lost and extra spikes have spoilt, since calibration has no
  // use for the signal near them. False if that changes nothing.
  bool reject(const Model& model);
  [[nodiscard]] Index rejected() const {
    return std::count(rejected_.begin(), rejected_.end(), true);
  }

  // For the signal alone.
  Projection plain(const Model& model);
  // With the derivatives at the recorded times, and no slopes.
  Projection rough(const Model& model);
  // With the derivatives and slopes at the predicted times.
  Projection fine(const Model& model);

  Array charges;  // of each spike's channel

 private:
  // With NaN for the rejected measurements.
  [[nodiscard]] Array blanked(Array values) const;
  [[nodiscard]] Array each_spike(const std::vector<double>& by_channel) const;
  [[nodiscard]] Slopes slopes(const Model& model, const Array& times, const Array& residuals) const;
  // The drift's polynomial of one degree, for each spike.
  [[nodiscard]] const Array& polynomial(Index degree) const;
  // What is left of q beside A·c, which is `predicted`.
  [[nodiscard]] Array left(const Model& model, const Readout& readout, const Array& predicted,
                           const Bends& bends) const;
  [[nodiscard]] Array predicted_times(const Array& residuals, const Slopes& slopes) const;
  Projection project(const Model& model, const Array& times, const Readout& readout,
                     const Array& predicted, const Array* residuals, const Slopes& slopes);

  const Record* record_;
  const Parameters* parameters_;
  Workers* workers_;
  std::vector<bool> rejected_;  // by spike
  // A wrong machine hides faults from the search. So until the first, odd intervals are left out.
  bool suspecting_ = false;

  // Of the last fine problem, unless a rough one came since. They serve to predict the next times.
  std::optional<Slopes> slopes_;
  std::size_t grid_ = 0;                    // in kGrids
  mutable std::vector<Array> polynomials_;  // by degree, as far as they were needed
};

}  // namespace fasttem::calibration
