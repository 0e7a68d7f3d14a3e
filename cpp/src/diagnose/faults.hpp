// The one search for lost and extra spikes.
#pragma once

#include <functional>
#include <vector>

#include "diagnose/noise.hpp"

namespace fasttem {

struct Faults {
  [[nodiscard]] bool any() const { return !mended.empty() || !holes.empty(); }

  std::vector<Index> mended;   // the first row that each has spoilt
  std::vector<Stretch> holes;  // around those that were not mended
};

// The rows from `from` up to `to`, and what may save a trial of them some work.
struct Run {
  Index from;
  Index to;
  Index shared = 0;         // the next trials will reject the same rows before this one
  double limit = HUGE_VAL;  // no sizes are needed after the first that is larger
};

// Writes, for each row of a run, the size of what a fit to those of them that are not rejected
// cannot explain, in amplitude times seconds. It is zero for the rejected ones.
using Trial = std::function<void(const Run& run, double* sizes)>;

// The innovations of a banded fit: each row's residual under the fit to those before it, over that
// residual's gain on noise of this level. Rows whose errors are described count as those say.
Trial innovation_trial(const Problem& problem, const NoiseLevel& level);

// For a fit with so few unknowns that leaving rows out barely changes it: its own residuals.
Trial residual_trial(const Problem& problem, const Residuals& residuals);

// What to do about a fault.
struct Remedies {
  bool mend;                  // reject just the rows that it spoilt
  bool cut;                   // or else all that are near, so that its harm at least stays there
  bool largest_only = false;  // for a trial in which a fault spoils all rows a little
  double limit = 0;           // the size that marks a fault, if the trial is not to find that
  std::vector<Index> suspects{};  // in order. If there are any, it looks only around these rows.
  double noise = HUGE_VAL;        // a row's error, as a fit has found it with any faults in it
};

// The rows have at least the errors of `level`.
Faults isolate_faults(const Problem& problem, const NoiseLevel& level, const Trial& trial,
                      const Remedies& remedies);

// Under noise so heavy that a fit follows a displaced spike, finds those by their neighbours alone.
// Without `repair` they are holes.
Faults isolate_displaced(const Problem& problem, const NoiseLevel& level);

// The reason for a span at a fault that was not mended.
Reason reason_for_fault(const Sensors& sensors);

}  // namespace fasttem
