#include "decode/silent.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <tuple>
#include <utility>

#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

Measurements read(const Plan& plan, const std::vector<Chunk>& chunks, const Wide& centre,
                  double half) {
  const bool noisy = plan.options.jitter > 0 || plan.options.estimate_noise;
  TrainBuffers buffers;
  Measurements measurements;
  plan.reader->read(chunks, {centre, half, plan.longest, noisy}, buffers, measurements);
  return measurements;
}

double fitted_half(const Plan& plan) {
  return plan.tiling.length / 2 + std::min(plan.margin, kFullMargin * plan.nyquist());
}

// The taps of the high-pass filter T(sin(ω/2)/sin(ω₀/2)), where T is a Chebyshev polynomial and ω₀
// the band's edge. Its gain is at most 1 in the band, and no filter as long grows faster beyond.
std::vector<Vec> stopband_filter(double oversampling) {
  const Index centre = kStopbandVectors * kLanes / 2 - 1;
  const double gain = std::pow(std::sin(kPi / (2 * oversampling)), -2);
  std::vector<double> before(2 * centre + 3);
  std::vector<double> now = before;
  now[centre + 1] = 1;
  for (Index degree = 1; degree <= centre; ++degree) {
    for (Index j = 1; j <= 2 * centre + 1; ++j) {
      const double filtered = (gain - 1) * now[j] - gain / 2 * (now[j - 1] + now[j + 1]);
      before[j] = (degree == 1 ? 1 : 2) * filtered - before[j];
    }
    std::swap(before, now);
  }
  std::vector<Vec> taps(kStopbandVectors);
  std::copy_n(&now[1], kStopbandVectors * kLanes, lanes(taps.data()));
  return taps;
}

}  // namespace

void OutlineSolver::lay_outline(Problem& problem) {
  const Sensors& sensors = problem.sensors();
  const double nyquist = problem.plan->nyquist();
  const Frame frame(kCholeskyGrid / nyquist, -half_, half_);
  priors_.rows.clear();
  priors_.confined.clear();
  priors_.fill_window = true;
  double total = 0;
  std::vector<Outline::Guess> guesses;
  for (Index cell = 0; cell < frame.cells; ++cell) {
    const double t = (static_cast<double>(frame.first_cell + cell) + 0.5) / frame.rate;
    outline_->at(t, 1 / frame.rate, guesses);
    for (Index s = 0; s < sensors.signals(); ++s) {
      const auto [mean, deviation, unwatched] = guesses[s];
      // Exact events overrule the outline, but noisy ones would be pulled by a silence that is
      // none.
      const double wide = deviation + unwatched;
      priors_.rows.push_back(
          {point_of_signal(sensors, s, t, mean), setting_.level.any() ? wide : deviation, wide});
      total += mean - priors_.rows[0].row.q;
    }
  }
  NoiseScale& scale = problem.scale;
  const auto count = static_cast<double>(priors_.rows.size());
  scale.mean = !sensors.watches_integral && sensors.mixing.size() == 0
                   ? priors_.rows[0].row.q + total / count
                   : 0;
  double squares = 0;
  peak_ = 0;
  for (const PriorRow& prior : priors_.rows) {
    squares += square(prior.row.q - scale.mean) + square(prior.sigma);
    peak_ = std::max(peak_, std::abs(prior.row.q - scale.mean));
  }
  scale.deviation = std::sqrt(squares / count);
}

void OutlineSolver::fit(const Problem& problem) {
  // Gaps magnify the noise as they do the aliasing, but a slow event has little of it.
  const double noise = problem.scale.signal_error(setting_.level) / problem.scale.deviation;
  setting_.basis = &Basis::get(kCholeskyGrid, std::max(problem.plan->options.tol * kOutlineAliasing,
                                                       square(kNegligible) * noise));
  setting_.whiten =
      problem.scale.correlates(setting_.level) && problem.measurements->chains <= kMostChains;
  usual_ = Whitener(problem.scale.with_rounding(setting_.level), 0);
  // The normal equations weigh only loose rows one by one.
  const bool quick = problem.measurements->loose && priors_.confined.empty() &&
                     kNegligible * noise > kCholeskyRidge * setting_.basis->spread;
  setting_.method = quick ? Method::kNormal : Method::kRotations;
  fitter_.fit_surely(problem, setting_, {-half_, half_}, fit_, &priors_);
}

