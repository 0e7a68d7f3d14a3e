// Spike times as the core borrows them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "fasttem/math/buffer.hpp"
#include "fasttem/math/vec.hpp"
#include "fasttem/math/wide.hpp"

namespace fasttem {

// How many spikes of sign +1 and of sign −1 a channel has fired.
struct Tally {
  Index ups = 0;
  Index downs = 0;
};

// Rising times, borrowed. Without `signs`, signs alternate, and a channel's very first is +1.
struct Train {
  [[nodiscard]] int sign(Index k) const {
    if (signs != nullptr) return signs[k];
    return (before.ups + before.downs + k) % 2 == 0 ? 1 : -1;
  }
  // Before spike k. With `signs`, this takes time in proportion to k.
  [[nodiscard]] Tally tally(Index k) const {
    if (signs == nullptr) {
      const Index total = before.ups + before.downs + k;
      return {total - total / 2, total / 2};
    }
    const Index ups = std::count(signs, signs + k, std::int8_t{1});
    return {before.ups + ups, before.downs + k - ups};
  }
  [[nodiscard]] Train slice(Index begin, Index end) const {
    return {times + begin, end - begin, signs == nullptr ? nullptr : signs + begin, tally(begin)};
  }

  const double* times = nullptr;
  Index count = 0;
  const std::int8_t* signs = nullptr;  // ±1 for each spike, where the machine's signs are free
  Tally before{};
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
