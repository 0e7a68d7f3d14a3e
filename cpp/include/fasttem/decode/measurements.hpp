// From spikes to measurements: the only part of the decoder that knows how machines fire.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "fasttem/bank.hpp"
#include "fasttem/math/buffer.hpp"
#include "fasttem/math/wide.hpp"

namespace fasttem {

// Rising times, borrowed.
struct Train {
  const double* times = nullptr;
  Index count = 0;
  double first_sign = 0;  // ±1 for a sigma-delta modulator
};

// Spikes under one origin: one train a channel, or one in all if they are unlabelled.
struct Chunk {
  Wide origin;
  std::vector<Train> trains;
  double resolution = 0;  // seconds to which the times were rounded, beyond float64's own
};

// How to read the spikes.
struct Reading {
  bool merged = false;
  bool use_shifts = false;
  bool use_delta = true;
  bool may_reorder = false;  // whether jitter may have changed the order in which channels fire
};

// The integral of a channel's input from a to b, weighted by its leak, is q.
struct Measurement {
  double a;
  double b;
  double q;
  double slope;  // how much q is off, for each second that b is
  std::int32_t channel;
  std::int16_t chain;  // measurements of a chain follow one another, and may share an end
  bool rejected;
};

struct Measurements {
  Buffer<Measurement> rows;  // in order of b
  Index chains = 0;
  // Whether the bank is uniform, and each row is sound and starts where the one `chains` before it
  // ended.
  bool in_turn = false;
  double rounding = 0;  // standard deviation of the times' rounding, in seconds
  double longest = 0;
  double mean_length = 0;
  double drive = 0;  // the mean size of the slopes: about that of x + bias

  [[nodiscard]] const Measurement* end() const { return rows.data() + rows.size(); }
  // The first row that ends at `t` or later, or else `end()`.
  [[nodiscard]] const Measurement* ending_from(double t) const {
    return std::partition_point(rows.data(), end(), [t](const Measurement& m) { return m.b < t; });
  }
};

// Reusable buffers for reading one window after another.
class Collector {
 public:
  // The measurements within `reach` seconds of `centre`, in times from there, leaving out any
  // longer than `longest`. The result depends on the spikes' exact times, not on their chunks.
  void collect(const Bank& bank, const Reading& reading, const std::vector<Chunk>& chunks,
               const Wide& centre, double reach, double longest, Measurements& out);

 private:
  double gather(const std::vector<Chunk>& chunks, Index trains, const Wide& centre, double reach);

  std::vector<Buffer<double>> times_;
  Buffer<double> merged_;
  std::vector<std::vector<std::int8_t>> signs_;
};

}  // namespace fasttem
