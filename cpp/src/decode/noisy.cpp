#include "decode/noisy.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// Half of a stretch that has as many rows to spare as kPilot has at a density of 2.
double pilot_half(const Problem& problem, double density) {
  const Plan& plan = *problem.plan;
  const double length = std::clamp(kPilot / std::max(density - 1, 1.0), kSegment, kPilot);
  return plan.is_dense() ? 2 * plan.half_window()
                         : (length + 4 * problem.survey.interval) * plan.nyquist();
}

// Whether a fault may have made the level that was `found`. In a long block it then differs from
// the `first`, which was stated or is that of a stretch. A short one has no other stretch to ask.
bool may_hide_fault(const Problem& problem, const NoiseLevel& first, const NoiseLevel& found) {
  const Measurements& measurements = *problem.measurements;
  const NoiseScale& scale = problem.scale;
  const double norm =
      scale.row_error(found) * std::sqrt(static_cast<double>(measurements.rows.size()));
  if (norm < 2 * kWholeFault * measurements.drive * measurements.mean_length) return false;
  const double growth = scale.row_error(found) / scale.row_error(first);
  return std::max(growth, 1 / growth) > kUnderstated ||
         measurements.rows.back().b - measurements.rows.front().b < 8 * pilot_half(problem, 0);
}

// The variance of the error within a stretch, where that is at most so many times the usual.
double usual_error(const Plan& plan, const Assessment& assessment, double times,
                   const Stretch& within) {
  const Segments segments(plan);
  double total = 0;
  double count = 0;
  const double limit = times * own_median(segments, assessment, assessment.error);
  for (Index i = segments.first_own; i < segments.end_own; ++i) {
    if (assessment.error[i] > limit || segments.start(i) < within.begin ||
        segments.start(i + 1) > within.end)
      continue;
    total += assessment.energies[i].error;
    ++count;
  }
  return total / std::max(count, 1.0);
}

// The variance that well-spread spikes would have.
double well_spread_error(const Problem& problem, const NoiseLevel& level) {
  return square(problem.scale.signal_error(level) * kJitterGain) / problem.survey.mean_density;
}

// Where channels fall into step, a close grid does far better than a wide one.
bool loses_by_width(const Problem& problem, const Assessment& assessment, const NoiseLevel& level) {
  const auto& rows = problem.measurements->rows;
  const double near = kNearby * problem.plan->nyquist();
  return usual_error(*problem.plan, assessment, Assessment::kUnknown,
                     {rows.front().b + near, rows.back().b - near}) >
         kWideLoss * well_spread_error(problem, level);
}

// False if the band beyond fmax holds more than noise. The filter has then hidden a misfit.
bool filter(const Problem& problem, Fit& fit, NoiseBelief& noise) {
  const NoiseLevel level = noise.level;
  const Basis& basis = *fit.setting.basis;
  const double relative = std::sqrt(well_spread_error(problem, level)) / problem.scale.deviation;
  fit.cut_band(kNegligible * relative, filter_half(problem, basis.oversampling),
               whole_window(*problem.plan));
  const Frame frame(fit.rate, fit.begin, fit.end);
  const Buffer<Vec>& c = fit.coefficients;
  Vec removed = zero();
  double count = 0;
  for (Index cell = 0; cell < frame.cells; cell += 37 + cell % 3, ++count) {
    const Index j = frame.first_cell + cell - fit.first_cell;
    const Vec part = basis.at_middle(&c[j], 1) - fit.filter.at(c, j);
    removed = mul_add(part, part, removed);
  }
  const Yardstick yardstick(problem.plan->options, problem.scale, fit, level, problem.scale.timing);
  if (contradicts(std::sqrt(lane(removed, kDataLane) / yardstick.error(removed, 0)), count))
    return false;
  if (!noise.undecided || noise.outliers) return true;

  // The two noises differ most at low frequencies, and a wide fit takes those out of its residuals.
  const double edge = kDensityWindow * problem.plan->nyquist();
  NoiseBelief finer = noise;
  finer.learn(problem.sensors(), *problem.measurements, problem.scale,
              fit.filtered_residuals(problem, {fit.begin + edge, fit.end - edge}));
  if (finer.level.any() && !finer.outliers) noise = finer;
  return true;
}

