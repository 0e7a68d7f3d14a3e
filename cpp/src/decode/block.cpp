#include "decode/block.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// Whether matched channels disagree by much of the signal: in their residuals, or slowly, by more
// than parts drift.
bool see_different_inputs(const Problem& problem, const NoiseBelief& noise, double drift) {
  const double apart =
      std::max(noise.coloured() ? noise.level.noise : 0, drift > kFlawSpread ? drift : 0);
  const Sensors& sensors = problem.sensors();
  return sensors.finds_scales && sensors.size() > 1 &&
         apart * problem.scale.drive() > kDifferentInputs * problem.scale.deviation;
}

bool is_periodic(const Problem& problem) { return problem.plan->form == Form::kPeriodic; }

// Whether the spikes leave anything over from which to learn about them.
bool has_spare(const Problem& problem) {
  return is_periodic(problem) || !problem.survey.undetermined();
}

void describe(const Problem& problem) {
  describe_errors(problem.sensors(), problem.scale, *problem.measurements);
}

// A record's ends get the closest look. So a short record has it, and a long one pays for it twice.
bool meets_end(const Problem& problem) {
  const double half = problem.plan->half_window();
  const std::vector<Stretch> gaps = gaps_of(problem);
  return problem.plan->form != Form::kBanded ||
         (!gaps.empty() && (gaps.front().begin == -half || gaps.back().end == half));
}

// The rows whose residual is above a limit, in amplitude times seconds.
std::vector<Index> large_residuals(const Residuals& residuals, double limit) {
  std::vector<Index> rows;
  for (Index i = 0; i < size_of(residuals.values); ++i) {
    if (std::abs(lane(residuals.values[i], kDataLane)) > limit * residuals.rate)
      rows.push_back(residuals.first + i);
  }
  return rows;
}

// The RMS variation of a noisy fit's signal, in a usual segment.
double usual_deviation(const Problem& problem, const Solution& solution) {
  if (!solution.is_noisy()) return 0;
  std::vector<double> powers;
  powers.reserve(solution.assessment.energies.size());
  for (const Energies& energies : solution.assessment.energies)
    powers.push_back(energies.signal - energies.error);
  const double mean = problem.sensors().counts_variation ? 0 : problem.scale.mean;
  const double power = own_median(Segments(*problem.plan), solution.assessment, powers);
  return std::sqrt(std::max(power - square(std::abs(mean) + problem.scale.deviation), 0.0));
}

// Noise that is too faint to matter at `tol` is not fitted, but still adds to the error.
double doubt_of_exactness(const Problem& problem, const Solution& solution) {
  const std::vector<double>& misfit = solution.assessment.misfit;
  const auto large = [](double times) { return times > 1; };
  if (solution.is_noisy() ||
      2 * std::count_if(misfit.begin(), misfit.end(), large) <=
          std::count_if(misfit.begin(), misfit.end(), [](double times) { return times > 0; }))
    return 1;
  return square(std::max(own_median(Segments(*problem.plan), solution.assessment, misfit), 1.0));
}

// How many times a clock's rounding may exceed the variance that the residuals imply.
double doubt_of_rounding(const Problem& problem, const Diagnosis& diagnosis) {
  const NoiseBelief& noise = diagnosis.noise;
  const bool switches = problem.sensors().switches;
  const bool repeats = diagnosis.repeats > 2;
  if (!noise.level.any() || !(repeats || (switches && problem.plan->is_dense()))) return 1;
  // Neither its tones nor a few residuals can show which of the two noises it is.
  const NoiseScale& scale = problem.scale;
  const double doubt =
      square(std::max(scale.signal_error(diagnosis.stated) / scale.signal_error(noise.level), 1.0));
  if (!repeats) return doubt;
  // What repeats, and is not in the residuals, has gone into the band. A blind spot gathers it from
  // all the repeats, and the idle tones of a switching machine lie there anyway.
  const Survey& survey = problem.survey;
  if (square(noise.growth) < kExplained)
    return doubt * (survey.blind ? diagnosis.repeats : survey.mean_density);
  return doubt * (switches ? std::min(diagnosis.repeats, survey.mean_density) : 1);
}

}  // namespace

