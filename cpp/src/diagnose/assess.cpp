#include "diagnose/assess.hpp"

#include <array>
#include <utility>

#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

constexpr double kUnknown = Assessment::kUnknown;

double rounding_of(const Problem& problem, const Fit& fit) {
  return fit.noisy ? problem.scale.timing : problem.measurements->rounding;
}

// The same for draws, which have no lane for interval noise if the fit is of exact spikes.
NoiseLevel level_for_draws(const Problem& problem, const Fit& fit, const NoiseLevel& level) {
  if (fit.noisy) return problem.scale.with_rounding(level);
  return {std::hypot(problem.scale.equivalent_jitter(level), rounding_of(problem, fit)), 0};
}

// The mean square against which each segment's error counts: the block's, or a quarter of the
// neighbourhood's if that is more. Where the fit is undetermined, or beyond what the machine can
// take, it says nothing of the signal.
std::vector<double> reference_power(const Problem& problem, const Fit& fit, const Profile& profile,
                                    double& mean) {
  const Sensors& sensors = problem.sensors();
  const double gain = sensors.mixing.size() == 0 ? 1 : sensors.mixing.cwiseAbs().maxCoeff();
  const double drive = problem.scale.drive() / gain;
  const double most =
      sensors.falls_silent ? HUGE_VAL : square(2 * drive + std::abs(problem.scale.mean));
  std::vector<double> power(profile.mean.size());
  double total = 0;
  double count = 0;
  for (Index i = 0; i < size_of(power); ++i) {
    const double model = fit.model_part(profile.largest[i]);
    // A prior for noise leaves some of the signal out, but keeps the rest to its size.
    if (!(model > 0 && (model < kNegligible || fit.noisy))) continue;
    const double found = lane(profile.mean[i], kDataLane);
    power[i] = found < most ? found : 0;
    total += power[i];
    ++count;
  }
  mean = total / std::max(count, 1.0);
  const double least = std::max(mean, square(kQuietest * drive));
  for (double& p : power) p = std::max(p / 4, least);
  return widened(power, 1);
}

// Finds what the block's mean adds to each segment's mean square, and gives the variance.
double take_mean(const Fit& fit, const Profile& profile, std::vector<double>& uncounted) {
  std::vector<Index> sound;
  double mean = 0;
  for (Index i = 1; i + 1 < size_of(uncounted); ++i) {
    if (fit.rows[i - 1] == 0 || fit.rows[i + 1] == 0 || profile.level[i] == 0) continue;
    sound.push_back(i);
    mean += (profile.level[i] - mean) / static_cast<double>(sound.size());
  }
  for (Index i = 0; i < size_of(uncounted); ++i)
    uncounted[i] = mean * (2 * profile.level[i] - mean);
  double total = 0;
  for (const Index i : sound) total += lane(profile.mean[i], kDataLane) - uncounted[i];
  return total / static_cast<double>(std::max<Index>(size_of(sound), 1));
}

// Where the error has many modes, neighbouring segments are further draws of it.
std::vector<double> pooled(const Segments& segments, const std::vector<double>& ratios) {
  const Index own = segments.end_own - segments.first_own;
  const auto given = Eigen::ArrayXd::Map(&ratios[segments.first_own], own);
  Eigen::ArrayX2d known = Eigen::ArrayX2d::Zero(own + 2 * kPooled, 2);
  known.col(0).segment(kPooled, own) = (given < kUnknown).select(given.square(), 0);
  known.col(1).segment(kPooled, own) = (given < kUnknown).cast<double>();
  Eigen::ArrayX2d sums = known.topRows(own);
  for (Index k = 1; k <= 2 * kPooled; ++k) sums += known.middleRows(k, own);
  const Eigen::ArrayXd means = (sums.col(0) / sums.col(1)).sqrt();
  std::vector<double> result = ratios;
  Eigen::ArrayXd::Map(&result[segments.first_own], own) = (given < kUnknown).select(means, given);
  return result;
}

