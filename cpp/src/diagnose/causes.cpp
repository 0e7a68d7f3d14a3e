#include "diagnose/causes.hpp"

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>

#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// The stretch whose residuals are largest.
Stretch worst_stretch(const Problem& problem, const Fit& fit, const Assessment& assessment) {
  const Segments segments(*problem.plan);
  const double length = (kPilot + 8 * problem.survey.interval) * problem.plan->nyquist();
  const auto count = static_cast<Index>(length * segments.per_second);
  double sum = 0;
  double most = -1;
  double end = fit.end;
  for (Index i = 0; i < segments.count; ++i) {
    sum += square(assessment.misfit[i]) - (i >= count ? square(assessment.misfit[i - count]) : 0);
    if (i + 1 < count || sum <= most) continue;
    most = sum;
    end = segments.start(i + 1);
  }
  return {std::max(end - length, fit.begin), std::min(end, fit.end)};
}

// The variance of the residuals within a stretch, over what a level would leave; and their degrees
// of freedom.
std::pair<double, double> variance_ratio(const Problem& problem, const Fit& fit,
                                         const NoiseLevel& level, const Stretch& within) {
  if (fit.empty()) return {HUGE_VAL, 1};
  const Segments segments(*problem.plan);
  Vec squares = zero();
  for (Index i = segments.of(within.begin); i <= segments.of(within.end); ++i) {
    squares = squares + fit.squares[i];
  }
  const double expected = fit.noise_part(squares, level);
  return {lane(squares, kDataLane) / expected, expected / square(fit.unit)};
}

}  // namespace

void fit_with_flaws(const Problem& problem, const Fit& last, const NoiseLevel& level,
                    const Stretch& within, Fitter& fitter, Priors& priors, Border& border,
                    Fit& out) {
  const Sensors& sensors = problem.sensors();
  const std::unique_ptr<Trace> signal = last.trace(problem, within.begin, within.end);
  if (has_rough_slopes(sensors)) refine_slopes(sensors, *signal, *problem.measurements);
  border = flaws_of(sensors, *problem.measurements, problem.scale, *signal, last.residuals);
  Setting setting = checking_setting(problem, level);
  priors = {};
  if (problem.plan->form == Form::kPeriodic) {
    setting.form = Form::kPeriodic;
  } else {
    priors = flat_prior(problem, setting.basis->oversampling, within, false);
  }
  fitter.fit(problem, setting, within, out, &priors, &border);
}

// Whether the correction changes the signal by more than its noise does.
bool Examiner::does_harm(const Problem& problem, const Assessment& assessment) {
  const Profile change = trial_.profile(*problem.plan, fitter_.correction(trial_), 3);
  double excess = 0;
  for (Index i = 0; i < size_of(change.mean); ++i) {
    const double own = lane(change.mean[i], kDataLane);
    if (own > 0 && assessment.error[i] < kLimit) excess += own - assessment.energies[i].error;
  }
  return excess > 0;
}

// With the signal projected out, Jᵀr against its own covariance is the exact test.
std::optional<Cause> Examiner::wrong_machine(const Problem& problem, const Fit& fit,
                                             const Assessment& assessment, const NoiseBelief& noise,
                                             double repeats, const Stretch& within) {
  Priors priors;
  Border border;
  fit_with_flaws(problem, fit, noise.level, within, fitter_, priors, border, trial_);
  if (trial_.empty() || !trial_.theta) return std::nullopt;
  const Vec squares = trial_.gram.squares();
  const auto unknowns = static_cast<double>(border.unknowns);
  const double freedom = trial_.noise_part(squares, noise.level) / square(trial_.unit) - unknowns;
  const double total = lane(squares, kDataLane);
  const double explained = lane(trial_.theta->explained, kDataLane);
  const Eigen::VectorXd doubt = border.precision + border.bias.cwiseAbs2();
  const double shown =
      lane(BorderSolution(trial_.gram, doubt * square(trial_.unit)).explained, kDataLane);
  // No residual counts as smaller than the stated noise would make it.
  const double left =
      std::max(total - explained, noise.is_guess() ? 0 : freedom * square(trial_.unit));
  // Student's test, as a χ².
  const double evidence = freedom * std::log1p(shown / left) / repeats;
  if (!(evidence > square(std::sqrt(unknowns) + kFlawEvidence))) return std::nullopt;
  const double share = 1 - explained / total;
  if (share > kExplained && !does_harm(problem, assessment)) return std::nullopt;
  if (!problem.sensors().switches || problem.sensors().paired)
    return Cause{Reason::kWrongMachine, share};

  Eigen::VectorXd precision = Eigen::VectorXd::Constant(border.unknowns, 1e30);
  for (Index c = 0; c < problem.sensors().size(); ++c) {
    const Index own = border.unknown[c * border.fields + kThreshold];
    if (own >= 0) precision[own] = border.precision[own];
  }
  const BorderSolution alone(trial_.gram, precision * square(trial_.unit));
  const bool suffices = total - lane(alone.explained, kDataLane) < kExplained * total &&
                        problem.survey.mean_density > 2 * kEnoughDensity;
  return Cause{suffices ? Reason::kWrongThreshold : Reason::kWrongMachine, share};
}

