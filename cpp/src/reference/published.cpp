#include "reference/published.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <vector>

#include "math/trig.hpp"

namespace fasttem {
namespace {

constexpr auto sinc = [](double x) { return x == 0 ? 1 : std::sin(x) / x; };

Eigen::ArrayXd si(Eigen::ArrayXd x) {
  sine_integral(x.data(), x.size(), x.data());
  return x;
}

Eigen::ArrayXd cosine(const Eigen::ArrayXd& x) {
  std::vector<Vec> padded(vectors_for(x.size()), zero());
  auto all = Eigen::ArrayXd::Map(lanes(padded.data()), x.size());
  all = (x / kPi).min(1e15).max(-1e15);
  for (Vec& v : padded) v = sin_cos_pi(v).cos;
  return all;
}

}  // namespace

KernelSum::KernelSum(const Eigen::VectorXd& a, const Eigen::VectorXd& b,
                     const Eigen::VectorXd& weights, double omega)
    : a_(a), b_(b), weights_(weights), omega_(omega) {
  if (a_.size() != b_.size() || a_.size() != weights_.size() || !(a_ + b_).allFinite()) {
    throw std::invalid_argument("kernels need two finite ends and a weight each");
  }
  points_ = (a_ == b_).all();
  std::vector<double> ends(a_.begin(), a_.end());
  ends.insert(ends.end(), b_.begin(), b_.end());
  std::sort(ends.begin(), ends.end());
  ends.erase(std::unique(ends.begin(), ends.end()), ends.end());
  ends_ = Eigen::ArrayXd::Map(ends.data(), size_of(ends));
  const auto place = [&](double t) {
    return static_cast<int>(std::lower_bound(ends.begin(), ends.end(), t) - ends.begin());
  };
  a_index_ = a_.unaryExpr(place);
  b_index_ = b_.unaryExpr(place);
}

Eigen::ArrayXd KernelSum::weights_at_ends() const {
  Eigen::ArrayXd at_ends = Eigen::ArrayXd::Zero(ends_.size());
  for (Index k = 0; k < a_.size() && !points_; ++k) {
    at_ends[a_index_[k]] += weights_[k] / (b_[k] - a_[k]);
    at_ends[b_index_[k]] -= weights_[k] / (b_[k] - a_[k]);
  }
  return at_ends;
}

void KernelSum::values(const double* t, Index count, double* out) const {
  const Eigen::ArrayXd at_ends = weights_at_ends();
  for (Index i = 0; i < count; ++i) {
    out[i] = points_ ? (weights_ * (omega_ * (t[i] - a_)).unaryExpr(sinc)).sum() * omega_ / kPi
                     : (at_ends * si(omega_ * (t[i] - ends_))).sum() / kPi;
  }
}

void KernelSum::slopes(const double* t, Index count, double* out) const {
  const Eigen::ArrayXd at_ends = weights_at_ends();
  const auto slope = [](double x) { return sinc_slope(x); };
  for (Index i = 0; i < count; ++i) {
    const double total = points_
                             ? (weights_ * (omega_ * (t[i] - a_)).unaryExpr(slope)).sum() * omega_
                             : (at_ends * (omega_ * (t[i] - ends_)).unaryExpr(sinc)).sum();
    out[i] = total * omega_ / kPi;
  }
}

// A primitive of each kernel. That of Si(x) is x·Si(x) + cos x.
Eigen::ArrayXd KernelSum::primitives(double t) const {
  if (points_) return si(omega_ * (t - a_)) / kPi;
  const Eigen::ArrayXd x = omega_ * (t - ends_);
  const Eigen::ArrayXd twice = x * si(x) + cosine(x);
  Eigen::ArrayXd result(a_.size());
  for (Index k = 0; k < a_.size(); ++k) result[k] = twice[a_index_[k]] - twice[b_index_[k]];
  return result / (kPi * omega_ * (b_ - a_));
}

double KernelSum::integral(double from, double to) const {
  return (weights_ * (primitives(to) - primitives(from))).sum();
}

Eigen::MatrixXd KernelSum::matrix(const Eigen::VectorXd& from, const Eigen::VectorXd& to,
                                  Workers& workers) const {
  if (from.size() != to.size()) throw std::invalid_argument("intervals need two ends each");
  Eigen::MatrixXd result(from.size(), a_.size());
  workers.run_ranges(from.size(), 64, [&](Index begin, Index end) {
    for (Index l = begin; l < end; ++l) result.row(l) = primitives(to[l]) - primitives(from[l]);
  });
  return result;
}

}  // namespace fasttem