Index BlockDecoder::bytes() const {
  return exact_.bytes() + noisy_.bytes() + outlined_.bytes() + examiner_.bytes() +
         corrector_.bytes() +
         static_cast<Index>(measurements_.rows.capacity() *
                            (sizeof(Measurement) + sizeof(RowError)));
}

Problem BlockDecoder::read(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                           bool noisy, bool outlined, Workers& workers) {
  measurements_.reset();
  const double half = outlined ? outlined_half(plan, chunks, block) : plan.half_window();
  plan.reader->read(chunks, {plan.tiling.centre(block), half, plan.longest, noisy}, buffers_,
                    measurements_);
  return {plan, block, measurements_, workers};
}

// If the spikes are not exact, gives a first belief about their noise.
std::optional<NoiseBelief> BlockDecoder::solve_if_exact(Outcome& outcome, const Way& way,
                                                        StatedNoise& stated) {
  Problem& problem = outcome.problem;
  if (matters(problem, stated.level) && has_spare(problem)) return stated.belief();
  const bool estimate = problem.plan->options.estimate_noise && has_spare(problem);
  // A dense fit is too slow to be made in vain.
  const bool glance = expect_noise_ || problem.plan->is_dense();
  const bool try_exact =
      !estimate && !(glance && has_spare(problem) && exact_.plainly_fails(problem));
  if (try_exact) {
    outcome.solution = exact_.solve(problem, stated.level, way.as_read);
    if (outcome.solution.fit == nullptr || !has_spare(problem) ||
        !outcome.solution.assessment.any_unfit())
      return std::nullopt;
  }
  describe(problem);
  const NoiseBelief pilot = noisy_.pilot(problem);
  const NoiseLevel& level = pilot.level;
  if (!matters(problem, level)) {
    if (!try_exact)
      outcome.solution = exact_.solve(problem, estimate ? level : stated.level, way.as_read);
    return std::nullopt;
  }
  stated = StatedNoise(problem, true);
  return stated.step > 0 && matters(problem, stated.level) ? stated.belief() : pilot;
}

void BlockDecoder::allow_for_overshoot(const Problem& problem, double step, NoiseBelief& noise) {
  const NoiseScale& scale = problem.scale;
  const double before = scale.row_error(noisy_.pilot(problem).level);
  Measurements other = measurements_;
  add_overshoot(step, measurements_);
  if (!(square(scale.row_error(noisy_.pilot(problem).level) / before) < kExplained))
    measurements_.rows.swap(other.rows);
  // Overshoots correlate neighbours the other way than jitter does, and a short record cannot tell
  // which it has. Independent errors lie between the two.
  if (problem.plan->is_dense())
    noise.level = {0, scale.noise_like(std::sqrt(2.0) * noise.level.jitter)};
}

// If the spikes were read as exact ones and turn out noisy, they are read again from `read_again`.
void BlockDecoder::solve_once(Outcome& outcome, const Way& way,
                              const std::vector<Chunk>* read_again) {
  Problem& problem = outcome.problem;
  StatedNoise stated(problem, false);
  // A fit to harmonics or to an outline weighs exact rows too, so it can do without a first
  // estimate.
  const bool weighted = way.outlined || is_periodic(problem);
  std::optional<NoiseBelief> noise =
      weighted ? stated.belief() : solve_if_exact(outcome, way, stated);
  outcome.diagnosis.stated = stated.level;
  if (!noise) return;
  // Noisy level crossings need their outline.
  if (!weighted && measurements_.loose && problem.sensors().falls_silent) {
    outcome.solution = {};
    return;
  }

  // Only a bank that is read as one chain depends on the order in which its channels fire.
  if (read_again != nullptr && !weighted && !measurements_.loose &&
      measurements_.chains < problem.sensors().size()) {
    problem = read(*problem.plan, *read_again, problem.block, true, false, *problem.workers);
    straighten(outcome, way);
  }
  if (!way.outlined)
    problem.scale.look_throughout(problem.sensors(), measurements_, problem.survey.mean_density);
  describe(problem);
  if (way.outlined && measurements_.loose && !stated.level.any() &&
      problem.survey.mean_density > kUsualDensity) {
    // Where events are dense, a first estimate saves the fit as exact ones, which is the slowest.
    const NoiseBelief pilot = noisy_.pilot(problem);
    if (matters(problem, pilot.level) && !pilot.outliers && !pilot.coloured()) noise = pilot;
  }
  const auto solve = [&](const NoiseBelief& first) {
    outcome.solution = way.outlined ? outlined_.solve(problem, first)
                                    : noisy_.solve(problem, first, way.may_draft);
  };
  if (stated.step > 0 && read_again != nullptr && problem.sensors().has_half_cycles())
    allow_for_overshoot(problem, stated.step, *noise);
  solve(*noise);
  // Long rows barely see a tone near their blind spot, which then far exceeds its prior.
  for (int round = 0; round < kMostFits && !weighted && problem.survey.blind; ++round) {
    const double found = usual_deviation(problem, outcome.solution);
    if (!(found > kRefit * problem.scale.deviation)) break;
    problem.scale.deviation = found;
    solve(*noise);
  }
  // The first estimate may have taken its own aliasing for noise.
  if (!weighted && outcome.solution.is_noisy() && !outcome.solution.noise.level.any())
    outcome.solution = exact_.solve(problem, {}, way.as_read);
  if (weighted && !stated.level.any() && outcome.solution.noise.level.any()) {
    stated = StatedNoise(problem, true);
    outcome.diagnosis.stated = stated.level;
    if (stated.step > 0) solve(stated.belief());
  }
}

