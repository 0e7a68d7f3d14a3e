// The usual step: take its rows, solve, judge the result, and write it out.
#include "stream/running_decoder.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "diagnose/lattice.hpp"
#include "diagnose/noise.hpp"
#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem::running {

using namespace tuning;

namespace {

// For exact spikes, in the order tried.
constexpr std::array<Retry, 5> kLadder = {
    {{kGrids[0], 1}, {kGrids[1], 1}, kRetries[0], kRetries[1], kRetries.back()}};

}  // namespace

void RunningDecoder::start_run(Index first) {
  next_ = first;
  middle_ = first + layout_.run / 2;
  half_ = (static_cast<double>(middle_ - first) + 0.5) * layout_.block +
          std::max(layout_.past, layout_.margin + plan_.nyquist());
  memory_ = {};
  memory_.level = memory_.weights = {plan_.options.jitter, plan_.options.noise};
  rows_.start(plan_, plan_.tiling.centre(middle_), half_);
}

void RunningDecoder::decode(const std::vector<Chunk>& chunks, Index first, Index end,
                            Workers& workers, Output& out) {
  const Index start = run_start(layout_, first);
  if (!is_at(first) || first == start) start_run(start);
  intact_ = false;
  workers_ = &workers;
  const auto at = [&](Index number) {
    const double begin = (static_cast<double>(number - middle_) - 0.5) * layout_.block;
    return Step{number, begin, begin + layout_.block, begin + layout_.block + layout_.margin};
  };
  const double guard = layout_.guard(plan_) / 2;
  const double allowed = at(end - 1).horizon;
  const std::vector<Chunk> spikes = spikes_between(
      plan_.sensors(), chunks, plan_.tiling.centre(middle_), -half_, allowed + guard);
  out.patches.reserve(end - first);
  out.steps.reserve(end - first);
  for (; next_ < end; ++next_) {
    const Step step = at(next_);
    const bool noisy = memory_.level.any() || plan_.options.estimate_noise;
    rows_.read(spikes, step.horizon, allowed, guard, noisy);
    take_step(spikes, step, next_ < first ? nullptr : &out);
  }
  intact_ = true;
}

double RunningDecoder::needs_from() const {
  const double back = std::max({diagnosed(), 2 * plan_.longest, layout_.past});
  return plan_.tiling.begin(next_) - back - longest_rest(plan_.sensors()) - 2 * plan_.nyquist();
}

// Of the rows that end from `from` to the step's horizon.
double RunningDecoder::density(const Step& step, double from) const {
  const Measurement* end = rows_.all.rows.data() + step.end_row;
  return static_cast<double>(end - std::min(rows_.all.ending_from(from), end)) * plan_.nyquist() /
         ((step.horizon - from) * static_cast<double>(plan_.sensors().signals()));
}

RunningDecoder::Verdict RunningDecoder::refit(const Step& step, Index first_row) {
  Measurements recent = rows_.part(std::max(first_row, step.end_row - kSample), step.end_row);
  Problem problem(plan_, 0, recent, *workers_);
  // What has come so far may be quiet, and what follows loud.
  problem.scale.deviation = std::max(problem.scale.deviation, problem.scale.usual_swing());
  problem.scale.timing = rows_.all.rounding;
  scale_ = problem.scale;

  // Long rows magnify aliasing.
  const Retry& grid = kLadder[memory_.grid];
  const double length = std::min(plan_.sensors().row_length, plan_.longest) / plan_.nyquist();
  Setting setting =
      rotated_setting(grid.grid, grid.aliasing * plan_.options.tol / std::max(1.0, length / 2), 0);
  if (matters(problem, memory_.weights)) {
    setting = close_setting(problem, memory_.weights, kRunningWidth);
    // Elsewhere, whitening gains next to nothing. A bank's widens the band, so its kernel is
    // narrower.
    setting.whiten = setting.whiten && (problem.survey.blind || plan_.sensors().switches);
    if (setting.whiten && problem.survey.blind)
      setting.basis = close_setting(problem, memory_.weights, kCheckWidth).basis;
  }
  if (setting.noisy) describe_errors(plan_.sensors(), scale_, rows_.all);
  fit_.start(plan_, setting, scale_, rows_.all, first_row, half_, *workers_);
  fit_.extend(step.end_row, *workers_);
  const Index from = std::max(first_row, step.end_row - 4 * kSoundRows);
  memory_.usual =
      fit_.innovations(from, step.end_row) / Vec::all(static_cast<double>(step.end_row - from));
  memory_.squares = fit_.innovations(first_row, std::max(first_row, step.first_row));
  return judge(step);
}

