// How a stream of low latency cuts time into steps and runs, and shares the runs among threads.
#include <algorithm>
#include <cmath>
#include <iterator>
#include <map>
#include <mutex>
#include <utility>

#include "decode/silent.hpp"
#include "model/tuning.hpp"
#include "stream/running_decoder.hpp"

namespace fasttem::running {

using namespace tuning;

namespace {

// In Nyquist intervals, from the machine's rate at rest.
double needed_lookahead(const Plan& plan) {
  const Sensors& sensors = plan.sensors();
  const double nyquist = plan.nyquist();
  double density = nyquist * static_cast<double>(sensors.size()) /
                   (static_cast<double>(sensors.signals()) * sensors.interval);
  if (!(density > 0 && density < HUGE_VAL)) density = kUsualDensity;
  const double noise = std::max(plan.options.jitter / nyquist, plan.options.noise);
  // Noise limits the result to about ten times its size. Unknown noise is taken to be faint.
  const double tol = plan.options.estimate_noise ? std::max(plan.options.tol, 1e-6)
                                                 : std::max(plan.options.tol, 10 * noise);
  return std::max(kLeastLookahead,
                  std::log(kFreeTol / tol) / std::log(std::max(density, kScarceDensity)));
}

}  // namespace

double least_budget(const Plan& plan) {
  return (kShortestStep + needed_lookahead(plan)) * plan.nyquist();
}

// Two thirds of what is to spare go to the lookahead. A step's length has 5 bits, so that
// its multiples are exact.
Layout layout_for(const Plan& plan, double budget) {
  const double nyquist = plan.nyquist();
  const double step =
      std::min(kShortestStep * nyquist + (budget - least_budget(plan)) / 3, kLongestStep * nyquist);
  const double unit = std::ldexp(1.0, std::ilogb(step) - 4);
  Layout layout;
  layout.block = std::floor(step / unit) * unit;
  layout.margin = std::min(budget - layout.block, plan.edge);
  // The factor is begun afresh after half a block, which bounds its memory and the local times.
  const double run = kBlock / 2 / std::sqrt(static_cast<double>(plan.sensors().signals()));
  layout.run = static_cast<Index>(run * nyquist / layout.block);
  layout.past = plan.edge;
  return layout;
}

Index run_start(const Layout& layout, Index step) {
  return step - (step % layout.run + layout.run) % layout.run;
}

Decoding decode_running(const Plan& plan, const Layout& layout, const std::vector<Chunk>& chunks,
                        Index first, Index end, std::shared_ptr<RunningDecoder>& carried,
                        Workers& workers) {
  std::vector<double> level;
  if (plan.sensors().falls_silent) level = level_at_rest(plan, chunks, plan.tiling.begin(first));
  // Steps before the first spike have nothing to say, and there may be very many.
  if (end - first > layout.run) {
    Coverage coverage;
    const double from = plan.tiling.begin(first) - layout.past;
    for (const Chunk& chunk : spikes_between(plan.sensors(), chunks, {}, from, HUGE_VAL)) {
      add_coverage(plan.sensors(), chunk, coverage);
    }
    first = std::clamp(plan.tiling.block_of(coverage.first - layout.margin) - 1, first, end);
  }
  const Index start = run_start(layout, first);
  const Index runs = first < end ? (end - 1 - start) / layout.run + 1 : 0;
  std::vector<RunningDecoder::Output> outputs(runs);
  // Runs are handed out in order, so the last is a thread's last, and its decoder stays at its end.
  std::map<Index, std::shared_ptr<RunningDecoder>> of_thread;
  std::mutex mutex;
  const std::shared_ptr<RunningDecoder> earlier = std::exchange(carried, nullptr);
  workers.run(runs, [&](Index i) {
    std::unique_lock lock(mutex);
    std::shared_ptr<RunningDecoder>& decoder = of_thread[Workers::rank()];
    if (i == 0 && earlier && earlier->is_at(first)) decoder = earlier;
    if (!decoder) decoder = std::make_shared<RunningDecoder>(plan, layout);
    if (i == runs - 1) carried = decoder;
    lock.unlock();
    const Index begin = start + i * layout.run;
    decoder->decode(chunks, std::max(begin, first), std::min(begin + layout.run, end), workers,
                    outputs[i]);
  });

  RunningDecoder::Output all;
  for (RunningDecoder::Output& run : outputs) {
    std::move(run.patches.begin(), run.patches.end(), std::back_inserter(all.patches));
    std::move(run.steps.begin(), run.steps.end(), std::back_inserter(all.steps));
  }
  return {std::make_shared<Piecewise>(plan.tiling, plan.sensors().signals(), std::move(all.patches),
                                      std::move(level)),
          std::move(all.steps)};
}

}  // namespace fasttem::running
