// Decodes blocks of time, each by itself: the result is the same in any order and on any thread.
#pragma once

#include <cmath>
#include <memory>
#include <vector>

#include "fasttem/decode/assess.hpp"
#include "fasttem/decode/plan.hpp"
#include "fasttem/math/parallel.hpp"
#include "fasttem/signals/piecewise.hpp"

namespace fasttem {

// ∫x² dt and ∫e² dt over some stretch, for the decoded signal x and its estimated error e.
struct Energies {
  Energies& operator+=(const Energies& more) {
    signal += more.signal;
    error += more.error;
    return *this;
  }
  // In dB; NaN for an empty stretch.
  [[nodiscard]] double snr() const { return 10 * std::log10(signal / error); }

  double signal = 0;
  double error = 0;
};

// A finding in seconds from the tiling's zero, with what the report needs to know around it.
struct Flagged {
  Finding finding;
  NoiseLevel level;
  Energies before;  // since the end of the previous one
  Energies within;
};

// What one block adds to the report.
struct BlockSummary {
  Index block = 0;
  bool fitted = false;  // whether it has a patch
  std::vector<Flagged> flagged;
  Energies after;  // since the end of the last of those
  Index repaired = 0;
  NoiseLevel level;
  double power = 0;  // of the signal
};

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
