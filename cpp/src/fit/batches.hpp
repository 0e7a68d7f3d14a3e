// Rows in fours, aligned to a common first column, as the normal equations take them.
#pragma once

#include <array>
#include <functional>

#include "fit/system.hpp"

namespace fasttem {

// Row p is to[p] − from[p], and belongs to measurement first + p. The two pointers are equal if
// that one is not in this batch.
struct Batch {
  std::array<const Vec*, kLanes> to;
  std::array<const Vec*, kLanes> from;
  Index first;
  Extent extent;
};

// Calls take(batch) for all of the selection. None is wider than the system's rows.
//
// Under Method::kPrimitive, a row is the primitive at its measurement's end, and the unknowns are
// the running sums C of the coefficients, c[j] = C[j + 1] − C[j]. That makes a step a short bump.
void for_batches(const System& system, const std::function<void(const Batch&)>& take);

}  // namespace fasttem
