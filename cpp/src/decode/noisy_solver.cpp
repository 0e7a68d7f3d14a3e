#include "noisy_solver.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "causes.hpp"
#include "fasttem/decode/tuning.hpp"
#include "standard_error.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// Probes differ from block to block, so that their own errors average out over a record.
std::uint64_t seed_of(const Problem& problem) {
  return static_cast<std::uint64_t>(problem.block) * 0x9E3779B97F4A7C15ULL + 1;
}

double stretch_half(const Problem& problem) {
  const Plan& plan = *problem.plan;
  return plan.is_dense ? 2 * plan.reach() : (kPilot + 4 * problem.survey.interval) * plan.nyquist();
}

double middle_of(const Measurements& measurements) {
  return measurements.rows[measurements.rows.size() / 2].b;
}

bool has_outlier(const NoisyFitter& fitter) {
  double total = 0;
  double count = 0;
  double largest = 0;
  for (Index k = 0; k < size_of(fitter.equations()); ++k) {
    if (fitter.equations()[k].measurement == nullptr) continue;
    const double size = std::abs(lane(fitter.whitened()[k], kDataLane));
    total += size;
    largest = std::max(largest, size);
    ++count;
  }
  return largest * count > kOutlierRow * total;
}

Vec total_squares(const Fit& fit) {
  Vec total = zero();
  for (const Vec& squares : fit.squares) total = total + squares;
  return total;
}

// Whether the weights or the basis for one level would cost accuracy under the other.
bool differ(const NoiseScale& scale, const NoiseLevel& x, const NoiseLevel& y) {
  const auto share = [&](const NoiseLevel& level) {
    if (level.jitter == 0) return kMostShare;
    return std::clamp(level.noise / scale.noise_like(level.jitter), kLeastShare, kMostShare);
  };
  const auto far = [](double ratio) { return ratio > kRefit || ratio * kRefit < 1; };
  return far(share(x) / share(y)) || far(scale.row_error(x) / scale.row_error(y));
}

// Whether a fault may have made the level that was `found`. In a long block it then differs from
// the `first`, which was stated or is that of a stretch. A short one has no other stretch to ask.
bool may_hide_fault(const Problem& problem, const NoiseScale& scale, const NoiseLevel& first,
                    const NoiseLevel& found) {
  const Measurements& measurements = *problem.measurements;
  const double norm =
      scale.row_error(found) * std::sqrt(static_cast<double>(measurements.rows.size()));
  if (norm < kHiddenFault * measurements.drive * measurements.mean_length) return false;
  const double growth = scale.row_error(found) / scale.row_error(first);
  return std::max(growth, 1 / growth) > kUnderstated ||
         measurements.rows.back().b - measurements.rows.front().b < 8 * stretch_half(problem);
}

// Whether the measurements leave out part of the window: a record's end, a gap or a hole.
bool leaves_gap(const Plan& plan, const Measurements& measurements) {
  const double allowed = 2 * (measurements.mean_length + plan.nyquist());
  double last = -plan.tiling.length / 2;
  for (const Measurement* m = measurements.ending_from(last); m != measurements.end(); ++m) {
    if (m->rejected) continue;
    if (m->b > last + allowed) return true;
    last = m->b;
    if (last > plan.tiling.length / 2) return false;
  }
  return true;
}

// Whether the error rivals the signal, over the block or anywhere in it.
bool needs_wiener(const Plan& plan, const NoiseScale& scale, const Assessment& assessment) {
  const Segments segments(plan);
  double error = 0;
  for (Index i = segments.first_own; i < segments.end_own; ++i)
    error += assessment.energies[i].error;
  const auto count = static_cast<double>(segments.end_own - segments.first_own);
  return error / count > kWienerFrom * scale.deviation * scale.deviation;
}

}  // namespace

void NoisySolver::fit_stretch(const Problem& problem, const NoiseScale& scale, const Basis& basis,
                              const NoiseLevel& level, double centre) {
  const Plan& plan = *problem.plan;
  const double half = stretch_half(problem);
  trial_fitter_.fit(plan, {&basis, level, false, seed_of(problem)}, scale, *problem.measurements,
                    std::max(centre - half, -plan.reach()), std::min(centre + half, plan.reach()),
                    *problem.workers, trial_);
}