Yardstick RunningDecoder::yardstick() const {
  return {plan_.options, scale_, fit_.probing(), memory_.weights, rows_.all.rounding};
}

RunningDecoder::Verdict RunningDecoder::judge(const Step& step) {
  if (fit_.probing().noisy) describe_errors(plan_.sensors(), scale_, rows_.all);
  fit_.extend(step.end_row, *workers_);
  Verdict verdict;
  const double begin = std::max(step.begin, fit_.begin());
  const double end = std::min(step.end, fit_.end());
  if (!(begin < end)) return verdict;
  verdict.covered = begin == step.begin && end == step.end;
  fit_.solve(std::max(step.begin - layout_.guard(plan_), fit_.begin()));

  // Adds up the squares at the middles of the cells between two times.
  const Sensors& sensors = plan_.sensors();
  const double rate = fit_.probing().rate;
  const Vec offset = Vec::of(fit_.system().offset, 0, 0, 0);
  double level = 0;
  const auto sample = [&](double from, double to, Vec& largest) {
    Vec total = zero();
    level = 0;
    double count = 0;
    for (Index cell = floor_index(from * rate); cell <= floor_index(to * rate); ++cell) {
      for (Index signal = 0; signal < sensors.signals(); ++signal, ++count) {
        const Vec value =
            offset + fit_.basis().at_middle(fit_.coefficients(cell) + signal, sensors.signals());
        total = mul_add(value, value, total);
        largest = max(largest, value * value);
        level += (lane(value, kDataLane) - level) / (count + 1);
      }
    }
    return total / Vec::all(count);
  };
  verdict.mean = sample(begin, end, verdict.largest);
  verdict.level = level;
  // The error grows steeply towards the newest spike, so look at a middle beyond the step's end.
  const double beyond = std::min(end + 0.5 / rate, fit_.end());
  sample(beyond, beyond, verdict.largest);

  const double drive =
      rows_.all.drive / (sensors.mixing.size() == 0 ? 1 : sensors.mixing.cwiseAbs().maxCoeff());
  const double most = square(2 * drive + std::abs(scale_.mean));
  const double own = std::min(lane(verdict.mean, kDataLane), most);
  verdict.power =
      std::max({own / 4, (memory_.power + own) / (memory_.steps + 1), square(kQuietest * drive)});
  const Yardstick by = yardstick();
  const double ratio = by.ratio(
      by.of_model(verdict.largest, verdict.power) + by.of_noise(verdict.largest), verdict.power);
  if (verdict.covered && ratio < HUGE_VAL) verdict.ratio = ratio;
  // The effect of the times' rounding is known more closely than its one probe's peak says.
  verdict.rounding_ratio = by.ratio(by.of_rounding(verdict.largest), verdict.power) / kStandsOut;

  const Index first = std::max(step.first_row, fit_.first());
  Vec squares = fit_.innovations(first, step.end_row);
  memory_.squares = memory_.squares + squares;
  // A mean of very few squares would be large by chance.
  squares = squares / Vec::all(static_cast<double>(std::max(step.end_row - first, kSoundRows / 2)));
  const Vec probes = max(memory_.usual, squares);
  memory_.usual =
      mul_add(probes - memory_.usual, Vec::all(kUsualRise), memory_.usual * Vec::all(kUsualDecay));
  const auto unexplained = [&](double power) {
    const double times =
        std::sqrt(lane(squares, kDataLane) / by.residual(probes, power, fit_.basis().aliasing));
    return std::isnan(times) ||
           Yardstick::unfit(times, ratio + verdict.rounding_ratio, fit_.probing().noisy);
  };
  verdict.misfit = unexplained(verdict.power);
  if (verdict.misfit && end < fit_.end()) {
    // A signal that sets in within the lookahead aliases there already.
    Vec largest = zero();
    sample(end, fit_.end(), largest);
    verdict.misfit = unexplained(std::max(std::min(lane(largest, kDataLane), most), verdict.power));
  }
  return verdict;
}

