// One linearised step's least squares, with the signal projected out (variable projection):
//
//   y + J·z − A·c = s·e[k] + s′·e[k − 1] + n[k]
//
// for the step z and the signal's coefficients c. The jitter e is independent from spike to spike,
// and the noise n from interval to interval; s and s′ are the residual's slopes at its two spikes.
#pragma once

#include <vector>

#include "fasttem/decode/band.hpp"
#include "parameters.hpp"

namespace fasttem::calibration {

struct Linearised {
  Array y;  // NaN for a measurement that is left out
  Array slope;
  Array slope_before;
  std::vector<Column> columns;  // J
  Index unknowns = 0;
};

// Standard deviations: of e in seconds, of n as a share of the charge, and of each coefficient
// before any measurement. Only their ratios matter.
struct Weights {
  double jitter = 0;
  double noise = 1;
  double prior = 0;
};

// ‖whitened residual‖² = z·curvature·z + 2·gradient·z + squares, with the best signal for each z.
struct Quadratic {
  [[nodiscard]] double at(const Eigen::VectorXd& z) const {
    return z.dot(curvature * z + 2 * gradient) + squares;
  }

  Eigen::MatrixXd curvature;
  Eigen::VectorXd gradient;
  double squares = 0;
  double log_determinant = 0;  // of the covariance of y, to which the signal's prior adds
};

class Projection {
 public:
  // Takes the rows of A on the grid of `x`. If the signal is `known`, A·c is part of y.
  Projection(const Record& record, const Readout& readout, const Series& x, Linearised linearised,
             bool known, Band& band, Workers& workers);

  [[nodiscard]] Index size() const { return size_of(rows_); }
  [[nodiscard]] Index unknowns() const { return linearised_.unknowns; }
  // The coefficients' RMS, if the signal were a tone at the band's edge.
  [[nodiscard]] double coefficient() const { return coefficient_; }
  // The RMS of hypot(s, s′)/charge.
  [[nodiscard]] double slope() const { return slope_; }

  Quadratic reduce(const Weights& weights) { return reduce(weights, unknowns()); }
  // That of `reduce` alone, which costs less.
  double log_determinant(const Weights& weights) { return reduce(weights, 0).log_determinant; }
  // The best signal for the step `z`, under the weights of the last reduction.
  void solve(const Eigen::VectorXd& z, Series& x);
  // Puts into y, in place of its `residuals`, a fresh draw of `size` times the weights' errors.
  void redraw(const Array& residuals, const Weights& weights, double size);

 private:
  struct Row {
    Index spike;
    Index channel;
    Index start;  // in `entries_`
    Extent extent;
    bool linked;  // whether the channel's row before it is there, and shares a spike with it
  };
  // Where the coefficients and the knots lie among the band's columns.
  struct Layout {
    std::vector<Index> of_coefficient;
    std::vector<Index> of_knot;      // for each row; −1 if it ends at none
    std::vector<Index> first_group;  // of each whitened row
    Index width = 1;                 // in vectors
    Index groups = 0;
  };

  void lay_out(bool knots);
  Quadratic reduce(const Weights& weights, Index unknowns);

  const Record* record_;
  Band* band_;
  Workers* workers_;
  Linearised linearised_;
  bool known_;
  Index coefficients_;
  Index knot_spacing_;
  std::vector<Row> rows_;
  std::vector<Vec> entries_;  // the rows of A, each over its charge
  std::vector<bool> linked_;  // by spike
  Layout layout_;
  double coefficient_ = 0;
  double slope_ = 0;
};

}  // namespace fasttem::calibration
