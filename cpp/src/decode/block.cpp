#include "block.hpp"

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "causes.hpp"
#include "drift.hpp"
#include "fasttem/decode/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

bool is_whitened(const Solution& solution) {
  return solution.fit != nullptr && solution.fit->setting.method == Method::kWhitened;
}

// Rounding to a step Δ is uniform noise of standard deviation Δ/√12.
NoiseLevel as_clock(const Lattice& lattice) { return {lattice.step / std::sqrt(12.0), 0}; }

}  // namespace

Index BlockDecoder::bytes() const {
  return exact_.bytes() + noisy_.bytes() +
         static_cast<Index>(measurements_.rows.capacity() * sizeof(Measurement));
}

void BlockDecoder::read(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                        bool noisy) {
  measurements_.reset();
  plan.reader->read(chunks, {plan.tiling.centre(block), plan.reach(), plan.longest, noisy},
                    buffers_, measurements_);
}

// If the spikes were read as exact ones and turn out noisy, they are read again from `read_again`.
void BlockDecoder::solve_once(Outcome& outcome, const std::vector<Chunk>* read_again) {
  const Problem& problem = outcome.problem;
  const Plan& plan = *problem.plan;
  const NoiseScale scale(plan, measurements_);
  const auto matters = [&](const NoiseLevel& level) {
    const double least = plan.is_dense ? 1e-16 * plan.tiling.length
                                       : kIgnoredJitter * plan.options.tol * plan.nyquist();
    return scale.equivalent_jitter(level) > least && !problem.survey.undetermined();
  };
  const auto solve_exact = [&](const NoiseLevel& level) {
    outcome.solution = exact_.solve(problem, level, scale.equivalent_jitter(level));
  };
  NoiseLevel& stated = outcome.stated = scale.stated(plan.options);
  std::optional<Lattice> lattice;
  if (!stated.any()) lattice = find_lattice(plan, measurements_, kLatticeGlance);
  if (lattice && lattice->varied) stated = as_clock(*lattice);

  NoiseLevel level = stated;
  Belief belief = lattice ? Belief::kLattice : Belief::kStated;
  if (!matters(stated)) {
    const bool estimate = plan.options.estimate_noise && !problem.survey.undetermined();
    const bool try_exact = !estimate && !(expect_noise_ && !problem.survey.undetermined() &&
                                          exact_.plainly_fails(problem));
    if (try_exact) {
      solve_exact(stated);
      if (outcome.solution.fit == nullptr || problem.survey.undetermined() ||
          !outcome.solution.assessment.any_unfit())
        return;
    }
    level = noisy_.pilot(problem, scale);
    if (!matters(level)) {
      if (!try_exact) solve_exact(estimate ? level : stated);
      return;
    }
    if (!stated.any() && !lattice) lattice = find_lattice(plan, measurements_, kLatticeSample);
    if (lattice) stated = as_clock(*lattice);
    belief = lattice && matters(stated) ? Belief::kLattice : Belief::kGuess;
    if (belief == Belief::kLattice) level = stated;
  }
  // Only a bank that is read as one chain depends on the order in which its channels fire.
  if (read_again != nullptr && measurements_.chains < plan.sensors().size())
    read(plan, *read_again, problem.block, true);
  if (lattice && plan.reader->without_threshold()) {
    Measurements late = measurements_;
    add_overshoot(*lattice, late);
    keep_if_better(problem, late);
    // Overshoots correlate neighbours the other way than jitter does, and a short record cannot
    // tell which it has. Independent errors lie between the two.
    if (plan.is_dense && belief == Belief::kLattice)
      level = {0, scale.noise_like(std::sqrt(2.0) * stated.jitter)};
  }
  outcome.solution = noisy_.solve(problem, scale, level, belief);
}

