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

// A prior's precision that holds an unknown at zero.
constexpr double kHeld = 1e60;

// The stretch of about so many Nyquist intervals whose residuals are largest. Flaws grow with the
// signal, and a wide fit may hide them, so loudness counts as much.
Stretch worst_stretch(const Problem& problem, const Fit& fit, const Assessment& assessment,
                      double intervals) {
  const Segments segments(*problem.plan);
  const double length = (intervals + 8 * problem.survey.interval) * problem.plan->nyquist();
  const auto count = static_cast<Index>(length * segments.per_second);
  const double per_power = assessment.mean_power > 0 ? 1 / assessment.mean_power : 0;
  const auto weight = [&](Index i) {
    const bool sound = assessment.error[i] < kLimit;
    return square(assessment.misfit[i]) + (sound ? assessment.energies[i].signal * per_power : 0);
  };
  double sum = 0;
  double most = -1;
  double end = fit.end;
  for (Index i = 0; i < segments.count; ++i) {
    sum += weight(i) - (i >= count ? weight(i - count) : 0);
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

bool Cause::suffices() const { return drifts || left < kExplained; }

void fit_with_flaws(const Problem& problem, const Fit& last, Setting setting, const Stretch& within,
                    Index drift, Fitter& fitter, Priors& priors, Border& border, Fit& out) {
  const Sensors& sensors = problem.sensors();
  const std::unique_ptr<Trace> signal =
      last.trace(problem, within.begin, within.end, !setting.wide);
  if (has_rough_slopes(sensors)) refine_slopes(sensors, *signal, *problem.measurements);
  // Only a plain flaw gets a wide fit.
  border = flaws_of(sensors, *problem.measurements, problem.scale,
                    select(*problem.measurements, within.begin, within.end), *signal,
                    setting.wide && !last.theta ? nullptr : &last.residuals, drift);
  // A shared flaw on a slow input lies almost wholly within the band. To explain the little that
  // the border cannot, it would distort the signal by far more.
  for (const Index field : {kDeadTime, kLeak}) {
    const Index i = border.unknown[field];
    if (!setting.corrects || i < 0) continue;
    double squares = 0;
    for (Index k = field; k < size_of(border.values); k += border.fields)
      squares += square(border.values[k]);
    const double error = problem.scale.row_error(problem.scale.with_rounding(setting.level));
    border.precision[i] += squares * square(kLeastVisible / error);
  }
  priors = {};
  if (problem.plan->form == Form::kPeriodic) {
    setting.form = Form::kPeriodic;
  } else if (!setting.wide) {
    priors = flat_prior(problem, setting.basis->oversampling, within, false);
  }
  fitter.fit_surely(problem, setting, within, out, &priors, &border);
}

FlawTest::FlawTest(const Fit& fit, const Border& border, const NoiseBelief& noise, double repeats)
    : fit_(&fit),
      precision_(border.precision),
      doubt_(border.precision + border.bias.cwiseAbs2()),
      freedom_(fit.noise_part(fit.gram.squares(), fit.setting.level) / square(fit.unit) -
               static_cast<double>(border.unknowns)),
      least_(noise.is_guess() ? 0 : freedom_ * square(fit.unit)),
      repeats_(repeats),
      variance_(square(fit.unit)) {
  // The prior is weighed against the noise, so it gives way as that turns out to be smaller.
  for (int round = 0; round < kMostFits && noise.is_guess() && freedom_ > kGroupFreedom; ++round) {
    const double found = left() / freedom_;
    if (!(found < kExplained * variance_)) break;
    variance_ = found;
  }
}

double FlawTest::explained(Eigen::VectorXd precision, const std::vector<Index>& without) const {
  for (const Index i : without) precision[i] = kHeld;
  return lane(BorderSolution(fit_->gram, precision * variance_).explained, kDataLane);
}

double FlawTest::left(const std::vector<Index>& unknowns) const {
  const double total = lane(fit_->gram.squares(), kDataLane);
  return std::max(total - explained(precision_, unknowns), 1e-14 * total);
}

// With the signal projected out, Jᵀr against its own covariance is the exact test: Student's, as a
// χ². What the doubt keeps from the other unknowns must not pass to these, so they have none.
bool FlawTest::shows(const std::vector<Index>& unknowns) const {
  Eigen::VectorXd precision = precision_;
  for (const Index i : unknowns) precision[i] = std::max(precision[i], doubt_[i]);
  const double shown = explained(precision, {}) - explained(precision, unknowns);
  const double evidence = freedom_ * std::log1p(shown / std::max(left(), least_)) / repeats_;
  return evidence > square(std::sqrt(static_cast<double>(unknowns.size())) + kFlawEvidence);
}

void FlawTest::drop(const std::vector<Index>& unknowns) {
  for (const Index i : unknowns) precision_[i] = kHeld;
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

std::optional<Cause> Examiner::wrong_machine(const Problem& problem, const Fit& fit,
                                             const Assessment& assessment, const NoiseBelief& noise,
                                             double repeats, const Setting& setting,
                                             const Stretch& within, Index drift) {
  Priors priors;
  const Border& border = border_;
  fit_with_flaws(problem, fit, setting, within, drift, fitter_, priors, border_, trial_);
  if (!trial_.theta) return std::nullopt;
  FlawTest test(trial_, border, noise, repeats);
  if (!test.shows(border.of_fields(0, border.fields))) return std::nullopt;
  const double total = lane(trial_.gram.squares(), kDataLane);
  const double share = test.left() / total;
  Cause cause{Reason::kWrongMachine, share, false, setting.wide ? &trial_ : nullptr, &border};
  // Other flaws leave a remainder that may pass for a faint drift.
  const std::vector<Index> slow = border.of_fields(kFlaws, border.fields);
  cause.drifts = test.shows(slow) && (test.left() < kExplained * test.left(slow) ||
                                      !test.shows(border.of_fields(kGain, kFlaws)));
  if (!cause.drifts && share > kExplained && (setting.wide || !does_harm(problem, assessment)))
    return std::nullopt;
  if (!cause.drifts && problem.sensors().has_half_cycles() &&
      test.left(border.of_fields(kGain, border.fields)) < kExplained * total &&
      problem.survey.mean_density > 2 * kEnoughDensity)
    cause.reason = Reason::kWrongThreshold;
  if (!setting.wide) return cause;
  // Spare unknowns would only add to the error.
  if (!cause.drifts) test.drop(slow);
  for (const Index first : {kDelay, kGain}) {
    if (test.shows(border.of_fields(first, kFlaws))) break;
    test.drop(border.of_fields(first, kFlaws));
    cause.fitter = &fitter_;
  }
  fitter_.solve_border(problem, test.precision(), trial_);
  return trial_.empty() ? std::nullopt : std::optional(cause);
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
                                     double repeats, bool thorough, bool may_drift) {
  const Plan& plan = *problem.plan;
  const Stretch worst = worst_stretch(problem, fit, assessment, kPilot);
  std::optional<Cause> machine;
  if (can_show_flaws(problem.sensors(), *problem.measurements) &&
      !problem.sensors().counts_variation) {
    const Setting checking = flaw_test_setting(problem, noise.level);
    const auto test = [&](const Setting& setting, const Stretch& within, Index drift) {
      return machine =
                 wrong_machine(problem, fit, assessment, noise, repeats, setting, within, drift);
    };
    // Within a short stretch, a drift is a wrong threshold.
    const Index drift =
        may_drift && plan.form != Form::kPeriodic
            ? std::min(kDriftDegree, most_drift(problem.sensors(), *problem.measurements))
            : 0;
    const bool local = (!thorough || (drift > 0 && !noise.as_stated)) && test(checking, worst, 0);
    // A flaw that is plain needs no fine test.
    std::optional<Setting> wide;
    if (local && machine && machine->left < kExplained)
      wide = wide_flaw_setting(problem, noise.level.times(std::sqrt(machine->left)));
    if (wide) wide->finds_residuals = false;
    // Only a blind spot hides a flaw that matters from a good part of a long block.
    const bool part = thorough && !local && !problem.survey.blind &&
                      fit.end - fit.begin > kLeastWideRun * plan.nyquist();
    if (!(wide && test(*wide, whole_window(plan), drift)) && (thorough || local) &&
        (!part || test(checking, worst_stretch(problem, fit, assessment, 3 * kPilot), 0)))
      test(checking, {fit.begin, fit.end}, local ? drift : 0);
  }
  if (noise.as_stated || (machine && machine->suffices())) return machine;
  if (!machine && !noise.coloured() && plan.form != Form::kPeriodic) return std::nullopt;
  const std::optional<Cause> signal = wrong_signal(problem, fit, noise.level, worst);
  return signal ? signal : machine;
}

}  // namespace fasttem