// Of row k, without its inflation, in the unit of its q.
double OutlineSolver::usual_variance(const Problem& problem, Index k) const {
  const Measurement& m = problem.measurements->rows[k];
  const double floor = fit_.aliasing / kPointGain * problem.scale.deviation *
                       (m.is_point() ? 1 : std::min(m.b - m.a, 1 / fit_.rate));
  return usual_.variance(problem.measurements->errors[k], floor * floor);
}

void OutlineSolver::inflate(const Problem& problem) {
  const Segments segments(*problem.plan);
  Measurements& measurements = *problem.measurements;
  for (Index k = 0; k < size_of(measurements.rows); ++k) {
    const double more = inflation_[segments.of(measurements.rows[k].b)] - 1;
    measurements.errors[k].own = more > 0 ? std::sqrt(more * usual_variance(problem, k)) : 0;
  }
}

bool OutlineSolver::learn_inflation(const Problem& problem) {
  const Segments segments(*problem.plan);
  const Residuals& residuals = fit_.residuals;
  const Yardstick yardstick(problem.plan->options, problem.scale, fit_, setting_.level,
                            problem.scale.timing);
  std::vector<Vec> sums(segments.count, zero());  // of residual²/variance
  for (Index i = 0; i < size_of(residuals.values); ++i) {
    if (!residuals.has(i)) continue;
    const Measurement& m = problem.measurements->rows[residuals.first + i];
    const Index segment = segments.of(m.b);
    const double variance = usual_variance(problem, residuals.first + i) * inflation_[segment] *
                            square(m.is_point() ? 1 : fit_.rate);
    sums[segment] =
        mul_add(residuals.values[i], residuals.values[i] / Vec::all(variance), sums[segment]);
  }
  bool changed = false;
  const std::vector<double> before = inflation_;
  for (Index i = 0; i < segments.count; ++i) {
    // Two imagined residuals of the usual size keep a stretch with no spare events as it is.
    double found = 2 * before[i];
    double expected = 2;
    for (Index j = std::max<Index>(i - 1, 0); j <= std::min(i + 1, segments.count - 1); ++j) {
      found += lane(sums[j], kDataLane) * before[j];
      expected += yardstick.error(sums[j], 0);
    }
    const double wanted = std::max(found / expected, 1.0);
    if (wanted < kOutlierGroup * before[i] && before[i] < kOutlierGroup * wanted) continue;
    inflation_[i] = wanted;
    changed = true;
  }
  return changed;
}

