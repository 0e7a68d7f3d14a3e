#include "calibrate/step.hpp"

#include <algorithm>
#include <cmath>
#include <optional>

namespace fasttem::calibration {
namespace {

using Eigen::MatrixXd;
using Eigen::VectorXd;

// F with F·Fᵀ = (information/variance + diag(1/prior²))⁻¹.
MatrixXd covariance_factor(const MatrixXd& information, double variance, const VectorXd& prior) {
  const DenseFactor factor(information / variance, prior.cwiseAbs2().cwiseInverse());
  return factor.backward(MatrixXd::Identity(prior.size(), prior.size()));
}

}  // namespace

// Block principal pivoting (Júdice and Pires, 1994): all unknowns that break their condition change
// sides at once, or only the last of them while that makes no progress.
VectorXd best_step(const Quadratic& quadratic, double pull, const Limits& limits,
                   Workers& workers) {
  constexpr int kPatience = 3;
  const Index size = limits.least.size();
  const VectorXd gradient = quadratic.gradient - pull * limits.way_back;
  std::vector<bool> bound(size, false);
  VectorXd z = VectorXd::Zero(size);
  Index fewest = size + 1;
  int patience = kPatience;
  for (Index round = 0; round < 16 + 4 * size; ++round) {
    std::vector<Index> free;
    for (Index i = 0; i < size; ++i) {
      z[i] = limits.held[i] ? limits.way_back[i] : bound[i] ? limits.least[i] : 0;
      if (!limits.held[i] && !bound[i]) free.push_back(i);
    }
    const VectorXd downhill = -(gradient + quadratic.curvature * z)(free);
    if (!free.empty()) {
      const VectorXd added = VectorXd::Constant(downhill.size(), pull);
      const VectorXd solved = DenseFactor(quadratic.curvature(free, free), added).solve(downhill);
      z(free) = solved;
    }
    const VectorXd slope = gradient + quadratic.curvature * z + pull * z;
    std::vector<Index> wrong;
    for (Index i = 0; i < size; ++i) {
      if (!limits.held[i] && (bound[i] ? slope[i] < 0 : z[i] < limits.least[i])) wrong.push_back(i);
    }
    if (wrong.empty()) return z;
    patience = size_of(wrong) < fewest ? kPatience : patience - 1;
    fewest = std::min(fewest, size_of(wrong));
    if (patience < 0) wrong = {wrong.back()};
    for (const Index i : wrong) bound[i] = !bound[i];
    workers.check();
  }
  return z.cwiseMax(limits.least);
}

double least_squares(const Quadratic& quadratic, double damping) {
  const DenseFactor factor(quadratic.curvature,
                           VectorXd::Constant(quadratic.gradient.size(), damping));
  return std::max(quadratic.squares - factor.forward(quadratic.gradient).squaredNorm(),
                  1e-13 * quadratic.squares);
}

// With H = L·Lᵀ, each eigenvalue of L⁻¹·(noisier − H)·L⁻ᵀ is the share s that noise makes in its
// direction. Only 1 − s of H answers to the parameters, while all of it takes up noise, so the
// information there is (1 − s)²·H.
bool discount_noise(Quadratic& quadratic, const MatrixXd& noisier, double variance) {
  MatrixXd& curvature = quadratic.curvature;
  if (curvature.size() == 0) return false;
  const DenseFactor factor(curvature, VectorXd::Constant(curvature.rows(), variance));
  const Eigenpairs shares =
      eigenpairs(factor.forward(factor.forward(noisier - curvature).transpose()));
  if (!(shares.values.maxCoeff() > tuning::kNegligible)) return false;
  // The shares are measured roughly, so large ones count as whole.
  const VectorXd real = (1 - shares.values.array() / kWholeShare).max(0.0).min(1.0);
  const MatrixXd kept = outer(factor.lower(), (shares.vectors * real.asDiagonal()).transpose());
  // Its least stays what and where it was.
  const VectorXd best = factor.solve(quadratic.gradient);
  quadratic.squares -= quadratic.gradient.dot(best);
  quadratic.gradient = kept * (kept.transpose() * best);
  quadratic.squares += quadratic.gradient.dot(best);
  curvature = outer(kept, kept);
  return true;
}

// The worst is held first, which may leave those that it traded against well determined. One that
// cannot be nominal without a clearly worse fit, given the others' ranges, stays free.
std::vector<bool> undetermined(const Quadratic& quadratic, const MatrixXd& information,
                               double variance, Index rows, Limits limits, Index parameters,
                               Workers& workers) {
  // The derivatives' own errors look like information. However exact the spikes, a parameter must
  // show more than they would.
  const double judged = std::max(variance, double(rows) * std::pow(kDerivativeError / 4, 2));
  const MatrixXd root = covariance_factor(information, judged, VectorXd::Ones(limits.least.size()));
  MatrixXd errors = outer(root, root);
  std::vector<bool> tried = limits.held;
  const double pull = variance / (kPriorSpread * kPriorSpread);
  std::optional<double> best;
  const auto misfit = [&] {
    const VectorXd z = best_step(quadratic, pull, limits, workers);
    return z.dot(quadratic.curvature * z + 2 * quadratic.gradient);
  };
  for (;;) {
    Index worst = -1;
    for (Index i = 0; i < parameters; ++i) {
      if (tried[i] || !(errors(i, i) > kTolerance * kTolerance)) continue;
      if (worst < 0 || errors(i, i) > errors(worst, worst)) worst = i;
    }
    if (worst < 0) return limits.held;
    if (!best) best = misfit();
    tried[worst] = limits.held[worst] = true;
    const double with = misfit();
    limits.held[worst] = with < *best + tuning::kFlawEvidence * tuning::kFlawEvidence * variance;
    if (!limits.held[worst]) continue;
    best = with;
    const VectorXd share = errors.col(worst) / errors(worst, worst);
    errors -= share * errors.row(worst).eval();
  }
}

MatrixXd error_factor(const MatrixXd& information, double variance, const std::vector<bool>& held) {
  VectorXd prior(size_of(held));
  for (Index i = 0; i < prior.size(); ++i) prior[i] = held[i] ? kTolerance : kPriorSpread;
  return covariance_factor(information, variance, prior);
}

}  // namespace fasttem::calibration