// A tone's alias is a tone, which exact channels that fire in a bunch can magnify more than they do
// any probe. A pair only sees its slope, which the probes allow for.
bool is_bunched(const Problem& problem, const Fit& fit) {
  return !fit.noisy && fit.setting.method == Method::kRotations && problem.sensors().size() > 2 &&
         problem.survey.closest < kApartShare;
}

// Few modes make the error where it stands out from the rest of the block, as at ends and gaps; in
// a dense fit; and where a blind spot or a bunch magnifies it.
std::optional<Stretch> find_doubtful(const Problem& problem, const Segments& segments,
                                     const Fit& fit, const Assessment& assessment,
                                     const std::vector<double>& ratios,
                                     const std::vector<double>& gains) {
  const Stretch whole{fit.begin, fit.end};
  const double usual = own_median(segments, assessment, ratios);
  const double least =
      *std::min_element(ratios.begin() + segments.first_own, ratios.begin() + segments.end_own);
  if (problem.plan->form == Form::kPeriodic || least > kLimit * kLimit) return std::nullopt;
  if (problem.plan->is_dense() || usual > kLimit * kLimit ||
      (is_bunched(problem, fit) && usual * kStandsOut > 1) ||
      (problem.survey.blind && usual > (fit.setting.method == Method::kNormal ? kRetryRms : 1) &&
       own_median(segments, assessment, gains) > kNoiseTarget)) {
    return whole;
  }
  const double near = (kNearby + 2 * problem.survey.interval) * problem.plan->nyquist();
  std::optional<Stretch> found;
  for (Index i = segments.first_own; i < segments.end_own; ++i) {
    if (ratios[i] <= kStandsOut * std::max(usual, 0.5)) continue;
    if (!found) found = Stretch{segments.start(i) - near, 0};
    found->end = segments.start(i + 1) + near;
  }
  // Noise is drawn for the whole block in any case.
  return found && (fit.noisy || problem.survey.lowest_density < kScarceDensity) ? whole : found;
}

}  // namespace

Yardstick::Yardstick(const Options& options, const NoiseScale& scale, const Probing& probing,
                     const NoiseLevel& level, double rounding)
    : probing_(probing),
      // A fit of exact spikes has no probe for interval noise.
      level_(probing.noisy ? level : NoiseLevel{scale.equivalent_jitter(level), 0}),
      rounding_(rounding),
      variance_(scale.signal_variance(level)),
      tol_squared_(square(options.tol)) {
  // Under heavy noise, an error nearly as large as the signal still passes the limit, unless it is
  // the usual one.
  const double usual = kNoiseTarget * scale.signal_error(level);
  noise_target_ = square(std::min(usual, std::max(usual, kMostError * scale.deviation) / kLimit));
}

double Yardstick::residual(const Vec& squares, double power, double aliasing) const {
  const double least = square(aliasing / 100) * (probing_.noisy ? variance_ : power);
  return std::max(of_model(squares, power), least) + of_noise(squares) + of_rounding(squares);
}

Energies Yardstick::energies(const Vec& squares, double power, double noise_share,
                             double uncounted) const {
  // A variation below the rounding of that difference is none.
  const double decoded = std::max(lane(squares, kDataLane) - uncounted * (1 + 1e-13), 0.0);
  const double missed = probing_.noisy ? of_model(squares, power) : 0;
  return {decoded * (1 - std::min(noise_share, 0.99)) + missed, error(squares, power)};
}

bool Yardstick::unfit(double misfit, double ratio, bool noise_rules) {
  return noise_rules ? misfit > kNoisyMisfit : misfit > kMisfitRatio && misfit * ratio > kLimit;
}

bool Assessment::any_unfit() const {
  for (Index i = 0; i < size_of(misfit); ++i) {
    if (covered(i) && unfit(i, misfit[i])) return true;
  }
  return false;
}

