// The step to which a window's spike times were rounded, whatever chunks they came in.
#pragma once

#include <vector>

#include "model/measurements.hpp"

namespace fasttem {

// A chunk's own float64 offsets and its stated resolution depend on where the record was cut. The
// times do not: if they use every bit of a floating-point format, they were rounded to that. This
// sets the chunks' `resolution` accordingly.
void settle_resolution(const Window& window, std::vector<Chunk>& chunks);

}  // namespace fasttem