// For rows that were just read.
void BlockDecoder::straighten(Outcome& outcome, const Way& way) {
  if (!outcome.problem.sensors().bent()) return;
  corrector_.rows.start(outcome.problem.sensors(), measurements_);
  corrector_.straighten(outcome.problem, refit(outcome, way));
}

// Nothing where quick fits will do.
Corrector::Refit BlockDecoder::refit(Outcome& outcome, const Way& way) {
  if (!way.outlined && !is_periodic(outcome.problem)) return {};
  return [this, &outcome, &way] {
    solve_once(outcome, way, nullptr);
    return outcome.solution.fit;
  };
}

void BlockDecoder::mend_displaced(Outcome& outcome, const Way& way) {
  const Problem& problem = outcome.problem;
  if (!outcome.solution.is_noisy() || is_periodic(problem) ||
      measurements_.chains < problem.sensors().size() || problem.sensors().falls_silent)
    return;
  outcome.diagnosis.faults = isolate_displaced(problem, outcome.solution.noise.level);
  if (!outcome.diagnosis.faults.any()) return;
  if (problem.sensors().bent()) corrector_.straighten(outcome.problem, {});
  solve_once(outcome, way, nullptr);
}

// False if it found none.
bool BlockDecoder::remove_faults(Outcome& outcome, const Way& way) {
  Problem& problem = outcome.problem;
  const Solution& solution = outcome.solution;
  Faults& faults = outcome.diagnosis.faults;
  const NoiseLevel& level = outcome.diagnosis.stated;
  // Large faults hide small ones from a search that does not fit again.
  for (int round = 0; round < (is_periodic(problem) ? kMostFits : 1); ++round) {
    if (solution.fit == nullptr || !(solution.may_hide_fault || solution.assessment.any_unfit()))
      return round > 0;
    const auto search = [&] {
      const bool guessed = solution.is_noisy() && solution.noise.is_guess();
      const Trial trial = is_periodic(problem)
                              ? residual_trial(problem, solution.fit->residuals)
                              : innovation_trial(problem, guessed ? solution.noise.level : level);
      Remedies remedies{problem.plan->options.repair, true, is_periodic(problem)};
      if (solution.is_noisy()) remedies.noise = problem.scale.row_error(solution.noise.level);
      if (solution.draft) {
        // What this overlooks leaves the next fit a draft too, and is then sought in earnest.
        remedies.limit = kFaultOverNoise * remedies.noise;
        remedies.suspects = large_residuals(solution.fit->residuals, remedies.limit);
        if (remedies.suspects.empty()) return Faults{};
      }
      return isolate_faults(problem, level, trial, remedies);
    };
    const bool bent = problem.sensors().bent();
    if (bent && !is_periodic(problem)) {
      // Straightening has spread the faults, so they are first sought roughly, and without it.
      const Buffer<Measurement> had = measurements_.rows;
      corrector_.rows.restart(measurements_);
      search();
      corrector_.straighten(problem, {});
      for (Index k = 0; k < size_of(had); ++k) measurements_.rows[k].rejected = had[k].rejected;
      describe(problem);
    }
    const Faults found = search();
    if (bent) corrector_.straighten(problem, refit(outcome, way));
    if (bent && !found.any()) solve_once(outcome, way, nullptr);
    if (!found.any()) return round > 0;
    const std::vector<Index> earlier = faults.mended;
    for (const Index k : found.mended) {
      // The two rows of an extra spike may show in different rounds.
      const auto same = [&](Index other) {
        return std::abs(k - other) <= 2 * measurements_.chains;
      };
      if (std::none_of(earlier.begin(), earlier.end(), same)) faults.mended.push_back(k);
    }
    faults.holes.insert(faults.holes.end(), found.holes.begin(), found.holes.end());
    solve_once(outcome, way, nullptr);
  }
  return true;
}

