// The small dense problem that is left once the signal is projected out.
#pragma once

#include <vector>

#include "calibrate/projection.hpp"

namespace fasttem::calibration {

// What a step may do to each unknown.
struct Limits {
  Eigen::VectorXd least;
  Eigen::VectorXd way_back;  // to the nominal value
  std::vector<bool> held;    // whether it must go there
};

// Minimises quadratic.at(z) + pull·‖z − way_back‖² within the limits.
Eigen::VectorXd best_step(const Quadratic& quadratic, double pull, const Limits& limits,
                          Workers& workers);

// The least of the quadratic, without limits. `damping` keeps it finite.
double least_squares(const Quadratic& quadratic, double damping);

// Noise in the fitted signal varies the derivatives, which looks like information. Given the
// curvature under twice that noise, this takes out of the quadratic what is not real. False if
// there is next to none.
bool discount_noise(Quadratic& quadratic, const Eigen::MatrixXd& noisier, double variance);

// Which of the first `parameters` unknowns the data do not determine, for residuals of this
// `variance` in so many `rows`.
std::vector<bool> undetermined(const Quadratic& quadratic, const Eigen::MatrixXd& information,
                               double variance, Index rows, Limits limits, Index parameters,
                               Workers& workers);

// A triangular F, where F·Fᵀ is the covariance of the unknowns. It allows for the held ones' being
// a little off.
Eigen::MatrixXd error_factor(const Eigen::MatrixXd& information, double variance,
                             const std::vector<bool>& held);

}  // namespace fasttem::calibration
