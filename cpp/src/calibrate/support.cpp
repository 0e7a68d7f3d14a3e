#include "calibrate/support.hpp"

#include <cmath>

#include "calibrate/tuning.hpp"
#include "math/statistics.hpp"

namespace fasttem::calibration {

namespace {

double clear_chi_square(Index freedom) {
  return square(std::sqrt(double(freedom)) + tuning::kFlawEvidence);
}

// The best step with some groups free.
struct Trial {
  Eigen::VectorXd step;
  double left;  // the squared residuals
  Index unknowns;
};

double prior_pull(const Quadratic& quadratic, const Residue& residue) {
  const double least = residue.least * quadratic.spare;
  return std::max(least_squares(quadratic, residue.least), least) / quadratic.spare /
         square(kPriorSpread);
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
    active.push_back(field.unit == Field::Unit::kCurve ? own && field.signal < support.terms
                     : field.range == Field::Range::kNonNegative ? own && support.losses
                                                                 : support.levels);
  }
  for (Index i = 0; i < drift.size(); ++i)
    active.push_back(i / drift.rows() >= steady && i % drift.rows() < support.drift);
  return active;
}

Support supported(const Quadratic& quadratic, Limits limits, const Residue& residue,
                  Support offered, const std::function<std::vector<bool>(const Support&)>& active,
                  Workers& workers) {
  const double spare = quadratic.spare;
  const Index tail = offered.doubts;
  const double least = residue.least * spare;
  const double pull = prior_pull(quadratic, residue);

  const auto misfit = [&](const Support& support, double firmness = 1) {
    const std::vector<bool> free = active(support);
    std::fill(limits.held.end() - tail, limits.held.end(), support.doubts == 0);
    for (Index i = 0; i < size_of(free); ++i) limits.held[i] = !free[i];
    const Eigen::VectorXd z = best_step(quadratic, firmness * pull, limits, workers);
    return Trial{z, std::max(quadratic.at(z), 1e-13 * quadratic.squares),
                 std::count(free.begin(), free.end(), true) + support.doubts};
  };
  // How far from nominal the unknowns must go, under a prior as narrow as parts commonly are.
  const auto reach = [&](const Support& support) {
    const Trial firm = misfit(support, square(kPriorSpread / kTolerance));
    std::vector<bool> of_levels = active({true, false, 0, support.drift});
    double most = 0;
    for (Index i = 0; i < size_of(of_levels); ++i) {
      if (!of_levels[i]) most = std::max(most, std::abs(firm.step[i] - limits.way_back[i]));
    }
    return most;
  };
  for (;;) {
    const Trial with = misfit(offered);
    const double variance = std::max(with.left, least) / spare;
    Support weakest = offered;
    double lowest = HUGE_VAL;
    const auto consider = [&](const Support& without) {
      if (without == offered) return;
      const Trial other = misfit(without);
      const Index count = with.unknowns - other.unknowns;
      const double explained = other.left - with.left;
      // A curve that lies almost wholly within the band would magnify any misfit that it explains.
      const double change = (with.step - other.step).lpNorm<Eigen::Infinity>();
      const bool magnifies = without.terms < offered.terms &&
                             square(change) * spare > square(kMostMagnified) * explained;
      // Where the levels are off, the machine is a real one, and likely to have losses too.
      const bool likely = without.losses != offered.losses && offered.levels;
      double needed = likely ? unlikely_chi_square(count) : clear_chi_square(count);
      if (without.losses != offered.losses) needed += kDeafness * change * spare;
      const bool of_levels = without.levels != offered.levels;
      // The columns of gains, delays and curves share the noise of the fitted signal: a unit for
      // each of its degrees of freedom.
      if (of_levels || without.terms != offered.terms) needed += change * residue.signal;
      if (residue.wary) needed *= 2;
      // What passes for a drift may be slow noise, and that passes for levels too.
      const bool strict = (residue.structured || (of_levels && offered.drift > 0)) &&
                          without.drift == offered.drift;
      const double over_rest = magnifies ? kOverRest : double(strict);
      // The noise's own square moves any estimate that far.
      const double moved = variance * (of_levels ? kLevelsMoved : 1);
      const double ratio = count == 0 || change < moved ? 0 : explained / (needed * variance);
      if (ratio >= std::min(lowest, std::max(over_rest * spare / needed, 1.0))) return;
      // Another group may do the same work, but only by a far larger change. Its part within the
      // band, which no residual shows, would then distort the signal.
      if (change > kTolerance && reach(without) > reach(offered) + kTolerance) return;
      lowest = ratio;
      weakest = without;
    };
    const auto& [levels, losses, terms, drift, shared, doubts] = offered;
    const Index slower = std::clamp<Index>(drift - 1, 0, tuning::kDriftDegree);
    consider({levels, losses, terms, slower, shared, doubts});
    consider({levels, losses, std::max<Index>(terms - 1, 0), drift, shared, doubts});
    consider({levels, false, terms, drift, shared, doubts});
    // Unequal losses can stand in for unequal levels, which are far likelier.
    if (weakest == offered) consider({false, losses, terms, drift, shared, doubts});
    if (residue.structured || !levels) consider({levels, losses, terms, drift, false, doubts});
    // The doubts go last, so that nothing is kept for what they would explain as well.
    if (!residue.structured && weakest == offered)
      consider({levels, losses, terms, drift, shared, 0});
    if (weakest == offered)
      return {levels, losses, terms, drift, shared || (!losses && terms == 0), doubts};
    offered = weakest;
  }
}

}  // namespace fasttem::calibration