// A narrow kernel is faster, and serves unless the noise is so small that its aliasing shows.
NoiseLevel NoisySolver::pilot(const Problem& problem, const NoiseScale& scale) {
  const Plan& plan = *problem.plan;
  if (plan.is_dense) return pilot(problem, scale, Basis::get(2, 0));
  const Basis& fine = *checking_setting(plan, problem.survey, plan.options.tol / 10, 0).basis;
  const Basis& narrow = *checking_setting(plan, problem.survey, kPilotAliasing, 0).basis;
  if (narrow.kernel.width() < fine.kernel.width()) {
    const NoiseLevel level = pilot(problem, scale, narrow);
    if (scale.row_error(level) > narrow.aliasing * scale.deviation * plan.nyquist()) return level;
  }
  return pilot(problem, scale, fine);
}

// The middle stretch serves unless it holds a fault. Then the quietest of all does.
NoiseLevel NoisySolver::pilot(const Problem& problem, const NoiseScale& scale, const Basis& basis) {
  const Plan& plan = *problem.plan;
  const Measurements& measurements = *problem.measurements;
  const double jitter = kPilotJitter * plan.nyquist();
  const NoiseLevel assumed{measurements.loose ? 0 : jitter, kPilotShare * scale.noise_like(jitter)};
  const auto estimate = [&](double centre) -> std::optional<NoiseLevel> {
    fit_stretch(problem, scale, basis, assumed, centre);
    if (trial_.empty()) return std::nullopt;
    const Vec squares = total_squares(trial_);
    const double power = scale.mean * scale.mean + scale.deviation * scale.deviation;
    const double unavoidable =
        trial_.model_part(squares) * power + trial_.noise_part(squares, {measurements.rounding, 0});
    if (lane(squares, kDataLane) < kMisfitRatio * unavoidable) return NoiseLevel{};
    return estimate_noise(plan, scale, trial_fitter_, trial_, assumed, Belief::kGuess).best;
  };
  std::optional<NoiseLevel> quietest = estimate(middle_of(measurements));
  const double half = stretch_half(problem);
  const bool search = !quietest || (quietest->any() && has_outlier(trial_fitter_));
  const double length = measurements.rows.back().b - measurements.rows.front().b;
  for (Index k = 0; search && k < static_cast<Index>(length / (2 * half)); ++k) {
    const auto found =
        estimate(measurements.rows.front().b + static_cast<double>(2 * k + 1) * half);
    // A stretch with a gap may have too few rows to show any noise.
    if (!found || static_cast<double>(trial_fitter_.equations().size()) * plan.nyquist() <
                      half * (1 + problem.survey.mean_density) *
                          static_cast<double>(plan.sensors().signals()))
      continue;
    if (!quietest || scale.row_error(*found) < scale.row_error(*quietest)) quietest = found;
    if (!quietest->any() || !has_outlier(trial_fitter_)) break;
  }
  const bool rounding =
      quietest && scale.equivalent_jitter(*quietest) < kExactEnough * plan.nyquist();
  return rounding ? NoiseLevel{} : quietest.value_or(NoiseLevel{});
}

void NoisySolver::fit(const Problem& problem, const NoiseScale& scale, const NoiseLevel& level) {
  const Plan& plan = *problem.plan;
  const Basis& basis = noisy_basis(plan, problem.survey, scale.equivalent_jitter(level),
                                   scale.equivalent_jitter({0, level.noise}),
                                   problem.measurements->drive / scale.deviation);
  fitter_.fit(plan, {&basis, level, wiener_, seed_of(problem), true}, scale, *problem.measurements,
              -plan.reach(), plan.reach(), *problem.workers, best_);
}

Solution NoisySolver::solve(const Problem& problem, const NoiseScale& scale, NoiseLevel level,
                            Belief belief) {
  const Plan& plan = *problem.plan;
  wiener_ = plan.is_dense || leaves_gap(plan, *problem.measurements);
  const NoiseLevel first = level;
  for (int fits = 1;; ++fits) {
    fit(problem, scale, level);
    if (best_.empty()) return {};
    const NoiseEstimate found = estimate_noise(plan, scale, fitter_, best_, level, belief);
    const NoiseLevel used = std::exchange(level, is_guess(belief) ? found.best : found.level);
    if (found.contradicted && !is_guess(belief)) belief = Belief::kGuess;
    Assessment assessment =
        assess(plan, *problem.measurements, best_, level, scale.equivalent_jitter(level));
    const bool had_wiener =
        std::exchange(wiener_, wiener_ || needs_wiener(plan, scale, assessment));
    if (fits == kMostFits || !level.any() ||
        (wiener_ == had_wiener && !differ(scale, used, level))) {
      wiener_ = had_wiener;
      const bool hidden = belief == Belief::kGuess && may_hide_fault(problem, scale, first, level);
      return {&best_, std::move(assessment), level, hidden || has_outlier(fitter_),
              !is_guess(belief) && !found.exceeded};
    }
  }
}

