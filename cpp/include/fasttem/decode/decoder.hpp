// Decodes blocks of time, each by itself: the result is the same in any order and on any thread.
#pragma once

#include <memory>
#include <vector>

#include "fasttem/decode/assess.hpp"
#include "fasttem/decode/plan.hpp"
#include "fasttem/math/parallel.hpp"
#include "fasttem/signals/piecewise.hpp"

namespace fasttem {

struct Decoding {
  std::shared_ptr<Piecewise> signal;
  std::vector<Finding> findings;  // in order, in seconds
  Index repaired = 0;
  std::vector<double> jitter;  // taken for each patch
};

// Blocks from `first` up to `end`. Those without spikes cost nothing.
Decoding decode(const Plan& plan, const std::vector<Chunk>& chunks, Index first, Index end,
                Workers& workers);

}  // namespace fasttem
