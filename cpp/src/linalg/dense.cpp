#include "linalg/dense.hpp"

#include <Eigen/Cholesky>
#include <Eigen/Eigenvalues>

namespace fasttem {

DenseFactor::DenseFactor(Eigen::MatrixXd matrix, const Eigen::VectorXd& added) {
  matrix.diagonal() = matrix.diagonal() * (1 + 1e-13) + added;
  lower_ = Eigen::LLT<Eigen::MatrixXd>(matrix).matrixL();
}

Eigen::MatrixXd DenseFactor::forward(Eigen::MatrixXd b) const {
  if (b.size() > 0) lower_.triangularView<Eigen::Lower>().solveInPlace(b);
  return b;
}

// Reversing the order of the unknowns makes Lᵀ a lower triangle too.
Eigen::MatrixXd DenseFactor::backward(Eigen::MatrixXd b) const {
  const Eigen::MatrixXd turned = lower_.transpose().reverse();
  b.colwise().reverseInPlace();
  if (b.size() > 0) turned.triangularView<Eigen::Lower>().solveInPlace(b);
  b.colwise().reverseInPlace();
  return b;
}

Eigenpairs eigenpairs(const Eigen::MatrixXd& matrix) {
  const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver(matrix);
  return {solver.eigenvalues(), solver.eigenvectors()};
}

Eigen::MatrixXd outer(const Eigen::MatrixXd& a, const Eigen::MatrixXd& b) {
  return a * b.transpose();
}

}  // namespace fasttem