// The variance of the middle stretch's residuals, over what `level` would leave.
double NoisySolver::stretch_misfit(const Problem& problem, const NoiseScale& scale,
                                   const Basis& basis, const NoiseLevel& level) {
  fit_stretch(problem, scale, basis, level, middle_of(*problem.measurements));
  if (trial_.empty()) return std::numeric_limits<double>::infinity();
  const Vec squares = total_squares(trial_);
  return lane(squares, kDataLane) / trial_.noise_part(squares, level);
}

bool NoisySolver::wider_band_explains(const Problem& problem, const NoiseScale& scale,
                                      const NoiseLevel& level) {
  const Survey& found = problem.survey;
  const double density = found.mean_density * found.distinct_density / found.lowest_density;
  const auto* grid = std::find_if(kWiderGrids.begin(), kWiderGrids.end(),
                                  [&](double g) { return g * kHeadroom < density; });
  if (grid == kWiderGrids.end()) return false;
  Plan banded = *problem.plan;
  banded.is_dense = false;
  Problem trial = problem;
  trial.plan = &banded;
  // A wide kernel falls so steeply that λ would shut out all above the band. So λ is made small.
  constexpr double kFaint = 1e-6;
  const NoiseLevel faint{level.jitter * kFaint, level.noise * kFaint};
  const double aliasing = kRidgeOverAliasing * scale.equivalent_jitter(level) / banded.nyquist();
  const Basis& close = *checking_setting(banded, problem.survey, aliasing, 0).basis;
  const Basis& narrow = close.oversampling < *grid ? close : *best_.setting.basis;
  const double wide = stretch_misfit(trial, scale, Basis::get(*grid, aliasing), faint);
  return wide <
         kExplained * std::min(stretch_misfit(trial, scale, narrow, faint), 1 / (kFaint * kFaint));
}

// A measurement over a rise and a fall has at least the noise of either. So if its residuals are
// smaller, an error of the threshold has cancelled.
bool NoisySolver::fits_without_threshold(const Problem& problem, const NoiseScale& scale,
                                         const NoiseLevel& level,
                                         const std::vector<Chunk>& chunks) {
  Plan plan = *problem.plan;
  plan.reader = plan.reader->without_threshold();
  if (!plan.reader) return false;
  Measurements pairs;
  TrainBuffers buffers;
  plan.reader->read(chunks,
                    {plan.tiling.centre(problem.block), plan.reach(), 2 * plan.longest, true},
                    buffers, pairs);
  const Problem other{&plan, problem.block, &pairs, survey(plan, pairs), problem.workers};
  if (other.survey.undetermined()) return false;
  const NoiseScale other_scale(plan, pairs);
  return other_scale.row_error(pilot(other, other_scale)) < scale.row_error(level);
}

std::optional<Reason> NoisySolver::cause(const Problem& problem, const NoiseScale& scale,
                                         const Solution& solution,
                                         const std::vector<Chunk>& chunks) {
  const Plan& plan = *problem.plan;
  const NoiseLevel& level = solution.level;
  if (!shows_wrong_machine(plan, scale, fitter_, *problem.measurements, solution)) {
    // Two chains of one channel share spikes. The fit ignores that, so noise alone colours them.
    const Measurements& measurements = *problem.measurements;
    const bool overlap = !measurements.loose && measurements.chains > plan.sensors().size();
    if (!overlap && is_coloured(fitter_, best_, level) &&
        wider_band_explains(problem, scale, level))
      return Reason::kAboveBand;
    if (measurements.loose || !follows_loudness(solution.assessment)) return std::nullopt;
  }
  return fits_without_threshold(problem, scale, level, chunks) ? Reason::kWrongThreshold
                                                               : Reason::kWrongMachine;
}

void NoisySolver::standard_error(const Problem& problem, const NoiseScale& scale,
                                 const NoiseLevel& level, const double* t, Index count,
                                 double* out) {
  const Plan& plan = *problem.plan;
  // The level found may differ a little from that of the weights.
  const double gain = scale.row_error(level) * best_.rate / fitter_.unit();
  const auto draw = [&](Noise& white, Buffer<Vec>& draws) {
    fitter_.draw(plan, best_, white, *problem.workers, draws);
  };
  rms_of_draws(best_, plan.sensors().signals(), draw, Noise(seed_of(problem)), gain, t, count, out);
}

}  // namespace fasttem
