// Lengths are in Nyquist intervals unless they are said to be in seconds.
#include "fit/settings.hpp"

#include <algorithm>
#include <cmath>

#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

double grid_for(double density) {
  return *std::find_if(kGrids.begin(), kGrids.end() - 1,
                       [&](double grid) { return density / kHeadroom >= grid; });
}

Setting easy_setting(double tol, double grid, double margin) {
  const bool closer = grid > kCloserGrid && tol >= kFineTol &&
                      Basis::width_for(kCloserGrid, tol) == Basis::width_for(grid, tol);
  const Setting rotated = rotated_setting(closer ? kCloserGrid : grid, tol, margin);
  if (tol < kCholeskyTol) return rotated;
  return {rotated.basis, margin, kCholeskyRidge * rotated.basis->spread, Method::kNormal};
}

// The RMS error that this noise gives, over the signal's RMS.
double relative_error(const Problem& problem, const NoiseLevel& level) {
  const NoiseScale& scale = problem.scale;
  return scale.signal_error(scale.with_rounding(level)) / scale.deviation * kJitterGain /
         std::sqrt(std::max(problem.survey.mean_density, 1.0));
}

Setting noisy_setting(const Problem& problem, const Basis& basis, const NoiseLevel& level) {
  Setting setting{&basis, problem.plan->margin};
  setting.noisy = true;
  setting.level = level;
  setting.whiten = problem.scale.correlates(level) && problem.measurements->chains <= kMostChains;
  return setting;
}

// Whether each chain is one unbroken run of a lossless integrator's intervals.
bool has_primitive(const Problem& problem) {
  const Sensors& sensors = problem.sensors();
  const Measurements& measurements = *problem.measurements;
  if (!sensors.lossless() || sensors.switches || measurements.chains > kMostChains) return false;
  if (measurements.in_turn) return true;
  Index starts = 0;
  for (Index k = 0; k < size_of(measurements.rows); ++k) {
    if (measurements.rows[k].rejected) return false;
    starts += static_cast<Index>(measurements.errors[k].before < 0);
  }
  return starts <= measurements.chains;
}

// A close grid bridges gaps far better. It also does better beside a record's end, which counts for
// little in a long stretch, unless a blind spot spreads it or the wide fit needs rotations too.
bool is_unbroken(const Problem& problem) {
  const double half = problem.plan->half_window();
  double left = 2 * half;
  for (const Stretch& gap : gaps_of(problem)) {
    if ((gap.begin > -half && gap.end < half) || problem.sensors().switches || problem.survey.blind)
      return false;
    left -= gap.end - gap.begin + kLeastWideRun * problem.plan->nyquist();
  }
  return left > 0;
}

}  // namespace

Setting rotated_setting(double grid, double aliasing, double margin) {
  const Basis& basis = Basis::get(grid, aliasing);
  return {&basis, margin,
          std::max(kRidgeOverAliasing * basis.aliasing, kLeastRidge * basis.spread)};
}

std::vector<Setting> exact_settings(const Problem& problem) {
  const Plan& plan = *problem.plan;
  const Survey& survey = problem.survey;
  if (plan.is_dense()) {
    const double rounding = 1e-16 * plan.tiling.length / plan.nyquist();
    return {{&Basis::get(2, 0), 0, kDenseRidgeOverRounding * rounding, Method::kRotations,
             Form::kDense}};
  }
  if (survey.undetermined())
    return {{&Basis::get(kGrids[0], 1e-3), plan.margin, kUndeterminedRidge}};
  const double tol = plan.options.tol;
  std::vector<Setting> ladder;
  const auto add = [&](const Setting& next) {
    const auto same = [&](const Setting& s) {
      return s.basis == next.basis && s.method == next.method;
    };
    const double grid = next.basis->oversampling;
    if (grid > kRetries.back().grid && grid * kEnoughDensity > survey.highest_density) return;
    if (std::none_of(ladder.begin(), ladder.end(), same)) ladder.push_back(next);
  };
  const auto retry = [&](const Retry& r) {
    add(rotated_setting(r.grid, tol * r.aliasing, plan.margin));
  };
  const auto& [careful, close, closer, closest] = kRetries;

  const double grid = grid_for(survey.lowest_density);
  const double margin = plan.easy_margin(survey.interval);
  if (survey.distinct_density < 1 && survey.lowest_density > careful.grid * kHeadroom) {
    // The signal depends on the differences between close spikes, which magnify aliasing.
    retry(careful);
    if (survey.closest < kRoundingDecides) return ladder;
  } else if (grid >= kCholeskyGrid && survey.interval <= kCholeskyInterval) {
    add(easy_setting(tol, grid, margin));
  } else {
    // Long intervals magnify aliasing in proportion: 64 channels lose 30 dB.
    add(rotated_setting(std::min(grid, careful.grid), tol / std::max(1.0, survey.interval / 2),
                        margin));
  }
  retry(careful);
  retry(close);
  const bool near_blind = survey.blind && survey.interval < 2;
  if (near_blind || survey.lowest_density < kScarceDensity) retry(closer);
  if (near_blind || survey.mean_density < kScarceDensity) retry(closest);
  return ladder;
}