// The kernel's series reaches a third beyond fmax, and those spare frequencies decide how long a
// gap the events around it can bridge. So around such gaps, rows say that they are empty. If the
// events contradict those rows, the signal does reach beyond fmax, and the fit stays as it was.
void OutlineSolver::confine_to_band(const Problem& problem) {
  const Plan& plan = *problem.plan;
  const Segments segments(plan);
  const Assessment assessment = assess(problem, fit_, setting_.level);
  const double per_segment = 1 / (segments.per_second * plan.nyquist());
  std::vector<double> gaps(segments.count);
  for (Index i = segments.first_own; i < segments.end_own; ++i) {
    const auto from = fit_.rows.begin() + std::max<Index>(i - 2, 0);
    const auto to = fit_.rows.begin() + std::min(i + 3, segments.count);
    const double density = std::accumulate(from, to, 0.0) / (5 * per_segment);
    if (assessment.peak[i] + assessment.peak_of_times[i] > 1 && density > kEnoughDensity)
      gaps[i] = 1;
  }
  gaps = widened(gaps, static_cast<Index>(kNearby / kSegment));
  const Frame frame(fit_.rate, fit_.begin, fit_.end);
  for (Index group = 0; (group + kStopbandVectors) * kLanes < frame.cells; ++group) {
    const Index column =
        group * kLanes + (kStopbandVectors * kLanes - setting_.basis->kernel.width()) / 2;
    const double t = static_cast<double>(frame.first_cell + column) / frame.rate;
    if (gaps[segments.of(t)] > 0) priors_.confined.push_back(group);
  }
  if (priors_.confined.empty()) return;

  priors_.stopband = stopband_filter(setting_.basis->oversampling);
  const Buffer<Vec> before = fit_.coefficients;
  const auto of_events = [&] {
    return std::accumulate(fit_.squares.begin(), fit_.squares.end(), zero());
  };
  const Vec had = of_events();
  fit(problem);
  // Content beyond fmax shows in the events, or else in the filter.
  const Vec added = max(of_events() - had, zero());
  // The filter's gain brings the coefficients' rounding near to their size. A fit that has run wild
  // must not be excused by its own.
  const double gain =
      Eigen::ArrayXd::Map(lanes(priors_.stopband.data()), kStopbandVectors * kLanes).abs().sum();
  double rounding = 0;
  Vec squares = zero();
  for (const Index group : priors_.confined) {
    const Vec left =
        Vec::load(Noise::run(group)) * Vec::of(0, setting_.basis->spread, 0, 0) -
        row_times(priors_.stopband.data(), {group, kStopbandVectors}, fit_.coefficients.data());
    squares = mul_add(left, left, squares);
    const Index middle = (group + kStopbandVectors / 2) * kLanes;
    rounding += square(1e-16 * gain *
                       lane(min(abs(before[middle]), abs(fit_.coefficients[middle])), kDataLane));
  }
  const Yardstick yardstick(plan.options, problem.scale, fit_, setting_.level,
                            problem.scale.timing);
  if (lane(added, kDataLane) <= kNoisyMisfit * yardstick.error(added, 0) &&
      lane(squares, kDataLane) <= square(kNoisyMisfit) * yardstick.error(squares, 0) + rounding)
    return;
  priors_.confined.clear();
  fit(problem);
}

// Where the fit would have fired within this arc, a new row draws it back between the thresholds.
// If it is far out, or out `again`, the events nearby cannot be as exact as assumed.
bool OutlineSolver::bound(const Problem& problem, const Arc& arc, bool again, RowBuilder& rows,
                          std::vector<double>& wild) {
  const Plan& plan = *problem.plan;
  const Silence& silence = arc.silence;
  const bool integral = plan.sensors().watches_integral;
  const double spacing = plan.nyquist() / 4;
  const double from = std::max(silence.a, -half_);
  const double to =
      std::min({silence.b, half_, integral ? silence.a + problem.measurements->longest : half_});
  if (to - from < spacing || (integral && from > silence.a)) return false;
  const double slack = kBoundSlack * arc.step();
  const auto count = static_cast<Index>((to - from) / spacing) + 1;
  std::vector<Vec> x(rows.width);
  bool added = false;
  double worst = 0;
  Measurement at_worst{};
  for (Index i = 1; i <= count; ++i) {
    const double t = from + (to - from) * static_cast<double>(i) / static_cast<double>(count);
    const auto chain = static_cast<std::int16_t>(integral ? silence.channel : 0);
    Measurement m{integral ? from : t, t, 0, 0, silence.channel, chain, false};
    double y = 0;
    if (i < count) {
      const Extent extent = rows.write(m, x.data());
      y = fit_.offset + lane(row_times(x.data(), extent, fit_.coefficients.data()), kDataLane) /
                            rows.frame.unit(m);
    }
    m.q = std::clamp(y, silence.low + 2 * slack, silence.high - 2 * slack);
    const double beyond = i < count ? std::abs(y - m.q) - 3 * slack : 0;
    // Beyond an end of the recording, the thresholds say nothing.
    const bool plausible = integral || std::abs(y - fit_.offset) < kOpenEndOvershoot * peak_;
    const bool unwatched = beyond > 0 && plausible && outline_->near_open_end(t);
    if (beyond > worst && !unwatched) {
      worst = beyond;
      at_worst = m;
    } else if (beyond <= 0 && worst > 0) {
      priors_.rows.push_back({at_worst, slack, slack});
      if (worst > (again ? 3 * slack : arc.step())) wild[Segments(plan).of(at_worst.b)] = 1;
      added = true;
      worst = 0;
    }
  }
  return added;
}

