#include "calibrate/support.hpp"

#include <cmath>

#include "calibrate/tuning.hpp"
#include "math/statistics.hpp"

namespace fasttem::calibration {

double unlikely_chi_square(Index freedom) {
  return double(freedom) + kUnlikely * std::sqrt(2 * double(freedom)) - 5.3;
}

std::vector<bool> active_unknowns(const Parameters& parameters, const Eigen::MatrixXd& drift,
                                  Index steady, const Support& support) {
  std::vector<bool> active;
  for (Index i = 0; i < parameters.size(); ++i) {
    const Field& field = parameters.field_of(i);
    active.push_back(field.unit == Field::Unit::kCurve          ? field.signal < support.terms
                     : field.range == Field::Range::kNonNegative ? support.losses
                                                                 : support.levels);
  }
  for (Index i = 0; i < drift.size(); ++i)
    active.push_back(i / drift.rows() >= steady && i % drift.rows() < support.drift);
  return active;
}

Support supported(const Quadratic& quadratic, Limits limits, const Residue& residue, Support offered,
                  const std::function<std::vector<bool>(const Support&)>& active, Workers& workers) {
  const double spare = std::max(quadratic.spare, 1.0);
  const double least = residue.least * spare;
  const double pull = std::max(least_squares(quadratic, least), least) / spare / square(kPriorSpread);
  // The squared residuals that some groups leave, and their unknowns.
  const auto misfit = [&](const Support& support) {
    const std::vector<bool> free = active(support);
    for (Index i = 0; i < size_of(free); ++i) limits.held[i] = !free[i];
    const double left = quadratic.at(best_step(quadratic, pull, limits, workers));
    return std::pair(std::max(left, 1e-13 * quadratic.squares), std::count(free.begin(), free.end(), true));
  };
  for (;;) {
    const auto [left, unknowns] = misfit(offered);
    const double variance = std::max(left, least) / spare;
    Support weakest = offered;
    double lowest = 1;
    const auto consider = [&, had = left, count = unknowns](const Support& without) {
      if (without == offered) return;
      const auto [more, fewer] = misfit(without);
      // Where the levels are off, the machine is a real one, and likely to have losses too.
      const bool likely = without.losses != offered.losses && offered.levels;
      double needed = likely ? unlikely_chi_square(count - fewer) : square(std::sqrt(double(count - fewer)) + kSupport);
      if (residue.structured && without.drift == offered.drift) needed = std::max(needed, spare);
      const double ratio = count == fewer ? -HUGE_VAL : (more - had) / (needed * variance);
      if (ratio >= lowest) return;
      lowest = ratio;
      weakest = without;
    };
    const auto& [levels, losses, terms, drift] = offered;
    consider({levels, losses, terms, std::max<Index>(drift - 1, 0)});
    consider({levels, losses, std::max<Index>(terms - 1, 0), drift});
    consider({levels, false, terms, drift});
    consider({false, losses, terms, drift});
    if (weakest == offered) return offered;
    offered = weakest;
  }
}

}  // namespace fasttem::calibration
