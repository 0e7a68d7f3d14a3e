// The result of decoding a whole record.
#pragma once

#include <limits>
#include <memory>

#include "fasttem/report.hpp"
#include "fasttem/signals/piecewise.hpp"

namespace fasttem {

struct Plan;

// The true times of the first and the last of some spikes, and their number.
struct Coverage {
  double first = std::numeric_limits<double>::infinity();
  double last = -std::numeric_limits<double>::infinity();
  Index spikes = 0;
};

struct Reconstruction {
  std::shared_ptr<const Plan> plan;  // the decoder's own
  Coverage coverage;
  std::shared_ptr<Piecewise> signal;
  Report report;
};

}  // namespace fasttem
