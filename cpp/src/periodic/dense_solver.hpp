// Least squares with few unknowns and any number of rows, in memory that does not grow with them.
#pragma once

#include <Eigen/Core>

#include "fasttem/math/parallel.hpp"

namespace fasttem {

// Holds the triangular factor R of [A q], and the rows that have come since it was last updated.
class DenseSolver {
 public:
  DenseSolver(Index columns, Workers& workers);

  // A row of A, and last its right-hand side.
  void add(const Eigen::VectorXd& row);
  void add(DenseSolver& other);

  struct Solution {
    Eigen::VectorXd c;
    Eigen::MatrixXd root;  // R⁻¹, so that root·rootᵀ is the covariance of c
    double squares = 0;    // of the residuals
  };
  [[nodiscard]] Solution solve();

 private:
  void reduce();

  Index columns_;
  Workers* workers_;
  Eigen::MatrixXd stack_;
  Index filled_ = 0;
};

}  // namespace fasttem
