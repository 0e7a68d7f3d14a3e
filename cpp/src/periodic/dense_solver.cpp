#include "dense_solver.hpp"

#include <Eigen/QR>
#include <algorithm>

namespace fasttem {
namespace {

// Rows that wait for a reduction. Each one factors R again, which costs as much as 2/3·columns
// rows.
Index batch_for(Index columns) { return std::clamp<Index>(4 * columns, 256, 4096); }

}  // namespace

DenseSolver::DenseSolver(Index columns, Workers& workers)
    : columns_(columns),
      workers_(&workers),
      stack_(columns + 1 + batch_for(columns), columns + 1) {}

void DenseSolver::add(const Eigen::VectorXd& row) {
  if (filled_ == stack_.rows()) reduce();
  stack_.row(filled_++) = row;
}

void DenseSolver::add(DenseSolver& other) {
  other.reduce();
  for (Index i = 0; i < other.filled_; ++i) add(other.stack_.row(i));
}

void DenseSolver::reduce() {
  workers_->check();
  if (filled_ == 0) return;
  Eigen::Ref<Eigen::MatrixXd> rows = stack_.topRows(filled_);
  const Eigen::HouseholderQR<Eigen::Ref<Eigen::MatrixXd>> in_place(rows);
  filled_ = std::min(filled_, columns_ + 1);
  stack_.topRows(filled_).triangularView<Eigen::StrictlyLower>().setZero();
}

// There must be at least as many rows as columns.
DenseSolver::Solution DenseSolver::solve() {
  reduce();
  const auto factor = stack_.topLeftCorner(columns_, columns_).triangularView<Eigen::Upper>();
  Solution solution{
      stack_.col(columns_).head(columns_), Eigen::MatrixXd::Identity(columns_, columns_),
      filled_ > columns_ ? stack_(columns_, columns_) * stack_(columns_, columns_) : 0};
  factor.solveInPlace(solution.c);
  factor.solveInPlace(solution.root);
  return solution;
}

}  // namespace fasttem
