// Small dense problems. Eigen's decompositions are slow to compile, so only dense.cpp has them.
#pragma once

#include <Eigen/Core>
#include <utility>

namespace fasttem {

// A symmetric, positive definite matrix as L·Lᵀ.
class DenseFactor {
 public:
  // Of matrix + diag(added). Sums of products are good to about 1e-15 of the diagonal, so a little
  // more than that is added too.
  DenseFactor(Eigen::MatrixXd matrix, const Eigen::VectorXd& added);

  [[nodiscard]] const Eigen::MatrixXd& lower() const { return lower_; }
  [[nodiscard]] Eigen::MatrixXd forward(Eigen::MatrixXd b) const;   // L⁻¹·b
  [[nodiscard]] Eigen::MatrixXd backward(Eigen::MatrixXd b) const;  // L⁻ᵀ·b
  [[nodiscard]] Eigen::MatrixXd solve(Eigen::MatrixXd b) const {
    return backward(forward(std::move(b)));
  }

 private:
  Eigen::MatrixXd lower_;
};

struct Eigenpairs {
  Eigen::VectorXd values;
  Eigen::MatrixXd vectors;
};

// Of a symmetric matrix.
Eigenpairs eigenpairs(const Eigen::MatrixXd& matrix);

// a·bᵀ
Eigen::MatrixXd outer(const Eigen::MatrixXd& a, const Eigen::MatrixXd& b);

}  // namespace fasttem
