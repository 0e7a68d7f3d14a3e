// Decodes a whole record at once.
#pragma once

#include <memory>
#include <vector>

#include "decode/decoder.hpp"
#include "fasttem/reconstruction.hpp"

namespace fasttem {

void add_coverage(const Sensors& sensors, const Chunk& chunk, Coverage& coverage);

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

// The chunks are in order of time.
Reconstruction decode(std::shared_ptr<const Reader> reader, const DecodeOptions& options,
                      const std::vector<Chunk>& chunks, Workers& workers);

}  // namespace fasttem
