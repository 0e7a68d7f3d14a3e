// The one description of the noise.
//
// Each spike has its own timing error δ, and each interval its own error n. Row k of a chain, which
// starts where row k − 1 ends, is then off by
//
//   e[k] = end[k]·δ[k] − start[k]·δ[k − 1] + charge[k]·n[k],
//
// where `start` and `end` are the slopes at its ends. So a chain's covariance is tridiagonal.
#pragma once

#include <cmath>
#include <cstdint>
#include <vector>

#include "fasttem/options.hpp"
#include "fasttem/report.hpp"
#include "model/measurements.hpp"

namespace fasttem {

class Trace;

// Rounding to a step Δ is uniform noise of standard deviation Δ/√12.
inline double rounding_error(double step) { return step / std::sqrt(12.0); }

// 1 − exp(−x), for x ≥ 0. For the usual small leak, a Padé approximant is exact to rounding.
inline constexpr double kSmallLeak = 0.08;
FASTTEM_INLINE double lost_share(double x) {
  if (x > kSmallLeak) return -std::expm1(-x);
  const double s = x * x;
  const double odd = x * (840 + 20 * s);
  return 2 * odd / (1680 + s * (180 + s) + odd);
}
FASTTEM_INLINE Vec lost_share(const Vec& x) {
  const Vec s = x * x;
  const Vec odd = x * mul_add(Vec::all(20), s, Vec::all(840));
  Vec lost = (odd + odd) / (mul_add(s, Vec::all(180) + s, Vec::all(1680)) + odd);
  for (Index p = 0; p < kLanes && !all_less(x, Vec::all(kSmallLeak)); ++p)
    lanes(&lost)[p] = lost_share(lane(x, p));
  return lost;
}

// What a constant input of 1 gives for this measurement.
inline double response_to_constant(const Sensors& sensors, const Measurement& m) {
  if (m.is_point()) return 1;
  const double leak = sensors.channels[m.channel].leak;
  return leak > 0 ? lost_share(leak * (m.b - m.a)) / leak : m.b - m.a;
}

// What some measurements say of their signal and their errors, before any fit.
class NoiseScale {
 public:
  NoiseScale() = default;
  // No row lies more than `half` seconds from the time from which the rows count.
  NoiseScale(const Sensors& sensors, const Measurements& measurements, double nyquist, double half);

  // So far it has seen a sample of the rows. A prior must not miss a short, loud passage.
  void look_throughout(const Sensors& sensors, const Measurements& measurements, double density);

  // The standard deviation of a usual row's error, in amplitude times seconds.
  [[nodiscard]] double row_error(const NoiseLevel& level) const {
    return std::hypot(level.jitter * slopes_, level.noise * charge_);
  }
  // The interval noise that makes a usual row's error as large as one spike's jitter does.
  [[nodiscard]] double noise_like(double jitter) const {
    return jitter * slopes_ / (std::sqrt(2.0) * charge_);
  }
  // The signal's RMS error on well-spread rows, at a density of kJitterGain².
  [[nodiscard]] double signal_error(const NoiseLevel& level) const;
  // The jitter that alone would give the signal the same error.
  [[nodiscard]] double equivalent_jitter(const NoiseLevel& level) const {
    return signal_error(level) / jitter_gain();
  }
  // Whether the errors of a chain's neighbours are correlated enough to count.
  [[nodiscard]] bool correlates(const NoiseLevel& level) const;
  // The options' level, with the measurements' own standard errors if they have any.
  [[nodiscard]] NoiseLevel stated(const Options& options) const;

  // The same with the rounding of the times.
  [[nodiscard]] NoiseLevel with_rounding(const NoiseLevel& level) const {
    return {std::hypot(level.jitter, timing), level.noise};
  }

  // The square of `deviation`, less what this noise has added to it.
  [[nodiscard]] double signal_variance(const NoiseLevel& level) const;
  [[nodiscard]] double drive() const { return drive_; }
  // The deviation of a signal that uses the machine's range.
  [[nodiscard]] double usual_swing() const { return drive_ / 3; }

  double nyquist = 1;
  // Of the signal, roughly. They set the prior.
  double mean = 0;
  double deviation = 1;
  double scatter = 0;      // of a bare rate: by what share neighbouring intervals usually differ
  double timing = 0;       // the rounding of the times, as a jitter
  double sigma_share = 1;  // σ/(drive·length) of the listed measurements that decide the fit

 private:
  // How far from the others a row's mean may lie.
  [[nodiscard]] double wildest(const Sensors& sensors) const;
  // From the variance of those means.
  [[nodiscard]] double deviation_for(const Sensors& sensors, const Measurements& measurements,
                                     double variance) const;
  // From a jitter, and from an independent error of each row, to the signal's error.
  [[nodiscard]] double jitter_gain() const;
  [[nodiscard]] double independent_gain() const;

  double drive_ = 1;
  double length_ = 1;  // of a usual row; for points, a Nyquist interval
  double slopes_ = 1;
  double charge_ = 1;
  bool loose_ = false;
  bool switches_ = false;
  bool sigma_stated_ = false;
};

// Gives each row that has none yet its RowError. Slopes are taken from the rows themselves.
void describe_errors(const Sensors& sensors, const NoiseScale& scale, Measurements& measurements);

// Whether those slopes are so rough that it pays to fit again with a decoded signal's.
bool has_rough_slopes(const Sensors& sensors);

// Takes the slopes of the rows that `signal` covers from it.
void refine_slopes(const Sensors& sensors, const Trace& signal, Measurements& measurements);

// Makes the errors of each chain independent, a row at a time: z[k] = row[k] + carry·z[k − 1] has
// the given variance. This is a Kalman filter for the jitter of the chain's last spike.
class Whitener {
 public:
  // What is known of a spike's jitter.
  enum class Spike : std::uint8_t {
    kFresh,    // nothing: no row before has ended there
    kShared,   // what the chain's rows so far say
    kUnknown,  // it is among the fit's unknowns, and no error
  };

  struct Step {
    double carry;
    double variance;
  };

  Whitener(const NoiseLevel& level, Index chains)
      : jitter_(level.jitter * level.jitter), noise_(level.noise * level.noise), lasts_(chains) {}

  // Of a row by itself. `floor` is a further variance.
  [[nodiscard]] FASTTEM_INLINE double variance(const RowError& row, double floor) const {
    return own(row, floor) + jitter_ * (row.start * row.start + row.end * row.end);
  }

  FASTTEM_INLINE Step next(const RowError& row, double floor, Index chain, Spike start,
                           bool end_is_unknown = false) {
    Last& last = lasts_[chain];
    const double unsure = start == Spike::kFresh    ? jitter_
                          : start == Spike::kShared ? last.unsure
                                                    : 0;
    const double known = own(row, floor) + row.start * row.start * unsure;
    const Step step{start == Spike::kShared ? row.start * last.gain : 0,
                    end_is_unknown ? known : known + jitter_ * row.end * row.end};
    const double share = jitter_ / step.variance;
    last = {row.end * share, known * share};
    return step;
  }

 private:
  // The jitter of a chain's last spike is estimated as gain·z, with the variance `unsure`.
  struct Last {
    double gain = 0;
    double unsure = 0;
  };

  [[nodiscard]] FASTTEM_INLINE double own(const RowError& row, double floor) const {
    return floor + jitter_ * row.stray * row.stray + noise_ * row.charge * row.charge;
  }

  double jitter_;  // these two are variances
  double noise_;
  std::vector<Last> lasts_;
};

}  // namespace fasttem