// Keeps the first grid that meets the target, or else the best.
void RunningDecoder::try_other_grids(const Step& step, Verdict& verdict) {
  Index best = memory_.grid;
  double least = verdict.ratio;
  const Index had = best;
  for (Index grid = had + 1; grid < size_of(kLadder) && least > kStandsOut; ++grid) {
    memory_.grid = grid;
    verdict = refit(step, fit_.first());
    // A closer grid is slower, so it must be clearly better.
    if (verdict.misfit || verdict.ratio > least / 2) continue;
    best = grid;
    least = verdict.ratio;
  }
  if (least > kStandsOut) memory_.retry_at = step.horizon + kNearby * plan_.nyquist();
  if (best == memory_.grid) return;
  memory_.grid = best;
  verdict = refit(step, fit_.first());
}

RunningDecoder::Verdict RunningDecoder::first_step(Step& step) {
  const auto& rows = rows_.all.rows;
  const double past = step.horizon - rows[0].b;
  const double found = density(step, rows[0].b - plan_.nyquist() / 2);
  while (memory_.grid + 2 < size_of(kLadder) && past > 2 * kShortestStep * plan_.nyquist() &&
         kLadder[memory_.grid].grid * square(kHeadroom) > found) {
    ++memory_.grid;
  }
  while (rows[step.first_row].b <= step.horizon - layout_.block &&
         step.first_row + 1 < step.end_row) {
    ++step.first_row;
  }
  // As in blocks, a record's start gets the closest look, and elsewhere a stated level that fits
  // none.
  memory_.opens_record = past < layout_.past - plan_.longest;
  if (!memory_.opens_record && !memory_.level.any()) {
    // A clock that the times show counts as a stated one.
    Measurements read = rows_.part(0, step.end_row);
    const Problem problem(plan_, 0, read, *workers_);
    const NoiseLevel clock = StatedNoise(problem, false).level;
    if (matters(problem, clock)) memory_.level = memory_.weights = clock;
  }
  if (plan_.options.estimate_noise || (memory_.opens_record && memory_.level.any()))
    memory_.renew_at = -HUGE_VAL;
  return refit(step, 0);
}