void BlockDecoder::follow(Outcome& outcome, const Way& way, const Cause* found) {
  const Solution& solution = outcome.solution;
  Diagnosis& diagnosis = outcome.diagnosis;
  // A search that did not know of the drift may have cut it out. The faults that show afterwards
  // have misled the first round.
  if (!diagnosis.faults.holes.empty()) {
    for (Measurement& m : measurements_.rows) m.rejected = false;
    diagnosis.faults = {};
    found = nullptr;
    outcome.solution = noisy_.solve(outcome.problem, {solution.noise.level, Source::kUneven});
  }
  for (int round = 0; round < 2 && solution.is_noisy(); ++round) {
    const double drift = corrector_.follow(outcome.problem, *solution.fit, solution.noise,
                                           std::exchange(found, nullptr));
    diagnosis.drift = std::max(diagnosis.drift, drift);
    if (corrector_.solution) {
      outcome.solution = std::move(*corrector_.solution);
      return;
    }
    solve_once(outcome, way, nullptr);
    if (measurements_.loose || !remove_faults(outcome, way)) break;
  }
}

// A strong tone near a blind spot barely moves the rows' means. The prior then keeps it out of the
// fit, and it passes for content above the band. But unequal channels may make the same tone.
bool BlockDecoder::admit_blind_tone(Outcome& outcome) {
  Problem& problem = outcome.problem;
  const NoiseScale had = problem.scale;
  const NoiseBelief noise{outcome.solution.noise.level, Source::kUneven};
  if (!problem.survey.blind || is_periodic(problem) || kRefit * had.deviation > had.usual_swing())
    return false;
  problem.scale.deviation = had.usual_swing();
  outcome.solution = noisy_.solve(problem, noise);
  const double left = had.row_error(outcome.solution.noise.level) / had.row_error(noise.level);
  if (outcome.solution.is_noisy() && left > 0 && square(left) < kExplained) return true;
  problem.scale = had;
  outcome.solution = noisy_.solve(problem, noise);
  return false;
}

void BlockDecoder::adopt(Outcome& outcome, const Way& way, const Cause& cause) {
  const Problem& problem = outcome.problem;
  Solution& solution = outcome.solution;
  if (cause.drifts) {
    Way final = way;
    final.may_draft = false;
    follow(outcome, final, &cause);
    if (solution.is_noisy()) find_cause(outcome, final, false);
    // Steady flaws put a tone at a blind spot within the band, and may then pass for a drift.
    if (problem.survey.blind && problem.survey.interval > kPrimitiveInterval &&
        !outcome.diagnosis.cause)
      outcome.diagnosis.cause = Reason::kWrongMachine;
    return;
  }
  const bool blind_tone = cause.reason == Reason::kAboveBand && admit_blind_tone(outcome);
  outcome.diagnosis.cause = blind_tone ? Reason::kBlindSpot : cause.reason;
  // Such a misfit grows with the signal, and the level of the quiet passages would set λ too low.
  if (solution.may_hide_fault || solution.assessment.any_unfit()) {
    solution = noisy_.solve(problem, {solution.noise.level, Source::kUneven}, solution.draft);
  }
  outcome.diagnosis.uncorrected = solution.noise.level;
  // Near a blind spot, a correction magnifies whatever else the residuals hold.
  if (problem.survey.blind && cause.left > kExplained) return;
  if (solution.fit != nullptr &&
      (cause.reason == Reason::kWrongMachine || cause.reason == Reason::kWrongThreshold))
    solution = noisy_.correct(problem, solution.noise, cause);
}