// With the blind spot in the grid's band, the channels' offsets must be told from a tone there.
// Only their primitives do that, and only while interval noise does not make them wander.
std::optional<Setting> wide_setting(const Problem& problem, const NoiseLevel& level) {
  const Survey& survey = problem.survey;
  const double relative = relative_error(problem, level);
  const double grid = survey.blind ? kCholeskyGrid : grid_for(survey.distinct_density);
  if (problem.plan->form != Form::kBanded || problem.sensors().mixing.size() != 0 ||
      filter_half(problem, grid) < kLongestFilter / 2 || !is_unbroken(problem) ||
      survey.distinct_density < kCholeskyGrid * kHeadroom || relative < kFineTol) {
    return std::nullopt;
  }
  if (survey.blind && (survey.interval > kPrimitiveInterval || !has_primitive(problem) ||
                       level.noise > 2 * kLeastShare * problem.scale.noise_like(level.jitter))) {
    return std::nullopt;
  }
  // The blind spot also enters the grid's band where a bank slows down. A switching machine's lies
  // at the rate of whole cycles.
  const double slowest = survey.interval * survey.mean_density / survey.lowest_density;
  if (problem.sensors().blind_spot && !survey.blind &&
      slowest * (problem.sensors().has_half_cycles() ? 2 : 1) > kBlindInterval)
    return std::nullopt;
  // Under heavier jitter than this, the rows' lengths are too noisy to weigh them by.
  const Measurements& measurements = *problem.measurements;
  const double shaken = measurements.loose ? 0 : level.jitter / measurements.mean_length;
  if (shaken > kLeastShare && !survey.blind && !problem.sensors().switches) return std::nullopt;
  const Index width = std::max(Basis::width_for(grid, kNegligible * relative), kLeastWideWidth);
  Setting setting = noisy_setting(problem, Basis::of_width(grid, width), level);
  setting.wide = true;
  // A switching machine's jitter has nulls that only whitening can use, which is worth 2 dB.
  setting.whiten = setting.whiten && problem.sensors().switches;
  setting.method = survey.blind ? Method::kPrimitive : Method::kNormal;
  const double bias = 2 * square(shaken) * measurements.drive;
  setting.by_length = setting.method == Method::kNormal && !setting.whiten &&
                      bias > kNegligible * relative * problem.scale.deviation;
  return setting;
}

Setting flaw_setting(const Problem& problem, const NoiseLevel& level) {
  // A tone at the blind spot looks like unequal channels, and only a close grid keeps it out.
  Setting setting = problem.survey.blind ? close_setting(problem, level, kBlindWidth)
                                         : checking_setting(problem, level);
  setting.looseness = kCheckLooseness;
  return setting;
}

std::optional<Setting> wide_flaw_setting(const Problem& problem, const NoiseLevel& level) {
  std::optional<Setting> setting = wide_setting(problem, level);
  if (!setting || setting->method != Method::kNormal || setting->whiten ||
      problem.measurements->loose)
    return std::nullopt;
  setting->looseness = kCheckLooseness;
  return setting;
}

Index filter_half(const Problem& problem, double grid) {
  const Plan& plan = *problem.plan;
  const double room = plan.margin / plan.nyquist() - kCoarseMargin - problem.survey.interval;
  return std::min(static_cast<Index>(room * grid), kLongestFilter);
}

Setting close_setting(const Problem& problem, const NoiseLevel& level, Index most_width) {
  const double relative = std::min(relative_error(problem, level), 1.0);
  // A blind spot within the band magnifies most the noise just above it, and asks for a closer
  // grid. But it also magnifies that grid's rounding, which would show under faint noise. Whitening
  // leaves a switching machine little noise in which to hide its aliasing.
  const bool magnified = problem.survey.blind && problem.survey.interval > kPrimitiveInterval;
  const bool faint = kCloseAliasing * relative < kFineTol / kNegligible;
  const double share = problem.sensors().switches ? kNegligible
                       : magnified && !faint      ? 1
                                                  : kCloseAliasing;
  if (magnified && faint) most_width = std::min(most_width, kCloseWidth);
  const double grid = Basis::closest(share * relative, most_width).oversampling;
  const Index width = std::min(Basis::width_for(grid, kNegligible * relative), most_width);
  return noisy_setting(problem, Basis::of_width(grid, width), level);
}

Setting checking_setting(const Problem& problem, const NoiseLevel& level) {
  const double aliasing = kNegligible * (level.any() ? std::min(relative_error(problem, level), 1.0)
                                                     : problem.plan->options.tol);
  const Basis* basis = &Basis::closest(aliasing, kCheckWidth);
  const double most =
      std::max(problem.survey.mean_density / kHeadroom / kHeadroom, kRetries.back().grid);
  if (basis->oversampling > most) {
    basis = &Basis::get(
        *std::prev(std::upper_bound(kOversampling.begin(), kOversampling.end(), most)), aliasing);
  }
  Setting setting = noisy_setting(problem, *basis, level);
  setting.looseness = kCheckLooseness;
  return setting;
}

// Near a blind spot, a panel holds too few rows of each chain to whiten them.
Setting flaw_test_setting(const Problem& problem, const NoiseLevel& level) {
  Setting setting = checking_setting(problem, level);
  const double rounding = square(kCholeskyRidge * setting.basis->spread);
  const bool quick =
      rounding <= kQuietRounding * std::min(relative_error(problem, level), kQuietRounding) &&
      problem.plan->form != Form::kPeriodic && !problem.survey.blind &&
      problem.sensors().mixing.size() == 0;
  if (quick) setting.method = Method::kNormal;
  // Rotations give the sum of squares without them.
  setting.finds_residuals = quick;
  return setting;
}

std::optional<ShiftFit> shift_fit(const Problem& problem) {
  const Plan& plan = *problem.plan;
  const Survey& survey = problem.survey;
  if (plan.is_dense() || survey.interval < kLearnShiftsFrom ||
      grid_for(survey.distinct_density) < kCholeskyGrid) {
    return std::nullopt;
  }
  const double aliasing = plan.options.tol / (kLearnShiftsFrom * survey.interval);
  return ShiftFit{rotated_setting(kRetries[0].grid, aliasing, plan.easy_margin(survey.interval)),
                  (kNearby + 2 * survey.interval) * plan.nyquist()};
}

}  // namespace fasttem