// Nothing if a close grid would do better.
std::optional<Solution> filtered(const Problem& problem, Fit& fit, Fitter& fitter,
                                 NoiseBelief noise) {
  if (!filter(problem, fit, noise)) return std::nullopt;
  Assessment assessment = assess(problem, fit, noise.level);
  if (loses_by_width(problem, assessment, noise.level)) return std::nullopt;
  return Solution{&fit, &fitter, std::move(assessment), noise};
}

}  // namespace

std::optional<NoiseBelief> NoisySolver::estimate(const Problem& problem, const Stretch& within,
                                                 Source source) {
  trial_fitter_.fit(problem, checking_setting(problem, {}), within, trial_);
  if (trial_.empty()) return std::nullopt;
  NoiseBelief found{{}, source};
  found.learn(problem.sensors(), *problem.measurements, problem.scale, trial_.residuals);
  return found;
}

// The middle stretch serves unless it holds a fault. Then the quietest of all does.
NoiseBelief NoisySolver::pilot(const Problem& problem) {
  const auto& rows = problem.measurements->rows;
  const double half = pilot_half(problem, problem.survey.distinct_density);
  const Stretch window = whole_window(*problem.plan);
  const auto around = [&](double centre) {
    return estimate(problem,
                    {std::max(centre - half, window.begin), std::min(centre + half, window.end)},
                    Source::kGuess);
  };
  const auto settles = [](const NoiseBelief& found) {
    return !found.level.any() || !found.outliers;
  };
  std::optional<NoiseBelief> quietest = around(rows[rows.size() / 2].b);
  if (quietest && settles(*quietest)) return *quietest;
  for (Index k = 0; k < static_cast<Index>((rows.back().b - rows.front().b) / (2 * half)); ++k) {
    const std::optional<NoiseBelief> found =
        around(rows.front().b + static_cast<double>(2 * k + 1) * half);
    // A stretch with a gap may have too few rows to show any noise.
    if (!found || found->freedom < kGroupFreedom) continue;
    if (!quietest ||
        problem.scale.row_error(found->level) < problem.scale.row_error(quietest->level))
      quietest = found;
    if (settles(*found)) break;
  }
  return quietest.value_or(NoiseBelief{});
}

NoiseLevel NoisySolver::overall_level(const Problem& problem) {
  return estimate(problem, whole_window(*problem.plan), Source::kUneven)
      .value_or(NoiseBelief{})
      .level;
}

Setting NoisySolver::choose(const Problem& problem, const NoiseLevel& level, const Needs& needs) {
  const Plan& plan = *problem.plan;
  if (!needs.close && !needs.wiener) {
    if (const std::optional<Setting> wide = wide_setting(problem, level)) return *wide;
  }
  // Near a blind spot, each percent of spare band lets in more noise.  One within the band
  // magnifies the rounding of a wide kernel too.
  const bool of_intervals = square(problem.scale.signal_error({0, level.noise})) >
                            kExplained * square(problem.scale.signal_error(level));
  const bool widest =
      problem.survey.blind && (of_intervals || problem.survey.interval <= kPrimitiveInterval);
  Setting setting = close_setting(problem, level, widest ? kBlindWidth : kCloseWidth);
  // The flat prior bounds the signal, so the ridge need not.
  if (needs.wiener) setting.looseness = std::sqrt(kCheckLooseness);
  if (plan.form == Form::kPeriodic ||
      (plan.is_dense() && plan.tiling.length < 2 * kNearby * plan.nyquist())) {
    setting.basis = &Basis::get(2, 0);
    setting.form = plan.form;
    setting.looseness = plan.form == Form::kPeriodic ? kCheckLooseness : 1;
  }
  return setting;
}

