// Measurements that the caller lists, in place of those that a machine's spikes imply.
#pragma once

#include <memory>

#include "fasttem/decode/measurements.hpp"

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

// A reader of the list, which ignores the chunks that it is given.
std::shared_ptr<const Reader> make_reader(const MeasurementList& list, double fmax);
// The ends of the measurements as one train of spikes, from which a decode finds its blocks.
Chunk as_chunk(const MeasurementList& list);

}  // namespace fasttem