double own_median(const Segments& segments, const Assessment& assessment,
                  const std::vector<double>& values) {
  std::vector<double> own;
  own.reserve(values.size());
  for (Index i = segments.first_own; i < segments.end_own; ++i) {
    if (assessment.covered(i) && assessment.misfit[i] > 0) own.push_back(values[i]);
  }
  return median(std::move(own));
}

Assessment assess(const Problem& problem, const Fit& fit, const NoiseLevel& level) {
  const Plan& plan = *problem.plan;
  const Segments segments(plan);
  // A filtered fit's error is even, and costly to sample.
  const Index stride = plan.is_dense()       ? 1
                       : !fit.filter.empty() ? 11
                       : fit.setting.method == Method::kRotations || plan.sensors().falls_silent
                           ? 3
                           : 5;
  Profile profile = fit.profile(plan, fit.coefficients, stride);
  if (!fit.filter.empty()) {
    // So few samples would miss a click, and the signal's own power needs no filter.
    Profile signal = fit.profile(plan, fit.coefficients, 3, whole_window(plan), false);
    for (Index i = 0; i < segments.count; ++i)
      lanes(&profile.mean[i])[kDataLane] = lane(signal.mean[i], kDataLane);
    profile.level = std::move(signal.level);
  }
  const Yardstick yardstick(plan.options, problem.scale, fit, level, rounding_of(problem, fit));
  Assessment out;
  out.power = reference_power(problem, fit, profile, out.mean_power);
  out.noise_rules = yardstick.noise_rules(out.power[segments.count / 2]);

  Vec per_row = zero();
  double rows = 0;
  for (Index i = 0; i < segments.count; ++i) {
    per_row = per_row + fit.squares[i];
    rows += static_cast<double>(fit.rows[i]);
  }
  per_row = per_row / Vec::all(std::max(rows, 1.0));
  // Under noise, a residual that is the mean of fewer rows than this would be large by chance.
  const double least_rows = out.noise_rules ? kMisfitRatio : 1;
  // The part of each segment's mean square that the block's mean makes, where that does not count.
  std::vector<double> uncounted(segments.count);
  double counted = out.mean_power;
  if (plan.sensors().counts_variation) counted = take_mean(fit, profile, uncounted);
  double noise_share = 0;
  if (fit.noisy) {
    std::vector<double> noises;
    for (Index i = segments.of(fit.begin); i <= segments.of(fit.end); ++i) {
      noises.push_back(yardstick.of_noise(profile.mean[i]));
    }
    noise_share = counted > 0 ? median(noises) / counted : 0;
  }

  std::vector<double> ratios(segments.count, kUnknown);
  std::vector<double> gains(segments.count);
  out.peak = out.expected = ratios;
  out.peak_of_times = out.misfit = gains;
  out.energies.resize(segments.count);
  // Close spikes magnify the slope of an error.
  const bool close =
      problem.survey.distinct_density * kScarceDensity < problem.survey.lowest_density;
  const double slopes = close && !fit.noisy ? kPointGain : 1;
  const Sensors& sensors = plan.sensors();
  const bool stalls = fit.noisy && !problem.measurements->loose && !sensors.falls_silent &&
                      !sensors.counts_variation && sensors.mixing.size() == 0;
  const double per_gain = 1 / (kNoiseTarget * problem.scale.drive());
  for (Index i = segments.of(fit.begin), last = segments.of(fit.end); i <= last; ++i) {
    const Vec& peak = profile.largest[i];
    const Vec& mean = profile.mean[i];
    const double power = out.power[i];
    const double own =
        yardstick.ratio(yardstick.of_model(peak, power) + yardstick.of_noise(peak), power);
    const bool covered = plan.form == Form::kPeriodic ||
                         (segments.start(i) >= fit.begin && segments.start(i + 1) <= fit.end);
    if (covered && own < kUnknown && lane(mean, kDataLane) < HUGE_VAL) {
      out.peak[i] = own;
      out.peak_of_times[i] = yardstick.ratio(yardstick.of_rounding(peak), power);
      ratios[i] = slopes * yardstick.ratio(yardstick.error(mean, power), power);
      // How many times more than on well-spread spikes the fit magnifies the spikes' errors.
      gains[i] = fit.noisy ? own : std::sqrt(fit.noise_part(peak, {plan.nyquist(), 0})) * per_gain;
      out.energies[i] = yardstick.energies(mean, out.mean_power, noise_share, uncounted[i]);
    }
    // Where λ decides the solution, as at a record's ends, it also pulls the fit off the spikes: by
    // a tenth of the model's error there, and at most by row_error.
    const Vec around = max(max(profile.largest[std::max<Index>(i - 1, 0)], peak),
                           profile.largest[std::min(i + 1, segments.count - 1)]);
    const double pull = std::min(fit.model_part(around) / 100, square(fit.setting.row_error));
    const Vec residual =
        fit.squares[i] / Vec::all(std::max(static_cast<double>(fit.rows[i]), least_rows));
    const Vec usual =
        mul_add(ProbeMix::beside_data(fit.noisy).model, Vec::all(pull), max(per_row, residual));
    out.expected[i] = std::sqrt(yardstick.residual(usual, power, fit.aliasing));
    out.misfit[i] = std::sqrt(lane(residual, kDataLane)) / out.expected[i];
    // A fit with few rows to spare can hide a fault in a swing that would have stalled the machine.
    const double swing = lane(mean, kDataLane) - square(profile.level[i]);
    if (stalls && ratios[i] < kLimit && swing > square(problem.scale.drive()))
      out.misfit[i] = std::max(out.misfit[i], kMisfitRatio);
  }
  out.error = pooled(segments, ratios);
  out.doubtful = find_doubtful(problem, segments, fit, out, ratios, gains);
  return out;
}

