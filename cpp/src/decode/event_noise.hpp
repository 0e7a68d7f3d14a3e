// The variance of each event's row in the fit to an outline, learnt from the residuals:
//
//   σ² = inflation(t)·(floor² + jitter²·slope² + share²·step²).
//
// The inflation is 1 but where something local, such as a burst above fmax, fits no signal of the
// band.
#pragma once

#include <vector>

#include "fasttem/decode/fit.hpp"
#include "outline.hpp"

namespace fasttem {

// Variances are in the unit of the rows, on a grid of `rate` steps a second.
class EventNoise {
 public:
  EventNoise() = default;
  // `rounding` is that of the times, and `floor` the kernel's error on this signal.
  EventNoise(const Plan& plan, const std::vector<Measurement>& events, const Outline& outline,
             double rounding, double floor, double rate);

  [[nodiscard]] double variance(Index k) const {
    return inflation_[terms_[k].segment] * base(terms_[k]);
  }
  [[nodiscard]] double floor(Index k) const { return terms_[k].floor; }
  // Takes each event's residuals: of the data, and of the probes, which have the variances above.
  // True if the variances have changed enough to call for another fit.
  bool learn(const std::vector<Vec>& residuals);
  // Raises the variance in the marked segments, where the fit is wild though its residuals are
  // small.
  void loosen(const std::vector<double>& marked);

  [[nodiscard]] double jitter() const { return jitter_; }
  [[nodiscard]] double share() const { return share_; }
  [[nodiscard]] double inflation(Index segment) const { return inflation_[segment]; }
  // Whether there is more noise than was stated or allowed for.
  [[nodiscard]] bool unstated() const { return found_ && !estimate_; }
  // Whether the usual variance, times this inflation, is little more than rounding.
  [[nodiscard]] bool negligible(double inflation = 1) const;
  // The mean variance of an event, as an error of the signal.
  [[nodiscard]] double typical() const { return base(typical_); }

 private:
  struct Terms {
    double floor;
    double per_jitter;
    double per_share;
    Index segment;
  };
  // Over some events, the sums of residual²/σ²: as found, and as the probes expect.
  struct Sums {
    double found = 0;
    double expected = 0;
  };

  [[nodiscard]] double base(const Terms& t) const {
    return t.floor + jitter_ * jitter_ * t.per_jitter + share_ * share_ * t.per_share;
  }
  bool learn_levels(const std::vector<Vec>& residuals, const std::vector<Sums>& sums);
  void split(const std::vector<Vec>& residuals, const std::vector<bool>& ordinary);
  bool learn_inflation(const std::vector<Sums>& sums);

  std::vector<Terms> terms_;
  Terms typical_{};
  std::vector<double> inflation_;
  double jitter_ = 0;
  double share_ = 0;
  bool estimate_ = false;
  bool found_ = false;
};

}  // namespace fasttem
