// The usual step: take its rows, solve, judge the result, and write it out.
#include "running_decoder.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace fasttem::running {

void RunningDecoder::start_run(Index first) {
  next_ = first;
  middle_ = first + layout_.run / 2;
  half_ = (static_cast<double>(middle_ - first) + 0.5) * layout_.block +
          std::max(layout_.past, layout_.margin + plan_.nyquist());
  memory_ = {};
  memory_.level = {plan_.options.jitter, plan_.options.noise};
  if (plan_.options.estimate_noise) memory_.renew_at = -HUGE_VAL;
  rows_.start(plan_, plan_.tiling.centre(middle_), half_);
}

void RunningDecoder::decode(const std::vector<Chunk>& chunks, Index first, Index end,
                            Workers& workers, Output& out) {
  const Index start = run_start(layout_, first);
  if (!is_at(first) || first == start) start_run(start);
  intact_ = false;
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
    const bool noisy = noise_size(memory_.level) > 0 || plan_.options.estimate_noise;
    rows_.read(spikes, step.horizon, allowed, guard, noisy);
    take_step(spikes, step, workers, next_ < first ? nullptr : &out);
  }
  intact_ = true;
}

double RunningDecoder::needs_from() const {
  const double back =
      std::max({tune::kDiagnosed * plan_.nyquist(), 2 * plan_.longest, layout_.past});
  return plan_.tiling.begin(next_) - back - longest_rest(plan_.sensors()) - 2 * plan_.nyquist();
}

// Both noises as one timing error, in seconds: σ² = jitter² + (noise·interval)².
double RunningDecoder::noise_size(const NoiseLevel& level) const {
  if (level.noise == 0) return level.jitter;
  const double length = plan_.sensors().row_length;
  const double own =
      level.noise * (length > 0 && length < plan_.longest ? length : plan_.nyquist());
  return std::sqrt(level.jitter * level.jitter + own * own);
}

FitSetting RunningDecoder::setting() const {
  const double size = noise_size(memory_.level);
  const double relative = size / plan_.nyquist();
  const double share = size > 0 ? std::pow(memory_.level.jitter / size, 2) : 1;
  if (relative > tune::kNegligible * plan_.options.tol) {
    const auto suits = [&](double grid) {
      return Basis::width_for(grid, tune::kNoisyAliasing * relative) <= tune::kNoisyWidth;
    };
    const double grid = *std::find_if(kOversampling.begin(), kOversampling.end() - 1, suits);
    return {&Basis::get(grid, tune::kNoisyAliasing * relative), tune::kNoisyRidge * relative, share,
            !plan_.sensors().falls_silent};
  }
  // Long rows magnify aliasing.
  const tune::ExactGrid& grid = tune::kGrids[memory_.grid];
  const double length = std::min(plan_.sensors().row_length, plan_.longest) / plan_.nyquist();
  const Basis& basis =
      Basis::get(grid.oversampling, grid.aliasing * plan_.options.tol / std::max(1.0, length / 2));
  return {&basis, std::max(tune::kRidge * basis.aliasing, 1e-15 * basis.spread), share};
}

// Of the rows that end from `from` to the step's horizon.
double RunningDecoder::density(const Step& step, double from) const {
  const auto end = rows_.rows.begin() + step.end_row;
  const auto first =
      std::partition_point(rows_.rows.begin(), end, [&](const auto& m) { return m.b < from; });
  return static_cast<double>(end - first) * plan_.nyquist() /
         ((step.horizon - from) * static_cast<double>(plan_.sensors().signals()));
}

RunningDecoder::Verdict RunningDecoder::refit(const Step& step, Index first_row) {
  fit_.start(plan_, setting(), rows_.rows, first_row, rows_.chains, half_);
  fit_.extend(rows_.rows, step.end_row);
  const Index from = std::max(first_row, step.end_row - 4 * tune::kSoundRows);
  memory_.usual = fit_.mean_innovation(from, step.end_row);
  return judge(step);
}

// The square that a row's innovation should have, given the probes' and the signal's power.
double RunningDecoder::expected(const Vec& probes, double power) const {
  const double noise = (std::pow(noise_size(memory_.level), 2) + std::pow(rows_.rounding, 2));
  const double least = std::pow(fit_.setting().basis->aliasing / 100, 2);
  return std::max(model_part(probes), least) * power +
         lane(probes, kNoise) * noise * fit_.rate() * fit_.rate();
}