// Where the residuals are of one size throughout a wide fit, a part of them tells enough.
NoiseBelief::Change learn(const Problem& problem, const Fit& fit, NoiseBelief& noise) {
  const Residuals& all = fit.residuals;
  const auto from = [&](const Residuals& residuals) {
    return noise.learn(problem.sensors(), *problem.measurements, problem.scale, residuals);
  };
  if (!fit.setting.wide) return from(all);
  const Index count = size_of(all.values) / 4;
  const auto first = all.values.begin() + 2 * count;
  const Residuals part{all, all.first + 2 * count, {first, first + count}};
  const auto sum_of = [](const Residuals& residuals) {
    double total = 0;
    for (const Vec& left : residuals.values) {
      const double own = square(lane(left, kDataLane));
      total += own > 0 ? own : 0;
    }
    return total;
  };
  double total = 0;
  for (const Vec& squares : fit.squares) total += lane(squares, kDataLane);
  const double ratio = (problem.measurements->loose ? sum_of(all) : total) / (4 * sum_of(part));
  return from(std::max(ratio, 1 / ratio) < square(kContradicted) ? part : all);
}

Solution NoisySolver::solve(const Problem& problem, NoiseBelief noise, bool may_draft) {
  const Plan& plan = *problem.plan;
  const Sensors& sensors = plan.sensors();
  const NoiseLevel first = noise.level;
  const double heavy = kWienerFrom * square(problem.scale.deviation);
  // What looks like heavy noise may be a flaw.
  const bool suspect = may_draft && 2 * noise.colour > 1 && wide_flaw_setting(problem, first);
  Needs needs{false, !suspect && well_spread_error(problem, first) > heavy};
  // Heavy jitter spoils the slopes that a switching machine's short intervals give.
  bool rough =
      has_rough_slopes(sensors) ||
      (sensors.has_half_cycles() && first.jitter > kLeastStray * problem.measurements->mean_length);
  const bool guessed = noise.is_guess();
  int swaps = 0;
  for (int fits = 1;; ++fits) {
    const Setting setting = choose(problem, noise.level, needs);
    const bool rotated = setting.method == Method::kRotations;
    const bool close = !setting.wide;
    priors_ =
        close && setting.form == Form::kBanded
            ? flat_prior(problem, setting.basis->oversampling, whole_window(plan), needs.wiener)
            : Priors{};
    fitter_.fit(problem, setting, whole_window(plan), best_, &priors_);
    if (best_.empty() && close) return {};
    if (best_.empty()) {
      needs.close = true;
      continue;
    }
    const bool refines = rough && rotated && (noise.level.jitter > 0 || sensors.falls_silent);
    if (refines)
      refine_slopes(sensors, *best_.trace(problem, best_.begin, best_.end), *problem.measurements);
    rough = rough && !refines;
    const NoiseBelief::Change change = learn(problem, best_, noise);
    // At a blind spot, the weights of each noise alone may leave residuals like the other's. Then
    // there are both, unless one was stated: that points to a flaw.
    const NoiseLevel& had = setting.level;
    const bool swapped =
        change.shape && had.jitter * noise.level.jitter == 0 && had.noise * noise.level.noise == 0;
    if (swapped && guessed && problem.survey.blind && ++swaps > 1) {
      const NoiseLevel both{had.jitter + noise.level.jitter, had.noise + noise.level.noise};
      noise.level = both.times(std::sqrt(0.5));
    }
    const bool faulty = may_draft && setting.method == Method::kNormal && noise.outliers;
    const bool last =
        fits >= kMostFits || faulty || (!noise.level.any() && plan.form != Form::kPeriodic);
    if (!last && (refines || change.size || (change.shape && (rotated || setting.whiten))))
      continue;
    if (!last && noise.is_guess()) {
      // A close grid serves under any noise, but its whitening may have been left out.
      const Setting next = choose(problem, noise.level, needs);
      if (close ? next.whiten && !setting.whiten : !next.wide) continue;
    }

    const bool clean = close || filter(problem, best_, noise);
    Assessment assessment = assess(problem, best_, noise.level);
    const Needs before = needs;
    // A blind spot gathers the error at one frequency and in a few places, where it is heavy
    // sooner.
    const bool blind = problem.survey.blind;
    const double error = usual_error(plan, assessment, blind ? kLimit : kSkirt, whole_window(plan));
    needs.wiener = needs.wiener ||
                   (error > heavy * (blind ? kNegligible : 1) && setting.form == Form::kBanded);
    needs.close =
        needs.close || (!close && (!clean || loses_by_width(problem, assessment, noise.level)));
    const bool draft = may_draft && setting.method == Method::kNormal &&
                       (!clean || noise.outliers || (suspect && needs.wiener));
    if (draft || (last && close) ||
        (needs.wiener == before.wiener && needs.close == before.close)) {
      const bool hidden =
          noise.source == Source::kGuess && may_hide_fault(problem, first, noise.level);
      return {&best_, &fitter_, std::move(assessment), noise, hidden || noise.outliers, 0, draft};
    }
  }
}

