#include "weights.hpp"

#include <algorithm>
#include <cmath>
#include <map>

#include "step.hpp"

namespace fasttem::calibration {

Weights weights_for(const Projection& projection, const NoiseLevel& level) {
  const double prior =
      kPriorWidth * projection.coefficient() / std::max(level.size, kLeastResidual);
  if (level.balance >= kMostBalance || !(projection.slope() > 0)) return {0, 1, prior};
  const double angle = std::atan(std::pow(10, level.balance));
  return {std::cos(angle) / projection.slope(), std::sin(angle), prior};
}

// The signal takes trace(hat matrix) = ∂(log determinant)/∂(log prior variance) of the rows.
double count_spare(Projection& projection, const NoiseLevel& level) {
  constexpr double kWider = 0.1;
  Weights weights = weights_for(projection, {level.size, kMostBalance});
  const double narrow = projection.log_determinant(weights);
  weights.prior *= std::exp(kWider / 2);
  const double taken = (projection.log_determinant(weights) - narrow) / kWider;
  return double(projection.size() - projection.unknowns()) - taken;
}

// Walks downhill until the deviance is flat, or rises and a parabola gives its lowest point.
double find_balance(Projection& projection, const NoiseLevel& level, double spare) {
  constexpr double kStride = 0.5;
  constexpr double kFlat = 0.3;
  constexpr auto kLowest = static_cast<int>(kLeastBalance / kStride);
  constexpr auto kHighest = static_cast<int>(kMostBalance / kStride);
  std::map<int, double> tried;
  const auto deviance = [&](int k) {
    const auto [entry, fresh] = tried.try_emplace(k);
    if (fresh) {
      const Quadratic quadratic =
          projection.reduce(weights_for(projection, {level.size, k * kStride}));
      entry->second = profile(quadratic, level.size * level.size, spare).deviance;
    }
    return entry->second;
  };
  int k = std::clamp(int(std::lround(level.balance / kStride)), kLowest + 1, kHighest - 1);
  const int way = deviance(k - 1) < deviance(k) ? -1 : 1;
  for (; deviance(k + way) < deviance(k); k += way) {
    const int next = k + way;
    if (next == kLowest || next == kHighest) return next * kStride;
    if (deviance(next) > deviance(k) - kFlat && deviance(next + way) < deviance(next)) {
      return way > 0 ? kMostBalance : next * kStride;
    }
  }
  const double bend = deviance(k - 1) + deviance(k + 1) - 2 * deviance(k);
  return (k + (bend > 0 ? (deviance(k - 1) - deviance(k + 1)) / (2 * bend) : 0)) * kStride;
}

}  // namespace fasttem::calibration