void RunningDecoder::take_step(const std::vector<Chunk>& chunks, Step step, Output* out) {
  const auto& rows = rows_.all.rows;
  Memory& memory = memory_;
  step.first_row = step.end_row = memory.rows_taken;
  while (step.end_row < size_of(rows) && rows[step.end_row].b <= step.horizon) ++step.end_row;
  memory.rows_taken = step.end_row;
  if (step.end_row == 0 || rows[step.end_row - 1].b < step.begin) {
    // A machine that falls silent says something of the signal by its silence.
    if (out != nullptr && plan_.sensors().falls_silent) add_estimate(chunks, step, *out);
    return;
  }
  workers_->check();

  const bool first = !std::exchange(memory.started, true);
  Verdict verdict = first ? first_step(step) : judge(step);
  const Index repaired = look_into(chunks, step, first, verdict);
  if (verdict.covered && verdict.ratio > kStandsOut && !verdict.misfit && !fit_.probing().noisy &&
      step.horizon >= memory.retry_at &&
      step.begin > fit_.begin() + kLongestStep * plan_.nyquist()) {
    try_other_grids(step, verdict);
  }
  const std::optional<Finding> found = finding(chunks, step, verdict);
  const bool determined =
      verdict.covered && fit_.probing().model_part(verdict.largest) < square(kNegligible);
  if (determined && !verdict.misfit) {
    memory.power += lane(verdict.mean, kDataLane);
    memory.level_sum += verdict.level;
    ++memory.steps;
  }
  if (out == nullptr) return;

  BlockSummary& summary = out->steps.emplace_back();
  summary.block = step.number;
  summary.repaired = repaired;
  summary.level = memory.level;
  if (determined) {
    const Yardstick by = yardstick();
    summary.fitted = true;
    summary.power = lane(verdict.mean, kDataLane);
    const double usual = memory.level_sum / std::max(memory.steps, 1.0);
    const double uncounted =
        plan_.sensors().counts_variation ? usual * (2 * verdict.level - usual) : 0;
    const Energies mean = by.energies(
        verdict.mean, summary.power,
        by.of_noise(verdict.mean) / std::max(summary.power - uncounted, 1e-300), uncounted);
    summary.after = {mean.signal * layout_.block, mean.error * layout_.block};
  }
  if (determined && !(memory.poor && plan_.sensors().falls_silent)) {
    out->patches.push_back(patch(step));
  } else {
    add_estimate(chunks, step, *out);
  }
  if (!found) return;
  Flagged flagged{*found, memory.level, {}, std::exchange(summary.after, {})};
  flagged.finding.begin = plan_.tiling.begin(step.number);
  if (memory.poor) flagged.finding.begin -= kSegment * plan_.nyquist();
  flagged.finding.end = plan_.tiling.begin(step.number + 1);
  summary.flagged.push_back(flagged);
}

Patch RunningDecoder::patch(const Step& step) {
  const Kernel& kernel = fit_.basis().kernel;
  const Index signals = plan_.sensors().signals();
  const double rate = fit_.probing().rate;
  const double centre = (step.begin + step.end) / 2;
  const Index middle = floor_index(centre * rate);
  // A sample that rounding puts just outside the step must still find its cell.
  const double slack = layout_.guard(plan_);
  const double begin = std::max(step.begin - slack, fit_.begin());
  const double end = std::min(step.end + slack, fit_.end());
  Patch made{step.number, &kernel, rate, begin - centre, end - centre, 0, 0, {}};
  made.offset = fit_.system().offset;
  made.phase = centre * rate - static_cast<double>(middle);
  made.first_cell = floor_index(made.begin * rate + made.phase);
  const Index cells = floor_index(made.end * rate + made.phase) - made.first_cell;
  made.rows = cells + kernel.values().vectors() * kLanes;
  const Index size = made.rows * signals;
  if (slab_left_ < size) {
    slab_left_ = 64 * size;
    slab_ = Arena().take(slab_left_);
  }
  slab_left_ -= size;
  made.coefficients = {slab_, slab_.get() + slab_left_};
  // Rounding may put the patch's first or last cell one beyond those that were solved.
  const Index first = middle + made.first_cell;
  const Index low = std::max(floor_index(begin * rate) - first, Index{0});
  const Index high = std::min(floor_index(end * rate) - first, cells) + kernel.width();
  std::fill_n(made.coefficients.get(), size, 0.0);
  const Vec* source = fit_.coefficients(first + low);
  for (Index signal = 0; signal < signals; ++signal) {
    double* column = made.coefficients.get() + signal * made.rows;
    for (Index j = low; j < high; ++j)
      column[j] = lane(source[(j - low) * signals + signal], kDataLane);
  }
  return made;
}

// Where the running fit says nothing, the block decoder at least keeps the answer to its size.
void RunningDecoder::add_estimate(const std::vector<Chunk>& chunks, const Step& step,
                                  Output& out) const {
  Plan plan = plan_;
  plan.margin = layout_.past / 2;
  const std::vector<Chunk> spikes =
      spikes_between(plan_.sensors(), chunks, plan_.tiling.centre(middle_),
                     step.begin - plan.margin, step.horizon);
  Workers alone(1, [&] { workers_->check(); });
  const Decoding decoding = fasttem::decode(plan, spikes, step.number, step.number + 1, alone);
  for (const Patch& made : decoding.signal->patches()) out.patches.push_back(made);
}

}  // namespace fasttem::running