// Gauss-Newton steps, each of which takes its columns from the last one's signal. False if a fit
// fails, or cannot be `wide`.
bool NoisySolver::converge(const Problem& problem, const Fit& start, bool wide,
                           NoiseBelief& noise) {
  const Plan& plan = *problem.plan;
  const Stretch within = wide ? whole_window(plan) : Stretch{start.begin, start.end};
  for (int fits = 1; fits <= kMostFits; ++fits) {
    const NoiseLevel had = noise.level;
    std::optional<Setting> setting =
        wide ? wide_flaw_setting(problem, had) : flaw_setting(problem, had);
    if (!setting) return false;
    setting->corrects = true;
    fit_with_flaws(problem, fits == 1 ? start : best_, *setting, within, 0, fitter_, priors_,
                   border_, trial_);
    if (trial_.empty()) return false;
    std::swap(best_, trial_);
    learn(problem, best_, noise);
    if (!noise.level.any())
      noise.level = had.times(kExactEnough * plan.nyquist() / problem.scale.equivalent_jitter(had));
    // The next step would gain a tenth of this one's, at most.
    if (kRefit * problem.scale.row_error(noise.level) > problem.scale.row_error(had)) break;
  }
  return true;
}

// Its gain's column is the rows as read, whose noise would bias a fit under much of it.
std::optional<Solution> solution_of(const Problem& problem, const Cause& cause,
                                    const NoiseBelief& noise) {
  if (cause.fitter == nullptr || noise.coloured() || noise.outliers) return std::nullopt;
  const std::optional<Setting> next = wide_flaw_setting(problem, noise.level);
  const double relative = problem.scale.signal_error(noise.level) / problem.scale.deviation;
  if (!next || next->basis != cause.fit->setting.basis || next->by_length ||
      relative > square(kNegligible))
    return std::nullopt;
  std::optional<Solution> solution = filtered(problem, *cause.fit, *cause.fitter, noise);
  // The examiner would look into such residuals, and so lose its fit.
  if (solution && solution->noise.coloured()) solution.reset();
  return solution;
}

Solution NoisySolver::correct(const Problem& problem, NoiseBelief noise, const Cause& cause) {
  noise.source = Source::kUneven;
  if (const Fit* start = cause.fit) {
    noise.level = start->setting.level;
    learn(problem, *start, noise);
    if (!noise.level.any()) noise.level = start->setting.level;
    std::optional<Solution> wide = solution_of(problem, cause, noise);
    if (!wide && converge(problem, *start, true, noise))
      wide = filtered(problem, best_, fitter_, noise);
    if (wide) return std::move(*wide);
  }
  if (!converge(problem, best_, false, noise)) return {};
  return {&best_, &fitter_, assess(problem, best_, noise.level), noise};
}

}  // namespace fasttem
