#include "harmonics.hpp"

#include <algorithm>
#include <cmath>

#include "fasttem/math/trig.hpp"

namespace fasttem {

Harmonics::Harmonics(const Sensors& sensors, double period, Index count)
    : sensors_(&sensors), period_(period), count_(count) {
  for (Index k = 0; k < count; k += kLanes) {
    half_turns_.push_back(Vec::all(static_cast<double>(2 * k)) + Vec::of(2, 4, 6, 8));
  }
}

void Harmonics::store(Index vector, const Vec& cosines, const Vec& sines, double* row) const {
  for (Index p = 0, k = vector * kLanes + 1; p < kLanes && k <= count_; ++p, ++k) {
    row[2 * k - 1] = lane(cosines, p);
    row[2 * k] = lane(sines, p);
  }
}

void Harmonics::value(double t, double* row) const {
  row[0] = 1;
  const Vec turns = Vec::all(std::fmod(t, period_) / period_);
  for (Index v = 0; v < size_of(half_turns_); ++v) {
    const SinCos at = sin_cos_pi(half_turns_[v] * turns);
    store(v, at.cos, at.sin, row);
  }
}

void Harmonics::slope(double t, double* row) const {
  value(t, row);
  row[0] = 0;
  for (Index k = 1; k <= count_; ++k) {
    const double omega = 2 * kPi * static_cast<double>(k) / period_;
    const double cosine = row[2 * k - 1];
    row[2 * k - 1] = -omega * row[2 * k];
    row[2 * k] = omega * cosine;
  }
}

void Harmonics::measure(const Measurement& m, double shift, double* row) const {
  if (m.is_point()) {
    value(shift + m.b, row);
    return;
  }
  const double leak = sensors_->channels[m.channel].leak;
  const double length = m.b - m.a;
  row[0] = leak > 0 ? -std::expm1(-leak * length) / leak : length;
  const LeakyWindow window(std::fmod(shift + m.a, period_) / period_, length / period_,
                           leak * period_);
  for (Index v = 0; v < size_of(half_turns_); ++v) {
    const SinCos integrals = window.integrate(half_turns_[v]);
    store(v, integrals.cos * Vec::all(period_), integrals.sin * Vec::all(period_), row);
  }
}

void Harmonics::mix(Index channel, const Eigen::VectorXd& one, double* row) const {
  for (Index s = 0; s < sensors_->signals(); ++s) {
    Eigen::VectorXd::Map(row + s * terms(), terms()) = sensors_->gain(channel, s) * one;
  }
}

double Harmonics::seen(Index channel, const Eigen::VectorXd& one, const Eigen::VectorXd& c) const {
  double total = 0;
  for (Index s = 0; s < sensors_->signals(); ++s) {
    total += sensors_->gain(channel, s) * one.dot(c.segment(s * terms(), terms()));
  }
  return total;
}

// A product of two harmonics is half the sum of those at their sum and their difference.
Eigen::VectorXd variance_series(const Eigen::MatrixXd& covariance) {
  const Index terms = covariance.rows();
  Eigen::VectorXd series = Eigen::VectorXd::Zero(2 * terms - 1);
  const auto is_sine = [](Index i) { return i > 0 && i % 2 == 0; };
  const auto add = [&](bool sine, Index k, double amount) {
    if (!sine) {
      series[std::max<Index>(2 * std::abs(k) - 1, 0)] += amount;
    } else if (k != 0) {
      series[2 * std::abs(k)] += k > 0 ? amount : -amount;
    }
  };
  for (Index j = 0; j < terms; ++j) {
    for (Index i = 0; i < terms; ++i) {
      const double half = covariance(i, j) / 2;
      const bool sine = is_sine(i) != is_sine(j);
      add(sine, (i + 1) / 2 + (j + 1) / 2, is_sine(i) && is_sine(j) ? -half : half);
      add(sine, (i + 1) / 2 - (j + 1) / 2, sine && is_sine(j) ? -half : half);
    }
  }
  return series;
}

double mean_square(const Eigen::VectorXd& series) {
  return (series.squaredNorm() + series[0] * series[0]) / 2;
}

}  // namespace fasttem
