// Which blocks of a record need decoding.
#pragma once

#include <vector>

#include "model/plan.hpp"

namespace fasttem {

// A block, and the chunks that may have spikes for it.
struct Task {
  Index block;
  std::vector<Chunk> chunks;
};

// The blocks from `first` up to `end` that have a spike within their stretch or their margins.
std::vector<Task> find_tasks(const Plan& plan, const std::vector<Chunk>& chunks, Index first,
                             Index end);

}  // namespace fasttem
