#include "decode/exact.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "decode/shifts.hpp"
#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// Of the error ratios.
struct Score {
  double worst = 0;
  double rms = 0;
  double total = 0;  // Σ log(ratio/kRetryRms), where that is positive
};

// Judges the block's own segments, but not those by a record's ends, which no setting can mend.
Score score(const Plan& plan, const Measurements& measurements, const Assessment& assessment) {
  const Segments segments(plan);
  const double slack = std::min(plan.longest, plan.margin / 2);
  const double first = measurements.rows.front().b;
  const double last = measurements.rows.back().b;
  const double edge = plan.edge / 3;
  const Index from = first < slack - plan.half_window() ? 0 : segments.of(first + edge);
  const Index to = last > plan.half_window() - slack ? segments.count : segments.of(last - edge);
  Score result;
  double count = 0;
  for (Index i = std::max(from, segments.first_own); i < std::min(to, segments.end_own); ++i) {
    const double ratio = assessment.peak[i];
    result.worst = std::max(result.worst, ratio);
    result.rms += ratio * ratio;
    if (ratio > kRetryRms) result.total += std::log(ratio / kRetryRms);
    ++count;
  }
  result.rms = std::sqrt(result.rms / std::max(count, 1.0));
  return result;
}

Stretch window_of(const Plan& plan, const Setting& setting) {
  return {-plan.tiling.length / 2 - setting.margin, plan.tiling.length / 2 + setting.margin};
}

// The jitter, in seconds, that alone would explain the residuals of a usual stretch.
double implied_jitter(const Fit& fit) {
  std::vector<double> found;
  Vec squares = zero();
  Index rows = 0;
  for (Index i = 0; i < size_of(fit.rows); ++i) {
    squares = squares + fit.squares[i];
    rows += fit.rows[i];
    if (static_cast<double>(rows) < kGroupFreedom && (i + 1 < size_of(fit.rows) || !found.empty()))
      continue;
    const double variance = lane(squares, kDataLane) / fit.noise_part(squares, {1, 0});
    if (std::isfinite(variance)) found.push_back(variance);
    squares = zero();
    rows = 0;
  }
  return std::sqrt(quantile(found, 2.0 / 3));
}

}  // namespace

Index ExactSolver::bytes() const {
  return fitter_.bytes() + static_cast<Index>(steps_.rows.capacity() * sizeof(Measurement));
}

// Also tells whether the fit has met its target.
std::pair<Assessment, bool> ExactSolver::fit_best(const Problem& problem, const NoiseLevel& level) {
  const Plan& plan = *problem.plan;
  Assessment best;
  double least = HUGE_VAL;
  best_.coefficients.clear();
  for (const Setting& setting : exact_settings(problem)) {
    fitter_.fit(problem, setting, window_of(plan, setting), trial_);
    if (trial_.empty()) continue;
    Assessment assessment = assess(problem, trial_, level);
    const Score scored = score(plan, *problem.measurements, assessment);
    const bool good = scored.worst <= kLimit && scored.rms <= kRetryRms;
    if (good || scored.total < least) {
      least = scored.total;
      best = std::move(assessment);
      std::swap(best_, trial_);
    }
    if (good) return {std::move(best), true};
  }
  return {std::move(best), false};
}

// If all is not well with them, the measurements are left as they were.
std::optional<Solution> ExactSolver::fit_by_learnt_shifts(Problem& problem) {
  Measurements& measurements = *problem.measurements;
  const std::optional<double> error = learn_shifts(problem, fitter_, trial_, steps_);
  if (!error) return std::nullopt;
  steps_.reset();
  std::swap(measurements, steps_);
  const Problem shorter(*problem.plan, problem.block, measurements, *problem.workers);
  auto [assessment, good] = fit_best(shorter, {});
  if (best_.empty() || !good || assessment.any_unfit()) {
    std::swap(measurements, steps_);
    return std::nullopt;
  }
  problem = shorter;
  return Solution{&best_, &fitter_, std::move(assessment), {}, false, *error};
}

Solution ExactSolver::solve(Problem& problem, const NoiseLevel& level, bool as_read) {
  if (!level.any() && !as_read) {
    if (std::optional<Solution> quick = fit_by_learnt_shifts(problem)) return std::move(*quick);
  }
  Assessment assessment = fit_best(problem, level).first;
  if (best_.empty()) return {};
  if (assessment.any_unfit()) {
    // A residual that jitter below kExactEnough explains is float rounding, so it is no misfit.
    const double found = implied_jitter(best_);
    if (found > problem.measurements->rounding && found < kExactEnough * problem.plan->nyquist()) {
      problem.measurements->rounding = found;
      assessment = assess(problem, best_, level);
    }
  }
  return {&best_, &fitter_, std::move(assessment), {level}};
}

// A least-squares residual can only grow as more rows join the fit.
bool ExactSolver::plainly_fails(const Problem& problem) {
  const Plan& plan = *problem.plan;
  const double half = (kDensityWindow + 2 * problem.survey.interval) * plan.nyquist();
  if (plan.is_dense() && plan.tiling.length < 2 * kNearby * plan.nyquist()) return false;
  // With few rows to spare, a short stretch leaves the ridge's pull, and next to nothing of a
  // probe.
  if (!plan.is_dense() && problem.survey.distinct_density < kCholeskyGrid * kHeadroom) return false;
  const Setting setting = plan.is_dense()
                              ? rotated_setting(kRetries[1].grid, kTrialAliasing * kQuietest, 0)
                              : exact_settings(problem).front();
  fitter_.fit(problem, setting, {-half, half}, trial_);
  if (trial_.empty()) return false;
  const double least = std::max({plan.options.tol * plan.nyquist(), problem.measurements->rounding,
                                 kExactEnough * plan.nyquist()});
  return implied_jitter(trial_) > least / kIgnoredJitter;
}

void hold_fit(const Problem& problem, const Solution& solution) {
  if (solution.fitter->holds(*solution.fit)) return;
  const Setting setting = solution.fit->setting;
  solution.fitter->fit(problem, setting, window_of(*problem.plan, setting), *solution.fit);
}

}  // namespace fasttem
