#include "decode/decoder.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <optional>
#include <stdexcept>
#include <utility>

#include "decode/block.hpp"
#include "decode/tasks.hpp"
#include "model/resolution.hpp"

namespace fasttem {
namespace {

// Buffers are kept from block to block, since fresh memory costs as much as a block. Small ones
// outlast a call too. No lock guards them, so a fork cannot find one held.
class Spares {
 public:
  Spares() = default;
  Spares(const Spares&) = delete;
  Spares& operator=(const Spares&) = delete;
  ~Spares() {
    constexpr Index kKeptBytes = Index{16} << 20;
    for (std::atomic<BlockDecoder*>& slot : slots()) {
      std::unique_ptr<BlockDecoder> spare(slot.load() == nullptr ? nullptr
                                                                 : slot.exchange(nullptr));
      if (spare && spare->bytes() < kKeptBytes) spare.reset(slot.exchange(spare.release()));
    }
  }

  static std::unique_ptr<BlockDecoder> take() {
    std::unique_ptr<BlockDecoder> spare(slot().exchange(nullptr));
    return spare ? std::move(spare) : std::make_unique<BlockDecoder>();
  }

  static void give(std::unique_ptr<BlockDecoder> used) {
    used.reset(slot().exchange(used.release()));
  }

 private:
  // Each thread of a call keeps to its own slot, whose buffers are in its cache.
  static std::atomic<BlockDecoder*>& slot() { return slots()[Workers::rank() % size_of(slots())]; }
  static std::array<std::atomic<BlockDecoder*>, 256>& slots() {
    static std::array<std::atomic<BlockDecoder*>, 256> all{};
    return all;
  }
};

// Each segment's energies go to the finding that holds its middle, or else to the stretch between.
BlockSummary summarise(const Plan& plan, Index block, const BlockResult& result) {
  const NoiseLevel& level = result.level;
  BlockSummary summary{block,
                       result.patch && !result.guessed,
                       {},
                       {},
                       result.repaired,
                       level,
                       result.power,
                       result.uncorrected,
                       result.standing,
                       result.drift};
  const double length = plan.tiling.length / static_cast<double>(result.energies.size());
  Index segment = 0;
  const auto until = [&](double time) {
    Energies sum;
    for (; segment < size_of(result.energies); ++segment) {
      if ((static_cast<double>(segment) + 0.5) * length - plan.tiling.length / 2 > time) break;
      sum += {result.energies[segment].signal * length, result.energies[segment].error * length};
    }
    return sum;
  };
  for (Finding finding : result.findings) {
    const Energies before = until(finding.begin);
    const Energies within = until(finding.end);
    finding.begin = add_rounded(plan.tiling.centre(block), finding.begin);
    finding.end = add_rounded(plan.tiling.centre(block), finding.end);
    summary.flagged.push_back({finding, level, before, within});
  }
  summary.after = until(HUGE_VAL);
  return summary;
}

BlockResult decode_as(const Plan& plan, const Task& task, bool outlined, Arena& arena,
                      Workers& workers) {
  std::unique_ptr<BlockDecoder> decoder = Spares::take();
  BlockResult result = decoder->decode(plan, task.chunks, task.block, outlined, arena, workers);
  Spares::give(std::move(decoder));
  return result;
}

// For a machine that falls silent: the result without an outline and its plan, if that will do.
std::optional<std::pair<BlockResult, Plan>> try_plainly(const Plan& plan, const Task& task,
                                                        Arena& arena, Workers& workers) {
  const std::optional<SteadyBlock> steady = steady_block(plan, task.chunks, task.block);
  if (!steady) return std::nullopt;
  BlockResult result = decode_as(steady->plan, task, false, arena, workers);
  if (!result.patch || !steady->accepts(result.findings, result.level.any())) return std::nullopt;
  return std::pair(std::move(result), steady->plan);
}

BlockResult decode_block(const Plan& plan, const Task& task, Arena& arena, Workers& workers) {
  const bool silent = plan.sensors().falls_silent;
  if (auto plain = silent ? try_plainly(plan, task, arena, workers) : std::nullopt)
    return std::move(plain->first);
  return decode_as(plan, task, silent, arena, workers);
}

// Every block near an event of a silent machine gets its coefficients, however few the events are.
void refuse_too_sparse(const Plan& plan, const std::vector<Chunk>& chunks, Index blocks) {
  constexpr double kMostIntervals = 0x1p27;
  constexpr double kMoreForEachSpike = 64;
  double allowed = kMostIntervals;
  for (const Chunk& chunk : chunks) {
    for (const Train& train : chunk.trains) {
      allowed += kMoreForEachSpike * static_cast<double>(train.count);
    }
  }
  const auto columns = static_cast<double>(blocks * plan.sensors().signals());
  if (columns * plan.tiling.length / plan.nyquist() <= allowed) return;
  throw std::invalid_argument(
      "these spikes are so far apart for this fmax that their signal would exhaust memory; lower "
      "fmax, check the times' unit, or decode a part of the record");
}

}  // namespace

Decoding decode(const Plan& plan, const std::vector<Chunk>& chunks, Index first, Index end,
                Workers& workers) {
  std::vector<Task> tasks = find_tasks(plan, chunks, first, end);
  std::vector<double> level;
  if (plan.sensors().falls_silent) {
    refuse_too_sparse(plan, chunks, size_of(tasks));
    level = level_at_rest(plan, chunks, plan.tiling.begin(first));
  }
  std::vector<BlockSummary> blocks(tasks.size());
  std::vector<Patch> patches(tasks.size());
  Arena arena(size_of(tasks));
  const Spares spares;
  workers.run(size_of(tasks), [&](Index i) {
    Task task = std::move(tasks[i]);
    settle_resolution({plan.tiling.centre(task.block), plan.half_window(), plan.longest},
                      task.chunks);
    BlockResult result = decode_block(plan, task, arena, workers);
    blocks[i] = summarise(plan, task.block, result);
    if (result.patch) patches[i] = std::move(*result.patch);
  });
  const auto absent = [](const Patch& patch) { return patch.kernel == nullptr; };
  patches.erase(std::remove_if(patches.begin(), patches.end(), absent), patches.end());
  return {std::make_shared<Piecewise>(plan.tiling, plan.sensors().signals(), std::move(patches),
                                      std::move(level)),
          std::move(blocks)};
}

void standard_errors(const Plan& plan, const std::vector<Chunk>& chunks, const double* t,
                     Index count, double* out, Workers& workers) {
  const Index signals = plan.sensors().signals();
  std::fill_n(out, count * signals, HUGE_VAL);
  if (count == 0) return;
  const Tiling& tiling = plan.tiling;
  std::vector<Task> tasks =
      find_tasks(plan, chunks, tiling.block_of(t[0]), tiling.block_of(t[count - 1]) + 1);
  const Spares spares;
  workers.run(size_of(tasks), [&](Index i) {
    Task task = std::move(tasks[i]);
    const double* first = std::lower_bound(t, t + count, tiling.begin(task.block));
    std::vector<double> local(first,
                              std::lower_bound(first, t + count, tiling.begin(task.block + 1)));
    if (local.empty()) return;
    const Wide centre = tiling.centre(task.block);
    for (double& time : local) time = (time - centre.high) - centre.low;
    settle_resolution({centre, plan.half_window(), plan.longest}, task.chunks);
    double* own = out + (first - t) * signals;
    Arena arena;
    const bool silent = plan.sensors().falls_silent;
    const auto plain = silent ? try_plainly(plan, task, arena, workers) : std::nullopt;
    std::unique_ptr<BlockDecoder> decoder = Spares::take();
    decoder->standard_error(plain ? plain->second : plan, task.chunks, task.block, silent && !plain,
                            local.data(), size_of(local), own, workers);
    Spares::give(std::move(decoder));
  });
}

}  // namespace fasttem
