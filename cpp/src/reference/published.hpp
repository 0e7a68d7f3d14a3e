// The dense matrices and kernels of the published algorithms, with g(t) = sin(Ωt)/(πt).
#pragma once

#include <Eigen/Core>

#include "fasttem/signals/signal.hpp"

namespace fasttem {

// Σ weight[k]·(g averaged over [a[k], b[k]]), where a[k] = b[k] stands for g(t − a[k]) itself.
// Either all the intervals are points, as for Lazar and Tóth, or none is.
class KernelSum final : public Signal {
 public:
  KernelSum(const Eigen::VectorXd& a, const Eigen::VectorXd& b, const Eigen::VectorXd& weights,
            double omega);

  void values(const double* t, Index count, double* out) const override;
  void slopes(const double* t, Index count, double* out) const override;
  [[nodiscard]] double integral(double from, double to) const override;
  [[nodiscard]] Index cost() const override { return 32 * a_.size() + 1; }

  // Entry (l, k): the integral of kernel k, without its weight, from from[l] to to[l].
  [[nodiscard]] Eigen::MatrixXd matrix(const Eigen::VectorXd& from, const Eigen::VectorXd& to,
                                       Workers& workers) const;

 private:
  // For intervals: the weight of each distinct end's Si.
  [[nodiscard]] Eigen::ArrayXd weights_at_ends() const;
  [[nodiscard]] Eigen::ArrayXd primitives(double t) const;

  Eigen::ArrayXd a_;
  Eigen::ArrayXd b_;
  Eigen::ArrayXd weights_;
  double omega_;
  bool points_;
  // Neighbouring intervals share ends: each distinct one, and where a and b are among them.
  Eigen::ArrayXd ends_;
  Eigen::ArrayXi a_index_;
  Eigen::ArrayXi b_index_;
};

}  // namespace fasttem
