#include "model/harmonics.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "math/trig.hpp"
#include "model/errors.hpp"
#include "model/tuning.hpp"

namespace fasttem {

class HarmonicRows::SeriesTrace final : public Trace {
 public:
  SeriesTrace(const HarmonicRows& rows, const Vec* c, double offset)
      : Trace(*rows.sensors_, offset + (rows.sensors_->mixing.size() != 0 ? 0 : lane(c[0], 0)),
              -HUGE_VAL, HUGE_VAL),
        period_(rows.period_),
        shift_(rows.shift_),
        half_turns_(rows.half_turns_) {
    for (Index s = 0; s < rows.sensors_->signals(); ++s, c += rows.terms()) {
      std::vector<SinCos>& own = weights_.emplace_back(half_turns_.size(), SinCos{zero(), zero()});
      for (Index k = 0; k < rows.count_; ++k) {
        lanes(&own[k / kLanes].cos)[k % kLanes] = lane(c[2 * k + 1], 0);
        lanes(&own[k / kLanes].sin)[k % kLanes] = lane(c[2 * k + 2], 0);
      }
    }
  }

 private:
  [[nodiscard]] Vec of_signal(Index signal, double t) const override {
    const Vec turns = Vec::all(std::fmod(shift_ + t, period_) / period_);
    std::array<Vec, kLanes> sums = {zero(), zero(), zero(), zero()};
    for (Index v = 0; v < size_of(half_turns_); ++v) {
      const SinCos at = sin_cos_pi(half_turns_[v] * turns);
      const SinCos& weight = weights_[signal][v];
      const Vec omega = half_turns_[v] * Vec::all(kPi / period_);
      const Vec value = mul_add(weight.cos, at.cos, weight.sin * at.sin);
      const Vec turned = mul_sub(weight.cos, at.sin, weight.sin * at.cos);
      sums = {sums[kValue] + value, mul_add(turned, omega, sums[kSlope]),
              sums[kPrimitive] - turned / omega, sums[kSecondPrimitive] - value / (omega * omega)};
    }
    return Vec::of(sum(sums[0]), sum(sums[1]), sum(sums[2]), sum(sums[3]));
  }

  double period_;
  double shift_;
  std::vector<Vec> half_turns_;
  std::vector<std::vector<SinCos>> weights_;
};

HarmonicRows::HarmonicRows(const Sensors& sensors, const Frame& on, double period, Index count,
                           double shift)
    : RowBuilder(on), sensors_(&sensors), period_(period), count_(count), shift_(shift) {
  for (Index k = 0; k < count; k += kLanes) {
    half_turns_.push_back(Vec::all(static_cast<double>(2 * k)) + Vec::of(2, 4, 6, 8));
  }
  one_.resize(1 + 2 * kLanes * half_turns_.size());
  columns = terms() * sensors.signals();
  width = vectors_for(columns);
  aliasing = tuning::kPeriodicRounding;
  white_ = white_probes(width * kLanes);
  probes = &white_;
}

Extent HarmonicRows::write(const Measurement& m, Vec* x) {
  const double leak = m.is_point() ? 0 : sensors_->channels[m.channel].leak;
  const double time = shift_ + m.a;
  const double turns = std::fma(-std::floor(time / period_), period_, time) / period_;
  const LeakyWindow window(turns, (m.b - m.a) / period_, leak * period_);
  one_[0] = response_to_constant(*sensors_, m) / (m.is_point() ? 1 : period_);
  for (Index v = 0; v < size_of(half_turns_); ++v) {
    const SinCos seen = m.is_point() ? sin_cos_pi(half_turns_[v] * Vec::all(turns))
                                     : window.integrate(half_turns_[v]);
    for (Index p = 0; p < kLanes; ++p) {
      one_[1 + 2 * (v * kLanes + p)] = lane(seen.cos, p);
      one_[2 + 2 * (v * kLanes + p)] = lane(seen.sin, p);
    }
  }
  x[width - 1] = zero();
  const double unit = m.is_point() ? 1 : period_ * frame.rate;
  for (Index s = 0; s < sensors_->signals(); ++s) {
    const double gain = unit * sensors_->gain(m.channel, s);
    for (Index j = 0; j < terms(); ++j) lanes(x)[s * terms() + j] = gain * one_[j];
  }
  return {0, width};
}

std::unique_ptr<Trace> HarmonicRows::trace(const Vec* coefficients, double offset) const {
  return std::make_unique<SeriesTrace>(*this, coefficients, offset);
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