// The pilot may find its stretch exact where the block is not: noise can be too faint for it, and a
// wrong machine can fit silence exactly. Any other misfit is local, and the exact fit serves
// better.
void BlockDecoder::try_as_noise(Outcome& outcome, const Way& way) {
  const Problem& problem = outcome.problem;
  describe(problem);
  const NoiseLevel level = noisy_.overall_level(problem);
  if (!level.any()) return;
  // A constant's ticks may be exact too, and only the few other intervals show the clock.
  const StatedNoise stated(problem, true, size_of(measurements_.rows));
  if (stated.step > 0 && matters(problem, stated.level)) {
    outcome.diagnosis.stated = stated.level;
    outcome.solution = noisy_.solve(problem, stated.belief());
    return;
  }
  Solution noisy = noisy_.solve(problem, {level, Source::kUneven});
  if (noisy.fit == nullptr || !noisy.noise.level.any()) return;
  const bool even =
      !noisy.may_hide_fault && !noisy.assessment.any_unfit() && !problem.plan->is_dense();
  const std::optional<Cause> cause =
      examiner_.cause(problem, *noisy.fit, noisy.assessment, noisy.noise, 1, true);
  if (!even && !(cause && cause->left < kExplained && cause->reason != Reason::kAboveBand)) return;
  outcome.solution = std::move(noisy);
  if (cause) adopt(outcome, way, *cause);
}

void BlockDecoder::find_cause(Outcome& outcome, const Way& way, bool may_drift) {
  const Problem& problem = outcome.problem;
  const Solution& solution = outcome.solution;
  Diagnosis& diagnosis = outcome.diagnosis;
  if (see_different_inputs(problem, solution.noise, diagnosis.drift))
    diagnosis.cause = Reason::kDifferentInputs;
  if (way.as_noise && problem.sensors().finds_scales) return;
  // A second test would take the errors of the drift's own fit for flaws.
  if (!may_drift && !corrector_.has_other_flaws && !solution.noise.coloured()) return;
  const bool thorough = meets_end(problem) && !way.as_noise;
  if ((solution.noise.as_stated && !thorough) ||
      problem.scale.signal_error(solution.noise.level) <
          problem.plan->options.tol * problem.scale.deviation)
    return;
  if (diagnosis.tick() > 0 && problem.scale.row_error(solution.noise.level) <
                                  kUnderstated * problem.scale.row_error(diagnosis.stated))
    diagnosis.repeats = count_repeats(problem, diagnosis.tick());
  const std::optional<Cause> cause =
      examiner_.cause(problem, *solution.fit, solution.assessment, solution.noise,
                      diagnosis.repeats, thorough, may_drift);
  if (cause && (!solution.draft || cause->fit != nullptr)) adopt(outcome, way, *cause);
}

void BlockDecoder::diagnose(Outcome& outcome, const Way& way) {
  const Solution& solution = outcome.solution;
  if (measurements_.unmatched) {
    follow(outcome, way);
  } else if (!measurements_.loose || is_periodic(outcome.problem)) {
    remove_faults(outcome, way);
  }
  if (solution.is_noisy()) {
    find_cause(outcome, way, true);
  } else if (solution.fit != nullptr && solution.assessment.any_unfit()) {
    try_as_noise(outcome, way);
  }
}

BlockDecoder::Outcome BlockDecoder::solve(const Plan& plan, const std::vector<Chunk>& chunks,
                                          Index block, const Way& way, Workers& workers) {
  const Options& options = plan.options;
  const bool noisy = options.jitter > 0 || options.noise > 0 ||
                     (options.estimate_noise && (way.outlined || plan.form == Form::kPeriodic));
  Outcome outcome{read(plan, chunks, block, noisy, way.outlined, workers)};
  const Problem& problem = outcome.problem;
  const Solution& solution = outcome.solution;
  Diagnosis& diagnosis = outcome.diagnosis;
  const bool enough = is_periodic(problem) ? !measurements_.rows.empty()
                                           : problem.survey.mean_density >= kNoFitDensity;
  if (!enough && !way.outlined) return outcome;

  straighten(outcome, way);
  // A fault or a plain flaw spoils a wide fit. It is found from that fit, to save a close one.
  Way hasty = way;
  hasty.may_draft = !way.as_noise && !measurements_.loose && !measurements_.unmatched &&
                    !problem.sensors().bent();
  solve_once(outcome, hasty, &chunks);
  if (way.outlined) {
    diagnosis.faults.holes = outlined_.lost_events(problem);
  } else if (has_spare(problem)) {
    if (!measurements_.loose) mend_displaced(outcome, hasty);
    diagnose(outcome, hasty);
    if (solution.draft) {
      solve_once(outcome, way, nullptr);
      diagnose(outcome, way);
    }
    expect_noise_ = solution.is_noisy() || solution.fit == nullptr;
    if (solution.is_noisy() && !is_periodic(problem))
      outcome.wander = wander_rate(problem, solution.noise.level);
  }
  diagnosis.noise = solution.noise;
  if (!diagnosis.cause) diagnosis.uncorrected = solution.noise.level;
  if (diagnosis.tick() > 0) diagnosis.saturated = find_saturated(problem, diagnosis.tick());
  outcome.doubt *= solution.noise.doubt * doubt_of_exactness(problem, solution);
  outcome.doubt *= doubt_of_rounding(problem, diagnosis);
  return outcome;
}