bool OutlineSolver::add_bounds(const Problem& problem, bool again) {
  const Measurements& measurements = *problem.measurements;
  const Segments segments(*problem.plan);
  const auto rows = banded_rows(problem.sensors(), *setting_.basis,
                                {fit_.rate, fit_.begin, fit_.end}, measurements.longest);
  bool added = false;
  std::vector<double> wild(segments.count);
  for (const std::vector<Arc>& channel : outline_->arcs()) {
    for (const Arc& arc : channel) added = bound(problem, arc, again, *rows, wild) || added;
    problem.workers->check();
  }
  if (!added) return false;
  std::sort(priors_.rows.begin(), priors_.rows.end(), [](const PriorRow& x, const PriorRow& y) {
    return std::tie(x.row.b, x.row.channel, x.row.q) < std::tie(y.row.b, y.row.channel, y.row.q);
  });

  // Where the fit is wild though its residuals are small, the events get errors of up to a step.
  wild = widened(wild, 1);
  const std::vector<double> before = inflation_;
  for (Index k = 0; k < size_of(measurements.rows); ++k) {
    const Index i = segments.of(measurements.rows[k].b);
    if (wild[i] == 0) continue;
    const double most = square(measurements.errors[k].charge) / usual_variance(problem, k);
    inflation_[i] = std::max(
        inflation_[i],
        std::min(std::max(before[i] * square(kLoosening), square(kBoundSlack / kLoosening) * most),
                 most));
  }
  inflate(problem);
  return true;
}

Solution OutlineSolver::solve(Problem& problem, NoiseBelief noise) {
  const Plan& plan = *problem.plan;
  const Sensors& sensors = plan.sensors();
  Measurements& measurements = *problem.measurements;
  outline_ = std::make_unique<Outline>(sensors, measurements.silences, plan.margin, plan.nyquist());
  setting_ = {nullptr, plan.margin};
  setting_.noisy = true;
  setting_.level = noise.level;
  half_ = fitted_half(plan);
  lay_outline(problem);
  inflation_.assign(Segments(plan).count, 1);
  inflate(problem);

  bool rough = true;
  for (int fits = 0;; ++fits) {
    // Under a known level, a fit that is to give the slopes needs nothing else.
    const bool refines = rough && setting_.level.any();
    setting_.finds_residuals = !refines || noise.is_guess();
    fit(problem);
    if (fits > kMostFits && setting_.finds_residuals) break;
    NoiseBelief next = noise;
    NoiseBelief::Change change;
    if (setting_.finds_residuals)
      change = next.learn(sensors, measurements, problem.scale, fit_.residuals);
    // With next to no events to spare, the residuals are the outline's pull.
    const bool learnt = next.freedom >= kGroupFreedom;
    if (learnt) noise = next;
    if (refines) refine_slopes(sensors, *fit_.trace(problem, -half_, half_), measurements);
    rough = rough && !refines;
    if (refines || (learnt && (change.size || change.shape))) {
      const bool was_exact = !setting_.level.any();
      setting_.level = noise.level;
      if (was_exact == noise.level.any()) lay_outline(problem);
      inflation_.assign(inflation_.size(), 1);
    } else if (!learn_inflation(problem)) {
      break;
    }
    inflate(problem);
  }
  if (sensors.signals() == 1) confine_to_band(problem);
  for (int fits = 0; fits < kMostFits && add_bounds(problem, fits > 0); ++fits) fit(problem);
  return {&fit_, &fitter_, assess(problem, fit_, noise.level), noise};
}

// An event that is lost at the record's very start is the same as a wrong `initial`.
std::vector<Stretch> OutlineSolver::lost_events(const Problem& problem) const {
  std::vector<Stretch> found;
  const Residuals& residuals = fit_.residuals;
  for (Index i = 0; !problem.sensors().watches_integral && i < size_of(residuals.values); ++i) {
    const Index k = residuals.first + i;
    const double t = problem.measurements->rows[k].b;
    // Among close events a lost one is a jump of a whole step, and what the band lacks is smooth.
    const bool close = i > 0 && (t - problem.measurements->rows[k - 1].b) * kTraceDensity <
                                    problem.plan->nyquist();
    const double left = lane(residuals.values[i], kDataLane);
    const double size =
        close ? std::abs(left - lane(residuals.values[i - 1], kDataLane)) / kTraceDensity
              : std::abs(left);
    if (t > problem.measurements->rows[0].b + problem.plan->segment &&
        size > kWholeFault * problem.measurements->errors[k].charge &&
        square(left) > square(kMisfitRatio) * usual_variance(problem, k) &&
        (found.empty() || t > found.back().end)) {
      found.push_back({t - problem.plan->nyquist(), t + problem.plan->segment});
    }
  }
  return found;
}