void sharpen(const Problem& problem, Fitter& fitter, const Fit& fit, const NoiseLevel& level,
             Assessment& assessment) {
  if (!assessment.doubtful) return;
  const Plan& plan = *problem.plan;
  const Segments segments(plan);
  const Stretch within = *assessment.doubtful;
  const double near = kNearby * plan.nyquist();
  const double power = *std::min_element(assessment.power.begin(), assessment.power.end());
  std::vector<Buffer<Vec>> draws(kHardDraws / kLanes);
  fitter.draw(fit, std::sqrt(power), level_for_draws(problem, fit, level),
              {within.begin - near, within.end + near}, draws);

  // Exact spikes must keep to the rule at every time, so their peaks count.
  std::vector<Profile> profiles;
  std::vector<double> variances(segments.count);
  for (const Buffer<Vec>& four : draws) {
    const Profile& profile = profiles.emplace_back(fit.profile(plan, four,
                                                               plan.is_dense()      ? 1
                                                               : fit.filter.empty() ? 2
                                                                                    : 5,
                                                               within));
    for (Index i = 0; i < segments.count; ++i) {
      variances[i] +=
          sum(assessment.noise_rules ? profile.mean[i] : profile.largest[i]) / kHardDraws;
    }
  }
  // Between two segments the error changes geometrically. Those of a dense fit are too short to
  // hold a peak each.
  const std::vector<double> around = widened(variances, 1);
  const bool too_short = plan.is_dense() && !assessment.noise_rules;
  const Yardstick yardstick(plan.options, problem.scale, fit, level, 0);
  const double beyond_draws = is_bunched(problem, fit) ? 2 : 1;
  for (Index i = segments.of(within.begin); i <= segments.of(within.end); ++i) {
    if (!assessment.covered(i)) continue;
    const double ratio =
        beyond_draws * yardstick.ratio(too_short ? around[i] : std::sqrt(variances[i] * around[i]),
                                       fit.noisy ? assessment.power[i] : power);
    assessment.error[i] = ratio < kUnknown ? ratio : kUnknown;
  }
  if (!assessment.noise_rules || !fit.noisy) return;

  // The true error is one more draw. Where the draws' totals differ much, the SNR allows for that.
  double total = 0;
  double squares = 0;
  for (const Profile& profile : profiles) {
    Vec own = zero();
    for (Index i = segments.first_own; i < segments.end_own; ++i) {
      if (assessment.error[i] <= kLimit) own = own + profile.mean[i];
    }
    total += sum(own) / kHardDraws;
    squares += sum(own * own) / kHardDraws;
  }
  // What an outline misses in a gap has heavier tails than noise.
  const double deviations = kSpreadAllowed * (plan.sensors().falls_silent ? kStandsOut : 1);
  const double allowance =
      total > 0 ? 1 + deviations * std::sqrt(std::max(squares / square(total) - 1, 0.0)) : 1;
  for (Index i = 0; i < segments.count; ++i) {
    // In a silence the input stays on one side of its outline, which independent draws do not.
    const bool guessed =
        plan.sensors().falls_silent && static_cast<double>(fit.rows[i]) < kGrids[0] * kSegment;
    if (assessment.covered(i))
      assessment.energies[i].error = (guessed ? kStandsOut : 1) * allowance * variances[i];
  }
}

