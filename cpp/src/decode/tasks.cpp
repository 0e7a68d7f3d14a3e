#include "decode/tasks.hpp"

#include <algorithm>
#include <utility>

namespace fasttem {
namespace {

// The first of some rising times for which before(time) is false. It is usually near `first`, so
// the search starts with steps that double: a search of the whole train would miss the cache.
template <class Before>
const double* gallop(const double* first, const double* end, const Before& before) {
  Index step = 64;
  for (; step < end - first && before(first[step]); step *= 2) first += step;
  return std::partition_point(first, first + std::min<Index>(step, end - first), before);
}

}  // namespace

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

}  // namespace fasttem
