// A step that is not well: lost and extra spikes, noise that was not stated, and the reason to
// give.
#include <algorithm>
#include <cmath>
#include <utility>

#include "running_decoder.hpp"

namespace fasttem::running {

// The first row from `from` on that those before it cannot explain, or else `end`.
Index RunningDecoder::first_outlier(const RunningFit& fit, Index from, Index end,
                                    double power) const {
  const Vec probes = fit.mean_innovation(fit.first(), end);
  const double limit = tune::kMisfit * tune::kMisfit * expected(probes, power);
  while (from < end && lane(fit.innovation(from), kData) <= limit) ++from;
  return from;
}

// A spoilt row is the first outlier, or lies shortly before it. Rejects the one without
// which the fit goes furthest, and moves `onset` to the next outlier.
bool RunningDecoder::reject_one(const Step& step, Index from, Index& onset, double power) {
  std::vector<Measurement>& rows = rows_.rows;
  const Index end = std::min(onset + 2 * rows_.chains + tune::kSoundRows, step.end_row);
  Index best = -1;
  Index furthest = onset;
  double least = HUGE_VAL;
  for (Index k = onset; k > from && k >= onset - tune::kLateRows - rows_.chains / 2; --k) {
    if (std::exchange(rows[k].rejected, true)) continue;
    trial_.start(plan_, fit_.setting(), rows, from, rows_.chains, rows[end - 1].b);
    trial_.extend(rows, end);
    rows[k].rejected = false;
    const Index reached = first_outlier(trial_, from, end, power);
    double cost = 0;
    for (Index i = from; i < reached; ++i) cost += lane(trial_.innovation(i), kData);
    if (reached < furthest || (reached == furthest && (best < 0 || cost >= least))) continue;
    best = k;
    furthest = reached;
    least = cost;
  }
  if (best < 0) return false;
  rows[best].rejected = true;
  onset = furthest < end ? furthest : step.end_row;
  return true;
}

// A lost spike spoils one row, and an extra one two. Without labels, either spoils all across it.
// False if that does not explain the misfit, and then no row is rejected.
bool RunningDecoder::isolate_fault(const Step& step, Verdict& verdict, Index& repaired) {
  std::vector<Measurement>& rows = rows_.rows;
  const Sensors& sensors = plan_.sensors();
  const double power = verdict.power;
  const Index first = fit_.first();
  const Index found = first_outlier(fit_, first, step.end_row, power);
  if (found == step.end_row) return false;
  if (found - first < tune::kSoundRows) {
    // Too early to tell which row it is. If it lies well before this step, begin after it.
    const Index later = found + 2 * rows_.chains + tune::kLateRows;
    if (first > 0 || later + tune::kSoundRows > step.first_row) return false;
    verdict = refit(step, later);
    return !verdict.misfit;
  }
  double largest = 0;
  for (Index k = found; k < step.end_row; ++k) {
    largest = std::max(largest, lane(fit_.innovation(k), kData));
  }
  const Index from = std::max(first, found - 2 * tune::kSoundRows - 8 * rows_.chains);
  const std::vector<Measurement> before(rows.begin() + from, rows.begin() + step.end_row);
  const Index most = 2 + (sensors.one_sequence ? 2 * rows_.chains : 2);
  Index onset = found;
  for (Index count = 0; count < most && onset < step.end_row; ++count) {
    if (!reject_one(step, from, onset, power)) break;
  }
  // Under noise every row is an outlier, and all would be rejected in the end.
  const auto rejected = [](const Measurement& m) { return m.rejected; };
  const auto recent = rows.begin() + std::max(from, found - tune::kSoundRows);
  if (onset == step.end_row && std::count_if(recent, rows.begin() + onset, rejected) <= most) {
    const Verdict mended = refit(step, first);
    if (!mended.misfit) {
      verdict = mended;
      // The rows of one fault may arrive in several steps, and those of the run before are counted.
      const bool fresh = rows[found].b > memory_.fault_until + 2 * sensors.interval &&
                         (found >= step.first_row || memory_.steps > 0);
      repaired += static_cast<Index>(fresh && plan_.options.repair);
      memory_.fault_until = rows[found].b;
      return true;
    }
  }
  std::copy(before.begin(), before.end(), rows.begin() + from);
  if (largest < std::pow(tune::kGross * rows_.drive, 2)) {
    verdict = refit(step, first);
    memory_.misfit = true;
    return false;
  }
  // Beginning again after the fault keeps its harm near it.
  verdict = refit(step, std::min(found + 2 * rows_.chains + tune::kLateRows, step.end_row - 1));
  verdict.misfit = true;
  memory_.cut_at = step.horizon;
  return false;
}

// The block decoder's view of the recent past, in times from the stream's start.
BlockSummary RunningDecoder::diagnose(const std::vector<Chunk>& chunks, const Step& step,
                                      Workers& workers) const {
  const Wide centre = plan_.tiling.centre(middle_);
  const double from = std::max(rows_.rows[0].a, step.horizon - tune::kDiagnosed * plan_.nyquist());
  Plan plan = plan_;
  plan.margin = plan_.segment;
  plan.tiling = {add_rounded(centre, from), step.horizon - from};
  Workers alone(1, [&] { workers.check(); });
  const Decoding decoding = fasttem::decode(
      plan, spikes_between(plan_.sensors(), chunks, centre, from, step.horizon), 0, 1, alone);
  return decoding.blocks.empty() ? BlockSummary{} : decoding.blocks.front();
}

// Takes the block decoder's word on the noise, unless that is no answer to a misfit. True if taken.
bool RunningDecoder::adopt_diagnosis(const std::vector<Chunk>& chunks, const Step& step,
                                     Verdict& verdict, Workers& workers) {
  Memory& memory = memory_;
  const double past = step.horizon - rows_.rows[0].b;
  const bool due = step.horizon >= memory.renew_at;
  if (!due && step.horizon < memory.diagnosed_at +
                                 std::min(tune::kDiagnosisEvery * plan_.nyquist(), past / 4)) {
    return false;
  }
  memory.diagnosed_at = step.horizon;
  // An estimate from a short past is renewed whenever that has doubled.
  memory.renew_at = past < tune::kDiagnosed * plan_.nyquist() ? step.horizon + past : HUGE_VAL;
  const double had_rounding = rows_.rounding;
  rows_.renew_rounding(chunks, step.horizon);
  const BlockSummary seen = diagnose(chunks, step, workers);
  const double had_size = noise_size(memory.level);
  if (!seen.fitted || (!due && noise_size(seen.level) < 2 * had_size) ||
      noise_size(seen.level) == had_size) {
    if (rows_.rounding > had_rounding) verdict = refit(step, fit_.first());
    return false;
  }
  memory.level = seen.level;
  memory.standing.reset();
  for (const Flagged& span : seen.flagged) {
    if (fitted_as_noise(span.finding.reason)) memory.standing = span.finding;
  }
  verdict = refit(step, 0);
  return true;
}

// The timing error that would explain the newest rows' innovations, in seconds.
double RunningDecoder::implied_noise(const Step& step) const {
  const Index first = std::min(step.first_row, step.end_row - 2 * tune::kSoundRows);
  const Vec squares = fit_.mean_innovation(std::max(first, fit_.first()), step.end_row);
  return std::sqrt(lane(squares, kData) / lane(squares, kNoise)) / fit_.rate();
}

void RunningDecoder::estimate_noise(const std::vector<Chunk>& chunks, const Step& step,
                                    Verdict& verdict, Workers& workers) {
  Memory& memory = memory_;
  const double nyquist = plan_.nyquist();
  const double past = step.horizon - rows_.rows[0].b;
  const bool young = past < layout_.past / 2;
  // A gross misfit in one step may be a fault, and the fit has begun again after it.
  const bool is_noise = adopt_diagnosis(chunks, step, verdict, workers) || young || memory.misfit;
  // The block decoder is slow to see noise that has just set in. The innovations are not.
  for (int round = 0; round < 2 && verdict.misfit; ++round) {
    const double size = implied_noise(step);
    const double had = noise_size(memory.level);
    if (size < tuning::kExactEnough * nyquist && had < size) {
      rows_.rounding = std::max(rows_.rounding, size);
    } else if (is_noise && size > had && size < tuning::kMostJitter * nyquist) {
      memory.level =
          had > 0 ? NoiseLevel{memory.level.jitter * size / had, memory.level.noise * size / had}
                  : NoiseLevel{size, 0};
      memory.renew_at = step.horizon + std::min(past, layout_.past);
      // At a record's start it may yet turn out to be a clock.
      if (!plan_.options.estimate_noise &&
          !(memory.standing && fitted_as_noise(memory.standing->reason))) {
        memory.standing = Finding{0, 0, young ? Reason::kTooFew : Reason::kUnstatedNoise};
      }
    } else {
      return;
    }
    const Index had_first = fit_.first();
    verdict = refit(step, 0);
    if (verdict.misfit && had_first > 0) verdict = refit(step, had_first);
  }
}

Finding RunningDecoder::why_poor(const std::vector<Chunk>& chunks, const Step& step,
                                 const Verdict& verdict, Workers& workers) {
  Memory& memory = memory_;
  const double nyquist = plan_.nyquist();
  // A lack of spikes also harms what follows it.
  if (!verdict.covered || density(step, step.begin - 2 * nyquist) < tune::kSparse) {
    memory.sparse_until = step.horizon + tune::kDiagnosisEvery * nyquist;
  }
  if (step.begin < memory.sparse_until || plan_.sensors().falls_silent) {
    return {0, 0, Reason::kTooFew};
  }
  if (verdict.rounding_ratio > verdict.ratio) {
    Finding coarse{0, 0, Reason::kCoarseTimes};
    coarse.enough_power =
        verdict.power * std::pow((verdict.ratio + verdict.rounding_ratio) / tune::kStillReport, 2);
    return coarse;
  }
  // If a stretch with plenty of lookahead is poor too, the cause is the same here.
  if (step.horizon >= memory.explained_at + 2 * tune::kDiagnosisEvery * nyquist) {
    memory.explained_at = step.horizon;
    memory.cause.reset();
    const double earlier =
        std::max(step.horizon - layout_.past / 2, (rows_.rows[0].a + step.horizon) / 2);
    const double time = add_rounded(plan_.tiling.centre(middle_), earlier);
    for (const Flagged& span : diagnose(chunks, step, workers).flagged) {
      const Finding& found = span.finding;
      const bool of_machine =
          found.reason == Reason::kIdentical || found.reason == Reason::kBlindSpot ||
          (found.reason == Reason::kTooFew && density(step, earlier) < tune::kHeadroom);
      if (of_machine && found.begin <= time && time < found.end) memory.cause = found;
    }
  }
  return memory.cause.value_or(Finding{0, 0, Reason::kLookahead});
}

// Its times are left to the caller.
std::optional<Finding> RunningDecoder::finding(const std::vector<Chunk>& chunks, const Step& step,
                                               const Verdict& verdict, Workers& workers) {
  Memory& memory = memory_;
  const double ratio = verdict.ratio + verdict.rounding_ratio;
  const bool too_large = !(ratio <= (memory.poor ? tune::kStillReport : tune::kReport));
  if (too_large) {
    // After a long poor stretch, a low estimate is most likely luck.
    if (step.begin > memory.poor_until) memory.poor_from = step.begin;
    const double held = (step.end - memory.poor_from) / 2 / plan_.nyquist();
    memory.poor_until =
        step.end + std::clamp(held, tune::kAround, tune::kLongestHold) * plan_.nyquist();
  }
  memory.poor = step.begin < memory.poor_until;
  memory.misfit = verdict.misfit;
  // Until there is a past to estimate the noise from, a misfit is for lack of spikes.
  const bool unsettled = memory.renew_at < HUGE_VAL && !plan_.sensors().faults_invert &&
                         step.horizon - rows_.rows[0].b < layout_.past / 2;
  const Reason misfit = unsettled ? Reason::kTooFew : Reason::kMisfit;
  const bool cut = memory.cut_at == step.horizon && fit_.first() > 0;
  if (cut || (step.begin <= memory.fault_until && !plan_.options.repair)) {
    return Finding{0, 0, plan_.sensors().faults_invert ? Reason::kLostEdge : misfit};
  }
  if (verdict.misfit) return Finding{0, 0, misfit};
  if (too_large) memory.why = why_poor(chunks, step, verdict, workers);
  if (memory.poor) return memory.why;
  return memory.standing;
}

}  // namespace fasttem::running
