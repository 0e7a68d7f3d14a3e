#include "diagnose/judge.hpp"

#include <algorithm>
#include <cmath>
#include <memory>

#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// What the spikes around one segment are like.
struct Neighbourhood {
  Neighbourhood(const Problem& problem, double from, double to) {
    const Measurement* first = problem.measurements->ending_from(from);
    const Measurement* end = problem.measurements->ending_from(to);
    const double close = kApartShare * (to - from) / static_cast<double>(end - first + 1);
    double covered = 0;
    for (const Measurement* m = first; m != end; ++m) {
      if (m->rejected) continue;
      ++density;
      if (m == first || m->b - m[-1].b > close) ++distinct_density;
      covered += m->b - m->a;
    }
    if (covered > 0) channel_rate = density / covered;
    const double per =
        problem.plan->nyquist() / (to - from) / static_cast<double>(problem.sensors().signals());
    density *= per;
    distinct_density *= per;
  }

  double density = 0;
  double distinct_density = 0;
  double channel_rate = 0;
};

bool is_near(const std::vector<Stretch>& stretches, const Finding& finding, double radius) {
  return std::any_of(stretches.begin(), stretches.end(), [&](const Stretch& other) {
    return finding.end > other.begin - radius && finding.begin < other.end + radius;
  });
}

// Gives a finding of too few spikes a better reason, if there is one.
void explain(const Problem& problem, const Fit& fit, bool unfit, bool near_gap, bool from_rounding,
             Finding& finding) {
  const Plan& plan = *problem.plan;
  if (from_rounding && !unfit && !near_gap && !plan.sensors().falls_silent &&
      problem.survey.distinct_density > kGrids[0]) {
    finding.reason = Reason::kCoarseTimes;
    return;
  }
  // A hole harms its surroundings, which are then short of spikes too.
  const double around = 3 * plan.segment + problem.measurements->mean_length;
  const double from = std::max(finding.begin - around, fit.begin);
  const Neighbourhood near(problem, from,
                           std::max(std::min(finding.end + around, fit.end), from + around));
  if (near.density < kEnoughDensity) return;
  if (unfit) {
    finding.reason = Reason::kMisfit;
  } else if (plan.sensors().falls_silent) {
    return;
  } else if (near.distinct_density * kScarceDensity < near.density &&
             near.distinct_density < kGrids[0]) {
    finding.reason = Reason::kIdentical;
  } else if (from_rounding && !near_gap) {
    finding.reason = Reason::kCoarseTimes;
  } else if (plan.sensors().blind_spot && near.channel_rate * kBlindInterval * plan.nyquist() < 1 &&
             !near_gap) {
    finding.reason = Reason::kBlindSpot;
    finding.frequency = near.channel_rate;
  }
}

// The largest residual near each segment, over the expected one. A fault spoils the fit on both
// sides, but for exact spikes rotations sum innovations, which only show it afterwards, and the
// normal equations only a sample.
std::vector<double> largest_misfit(const Problem& problem, const Segments& segments, const Fit& fit,
                                   const Assessment& assessment) {
  std::vector<double> misfit = assessment.misfit;
  // A window's own ends pull the fit off the spikes there.
  const bool stands_out =
      std::any_of(misfit.begin() + std::max<Index>(segments.first_own - kPooled, 0),
                  misfit.begin() + std::min(segments.end_own + kPooled, segments.count),
                  [](double times) { return times > kMisfitRatio; });
  if (!fit.noisy && (stands_out || assessment.any_unfit())) {
    misfit.assign(segments.count, 0);
    const std::vector<double> left = residuals(*problem.plan, *problem.measurements, fit);
    for (Index k = 0; k < size_of(left); ++k) {
      const Measurement& m = problem.measurements->rows[k];
      for (Index i = segments.of(m.a); !m.rejected && i <= segments.of(m.b); ++i) {
        misfit[i] = std::max(misfit[i], std::abs(left[k]) / assessment.expected[i]);
      }
    }
  }
  return widened(misfit, 2);
}

// Errors are linear in the residuals, so they are as many times larger than estimated as the
// residuals around them are. Each counts up to a limit, so that no one fault decides.
double misfit_around(const Assessment& assessment, Index i) {
  double squares = 0;
  for (Index k = i - kPooled; k <= i + kPooled; ++k) {
    const double misfit =
        assessment.misfit[std::clamp<Index>(k, 0, size_of(assessment.misfit) - 1)];
    squares += square(std::min(misfit, kMisfitRatio));
  }
  return std::sqrt(squares / (2 * kPooled + 1));
}

