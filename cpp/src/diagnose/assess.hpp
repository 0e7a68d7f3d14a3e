// The estimate of a fit's error, against what `tol` and the noise allow.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <vector>

#include "fit/fit.hpp"

namespace fasttem {

// Turns the squares of a fit's lanes into errors. All paths measure by it. `power` is the signal's
// mean square there.
//
//   error²  = power·model² + jitter²·(jitter probe)² + noise²·(noise probe)² + the times' rounding
//   target  = max(tol·√power, the peak error that this noise gives on well-spread spikes)
class Yardstick {
 public:
  // `rounding` is that of the times, as a jitter.
  Yardstick(const Options& options, const NoiseScale& scale, const Probing& probing,
            const NoiseLevel& level, double rounding);

  // Variances.
  [[nodiscard]] double of_model(const Vec& squares, double power) const {
    return probing_.model_part(squares) * (probing_.noisy ? variance_ : power);
  }
  [[nodiscard]] double of_noise(const Vec& squares) const {
    return probing_.noise_part(squares, level_);
  }
  [[nodiscard]] double of_rounding(const Vec& squares) const {
    return probing_.noise_part(squares, {rounding_, 0});
  }
  [[nodiscard]] double error(const Vec& squares, double power) const {
    return of_model(squares, power) + of_noise(squares) + of_rounding(squares);
  }

  // A standard error over the target.
  [[nodiscard]] double ratio(double variance, double power) const {
    return std::sqrt(variance / std::max(tol_squared_ * power, noise_target_));
  }
  [[nodiscard]] bool noise_rules(double power) const {
    return noise_target_ > tol_squared_ * power;
  }

  // The square of the residual to expect, where the probes' are `squares`.
  [[nodiscard]] double residual(const Vec& squares, double power, double aliasing) const;

  // Of the signal and of its error, where the mean squares of the decoded lanes are `squares`. Of
  // the decoded signal's, `uncounted` is that of its mean, and the noise makes `noise_share` of the
  // rest.
  [[nodiscard]] Energies energies(const Vec& squares, double power, double noise_share,
                                  double uncounted) const;

  // Whether residuals `misfit` times the expected ones fit no signal of the band, and it matters at
  // this error ratio.
  [[nodiscard]] static bool unfit(double misfit, double ratio, bool noise_rules);

 private:
  Probing probing_;
  NoiseLevel level_;
  double rounding_;
  double variance_;  // of the signal
  double tol_squared_;
  double noise_target_;
};

// For each segment. Errors are ratios to the target, supposing that the spikes fit the band and are
// as exact as assumed.
struct Assessment {
  static constexpr double kUnknown = 1e30;  // the ratio where the fit has no spikes

  [[nodiscard]] bool covered(Index i) const { return peak[i] < kUnknown; }
  [[nodiscard]] bool unfit(Index i, double times) const {
    return Yardstick::unfit(times, peak[i] + peak_of_times[i], noise_rules);
  }
  [[nodiscard]] bool any_unfit() const;

  // The best estimate of the standard error, which the judge goes by.
  std::vector<double> error;
  // The probes' largest values. The part from the rounding of the times is apart, since no setting
  // changes it.
  std::vector<double> peak;
  std::vector<double> peak_of_times;
  // The residual that one row is expected to have, and the RMS residual over that.
  std::vector<double> expected;
  std::vector<double> misfit;
  std::vector<double> power;       // against which the error counts
  std::vector<Energies> energies;  // as mean squares; zero where the fit has no spikes

  double mean_power = 0;
  bool noise_rules = false;  // whether the noise, and not tol, sets the target
  // Where so few modes may make the error that the probes could miss it by far.
  std::optional<Stretch> doubtful;
};

Assessment assess(const Problem& problem, const Fit& fit, const NoiseLevel& level);

// Estimates the error in the doubtful stretch from more draws. The fitter must hold the fit.
void sharpen(const Problem& problem, Fitter& fitter, const Fit& fit, const NoiseLevel& level,
             Assessment& assessment);

// The median of some values over the block's own segments that hold measurements.
double own_median(const Segments& segments, const Assessment& assessment,
                  const std::vector<double>& values);

// Standard errors at `count` times from the block's centre, the signals interleaved. It writes
// nothing for times that the fit does not cover.
void standard_errors(const Problem& problem, Fitter& fitter, const Fit& fit,
                     const NoiseLevel& level, const double* t, Index count, double* out);

}  // namespace fasttem