std::optional<Cause> Examiner::wrong_signal(const Problem& problem, const Fit& fit,
                                            const NoiseLevel& level, const Stretch& within) {
  const Plan& plan = *problem.plan;
  const Survey& survey = problem.survey;
  const bool periodic = plan.form == Form::kPeriodic;
  double before =
      variance_ratio(problem, fit, level, periodic ? Stretch{fit.begin, fit.end} : within).first;
  std::optional<Cause> found;
  const auto attempt = [&](Reason reason, Setting setting, const Stretch& stretch) {
    // A wide kernel falls so steeply that the usual ridge would shut out all above the band.
    setting.looseness = 1e6;
    setting.whiten = false;
    fitter_.fit(problem, setting, stretch, trial_);
    const auto [ratio, freedom] = variance_ratio(problem, trial_, level, stretch);
    const double left = ratio / before;
    if (!(left < kExplained * std::exp(-kEvidence / std::sqrt(freedom)))) return;
    found = Cause{reason, left * (found ? found->left : 1)};
    before = ratio;
  };

  Setting setting = checking_setting(problem, level);
  if (periodic) {
    const double rows = std::max(kPilot, 8 * static_cast<double>(plan.harmonics)) * plan.nyquist();
    const double half = rows / survey.mean_density / 2;
    const double middle = (fit.begin + fit.end) / 2;
    if (survey.lowest_density > kScarceDensity) {
      attempt(Reason::kNotPeriodic, setting, within);
    } else if (4 * half < fit.end - fit.begin) {
      attempt(Reason::kNotPeriodic, fit.setting, {middle - half, middle + half});
    } else {
      // Too few for a second fit. The period is then wrong if it explains little of the rows.
      const double length = std::max(survey.interval, 1.0);
      const double variation = square(problem.scale.deviation * plan.nyquist()) * length;
      if (square(problem.scale.row_error(level)) > variation / square(kEvidence))
        return Cause{Reason::kNotPeriodic, 1};
    }
  }
  const double density = survey.mean_density * survey.distinct_density / survey.lowest_density;
  const auto* grid = std::find_if(kOversampling.rbegin(), kOversampling.rend(), [&](double g) {
                       return g * kHeadroom < density;
                     }).base();
  if (!found && grid != kOversampling.begin() && grid[-1] > setting.basis->oversampling) {
    setting.basis = &Basis::get(grid[-1], kRidgeOverAliasing * setting.basis->aliasing);
    attempt(Reason::kAboveBand, setting, within);
  }
  return found;
}

std::optional<Cause> Examiner::cause(const Problem& problem, const Fit& fit,
                                     const Assessment& assessment, const NoiseBelief& noise,
                                     double repeats, bool thorough) {
  const Plan& plan = *problem.plan;
  const Stretch worst = worst_stretch(problem, fit, assessment);
  std::optional<Cause> machine;
  if (can_show_flaws(problem.sensors(), *problem.measurements)) {
    const auto test = [&](const Stretch& within) {
      return machine = wrong_machine(problem, fit, assessment, noise, repeats, within);
    };
    if (thorough || test(worst)) test({fit.begin, fit.end});
  }
  if (noise.as_stated || (machine && machine->left < kExplained)) return machine;
  if (!machine && !noise.coloured && plan.form != Form::kPeriodic) return std::nullopt;
  const std::optional<Cause> signal = wrong_signal(problem, fit, noise.level, worst);
  return signal ? signal : machine;
}

}  // namespace fasttem