// With a blind spot in the band, some modes are as long as the block. A misfit that is left
// anywhere drives them as if it were spread evenly, and they leave no residual elsewhere.
double misfit_everywhere(const Problem& problem, const Assessment& assessment) {
  if (assessment.noise_rules || !problem.survey.blind || !assessment.any_unfit()) return 0;
  double squares = 0;
  double count = 0;
  for (const double misfit : assessment.misfit) {
    squares += misfit * misfit;
    count += static_cast<double>(misfit > 0);
  }
  return kStandsOut * std::sqrt(squares / count);
}

// Marks the segments beside marked ones, for as far as their error stands out from the usual one.
// Or else a few, while it is near the limit: there some get under it by the luck of the draws.
void add_skirts(const Segments& segments, const Assessment& assessment, bool over_usual,
                std::vector<bool>& marked) {
  if (std::find(marked.begin(), marked.end(), true) == marked.end()) return;
  std::vector<double> sound;
  for (Index i = segments.first_own; i < segments.end_own; ++i) {
    if (!marked[i] && assessment.error[i] < kLimit) sound.push_back(assessment.error[i]);
  }
  const double limit = over_usual ? kSkirt * median(sound) : kLimit / kSkirt;
  const Index reach = over_usual ? segments.count : kPooled / 2;
  const std::vector<bool> given = marked;
  for (const bool onwards : {true, false}) {
    for (Index k = 0, left = 0; k < segments.count; ++k) {
      const Index i = onwards ? k : segments.count - 1 - k;
      left = given[i] ? reach + 1 : assessment.error[i] > limit ? left - 1 : 0;
      marked[i] = marked[i] || left > 0;
    }
  }
}

// The segments whose spikes fit no signal. Where the fit is loose, or swings far, it hides most of
// a fault, which then reaches as far as the looseness does, and a little further.
std::vector<bool> find_unfit(const Problem& problem, const Segments& segments, const Fit& fit,
                             const Assessment& assessment) {
  const std::vector<double> misfit = largest_misfit(problem, segments, fit, assessment);
  const double everywhere = misfit_everywhere(problem, assessment);
  std::vector<bool> hiding(segments.count);
  std::vector<bool> unfit(segments.count);
  for (Index i = 0; i < segments.count; ++i) {
    unfit[i] = assessment.covered(i) &&
               (assessment.unfit(i, misfit[i]) || everywhere * assessment.error[i] > kLimit);
    const bool swings = assessment.energies[i].signal > kStandsOut * assessment.mean_power;
    hiding[i] = unfit[i] && (assessment.error[i] > kLimit || swings);
  }
  if (std::find(hiding.begin(), hiding.end(), true) == hiding.end()) return unfit;
  add_skirts(segments, assessment, true, hiding);
  for (Index i = 0; i < segments.count; ++i) {
    unfit[i] = unfit[i] || hiding[std::max<Index>(i - 1, 0)] || hiding[i] ||
               hiding[std::min(i + 1, segments.count - 1)];
  }
  return unfit;
}

// Unequal channels and a strong tone at the blind spot give the same spikes, but for a remainder
// that passes for interval noise. So under such noise, a signal that is mostly that tone is in
// doubt.
bool is_tone_at_blind_spot(const Problem& problem, const Fit& fit, const NoiseBelief& noise) {
  if (!problem.survey.blind || !noise.is_guess() || noise.level.noise == 0) return false;
  const double period = problem.measurements->mean_length;
  const double edge = std::min(kNearby * problem.plan->nyquist(), (fit.end - fit.begin) / 4) / 2;
  // The tone is the mean of a run of cycles, at four phases. Some runs stand for all.
  constexpr Index kRun = 8;
  constexpr Index kMostRuns = 16;
  const Index runs = floor_index((fit.end - fit.begin - 2 * edge) / period) / kRun;
  double tone = 0;
  double total = 0;
  for (Index run = 0; run < runs; run += runs / kMostRuns + 1) {
    const double begin = fit.begin + edge + static_cast<double>(run * kRun) * period;
    const std::unique_ptr<Trace> signal = fit.trace(problem, begin, begin + kRun * period);
    Vec cycle = zero();
    for (Index k = 0; k < kRun; k += kLanes) {
      Trace::Four t;
      for (Index i = 0; i < kLanes; ++i) {
        const Vec turns = Vec::all(static_cast<double>(k + i)) + Vec::of(0, 0.25, 0.5, 0.75);
        t[i] = mul_add(turns, Vec::all(period), Vec::all(begin));
      }
      for (const Vec& x : signal->values({}, t)) {
        cycle = cycle + x;
        total += sum(x * x);
      }
    }
    const double of_mean = square(sum(cycle)) / (kLanes * kRun);
    tone += sum(cycle * cycle) / kRun - of_mean;
    total -= of_mean;
  }
  return tone > (total - tone) * kExplained;
}

}  // namespace

