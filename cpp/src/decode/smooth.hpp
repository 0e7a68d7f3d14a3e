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

// The standard errors of that result at times from the block's centre, the signals interleaved.
void errors_with_silences(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                          const double* t, Index count, double* out, Workers& workers);

// The estimate of each signal at a time that is further than the plan's margin from any spike.
std::vector<double> level_at_rest(const Plan& plan, const std::vector<Chunk>& chunks, double t);

}  // namespace fasttem
