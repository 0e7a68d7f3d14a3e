#include "weights.hpp"

#include <algorithm>
#include <cmath>
#include <map>

#include "step.hpp"

namespace fasttem::calibration {

Weights weights_for(const Projection& projection, const NoiseMix& level) {
  const double prior =
      kPriorWidth * projection.coefficient() / std::max(level.size, kLeastResidual);
  if (level.balance >= kMostBalance || !(projection.slope() > 0)) return {0, 1, prior};
  const double angle = std::atan(std::pow(10, level.balance));
  return {std::cos(angle) / projection.slope(), std::sin(angle), prior};
}

// The signal takes trace(hat matrix) = ∂(log determinant)/∂(log prior variance) of the rows.
double count_spare(Projection& projection, const NoiseMix& level) {
  constexpr double kWider = 0.1;
  Weights weights = weights_for(projection, {level.size, kMostBalance});
  const double narrow = projection.log_determinant(weights);
  weights.prior *= std::exp(kWider / 2);
  const double taken = (projection.log_determinant(weights) - narrow) / kWider;
  return double(projection.size() - projection.unknowns()) - taken;
}

// Walks downhill until the deviance is flat, or rises and parabolas give its lowest point. The
// strides are powers of two, so a balance that is met again compares equal.
double find_balance(Projection& projection, const NoiseMix& level, double spare) {
  constexpr double kStride = 0.5;
  constexpr double kFlat = 0.3;
  std::map<double, double> tried;
  const auto deviance = [&](double balance) {
    const auto [entry, fresh] = tried.try_emplace(balance);
    if (fresh) {
      const Quadratic quadratic = projection.reduce(weights_for(projection, {level.size, balance}));
      entry->second = profile(quadratic, level.size * level.size, spare).deviance;
    }
    return entry->second;
  };
  double at = std::clamp(kStride * std::round(level.balance / kStride), kLeastBalance + kStride,
                         kMostBalance - kStride);
  const double way = deviance(at - kStride) < deviance(at) ? -kStride : kStride;
  while (deviance(at + way) < deviance(at)) {
    const bool flat = deviance(at + way) > deviance(at) - kFlat;
    at += way;
    if (at <= kLeastBalance || at >= kMostBalance) return at;
    if (flat && deviance(at + way) < deviance(at)) return way > 0 ? kMostBalance : at;
  }
  const auto lowest_near = [&](double middle, double stride) {
    const double below = deviance(middle - stride);
    const double above = deviance(middle + stride);
    const double bend = below + above - 2 * deviance(middle);
    return middle + (bend > 0 ? stride * std::clamp((below - above) / (2 * bend), -1.0, 1.0) : 0);
  };
  // Over a whole stride the deviance is too skewed: one parabola would miss by up to 30 %.
  const double rough = lowest_near(at, kStride);
  const double fine = kStride / 4;
  return lowest_near(
      std::clamp(at + fine * std::round((rough - at) / fine), at - 2 * fine, at + 2 * fine), fine);
}

}  // namespace fasttem::calibration