BlockDecoder::Outcome BlockDecoder::solve(const Plan& plan, const std::vector<Chunk>& chunks,
                                          Index block, Workers& workers) {
  const bool noisy = plan.options.jitter > 0 || plan.options.noise > 0;
  read(plan, chunks, block, noisy);
  Outcome outcome{
      {&plan, block, &measurements_, survey(plan, measurements_), &workers}, {}, {}, {}, 0, {}};
  const Survey& surveyed = outcome.problem.survey;
  if (surveyed.mean_density < kNoFitDensity) return outcome;
  solve_once(outcome, noisy ? nullptr : &chunks);
  const Solution& solution = outcome.solution;
  if (solution.fit != nullptr && !surveyed.undetermined() && !measurements_.loose &&
      (solution.may_hide_fault || solution.assessment.any_unfit())) {
    const double jitter = NoiseScale(plan, measurements_).row_error(outcome.stated) /
                          (std::sqrt(2.0) * measurements_.drive);
    outcome.faults =
        isolate_faults(plan, surveyed, jitter, exact_.fitter(), measurements_, workers);
    if (outcome.faults.any) solve_once(outcome, nullptr);
  }
  if (solution.fit != nullptr && !is_whitened(solution) && !surveyed.undetermined() &&
      solution.assessment.any_unfit())
    try_as_noise(outcome);
  expect_noise_ = is_whitened(solution);
  if (expect_noise_ && !solution.as_stated) find_cause(outcome, chunks);
  if (is_whitened(solution)) outcome.drift = drift_rate(outcome.problem, solution);
  if (outcome.drift > 0) add_drift(outcome.problem, outcome.solution, outcome.drift);
  return outcome;
}

// The pilot may find its stretch exact where the block is not: noise can be too faint for it, and a
// wrong machine can fit silence exactly. Any other misfit is local, and the exact fit serves
// better.
void BlockDecoder::try_as_noise(Outcome& outcome) {
  const Problem& problem = outcome.problem;
  const double least = kExactEnough * problem.plan->nyquist();
  const NoiseLevel first{std::max(implied_jitter(*outcome.solution.fit), least), 0};
  const NoiseScale scale(*problem.plan, measurements_);
  Solution noisy = noisy_.solve(problem, scale, first, Belief::kUneven);
  if (noisy.fit == nullptr || scale.equivalent_jitter(noisy.level) < least) return;
  const bool even = !noisy.may_hide_fault && !noisy.assessment.any_unfit();
  if ((even && !problem.plan->is_dense) || follows_loudness(noisy.assessment))
    outcome.solution = std::move(noisy);
}

// Takes the `other` rows if they fit clearly better, and then gives their level.
std::optional<NoiseLevel> BlockDecoder::keep_if_better(const Problem& problem,
                                                       Measurements& other) {
  const NoiseScale scale(*problem.plan, measurements_);
  Problem trial = problem;
  trial.measurements = &other;
  const NoiseLevel level = noisy_.pilot(trial, NoiseScale(*problem.plan, other));
  if (!level.any() ||
      scale.row_error(level) > kEqualised * scale.row_error(noisy_.pilot(problem, scale)))
    return std::nullopt;
  measurements_.rows.swap(other.rows);
  return level;
}

// Makes all rows agree on the input's mean, if that helps.
std::optional<NoiseLevel> BlockDecoder::equalise_means(const Problem& problem, Reason cause) {
  Measurements equalised = measurements_;
  if (cause == Reason::kWrongThreshold) {
    equalise_slopes(*problem.plan, equalised);
  } else if (cause != Reason::kWrongMachine ||
             !equalise_channels(*problem.plan, false, equalised)) {
    return std::nullopt;
  }
  return keep_if_better(problem, equalised);
}

// Only a slow input tells the gains, so they are kept only if the whole block fits better.
void BlockDecoder::equalise_gains(Outcome& outcome) {
  const Problem& problem = outcome.problem;
  Measurements other = measurements_;
  if (!equalise_channels(*problem.plan, true, other)) return;
  const NoiseScale scale(*problem.plan, measurements_);
  const NoiseLevel before = outcome.solution.level;
  const auto solve_other = [&] {
    measurements_.rows.swap(other.rows);
    outcome.solution = noisy_.solve(problem, scale, before, Belief::kUneven);
  };
  solve_other();
  if (scale.row_error(outcome.solution.level) > kEqualised * scale.row_error(before)) solve_other();
}

