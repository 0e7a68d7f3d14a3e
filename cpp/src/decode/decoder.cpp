#include "fasttem/decode/decoder.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <utility>

#include "block.hpp"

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

// The blocks that have a spike within their own stretch or an interval across it.
std::vector<Task> find_tasks(const Plan& plan, const std::vector<Chunk>& chunks, Index first,
                             Index end) {
  std::vector<std::pair<Index, Index>> touched;  // block and chunk
  const double slack = plan.margin + plan.nyquist();
  const double from = plan.tiling.begin(first) - slack;
  for (Index i = 0; i < size_of(chunks); ++i) {
    const auto time = [&](double t) { return add_rounded(chunks[i].origin, t); };
    const auto had = static_cast<Index>(touched.size());
    for (const Train& train : chunks[i].trains) {
      const double* stop = train.times + train.count;
      const auto first_from = [&](const double* t, double limit) {
        return std::partition_point(t, stop, [&](double u) { return time(u) < limit; });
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

void append(std::vector<Finding>& all, const Finding& next, double slack) {
  if (!(next.end > next.begin)) return;
  if (!all.empty() && all.back().reason == next.reason && next.begin <= all.back().end + slack) {
    all.back().end = next.end;
  } else {
    all.push_back(next);
  }
}

}  // namespace

Decoding decode(const Plan& plan, const std::vector<Chunk>& chunks, Index first, Index end,
                Workers& workers) {
  const std::vector<Task> tasks = find_tasks(plan, chunks, first, end);
  std::vector<BlockResult> results(tasks.size());
  Arena arena(size_of(tasks));
  workers.run(size_of(tasks), [&](Index i) {
    std::unique_ptr<BlockDecoder> decoder = Spares::take();
    results[i] = decoder->decode(plan, tasks[i].chunks, tasks[i].block, arena, workers);
    Spares::give(std::move(decoder));
  });

  Decoding out;
  std::vector<Patch> patches;
  const auto start = [&](Index block) { return plan.tiling.begin(block); };
  const double slack = plan.segment / 2;
  // A quiet passage of a loud record is judged by the whole.
  double power = 0;
  for (const BlockResult& result : results)
    power += result.power / static_cast<double>(results.size());
  Index covered = first;
  for (Index i = 0; i < size_of(tasks); ++i) {
    const Index block = tasks[i].block;
    append(out.findings, {start(covered), start(block), Reason::kTooFew, 0}, slack);
    covered = block + 1;
    for (Finding finding : results[i].findings) {
      if (finding.reason == Reason::kCoarseTimes && finding.enough_power < power) continue;
      finding.begin = add_rounded(plan.tiling.centre(block), finding.begin);
      finding.end = add_rounded(plan.tiling.centre(block), finding.end);
      append(out.findings, finding, slack);
    }
    out.repaired += results[i].repaired;
    if (std::optional<Patch>& patch = results[i].patch) {
      patches.push_back(std::move(*patch));
      out.jitter.push_back(results[i].jitter);
    }
  }
  append(out.findings, {start(covered), start(end), Reason::kTooFew, 0}, slack);
  out.signal =
      std::make_shared<Piecewise>(plan.tiling, plan.sensors().signals(), std::move(patches));
  return out;
}

}  // namespace fasttem
