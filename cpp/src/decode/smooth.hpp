// The fit for machines that can fall silent: exact where events suffice, and near their outline
// elsewhere. It minimises
//
//   Σ events (q − fit)²/σ² + Σ grid points (outline − fit)²/deviation² + ridge,
//
// and since σ is tiny beside the deviation, the outline decides only what the events leave open.
#pragma once

#include "block.hpp"

namespace fasttem {

BlockResult decode_with_silences(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                                 Arena& arena, Workers& workers);

// Where events come steadily, silence adds nothing. The decoder of other machines is then several
// times faster, and knows that an integrator's jitter cancels from one interval to the next.
struct SteadyBlock {
  // Whether that decoder's result is to be kept.
  [[nodiscard]] bool accepts(const BlockResult& result) const;

  Plan plan;  // for that decoder
  // Where the events begin and end, if they do within its window; else infinite.
  double first;
  double last;
};
std::optional<SteadyBlock> steady_block(const Plan& plan, const std::vector<Chunk>& chunks,
                                        Index block);

// The standard errors of `decode_with_silences` at times from the block's centre, the signals
// interleaved.
void errors_with_silences(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                          const double* t, Index count, double* out, Workers& workers);

// The estimate of each signal at a time that is further than the plan's margin from any spike.
std::vector<double> level_at_rest(const Plan& plan, const std::vector<Chunk>& chunks, double t);

}  // namespace fasttem
