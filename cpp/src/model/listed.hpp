// Measurements that the caller lists, in place of those that a machine's spikes imply.
#pragma once

#include <memory>

#include "model/plan.hpp"

namespace fasttem {

// Borrowed arrays, in order of b, with a ≤ b. Row k is the integral of x from a[k] to b[k], or
// x(b[k]) if the two are equal.
struct MeasurementList {
  const double* a = nullptr;
  const double* b = nullptr;
  const double* values = nullptr;
  const double* sigma = nullptr;  // standard errors, or null if none are stated
  Index count = 0;
};

// A reader of the list. `decode` finds its blocks from the chunks, so give it the times b as a
// train.
std::shared_ptr<const Reader> make_reader(const MeasurementList& list, const Options& options);

}  // namespace fasttem
