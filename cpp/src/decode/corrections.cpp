#include "decode/corrections.hpp"

#include <cmath>

#include "decode/noisy.hpp"
#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// Takes the threshold's and the gain's parts of J·θ from the rows, and adds each row's first part,
// as a share, to `moved`.
void take_out(const Problem& problem, const Border& border, const Trace& signal,
              const std::vector<Vec>& theta, std::vector<double>& moved) {
  Measurements& measurements = *problem.measurements;
  const Index count = (size_of(border.values) - kLanes) / border.fields;
  for (Index k = border.first_row; k < border.first_row + count; ++k) {
    Measurement& m = measurements.rows[k];
    const Index* own = &border.unknown[border.owner(m) * border.fields];
    const auto value = [&](Index f) { return own[f] < 0 ? 0 : lane(theta[own[f]], kDataLane); };
    const double* columns = border.row(k);
    double drift = 0;
    for (Index f = kFlaws; f < border.fields; ++f) drift += value(f) * columns[f];
    m.q -= drift + value(kThreshold) * columns[kThreshold];
    moved[k] += drift / columns[kThreshold] + (measurements.unmatched ? 0 : value(kThreshold));
    if (!measurements.unmatched) continue;
    // A channel that seems not to see the signal would be scaled without end.
    const double gain = std::clamp(1 + value(kGain), 1 / kRefit, kRefit);
    const double mean = signal.mean(m.channel) * response_to_constant(problem.sensors(), m);
    m.q = mean + (m.q - mean) / gain;
    m.slope /= gain;
  }
}

}  // namespace

void renew(Problem& problem) {
  problem.measurements->errors.clear();
  problem.measurements->in_turn = false;
  problem = {*problem.plan, problem.block, *problem.measurements, *problem.workers};
}

// As for exact spikes, but with a ridge for rows that are off by this relative `error`, which it
// then sets to what the residuals show.
const Fit* Corrector::quick_fit(const Problem& problem, const Stretch& within, double& error) {
  Fit& fit = fits_[0];
  for (Setting setting : exact_settings(problem)) {
    const Basis& basis = *setting.basis;
    setting.basis = &Basis::of_width(
        basis.oversampling,
        std::min(basis.kernel.width(),
                 Basis::width_for(basis.oversampling,
                                  square(kNegligible) * std::min(error, kQuietest))));
    setting.row_error = std::max(setting.row_error, std::min(error, kQuietest));
    fitter_.fit(problem, setting, within, fit);
    if (!fit.empty()) break;
  }
  if (fit.empty()) return nullptr;
  std::vector<double> variances;
  for (Index i = 0; i < size_of(fit.rows); ++i) {
    if (fit.rows[i] > 0)
      variances.push_back(lane(fit.squares[i], kDataLane) / static_cast<double>(fit.rows[i]));
  }
  const double size = std::hypot(problem.scale.deviation, problem.scale.mean);
  error = std::sqrt(median(variances)) / size;
  return &fit;
}

void Corrector::straighten(Problem& problem, const Refit& refit) {
  const Plan& plan = *problem.plan;
  rows.restart(*problem.measurements);
  renew(problem);
  double error = kQuietest;
  double before = HUGE_VAL;
  for (int round = 0; round < kMostRounds; ++round) {
    const Fit* fit = refit ? refit() : quick_fit(problem, whole_window(plan), error);
    if (fit == nullptr) break;
    // The rows need be no better than they fit.
    const double coarser =
        refit ? 1 : std::pow(std::max(kNegligible * error / kTrialAliasing, 1.0), 0.125);
    const double change = rows.step(plan.sensors(), *fit->trace(problem, fit->begin, fit->end),
                                    coarser * plan.nyquist(), *problem.measurements) /
                          problem.scale.deviation;
    renew(problem);
    const double enough = std::max(kNegligible * plan.options.tol, refit ? 0 : error);
    if (!(change > enough && change < before)) break;
    // The first change also tells how much g′ varies within a row, so the next is about its square.
    // Noise hides that if the residuals of a short stretch are far larger, and have hardly fallen.
    const double hides = std::max(kStandsOut * square(change) / kNegligible, kExplained * error);
    const double half = kPilot * plan.nyquist();
    double left = error;
    if (round == 0 && !refit && !problem.survey.blind && hides < error &&
        quick_fit(problem, {-half, half}, left) != nullptr && left > hides)
      break;
    before = change;
  }
}

// Thresholds and gains are linear in the rows, so each fit's solution is taken out of them, and the
// next one finds what is left under better weights.
double Corrector::follow(Problem& problem, const Fit& last, NoiseBelief noise, const Cause* found) {
  const Plan& plan = *problem.plan;
  const Sensors& sensors = plan.sensors();
  Measurements& measurements = *problem.measurements;
  const Index most = most_drift(sensors, measurements);
  Index offered = std::min(kDriftDegree, most);
  Index degree = 0;
  std::vector<double> moved(measurements.rows.size());
  const Fit* from = &last;
  noise.source = Source::kUneven;
  solution.reset();
  has_other_flaws = true;
  const bool wide = found != nullptr && found->fit != nullptr;
  if (wide) noise.level = found->fit->setting.level;
  for (int round = 0; round < kMostRounds; ++round) {
    Priors priors;
    Border own;
    const bool given = wide && round == 0;
    const Fit& fit = given ? *found->fit : fits_[round % 2];
    const Border& border = given ? *found->border : own;
    const NoiseLevel had = noise.level;
    if (!given) {
      const auto quick = wide ? wide_flaw_setting(problem, had) : std::nullopt;
      fit_with_flaws(problem, *from, quick ? *quick : flaw_setting(problem, had),
                     whole_window(plan), offered, fitter_, priors, own, fits_[round % 2]);
    }
    if (fit.empty() || !fit.theta) break;
    from = &fit;
    FlawTest test(fit, border, noise, 1);
    const std::vector<Index> others = border.of_fields(kGain, kFlaws);
    has_other_flaws = measurements.unmatched || test.shows(others);
    if (!has_other_flaws) test.drop(others);
    Index needed = offered;
    while (needed > degree && !test.shows(border.of_fields(kFlaws + needed - 1, border.fields)))
      --needed;
    degree = needed;
    // The degree after the last that shows is seldom zero.
    test.drop(border.of_fields(kFlaws + degree + Index{degree > 0}, border.fields));
    take_out(problem, border, *fit.trace(problem, 0, 0),
             BorderSolution(fit.gram, test.precision()).values, moved);
    learn(problem, fit, noise);
    const double shrunk = problem.scale.row_error(noise.level) / problem.scale.row_error(had);
    const bool raised = degree + 1 >= offered && offered < most;
    if (given && !raised && !has_other_flaws) solution = solution_of(problem, *found, noise);
    if (solution) break;
    renew(problem);
    describe_errors(sensors, problem.scale, measurements);
    if (!noise.level.any()) break;
    // A wide fit has no weights, so under another level only its kernel could change.
    const auto next = fit.setting.wide ? wide_flaw_setting(problem, noise.level) : std::nullopt;
    const bool same = next && next->basis == fit.setting.basis && !has_other_flaws;
    if (!raised && (same || square(shrunk) > kExplained)) break;
    if (raised) offered = std::min(2 * offered, most);
  }

  double largest = 0;
  for (Index k = 0; k < size_of(moved) && degree > 0 && !measurements.loose; ++k) {
    if (2 * std::abs(measurements.rows[k].b) <= plan.tiling.length)
      largest = std::max(largest, std::abs(moved[k]));
  }
  return largest;
}

}  // namespace fasttem