std::optional<Reason> standing_reason(const Problem& problem, const Diagnosis& diagnosis) {
  const NoiseScale& scale = problem.scale;
  const NoiseLevel& level = diagnosis.noise.level;
  if (problem.plan->options.fills_band &&
      diagnosis.cause.value_or(Reason::kAboveBand) == Reason::kAboveBand)
    return Reason::kFillsBand;
  // Interval noise drives a blind spot far harder than jitter, and may be a mismatch in disguise.
  const bool drives = problem.survey.blind && problem.plan->options.jitter > 0;
  const double unstated = drives ? std::max(level.noise - diagnosis.stated.noise, 0.0) : 0;
  if (diagnosis.cause || !matters(problem, level) ||
      scale.row_error({level.jitter, level.noise + unstated}) <=
          kUnderstated * scale.row_error(diagnosis.stated)) {
    return diagnosis.cause;
  }
  const Plan& plan = *problem.plan;
  if (plan.sensors().counts_variation && plan.options.estimate_noise) return std::nullopt;
  if (level.noise > kMostError ||
      scale.equivalent_jitter(level) >=
          kMostJitter * std::max(plan.nyquist(), problem.measurements->mean_length / 2)) {
    return plan.form == Form::kPeriodic ? Reason::kNotPeriodic : Reason::kMisfit;
  }
  const bool harmless = scale.signal_error(level) < plan.options.tol * scale.deviation;
  if (plan.options.estimate_noise || harmless) return std::nullopt;
  return Reason::kUnstatedNoise;
}

std::vector<Finding> judge(const Problem& problem, const Fit& fit, const Assessment& assessment,
                           const Diagnosis& diagnosis) {
  const Plan& plan = *problem.plan;
  const Segments segments(plan);
  const std::optional<Reason> standing = standing_reason(problem, diagnosis);
  const std::vector<bool> misfits = find_unfit(problem, segments, fit, assessment);
  const std::vector<Stretch>& holes = diagnosis.faults.holes;

  std::vector<double> error = assessment.error;
  std::vector<bool> poor(segments.count);
  for (Index i = segments.first_own; i < segments.end_own; ++i) {
    if (error[i] * kMisfitRatio > kLimit) error[i] *= std::max(misfit_around(assessment, i), 1.0);
    poor[i] = error[i] > kLimit;
  }
  const auto& rows = problem.measurements->rows;
  if (assessment.noise_rules && !rows.empty()) {
    // Beyond the first and last measurement, the error rises faster than the probes can follow. The
    // few modes of a poor stretch must not decide the SNR.
    for (Index i = segments.first_own; i < segments.end_own; ++i) {
      poor[i] = poor[i] || segments.start(i) < rows.front().b + plan.nyquist() ||
                segments.start(i + 1) > rows.back().b - plan.nyquist();
    }
  }
  add_skirts(segments, assessment, assessment.noise_rules, poor);
  // A short record that is poor throughout has no spikes to spare, and its residuals are λ's pull.
  const bool no_spare = plan.is_dense() && !assessment.noise_rules && holes.empty() &&
                        std::all_of(poor.begin(), poor.end(), [](bool is_poor) { return is_poor; });

  const bool disguised =
      assessment.noise_rules && !standing && is_tone_at_blind_spot(problem, fit, diagnosis.noise);

  std::optional<std::vector<Stretch>> gaps;
  std::vector<Finding> found;
  const double near = kNearby * plan.nyquist();
  for (Index i = segments.first_own; i < segments.end_own; ++i) {
    const bool unfit = assessment.covered(i) && !no_spare && misfits[i];
    Finding finding{segments.start(i), segments.start(i + 1), Reason::kTooFew};
    if (is_near(diagnosis.saturated, finding, 2 * plan.segment)) {
      finding.reason = Reason::kSaturated;
    } else if (!poor[i] && !unfit && !is_near(holes, finding, 0)) {
      if (!standing && !disguised) continue;
      finding.reason = standing.value_or(Reason::kBlindSpot);
      if (finding.reason == Reason::kBlindSpot)
        finding.frequency = 1 / problem.measurements->mean_length;
    } else if (is_near(holes, finding, near)) {
      finding.reason = reason_for_fault(plan.sensors());
    } else if (assessment.covered(i)) {
      if (!gaps) gaps = gaps_of(problem);
      const Index from = std::max(i - kPooled, segments.first_own);
      const Index to = std::min(i + kPooled + 1, segments.end_own);
      double of_times = 0;
      for (Index k = from; k < to; ++k)
        of_times += assessment.peak_of_times[k] > assessment.peak[k] ? 1 : -1;
      explain(problem, fit, unfit, !plan.is_dense() && is_near(*gaps, finding, near), of_times > 0,
              finding);
      finding.enough_power = assessment.power[i] * square(error[i] / kLimit);
    }
    found.push_back(finding);
  }
  return found;
}

}  // namespace fasttem
