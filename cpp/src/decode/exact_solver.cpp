#include "exact_solver.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "fasttem/decode/tuning.hpp"
#include "noise_estimate.hpp"
#include "shifts.hpp"
#include "standard_error.hpp"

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
  const Index from = first < slack - plan.reach() ? 0 : segments.of(first + edge);
  const Index to = last > plan.reach() - slack ? segments.count : segments.of(last - edge);
  Score result;
  double count = 0;
  for (Index i = std::max(from, segments.first_own); i < std::min(to, segments.end_own); ++i) {
    const double ratio = assessment.fit_ratio[i];
    result.worst = std::max(result.worst, ratio);
    result.rms += ratio * ratio;
    if (ratio > kRetryRms) result.total += std::log(ratio / kRetryRms);
    ++count;
  }
  result.rms = std::sqrt(result.rms / std::max(count, 1.0));
  return result;
}

}  // namespace

Index ExactSolver::bytes() const {
  return fitter_.bytes() + static_cast<Index>(steps_.rows.capacity() * sizeof(Measurement));
}

Assessment ExactSolver::fit_best(const Problem& problem, const Survey& surveyed, double jitter) {
  const Plan& plan = *problem.plan;
  const Measurements& measurements = *problem.measurements;
  Assessment best;
  double least = std::numeric_limits<double>::infinity();
  best_.coefficients.clear();
  for (const Setting& setting : exact_settings(plan, surveyed)) {
    const double half = plan.tiling.length / 2 + setting.margin;
    fitter_.fit(plan, setting, measurements, -half, half, *problem.workers, trial_);
    if (trial_.empty()) continue;
    Assessment assessment = assess(plan, measurements, trial_, {}, jitter);
    const Score scored = score(plan, measurements, assessment);
    const bool good = scored.worst <= kRetryPeak && scored.rms <= kRetryRms;
    if (good || scored.total < least) {
      least = scored.total;
      best = std::move(assessment);
      best.met_target = good;
      std::swap(best_, trial_);
    }
    if (good) break;
  }
  return best;
}

// If all is not well with them, the measurements are left as they were.
std::optional<Assessment> ExactSolver::fit_by_learnt_shifts(const Problem& problem) {
  const Plan& plan = *problem.plan;
  Measurements& measurements = *problem.measurements;
  const auto error =
      learn_shifts(plan, problem.survey, fitter_, measurements, *problem.workers, trial_, steps_);
  if (!error) return std::nullopt;
  steps_.reset();
  std::swap(measurements, steps_);
  Assessment assessment = fit_best(problem, survey(plan, measurements), 0);
  for (double& ratio : assessment.fit_ratio) ratio += error->fit_ratio;
  for (double& ratio : assessment.rounding_ratio) ratio = std::max(ratio, error->rounding_ratio);
  if (!best_.empty() && assessment.met_target && !assessment.any_unfit()) return assessment;
  std::swap(measurements, steps_);
  return std::nullopt;
}

Solution ExactSolver::solve(const Problem& problem, const NoiseLevel& level, double jitter) {
  const Plan& plan = *problem.plan;
  Measurements& measurements = *problem.measurements;
  std::optional<Assessment> quick;
  if (!level.any()) quick = fit_by_learnt_shifts(problem);
  by_shifts_ = quick.has_value();
  Assessment assessment = quick ? std::move(*quick) : fit_best(problem, problem.survey, jitter);
  if (best_.empty()) return {};
  if (assessment.any_unfit()) {
    // A residual that jitter below kExactEnough explains is float rounding, so it is no misfit.
    const double found = implied_jitter(best_);
    if (found > measurements.rounding && found < kExactEnough * plan.nyquist()) {
      measurements.rounding = found;
      const bool met_target = assessment.met_target;
      assessment = assess(plan, measurements, best_, {}, jitter);
      assessment.met_target = met_target;
    }
  }
  return {&best_, std::move(assessment), level};
}

void ExactSolver::standard_error(const Problem& problem, double jitter, const double* t,
                                 Index count, double* out) {
  const Plan& plan = *problem.plan;
  const Measurements& measurements = *problem.measurements;
  // Learnt shifts have errors of their own, which only the long intervals show.
  if (std::exchange(by_shifts_, false)) {
    std::swap(*problem.measurements, steps_);
    fit_best(problem, problem.survey, jitter);
    if (best_.empty()) return;
  }
  if (!fitter_.holds(best_)) {
    const Setting setting = best_.setting;
    const double half = plan.tiling.length / 2 + setting.margin;
    fitter_.fit(plan, setting, measurements, -half, half, *problem.workers, best_);
  }
  // A dense fit has no more band than the signal, whatever its grid.
  const double band = plan.is_dense ? 1 / plan.nyquist() : best_.rate;
  const double gain = std::sqrt(2.0) * measurements.drive * short_row_share(measurements, band) *
                      std::hypot(jitter, measurements.rounding) * best_.rate;
  const auto draw = [&](Noise& white, Buffer<Vec>& draws) {
    fitter_.draw(plan, best_, white, *problem.workers, draws);
  };
  rms_of_draws(best_, plan.sensors().signals(), draw, Noise(0), gain, t, count, out);
}

// A least-squares residual can only grow as more rows join the fit.
bool ExactSolver::plainly_fails(const Problem& problem) {
  const Plan& plan = *problem.plan;
  const Measurements& measurements = *problem.measurements;
  if (plan.is_dense) return false;
  const double half = (kQuickCheck + 2 * problem.survey.interval) * plan.nyquist();
  const Setting setting = exact_settings(plan, problem.survey).front();
  fitter_.fit(plan, setting, measurements, -half, half, *problem.workers, trial_);
  if (trial_.empty()) return false;
  const double least = std::max(plan.options.tol * plan.nyquist(), measurements.rounding);
  return implied_jitter(trial_) > kPlainMisfit * std::max(least, kExactEnough * plan.nyquist());
}

}  // namespace fasttem
