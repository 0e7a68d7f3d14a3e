// Decodes a whole record at once.
#pragma once

#include <cstdint>
#include <limits>
#include <memory>
#include <vector>

#include "fasttem/reading.hpp"
#include "fasttem/stream/report.hpp"

namespace fasttem {

enum class Solver : std::uint8_t {
  kAuto,    // dense for a short record, else banded
  kBanded,  // in linear time
  kDense,   // accurate to rounding, in cubic time
};

// All that a caller chooses: how to fit, and how to read the spikes.
struct DecodeOptions : Options, Reading {
  // The same, for times that are ticks of a counter at `clock` Hz: their rounding is a jitter.
  [[nodiscard]] DecodeOptions with_clock(double clock) const;

  Solver method = Solver::kAuto;
};

// The true times of the first and the last of some spikes, and their number.
struct Coverage {
  void add(const Sensors& sensors, const Chunk& chunk);

  double first = std::numeric_limits<double>::infinity();
  double last = -std::numeric_limits<double>::infinity();
  Index spikes = 0;
};

// These throw std::invalid_argument, with the remedy.
void check_options(const Options& options);
void check_trains(const Sensors& sensors, const Chunk& chunk);
// For spikes so far from time zero that float64 cannot order their blocks.
void refuse_far(const Coverage& coverage, const Options& options);
// All three, for a whole record.
Coverage checked_coverage(const Sensors& sensors, const Options& options,
                          const std::vector<Chunk>& chunks);
// For a record too large for a method of cubic cost. `span` is in Nyquist intervals.
void refuse_dense(Index spikes, double span);

struct Reconstruction {
  Plan plan;
  Coverage coverage;
  std::shared_ptr<Piecewise> signal;
  Report report;
};

// The chunks are in order of time.
Reconstruction decode(std::shared_ptr<const Reader> reader, const DecodeOptions& options,
                      const std::vector<Chunk>& chunks, Workers& workers);

}  // namespace fasttem