RunningDecoder::Verdict RunningDecoder::judge(const Step& step) {
  fit_.extend(rows_.rows, step.end_row);
  Verdict verdict;
  const double begin = std::max(step.begin, fit_.begin());
  const double end = std::min(step.end, fit_.end());
  if (!(begin < end)) return verdict;
  verdict.covered = begin == step.begin && end == step.end;
  fit_.solve(std::max(step.begin - layout_.guard(plan_), fit_.begin()));

  // Adds up the squares at the middles of the cells between two times.
  const Sensors& sensors = plan_.sensors();
  const double rate = fit_.rate();
  const auto sample = [&](double from, double to, Vec& largest) {
    Vec total = zero();
    double count = 0;
    for (Index cell = floor_index(from * rate); cell <= floor_index(to * rate); ++cell) {
      for (Index signal = 0; signal < sensors.signals(); ++signal, ++count) {
        const Vec value = fit_.value(cell, signal);
        total = mul_add(value, value, total);
        largest = max(largest, value * value);
      }
    }
    return total / Vec::all(count);
  };
  verdict.mean = sample(begin, end, verdict.largest);
  // The error grows steeply towards the newest spike, so look at a middle beyond the step's end.
  const double beyond = std::min(end + 0.5 / rate, fit_.end());
  sample(beyond, beyond, verdict.largest);
  const double gain = sensors.mixing.size() == 0 ? 1 : sensors.mixing.cwiseAbs().maxCoeff();
  const double full = std::pow(rows_.drive / gain, 2);
  const double own = std::min(lane(verdict.mean, kData), 4 * full);
  verdict.power = std::max({own / 4, (memory_.power + own) / (memory_.steps + 1),
                            tuning::kQuietest * tuning::kQuietest * full});

  const double noise = noise_size(memory_.level);
  const double target =
      std::max(std::pow(plan_.options.tol, 2) * verdict.power,
               std::pow(tune::kNoiseTarget * rows_.drive * noise / plan_.nyquist(), 2));
  const double timing = lane(verdict.largest, kNoise) * rate * rate / target;
  const double ratio =
      std::sqrt(model_part(verdict.largest) * verdict.power / target + timing * noise * noise);
  if (verdict.covered && ratio < HUGE_VAL) verdict.ratio = ratio;
  verdict.rounding_ratio =
      std::sqrt(timing) * rows_.rounding * (tune::kReport / tune::kReportRounding);

  const Index first = std::max(step.first_row, fit_.first());
  Vec squares = zero();
  for (Index k = first; k < step.end_row; ++k) squares = squares + fit_.innovation(k);
  // A mean of very few squares would be large by chance.
  squares =
      squares / Vec::all(static_cast<double>(std::max(step.end_row - first, tune::kSoundRows / 2)));
  const Vec probes = max(memory_.usual, squares);
  memory_.usual = mul_add(probes - memory_.usual, Vec::all(tune::kUsualRise),
                          memory_.usual * Vec::all(tune::kUsualDecay));
  const auto unexplained = [&](double power) {
    const double times = std::sqrt(lane(squares, kData) / expected(probes, power));
    if (fit_.setting().whiten) return !(times <= tune::kNoisyMisfit);
    return !(times <= tune::kMisfit || times * (ratio + verdict.rounding_ratio) <= tune::kReport);
  };
  verdict.misfit = unexplained(verdict.power);
  if (verdict.misfit && end < fit_.end()) {
    // A signal that sets in within the lookahead aliases there already.
    Vec largest = zero();
    sample(end, fit_.end(), largest);
    verdict.misfit = unexplained(std::clamp(lane(largest, kData), verdict.power, 4 * full));
  }
  return verdict;
}

// Keeps the first grid that meets the target, or else the best.
void RunningDecoder::try_other_grids(const Step& step, Verdict& verdict) {
  Index best = memory_.grid;
  double least = verdict.ratio;
  const Index had = best;
  for (Index grid = had + 1; grid < size_of(tune::kGrids) && least > tune::kRetry; ++grid) {
    memory_.grid = grid;
    verdict = refit(step, fit_.first());
    // A closer grid is slower, so it must be clearly better.
    if (verdict.misfit || verdict.ratio > least / 2) continue;
    best = grid;
    least = verdict.ratio;
  }
  if (least > tune::kRetry)
    memory_.retry_at = step.horizon + 2 * tune::kDiagnosisEvery * plan_.nyquist();
  if (best == memory_.grid) return;
  memory_.grid = best;
  verdict = refit(step, fit_.first());
}

