#include "fasttem/decode/decoder.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <utility>

#include "block.hpp"
#include "resolution.hpp"

namespace fasttem {
namespace {

// Buffers are kept between calls, since fresh memory costs as much as a block, unless an unusual
// block has made them large. No lock guards them, so a fork cannot find one held.
class Spares {
 public:
  static std::unique_ptr<BlockDecoder> take() {
    std::unique_ptr<BlockDecoder> spare(slot().exchange(nullptr));
    return spare ? std::move(spare) : std::make_unique<BlockDecoder>();
  }

  static void give(std::unique_ptr<BlockDecoder> used) {
    constexpr Index kKeptBytes = Index{8} << 20;
    if (used->bytes() < kKeptBytes) used.reset(slot().exchange(used.release()));
  }

 private:
  // Each thread of a call keeps to its own slot, whose buffers are in its cache.
  static std::atomic<BlockDecoder*>& slot() {
    static std::array<std::atomic<BlockDecoder*>, 256> slots{};
    return slots[Workers::rank() % size_of(slots)];
  }
};

// A block, and the chunks that may have spikes for it.
struct Task {
  Index block;
  std::vector<Chunk> chunks;
};

// The first of some rising times for which before(time) is false. It is usually near `first`, so
// the search starts with steps that double: a search of the whole train would miss the cache.
template <class Before>
const double* gallop(const double* first, const double* end, const Before& before) {
  Index step = 64;
  for (; step < end - first && before(first[step]); step *= 2) first += step;
  return std::partition_point(first, first + std::min<Index>(step, end - first), before);
}

// The blocks that have a spike within their own stretch or an interval across it.
std::vector<Task> find_tasks(const Plan& plan, const std::vector<Chunk>& chunks, Index first,
                             Index end) {
  std::vector<std::pair<Index, Index>> touched;  // block and chunk
  const double slack = plan.margin + plan.nyquist();
  const double from = plan.tiling.begin(first) - slack;
  for (Index i = 0; i < size_of(chunks); ++i) {
    const auto had = static_cast<Index>(touched.size());
    for (Index c = 0; c < size_of(chunks[i].trains); ++c) {
      const Train& train = chunks[i].trains[c];
      const Wide origin = chunks[i].origin - Wide{plan.sensors().channels[c].delay};
      const auto time = [&](double t) { return add_rounded(origin, t); };
      const double* stop = train.times + train.count;
      const auto first_from = [&](const double* t, double limit) {
        return gallop(t, stop, [&](double u) { return time(u) < limit; });
      };
      Index next = first;
      for (const double* t = first_from(train.times, from); t != stop && next < end;) {
        const Index last = std::min(plan.tiling.block_of(time(*t) + slack), end - 1);
        next = std::max(next, plan.tiling.block_of(time(*t) - slack));
        for (; next <= last; ++next) touched.emplace_back(next, i);
        t = first_from(t + 1, plan.tiling.begin(next) - slack);
      }
    }
    std::sort(touched.begin() + had, touched.end());
    touched.erase(std::unique(touched.begin() + had, touched.end()), touched.end());
  }
  std::sort(touched.begin(), touched.end());
  std::vector<Task> tasks;
  for (const auto& [block, chunk] : touched) {
    if (tasks.empty() || tasks.back().block != block) tasks.push_back({block, {}});
    tasks.back().chunks.push_back(chunks[chunk]);
  }
  return tasks;
}

// Each segment's energies go to the finding that holds its middle, or else to the stretch between.
BlockSummary summarise(const Plan& plan, Index block, const BlockResult& result) {
  const NoiseLevel level{result.jitter, result.noise};
  BlockSummary summary{block,       result.patch.has_value(), {}, {}, result.repaired, level,
                       result.power};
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

}  // namespace

Decoding decode(const Plan& plan, const std::vector<Chunk>& chunks, Index first, Index end,
                Workers& workers) {
  std::vector<Task> tasks = find_tasks(plan, chunks, first, end);
  std::vector<BlockSummary> blocks(tasks.size());
  std::vector<Patch> patches(tasks.size());
  Arena arena(size_of(tasks));
  workers.run(size_of(tasks), [&](Index i) {
    Task task = std::move(tasks[i]);
    settle_resolution({plan.tiling.centre(task.block), plan.reach(), plan.longest}, task.chunks);
    std::unique_ptr<BlockDecoder> decoder = Spares::take();
    BlockResult result = decoder->decode(plan, task.chunks, task.block, arena, workers);
    Spares::give(std::move(decoder));
    blocks[i] = summarise(plan, task.block, result);
    if (result.patch) patches[i] = std::move(*result.patch);
  });
  const auto absent = [](const Patch& patch) { return patch.kernel == nullptr; };
  patches.erase(std::remove_if(patches.begin(), patches.end(), absent), patches.end());
  return {std::make_shared<Piecewise>(plan.tiling, plan.sensors().signals(), std::move(patches)),
          std::move(blocks)};
}

}  // namespace fasttem