void OutlineSolver::name_misfits(const Plan& plan, std::vector<Finding>& findings) const {
  const Segments segments(plan);
  for (Finding& finding : findings) {
    const Index i = segments.of((finding.begin + finding.end) / 2);
    const bool dense =
        static_cast<double>(fit_.rows[i]) * segments.per_second * plan.nyquist() > kScarceDensity;
    const bool at_end = outline_->near_open_end(finding.begin - 2 * plan.segment) ||
                        outline_->near_open_end(finding.end + 2 * plan.segment);
    if (finding.reason == Reason::kTooFew && dense && !at_end &&
        inflation_[i] > square(square(kMisfitRatio)))
      finding.reason = Reason::kMisfit;
  }
}

// That fit has no notion of an outline, so it gets points only if they are exact. Its result is
// zero beyond the events, which suits only an integrator.
std::optional<SteadyBlock> steady_block(const Plan& plan, const std::vector<Chunk>& chunks,
                                        Index block) {
  const bool integral = plan.sensors().watches_integral;
  if (!integral && (plan.options.jitter > 0 || plan.options.noise > 0)) return std::nullopt;
  SteadyBlock steady{plan, -HUGE_VAL, HUGE_VAL};
  steady.plan.margin = std::min(plan.margin, kFullMargin * plan.nyquist());
  const double half = steady.plan.half_window();
  const Measurements measurements = read(plan, chunks, plan.tiling.centre(block), half);
  const auto& rows = measurements.rows;
  const double longest = kSteadyGap * plan.nyquist();
  const auto gap = [&](const Measurement& x, const Measurement& y) { return y.b - x.b > longest; };
  if (rows.empty() || std::adjacent_find(rows.begin(), rows.end(), gap) != rows.end())
    return std::nullopt;
  if (rows.front().b + half > longest) steady.first = rows.front().b;
  if (half - rows.back().b > longest) steady.last = rows.back().b;
  if (!integral && (std::isfinite(steady.first) || std::isfinite(steady.last))) return std::nullopt;
  return steady;
}

// Exact events are better served by the outline wherever they begin or end.
bool SteadyBlock::accepts(const std::vector<Finding>& findings, bool noisy) const {
  const bool ends = std::isfinite(first) || std::isfinite(last);
  if (noisy ? !plan.sensors().watches_integral : ends) return false;
  const double near = kDensityWindow * plan.nyquist();
  return std::all_of(findings.begin(), findings.end(), [&](const Finding& f) {
    return f.reason == Reason::kUnstatedNoise || f.reason == Reason::kWrongMachine ||
           f.end < first + near || f.begin > last - near;
  });
}

// An arc depends on its neighbours, and on whether the events have just begun or ended.
double outlined_half(const Plan& plan, const std::vector<Chunk>& chunks, Index block) {
  const double inner = fitted_half(plan);
  const double half = inner + kNearby * plan.nyquist();
  if (half >= plan.half_window()) return plan.half_window();
  for (const double side : {-1, 1}) {
    const Wide centre = plan.tiling.centre(block) + Wide{side * (inner + half) / 2};
    std::vector<Index> arcs(plan.sensors().size());
    for (const Silence& silence : read(plan, chunks, centre, (half - inner) / 2).silences)
      ++arcs[silence.channel];
    if (2 * static_cast<double>(*std::min_element(arcs.begin(), arcs.end())) < kNearby)
      return plan.half_window();
  }
  return half;
}

std::vector<double> level_at_rest(const Plan& plan, const std::vector<Chunk>& chunks, double t) {
  const Measurements measurements = read(plan, chunks, {t}, plan.nyquist());
  return Outline(plan.sensors(), measurements.silences, plan.margin, plan.nyquist()).at_rest();
}

}  // namespace fasttem
