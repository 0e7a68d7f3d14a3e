// Decodes blocks of time, each by itself: the result is the same in any order and on any thread.
#pragma once

#include <memory>
#include <vector>

#include "diagnose/report.hpp"
#include "fasttem/math/parallel.hpp"
#include "model/plan.hpp"

namespace fasttem {

struct Decoding {
  std::shared_ptr<Piecewise> signal;
  std::vector<BlockSummary> blocks;  // in order, of those with spikes near them
};

// Blocks from `first` up to `end`. Those without spikes cost nothing.
Decoding decode(const Plan& plan, const std::vector<Chunk>& chunks, Index first, Index end,
                Workers& workers);

// The standard error of each decoded signal at rising times, the signals interleaved. It is
// infinite where no fit reaches.
void standard_errors(const Plan& plan, const std::vector<Chunk>& chunks, const double* t,
                     Index count, double* out, Workers& workers);

}  // namespace fasttem