BlockResult BlockDecoder::decode(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                                 bool outlined, Arena& arena, Workers& workers) {
  Outcome outcome = solve(plan, chunks, block, {outlined, false}, workers);
  const Problem& problem = outcome.problem;
  Solution& solution = outcome.solution;
  Assessment& assessment = solution.assessment;
  const Diagnosis& diagnosis = outcome.diagnosis;
  const double half = plan.tiling.length / 2;
  const auto own = [&](Index k) {
    return measurements_.rows[k].b >= -half && measurements_.rows[k].b < half;
  };
  BlockResult result;
  result.findings = {{-half, half, Reason::kTooFew, 0}};
  result.repaired =
      std::count_if(diagnosis.faults.mended.begin(), diagnosis.faults.mended.end(), own);
  result.level = solution.noise.level;
  result.uncorrected = diagnosis.uncorrected;
  result.drift = diagnosis.drift;
  if (solution.fit == nullptr || solution.fit->begin >= half || solution.fit->end <= -half)
    return result;

  const Fit& fit = *solution.fit;
  const Segments segments(plan);
  if (plan.is_dense() || outlined || has_spare(problem)) {
    if (assessment.doubtful) hold_fit(problem, solution);
    sharpen(problem, *solution.fitter, fit, result.level, assessment);
    for (double& error : assessment.error) error += solution.least_error;
    result.findings = judge(problem, fit, assessment, diagnosis);
    result.standing = standing_reason(problem, diagnosis);
  }
  for (Energies& energies : assessment.energies) energies.error *= outcome.doubt;
  if (outcome.wander > 0) add_wander(problem, fit, outcome.wander, assessment.energies);
  result.power = assessment.mean_power;
  result.energies.assign(assessment.energies.begin() + segments.first_own,
                         assessment.energies.begin() + segments.end_own);
  const double beyond = half + plan.nyquist();
  result.patch = fit.patch(plan.sensors().signals(), -beyond, beyond, arena);
  result.patch->block = block;
  if (!outlined) return result;

  outlined_.name_misfits(plan, result.findings);
  result.patch->level = outlined_.level_at_rest();
  const auto too_few = [](const Finding& finding) { return finding.reason == Reason::kTooFew; };
  result.guessed = std::count_if(result.findings.begin(), result.findings.end(), too_few) ==
                   size_of(result.energies);
  return result;
}

void BlockDecoder::standard_error(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                                  bool outlined, const double* t, Index count, double* out,
                                  Workers& workers) {
  // Learnt shifts have errors of their own, which only the long intervals show.
  const Outcome outcome = solve(plan, chunks, block, {outlined, true}, workers);
  const Solution& solution = outcome.solution;
  if (solution.fit == nullptr) return;
  hold_fit(outcome.problem, solution);
  standard_errors(outcome.problem, *solution.fitter, *solution.fit, solution.noise.level, t, count,
                  out);
  for (Index k = 0; k < count * plan.sensors().signals(); ++k) out[k] *= std::sqrt(outcome.doubt);
  if (outcome.wander == 0) return;
  const std::vector<double> variances =
      wander_variances(outcome.problem, *solution.fit, outcome.wander, {t, t + count});
  for (Index k = 0; k < count; ++k) out[k] = std::sqrt(out[k] * out[k] + variances[k]);
}

}  // namespace fasttem
