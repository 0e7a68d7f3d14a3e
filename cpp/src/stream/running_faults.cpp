// A step that is not well. Faults are sought as in blocks, and the block decoder says what noise
// and what else the recent past holds.
#include <algorithm>
#include <cmath>
#include <optional>
#include <vector>

#include "diagnose/faults.hpp"
#include "math/statistics.hpp"
#include "model/tuning.hpp"
#include "stream/running_decoder.hpp"

namespace fasttem::running {

using namespace tuning;

// The rows of one fault may arrive in several steps, so the latest rejections are open to revision.
// False if no fault explains the misfit.
bool RunningDecoder::isolate_fault(const Step& step, Verdict& verdict, Index& repaired) {
  auto& rows = rows_.all.rows;
  const Index chains = rows_.all.chains;
  const Index first = fit_.first();
  const Index from = std::max(first, std::min(step.first_row, step.end_row - 2 * kSoundRows) -
                                         2 * kTrialBehind - 8 * chains);
  if (step.end_row - from < kSoundRows) return false;
  const Index open = std::max(from, step.first_row - kSoundRows - chains);
  Measurements recent = rows_.part(from, step.end_row);
  for (Index k = open; k < step.end_row; ++k) recent.rows[k - from].rejected = false;
  const Problem problem(plan_, 0, recent, *workers_);
  const Faults faults = isolate_faults(problem, memory_.weights,
                                       innovation_trial(problem, memory_.weights), {true, false});
  if (!faults.any()) return false;

  // Under noise that has just set in every row is a fault, and all would be rejected in the end.
  const auto rejected = [](const Measurement& m) { return m.rejected; };
  const Index most = 4 + (plan_.sensors().one_sequence ? 2 * chains : 0);
  const Index newest = std::max(from, step.end_row - 2 * kSoundRows);
  if (faults.holes.empty() &&
      std::count_if(recent.rows.begin() + (newest - from), recent.rows.end(), rejected) <= most) {
    const auto exchange = [&] {
      std::swap_ranges(recent.rows.begin(), recent.rows.end(), rows.begin() + from);
    };
    exchange();
    verdict = refit(step, first);
    if (!verdict.misfit) {
      for (const Index k : faults.mended) {
        // Those of the run before are counted.
        const double time = rows[from + k].b;
        const bool fresh = time > memory_.fault_until + 2 * plan_.sensors().interval &&
                           (from + k >= step.first_row || memory_.steps > 0);
        repaired += static_cast<Index>(fresh && plan_.options.repair);
        memory_.fault_until = std::max(memory_.fault_until, time);
      }
      return true;
    }
    exchange();
  }

  // Beginning again after the fault keeps its harm near it.
  const double onset =
      faults.holes.empty() ? rows[from + faults.mended.back()].b : faults.holes.back().end;
  const Index later = (rows_.all.ending_from(onset) - rows.data()) + 2 * chains + kFaultLate / 2;
  verdict = refit(step, std::min(later, step.end_row - 1));
  if (later + kSoundRows < step.first_row && !verdict.misfit &&
      reason_for_fault(plan_.sensors()) == Reason::kMisfit)
    return true;
  verdict.misfit = true;
  memory_.cut_at = step.horizon;
  return false;
}

// The block decoder's view of the recent past, in times from the stream's start.
BlockSummary RunningDecoder::diagnose(const std::vector<Chunk>& chunks, const Step& step) const {
  const Wide centre = plan_.tiling.centre(middle_);
  const double from = std::max(rows_.all.rows[0].a, step.horizon - diagnosed());
  Plan plan = plan_;
  plan.margin = plan_.segment;
  plan.tiling = {add_rounded(centre, from), step.horizon - from};
  Workers alone(1, [&] { workers_->check(); });
  const Decoding decoding = fasttem::decode(
      plan, spikes_between(plan_.sensors(), chunks, centre, from, step.horizon), 0, 1, alone);
  return decoding.blocks.empty() ? BlockSummary{} : decoding.blocks.front();
}

double RunningDecoder::diagnosed() const {
  return (memory_.opens_record ? kBlock / 4 : kDiagnosed) * plan_.nyquist();
}

// Takes the block decoder's word on the noise, unless that is no answer to a misfit. True if taken.
bool RunningDecoder::adopt_diagnosis(const std::vector<Chunk>& chunks, const Step& step,
                                     Verdict& verdict) {
  Memory& memory = memory_;
  const double past = step.horizon - rows_.all.rows[0].b;
  const bool due = step.horizon >= memory.renew_at;
  if (!due &&
      step.horizon < memory.diagnosed_at + std::min(kLongestStep * plan_.nyquist(), past / 4))
    return false;
  memory.diagnosed_at = step.horizon;
  // An estimate from a short past is renewed whenever that has doubled.
  memory.renew_at = past < diagnosed() ? step.horizon + past : HUGE_VAL;
  const double had_rounding = rows_.all.rounding;
  rows_.renew_rounding(chunks, step.horizon);
  const BlockSummary seen = diagnose(chunks, step);
  const double had = scale_.row_error(memory.weights);
  const double found = scale_.row_error(seen.uncorrected);
  const bool taken = seen.fitted && (due ? found > 0 || had > 0 : found > kContradicted * had);
  if (taken) {
    memory.level = seen.level;
    memory.weights = seen.uncorrected;
    memory.standing = seen.standing;
  }
  const bool changed = taken && found != had;
  if (changed || rows_.all.rounding > had_rounding)
    verdict = refit(step, changed ? 0 : fit_.first());
  return taken;
}

// The block decoder is slow to see noise that has just set in. The innovations are not.
void RunningDecoder::follow_innovations(const Step& step, bool is_noise, Verdict& verdict) {
  Memory& memory = memory_;
  const double nyquist = plan_.nyquist();
  for (int round = 0; round < 2 && verdict.misfit; ++round) {
    const Index first =
        std::max(std::min(step.first_row, step.end_row - 2 * kSoundRows), fit_.first());
    const Vec squares = fit_.innovations(first, step.end_row);
    const NoiseLevel shape = fit_.probing().noisy ? memory.weights : NoiseLevel{nyquist, 0};
    const double growth =
        std::sqrt(lane(squares, kDataLane) / fit_.probing().noise_part(squares, shape));
    const NoiseLevel level = shape.times(growth);
    const double size = scale_.equivalent_jitter(level);
    if (size < kExactEnough * nyquist && !fit_.probing().noisy) {
      rows_.all.rounding = std::max(rows_.all.rounding, level.jitter);
    } else if (is_noise && size > scale_.equivalent_jitter(memory.weights) &&
               size < kMostJitter * nyquist) {
      memory.level = memory.weights = level;
      memory.renew_at = step.horizon + std::min(step.horizon - rows_.all.rows[0].b, layout_.past);
      if (!plan_.options.estimate_noise && !memory.standing)
        memory.standing = Reason::kUnstatedNoise;
    } else {
      return;
    }
    const Index had_first = fit_.first();
    verdict = refit(step, 0);
    if (verdict.misfit && had_first > 0) verdict = refit(step, had_first);
  }
}

bool RunningDecoder::is_young(const Step& step) const {
  return step.horizon - rows_.all.rows[0].b < layout_.past / 2;
}

// Gives the number of faults that were repaired.
Index RunningDecoder::look_into(const std::vector<Chunk>& chunks, const Step& step, bool first,
                                Verdict& verdict) {
  Memory& memory = memory_;
  if (fit_.probing().noisy && memory.renew_at == HUGE_VAL &&
      step.horizon > memory.diagnosed_at + diagnosed()) {
    const double expected = yardstick().error(memory.squares, 0);
    if (contradicts(std::sqrt(lane(memory.squares, kDataLane) / expected),
                    expected / square(fit_.system().unit)))
      memory.renew_at = step.horizon;
  }
  Index repaired = 0;
  // At a run's start, a misfit is most likely the noise of the run before.
  const bool due = step.horizon >= memory.renew_at || (first && verdict.misfit);
  if (!due && (!verdict.misfit || isolate_fault(step, verdict, repaired))) return repaired;
  const bool adopted = adopt_diagnosis(chunks, step, verdict);
  if (verdict.misfit && (due || adopted) && isolate_fault(step, verdict, repaired)) return repaired;
  // A gross misfit in one step may be a fault, and the fit has begun again after it.
  const bool cut = memory.cut_at == step.horizon;
  follow_innovations(step, !cut || is_young(step) || memory.misfit, verdict);
  return repaired;
}

Finding RunningDecoder::why_poor(const std::vector<Chunk>& chunks, const Step& step,
                                 const Verdict& verdict) {
  Memory& memory = memory_;
  const double nyquist = plan_.nyquist();
  // A lack of spikes also harms what follows it.
  if (!verdict.covered || density(step, step.begin - 2 * nyquist) < kEnoughDensity) {
    memory.sparse_until = step.horizon + kLongestStep * nyquist;
  }
  if (step.begin < memory.sparse_until || plan_.sensors().falls_silent) {
    return {0, 0, Reason::kTooFew};
  }
  if (verdict.rounding_ratio > verdict.ratio) {
    Finding coarse{0, 0, Reason::kCoarseTimes};
    coarse.enough_power =
        verdict.power * std::pow((verdict.ratio + verdict.rounding_ratio) / kRetryRms, 2);
    return coarse;
  }
  // If a stretch with plenty of lookahead is poor too, the cause is the same here.
  if (step.horizon >= memory.explained_at + 2 * kLongestStep * nyquist) {
    memory.explained_at = step.horizon;
    memory.cause.reset();
    const double earlier =
        std::max(step.horizon - layout_.past / 2, (rows_.all.rows[0].a + step.horizon) / 2);
    const double time = add_rounded(plan_.tiling.centre(middle_), earlier);
    for (const Flagged& span : diagnose(chunks, step).flagged) {
      const Finding& found = span.finding;
      const bool of_machine =
          found.reason == Reason::kIdentical || found.reason == Reason::kBlindSpot ||
          (found.reason == Reason::kTooFew && density(step, earlier) < kScarceDensity);
      if (of_machine && found.begin <= time && time < found.end) memory.cause = found;
    }
  }
  return memory.cause.value_or(Finding{0, 0, Reason::kLookahead});
}

// Its times are left to the caller.
std::optional<Finding> RunningDecoder::finding(const std::vector<Chunk>& chunks, const Step& step,
                                               const Verdict& verdict) {
  Memory& memory = memory_;
  const double ratio = verdict.ratio + verdict.rounding_ratio;
  // The ratio is a peak. Under noise the limit is for the RMS, as in blocks.
  const double limit = fit_.probing().noisy ? 2 * kLimit : kLimit / 2;
  const bool too_large = !(ratio <= (memory.poor ? kRetryRms : limit));
  if (too_large) {
    // After a long poor stretch, a low estimate is most likely luck.
    if (step.begin > memory.poor_until) memory.poor_from = step.begin;
    const double held = (step.end - memory.poor_from) / 2 / plan_.nyquist();
    // An error that is too large in one step may be so for a segment around it, unseen by the
    // probes.
    memory.poor_until = step.end + std::clamp(held, kSegment, kLongestStep) * plan_.nyquist();
  }
  memory.poor = step.begin < memory.poor_until;
  memory.misfit = verdict.misfit;
  // Until there is a past to estimate the noise from, a misfit is for lack of spikes.
  const Reason of_fault = reason_for_fault(plan_.sensors());
  const bool young = is_young(step);
  const bool cut = memory.cut_at == step.horizon && fit_.first() > 0;
  const Reason misfit = young && memory.renew_at < HUGE_VAL ? Reason::kTooFew : Reason::kMisfit;
  if (cut || (step.begin <= memory.fault_until && !plan_.options.repair)) {
    return Finding{0, 0, of_fault == Reason::kMisfit ? misfit : of_fault};
  }
  if (verdict.misfit) return Finding{0, 0, misfit};
  if (too_large) memory.why = why_poor(chunks, step, verdict);
  if (memory.poor) return memory.why;
  if (!memory.standing) return std::nullopt;
  // At a record's start, noise may yet turn out to be a clock's, and a cause to be chance.
  return Finding{0, 0, young ? Reason::kTooFew : *memory.standing};
}

}  // namespace fasttem::running
