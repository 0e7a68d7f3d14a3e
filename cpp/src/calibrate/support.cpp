#include "calibrate/support.hpp"

#include <cmath>

#include "calibrate/tuning.hpp"
#include "math/statistics.hpp"

namespace fasttem::calibration {

namespace {

double clear_chi_square(Index freedom) { return square(std::sqrt(double(freedom)) + kSupport); }

// The squared residuals that the best step leaves.
double left_by(const Quadratic& quadratic, const Limits& limits, double pull, Workers& workers) {
  return std::max(quadratic.at(best_step(quadratic, pull, limits, workers)), 1e-13 * quadratic.squares);
}

double prior_pull(const Quadratic& quadratic, const Residue& residue) {
  const double least = residue.least * quadratic.spare;
  return std::max(least_squares(quadratic, residue.least), least) / quadratic.spare / square(kPriorSpread);
}

}  // namespace

double unlikely_chi_square(Index freedom) {
  return double(freedom) + kUnlikely * std::sqrt(2 * double(freedom)) - 5.3;
}

std::vector<bool> active_unknowns(const Parameters& parameters, const Eigen::MatrixXd& drift,
                                  Index steady, const Support& support) {
  std::vector<bool> active;
  for (Index i = 0; i < parameters.size(); ++i) {
    const Field& field = parameters.field_of(i);
    const bool own = support.shared || parameters.channel_of(i) > 0;
    active.push_back(field.unit == Field::Unit::kCurve          ? own && field.signal < support.terms
                     : field.range == Field::Range::kNonNegative ? own && support.losses
                                                                 : support.levels);
  }
  for (Index i = 0; i < drift.size(); ++i)
    active.push_back(i / drift.rows() >= steady && i % drift.rows() < support.drift);
  return active;
}

Support supported(const Quadratic& quadratic, Limits limits, const Residue& residue, Support offered,
                  const std::function<std::vector<bool>(const Support&)>& active, Workers& workers) {
  const double spare = quadratic.spare;
 const Index tail = offered.doubts;
  const double least = residue.least * spare;
  const double pull = prior_pull(quadratic, residue);
  // The squared residuals that some groups leave, and their unknowns.
  const auto misfit = [&](const Support& support) {
    const std::vector<bool> free = active(support);
 std::fill(limits.held.end() - tail, limits.held.end(), support.doubts == 0);
    for (Index i = 0; i < size_of(free); ++i) limits.held[i] = !free[i];
    return std::pair(left_by(quadratic, limits, pull, workers), std::count(free.begin(), free.end(), true) + support.doubts);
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
      double needed = likely ? unlikely_chi_square(count - fewer) : clear_chi_square(count - fewer);
      if (residue.structured && without.drift == offered.drift) needed = std::max(needed, spare);
      const double ratio = count == fewer ? -HUGE_VAL : (more - had) / (needed * variance);
      if (ratio >= lowest) return;
      lowest = ratio;
      weakest = without;
    };
    const auto& [levels, losses, terms, drift, shared, doubts] = offered;
    consider({levels, losses, terms, std::max<Index>(drift - 1, 0), shared, doubts});
    consider({levels, losses, std::max<Index>(terms - 1, 0), drift, shared, doubts});
    consider({levels, false, terms, drift, shared, doubts});
    consider({false, losses, terms, drift, shared, doubts});
    if (residue.structured) consider({levels, losses, terms, drift, false, doubts});
    if (!residue.structured) consider({levels, losses, terms, drift, shared, 0});
    if (weakest == offered) return {levels, losses, terms, drift, shared || (!losses && terms == 0), doubts};
    offered = weakest;
  }
}

}  // namespace fasttem::calibration