// With AᵀC⁻¹A + λI = RᵀR, the error of c has the covariance R⁻¹R⁻ᵀ. Its entries span twenty decades
// and would cancel in x, but draws do not.
void standard_errors(const Problem& problem, Fitter& fitter, const Fit& fit,
                     const NoiseLevel& level, const double* t, Index count, double* out) {
  const Plan& plan = *problem.plan;
  const Segments segments(plan);
  // A filtered fit's error changes slowly, so a segment's cells are further draws of it.
  const bool by_segments = !fit.filter.empty();
  std::vector<Buffer<Vec>> draws((by_segments ? kHardDraws : kDraws) / kLanes);
  fitter.draw(fit, 0, level_for_draws(problem, fit, level), {fit.begin, fit.end}, draws);
  const auto number = static_cast<double>(kLanes * draws.size());
  std::vector<double> variances(segments.count);
  for (Index d = 0; by_segments && d < size_of(draws); ++d) {
    const Profile profile = fit.profile(plan, draws[d], problem.measurements->loose ? 2 : 11);
    for (Index i = 0; i < segments.count; ++i) variances[i] += sum(profile.mean[i]) / number;
  }

  const Kernel& kernel = fit.setting.basis->kernel;
  const Index signals = plan.sensors().signals();
  const Frame frame(fit.rate, fit.begin, fit.end);
  std::array<Vec, kMaxFixedVectors> taps;
  for (Index i = 0; i < count; ++i) {
    if (!(t[i] >= fit.begin && t[i] <= fit.end)) continue;
    if (by_segments) {
      out[i] = std::sqrt(variances[segments.of(t[i])]);
      continue;
    }
    const Place at = frame.locate(t[i]);
    kernel.values().evaluate(at.s, taps.data());
    for (Index signal = 0; signal < signals; ++signal) {
      std::array<Vec, kDraws / kLanes> values{};
      for (Index m = 0, j = at.cell * signals + signal; m < kernel.width(); ++m, j += signals) {
        const Vec tap = Vec::all(lanes(taps.data())[m]);
        FASTTEM_UNROLL
        for (Index d = 0; d < size_of(values); ++d)
          values[d] = mul_add(tap, draws[d][j], values[d]);
      }
      Vec squares = zero();
      for (const Vec& value : values) squares = mul_add(value, value, squares);
      out[i * signals + signal] = std::sqrt(sum(squares) / number);
    }
  }
}

}  // namespace fasttem
