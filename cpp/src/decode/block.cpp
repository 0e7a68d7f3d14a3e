#include "block.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

namespace fasttem {
namespace {

struct Score {
  double worst = 0;
  double rms = 0;
  double total = 0;  // of the logarithms of what exceeds the aim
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
    const double excess = assessment.own_excess[i];
    result.worst = std::max(result.worst, excess);
    result.rms += excess * excess;
    if (excess > kRetryRms) result.total += std::log(excess / kRetryRms);
    ++count;
  }
  result.rms = std::sqrt(result.rms / std::max(count, 1.0));
  return result;
}

// A residual that would take more jitter than this comes from something else, and is reported.
double believable(const Plan& plan, double jitter) {
  constexpr double kMost = 0.03;  // Nyquist intervals
  return jitter <= kMost * plan.nyquist() ? jitter : kMost / kMisfitRatio / 2 * plan.nyquist();
}

Patch to_patch(const Plan& plan, const Fit& fit, Index block, Arena& arena) {
  const Kernel& kernel = fit.setting.basis->kernel;
  const Index signals = plan.sensors().signals();
  const double half = plan.tiling.length / 2 + plan.nyquist();
  Patch patch{block, &kernel, fit.rate, std::max(fit.begin, -half), std::min(fit.end, half),
              0,     0,       {}};
  patch.first_cell = floor_index(patch.begin * fit.rate);
  const Index cells = floor_index(patch.end * fit.rate) - patch.first_cell;
  auto coefficients = patch.allocate(cells + kMaxFixedVectors * kLanes, signals, arena);
  const Index used = cells + kernel.width();
  coefficients.bottomRows(patch.rows - used).setZero();
  const Vec* source = &fit.coefficients[(patch.first_cell - fit.first_cell) * signals];
  for (Index signal = 0; signal < signals; ++signal) {
    double* column = &coefficients(0, signal);
    for (Index j = 0; j < used; ++j) column[j] = lane(source[j * signals + signal], kDataLane);
  }
  return patch;
}

}  // namespace

Index BlockDecoder::bytes() const {
  const auto rows = measurements_.rows.capacity() + steps_.rows.capacity();
  return fitter_.bytes() + static_cast<Index>(rows * sizeof(Measurement));
}

// A first guess, from an exact fit to a short stretch.
double BlockDecoder::estimate_jitter(const Plan& plan, const Survey& surveyed, Workers& workers) {
  const auto& rows = measurements_.rows;
  const double middle = rows[rows.size() / 2].b;
  const double half =
      plan.is_dense ? 2 * plan.reach() : (192 + 4 * surveyed.interval) * plan.nyquist();
  const Setting setting =
      checking_setting(plan, surveyed, plan.is_dense ? 0 : plan.options.tol / 10, 0);
  fitter_.fit(plan, setting, measurements_, std::max(middle - half, -plan.reach()),
              std::min(middle + half, plan.reach()), workers, trial_);
  return trial_.empty() ? 0 : believable(plan, implied_jitter(trial_));
}

Assessment BlockDecoder::fit_best(const Plan& plan, const Survey& surveyed, double jitter,
                                  Workers& workers) {
  Assessment best;
  double least = std::numeric_limits<double>::infinity();
  best_.coefficients.clear();
  for (const Setting& setting : settings_for(plan, surveyed, jitter)) {
    const double reach = plan.tiling.length / 2 + setting.margin;
    fitter_.fit(plan, setting, measurements_, -reach, reach, workers, trial_);
    if (trial_.empty()) continue;
    Assessment assessment = assess(plan, measurements_, trial_, jitter);
    const Score scored = score(plan, measurements_, assessment);
    const bool good = scored.worst <= kRetryPeak && scored.rms <= kRetryRms;
    if (good || scored.total < least) {
      least = scored.total;
      best = std::move(assessment);
      best.met_aim = good;
      std::swap(best_, trial_);
    }
    if (good) break;
  }
  return best;
}

