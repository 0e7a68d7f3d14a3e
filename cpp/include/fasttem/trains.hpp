// Spike times as the core borrows them.
#pragma once

#include <cstdint>
#include <vector>

#include "fasttem/math/buffer.hpp"
#include "fasttem/math/vec.hpp"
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

// Scratch memory for the spikes of one window, kept from block to block.
struct TrainBuffers {
  std::vector<Buffer<double>> times;
  Buffer<double> merged;
  std::vector<std::vector<std::int8_t>> signs;
};

}  // namespace fasttem