void RunningDecoder::take_step(const std::vector<Chunk>& chunks, Step step, Workers& workers,
                               Output* out) {
  const std::vector<Measurement>& rows = rows_.rows;
  Memory& memory = memory_;
  step.first_row = step.end_row = memory.rows_taken;
  while (step.end_row < size_of(rows) && rows[step.end_row].b <= step.horizon) ++step.end_row;
  memory.rows_taken = step.end_row;
  if (step.end_row == 0 || rows[step.end_row - 1].b < step.begin) {
    // A machine that falls silent says something of the signal by its silence.
    if (out != nullptr && plan_.sensors().falls_silent) add_estimate(chunks, step, workers, *out);
    return;
  }
  workers.check();

  const double past = step.horizon - rows[0].b;
  const bool first = !std::exchange(memory.started, true);
  if (first) {
    const double found = density(step, rows[0].b - plan_.nyquist() / 2);
    while (memory.grid + 2 < size_of(tune::kGrids) &&
           past > 2 * tune::kShortestStep * plan_.nyquist() &&
           tune::kGrids[memory.grid].oversampling * tune::kHeadroom > found) {
      ++memory.grid;
    }
    while (rows[step.first_row].b <= step.horizon - layout_.block &&
           step.first_row + 1 < step.end_row) {
      ++step.first_row;
    }
  }
  Verdict verdict = first ? refit(step, 0) : judge(step);
  Index repaired = 0;
  if (step.horizon >= memory.renew_at ||
      (verdict.misfit && !isolate_fault(step, verdict, repaired))) {
    estimate_noise(chunks, step, verdict, workers);
    if (verdict.misfit) isolate_fault(step, verdict, repaired);
  }
  if (verdict.covered && verdict.ratio > tune::kRetry && !verdict.misfit &&
      !fit_.setting().whiten && step.horizon >= memory.retry_at &&
      step.begin > fit_.begin() + tune::kDiagnosisEvery * plan_.nyquist()) {
    try_other_grids(step, verdict);
  }
  const std::optional<Finding> found = finding(chunks, step, verdict, workers);
  const bool determined =
      verdict.covered && model_part(verdict.largest) < tune::kUndetermined * tune::kUndetermined;
  if (determined && !verdict.misfit) {
    memory.power += lane(verdict.mean, kData);
    ++memory.steps;
  }
  if (out == nullptr) return;

  BlockSummary& summary = out->steps.emplace_back();
  summary.block = step.number;
  summary.repaired = repaired;
  summary.level = memory.level;
  if (determined) {
    const double noise = std::pow(noise_size(memory_.level), 2) + std::pow(rows_.rounding, 2);
    const double error = model_part(verdict.mean) * lane(verdict.mean, kData) +
                         lane(verdict.mean, kNoise) * noise * fit_.rate() * fit_.rate();
    summary.fitted = true;
    summary.power = lane(verdict.mean, kData);
    summary.after = {summary.power * layout_.block, error * layout_.block};
  }
  if (determined && !(memory.poor && plan_.sensors().falls_silent)) {
    out->patches.push_back(patch(step));
  } else {
    add_estimate(chunks, step, workers, *out);
  }
  if (!found) return;
  Flagged flagged{*found, memory.level, {}, std::exchange(summary.after, {})};
  flagged.finding.begin = plan_.tiling.begin(step.number);
  if (memory.poor) flagged.finding.begin -= tune::kAround * plan_.nyquist();
  flagged.finding.end = plan_.tiling.begin(step.number + 1);
  summary.flagged.push_back(flagged);
}

Patch RunningDecoder::patch(const Step& step) {
  const Kernel& kernel = fit_.setting().basis->kernel;
  const Index signals = plan_.sensors().signals();
  const double rate = fit_.rate();
  const double centre = (step.begin + step.end) / 2;
  const Index middle = floor_index(centre * rate);
  // A sample that rounding puts just outside the step must still find its cell.
  const double slack = layout_.guard(plan_);
  const double begin = std::max(step.begin - slack, fit_.begin());
  const double end = std::min(step.end + slack, fit_.end());
  Patch made{step.number, &kernel, rate, begin - centre, end - centre, 0, 0, {}};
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
      column[j] = lane(source[(j - low) * signals + signal], kData);
  }
  return made;
}

// Where the running fit says nothing, the block decoder at least keeps the answer to its size.
void RunningDecoder::add_estimate(const std::vector<Chunk>& chunks, const Step& step,
                                  Workers& workers, Output& out) const {
  Plan plan = plan_;
  plan.margin = layout_.past / 2;
  const std::vector<Chunk> spikes =
      spikes_between(plan_.sensors(), chunks, plan_.tiling.centre(middle_),
                     step.begin - plan.margin, step.horizon);
  Workers alone(1, [&] { workers.check(); });
  const Decoding decoding = fasttem::decode(plan, spikes, step.number, step.number + 1, alone);
  for (const Patch& made : decoding.signal->patches()) out.patches.push_back(made);
}

}  // namespace fasttem::running