// If all is not well with them, the measurements are left as they were.
std::optional<Assessment> BlockDecoder::fit_by_learnt_shifts(const Plan& plan,
                                                             const Survey& surveyed,
                                                             Workers& workers) {
  const auto doubt = learn_shifts(plan, surveyed, fitter_, measurements_, workers, trial_, steps_);
  if (!doubt) return std::nullopt;
  std::swap(measurements_, steps_);
  Assessment assessment = fit_best(plan, survey(plan, measurements_), 0, workers);
  for (double& excess : assessment.own_excess) excess += doubt->own;
  for (double& excess : assessment.rounding_excess) excess = std::max(excess, doubt->rounding);
  if (!best_.empty() && assessment.met_aim && !assessment.any_unfit()) return assessment;
  std::swap(measurements_, steps_);
  return std::nullopt;
}

void BlockDecoder::reassess(const Plan& plan, double jitter, Assessment& assessment) const {
  const bool met_aim = assessment.met_aim;
  assessment = assess(plan, measurements_, best_, jitter);
  assessment.met_aim = met_aim;
}

BlockResult BlockDecoder::decode(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                                 Arena& arena, Workers& workers) {
  const bool noisy = plan.options.jitter > 0 || plan.options.estimate_noise;
  measurements_.reset();
  plan.reader->read(chunks, {plan.tiling.centre(block), plan.reach(), plan.longest, noisy},
                    buffers_, measurements_);
  const double half = plan.tiling.length / 2;
  BlockResult result;
  result.findings = {{-half, half, Reason::kTooFew, 0}};
  const Survey surveyed = survey(plan, measurements_);
  // So few spikes tell nothing, and their patch would take far more memory than they do.
  if (surveyed.mean_density < 1.0 / 64) return result;

  result.jitter = plan.options.jitter;
  result.noise = plan.options.noise;
  if (plan.options.estimate_noise) result.jitter = estimate_jitter(plan, surveyed, workers);
  std::optional<Assessment> quick;
  if (!noisy) quick = fit_by_learnt_shifts(plan, surveyed, workers);
  Assessment assessment =
      quick ? std::move(*quick) : fit_best(plan, surveyed, result.jitter, workers);
  if (!best_.empty() && assessment.any_unfit()) {
    // Times may have been rounded before they were last stored. So little is no fault.
    const double found = implied_jitter(best_);
    if (found > measurements_.rounding && found < kExactEnough * plan.nyquist()) {
      measurements_.rounding = found;
      reassess(plan, result.jitter, assessment);
    }
  }
  Faults faults;
  if (!best_.empty() && !surveyed.hopeless() && assessment.any_unfit()) {
    faults = isolate_faults(plan, surveyed, result.jitter, fitter_, measurements_, workers);
  }
  if (faults.any) {
    result.repaired = faults.repaired;
    if (plan.options.estimate_noise) result.jitter = estimate_jitter(plan, surveyed, workers);
    assessment = fit_best(plan, surveyed, result.jitter, workers);
  }
  if (best_.empty() || best_.begin >= half || best_.end <= -half) return result;
  if (plan.options.estimate_noise && best_.setting.method == Method::kJittered) {
    result.jitter = believable(plan, implied_jitter(best_));
    reassess(plan, result.jitter, assessment);
  }
  if (plan.is_dense || !surveyed.hopeless())
    result.findings = findings(plan, measurements_, best_, assessment, faults.holes);
  result.power = assessment.mean_power;
  const Segments segments(plan);
  for (Index i = segments.first_own; i < segments.end_own; ++i) {
    const bool known = assessment.own_excess[i] < Assessment::kUnknown;
    const double error = std::pow(assessment.excess(i) * plan.options.tol, 2) * assessment.power[i];
    result.energies.push_back(known ? Energy{assessment.mean_power, error} : Energy{});
  }
  result.patch = to_patch(plan, best_, block, arena);
  return result;
}

}  // namespace fasttem