void BlockDecoder::find_cause(Outcome& outcome, const std::vector<Chunk>& chunks) {
  const Problem& problem = outcome.problem;
  Solution& solution = outcome.solution;
  const Plan& plan = *problem.plan;
  const NoiseScale scale(plan, measurements_);
  if (scale.equivalent_jitter(solution.level) < kHarmlessJitter * plan.options.tol * plan.nyquist())
    return;
  outcome.cause = noisy_.cause(problem, scale, solution, chunks);
  if (!outcome.cause) return;
  const std::optional<NoiseLevel> level = equalise_means(problem, *outcome.cause);
  // Such a misfit grows with the signal, and the level of the quiet passages would set λ too low.
  if (level || solution.may_hide_fault || solution.assessment.any_unfit()) {
    solution = noisy_.solve(problem, NoiseScale(*problem.plan, measurements_),
                            level.value_or(solution.level), Belief::kUneven);
  }
  if (level && solution.fit != nullptr) equalise_gains(outcome);
}

std::optional<Reason> BlockDecoder::misfit_throughout(const Outcome& outcome) const {
  if (outcome.cause || !is_whitened(outcome.solution)) return outcome.cause;
  const Plan& plan = *outcome.problem.plan;
  const NoiseScale scale(plan, measurements_);
  const NoiseLevel& level = outcome.solution.level;
  if (scale.row_error(level) <= kUnderstated * scale.row_error(outcome.stated)) return std::nullopt;
  const bool plausible = scale.equivalent_jitter(level) < kMostJitter * plan.nyquist();
  if (plan.options.estimate_noise && plausible) return std::nullopt;
  return plausible ? Reason::kUnstatedNoise : Reason::kMisfit;
}

BlockResult BlockDecoder::decode(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                                 Arena& arena, Workers& workers) {
  const Outcome outcome = solve(plan, chunks, block, workers);
  const Solution& solution = outcome.solution;
  const double half = plan.tiling.length / 2;
  BlockResult result;
  result.findings = {{-half, half, Reason::kTooFew, 0}};
  result.repaired = outcome.faults.repaired;
  result.jitter = solution.level.jitter;
  result.noise = solution.level.noise;
  if (solution.fit == nullptr || solution.fit->begin >= half || solution.fit->end <= -half)
    return result;
  if (plan.is_dense || !outcome.problem.survey.undetermined()) {
    result.findings = findings(plan, measurements_, *solution.fit, solution.assessment,
                               outcome.faults.holes, misfit_throughout(outcome));
  }
  result.power = solution.assessment.mean_power;
  const Segments segments(plan);
  const auto energies = solution.assessment.energies.begin();
  result.energies.assign(energies + segments.first_own, energies + segments.end_own);
  const double beyond = half + plan.nyquist();
  result.patch = solution.fit->patch(plan.sensors().signals(), -beyond, beyond, arena);
  result.patch->block = block;
  return result;
}

void BlockDecoder::standard_error(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                                  const double* t, Index count, double* out, Workers& workers) {
  const Outcome outcome = solve(plan, chunks, block, workers);
  if (outcome.solution.fit == nullptr) return;
  const NoiseScale scale(plan, measurements_);
  const NoiseLevel& level = outcome.solution.level;
  if (is_whitened(outcome.solution)) {
    noisy_.standard_error(outcome.problem, scale, level, t, count, out);
  } else {
    exact_.standard_error(outcome.problem, scale.equivalent_jitter(level), t, count, out);
  }
  if (outcome.drift == 0) return;
  const std::vector<double> variances =
      drift_variances(outcome.problem, *outcome.solution.fit, outcome.drift, {t, t + count});
  for (Index k = 0; k < count; ++k) out[k] = std::sqrt(out[k] * out[k] + variances[k]);
}

}  // namespace fasttem
