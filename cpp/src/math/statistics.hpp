// Small helpers on lists of numbers.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "fasttem/math/vec.hpp"

namespace fasttem {

// The value that this share of the others lie below; 0 if there are none.
inline double quantile(std::vector<double> values, double share) {
  if (values.empty()) return 0;
  const auto rank = static_cast<Index>(share * static_cast<double>(values.size()));
  const auto place = values.begin() + std::min(rank, size_of(values) - 1);
  std::nth_element(values.begin(), place, values.end());
  return *place;
}

inline double median(std::vector<double> values) { return quantile(std::move(values), 0.5); }

// The largest value within `radius` places of each.
inline std::vector<double> widened(const std::vector<double>& values, Index radius) {
  std::vector<double> result = values;
  for (Index d = 1; d <= radius; ++d) {
    for (Index i = d; i < size_of(values); ++i) result[i] = std::max(result[i], values[i - d]);
    for (Index i = d; i < size_of(values); ++i) result[i - d] = std::max(result[i - d], values[i]);
  }
  return result;
}

inline double square(double x) { return x * x; }

}  // namespace fasttem
