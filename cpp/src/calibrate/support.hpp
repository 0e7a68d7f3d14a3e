// Which parameters the spikes support. Each one that is fitted adds to the decoder's error, so the
// others stay nominal.
#pragma once

#include <tuple>
#include <vector>

#include "calibrate/step.hpp"

namespace fasttem::calibration {

// The groups of unknowns that are fitted.
struct Support {
  bool operator==(const Support& other) const {
    return std::tie(levels, losses, terms, drift, shared, doubts) ==
           std::tie(other.levels, other.losses, other.terms, other.drift, other.shared,
                    other.doubts);
  }

  bool levels = false;  // thresholds, biases, delays and mixing
  bool losses = false;  // leaks and refractory periods
  Index terms = 0;      // of the curves
  Index drift = 0;      // its degree
  // Whether the first channel has those losses and terms too, or the others only differ from it.
  bool shared = true;
  Index doubts = 0;  // the last unknowns, as in `Model`; they are never fitted
};

// As `Model::active`, for a drift with so many rows. The first `steady` channels have none.
std::vector<bool> active_unknowns(const Parameters& parameters, const Eigen::MatrixXd& drift,
                                  Index steady, const Support& support);

// What the residuals are like.
struct Residue {
  double least = 0;         // variance: that of a clock's rounding, or of the arithmetic's
  double signal = 0;        // the degrees of freedom of the fitted signal
  bool structured = false;  // whether they hold more than noise
  // Whether twice the proof is needed: the input is taken for a sine unasked, or the machine has no
  // bias, so that slopes near zero give its residuals heavy tails.
  bool wary = false;
};

// Of the groups `offered`, drops the weakest until each that is left lowers χ² by more than chance
// would. A structured residual is no chance, and would be put down to whatever parameter is
// nearest. So there, a group must also explain more than all that is left.
Support supported(const Quadratic& quadratic, Limits limits, const Residue& residue,
                  Support offered, const std::function<std::vector<bool>(const Support&)>& active,
                  Workers& workers);

// A χ² with so many degrees of freedom exceeds this once in 10 times for one, once in 30 for two,
// and once in 1,000 for seventeen.
double unlikely_chi_square(Index freedom);

}  // namespace fasttem::calibration
