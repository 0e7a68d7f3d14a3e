// Spike times as the core borrows them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <utility>
#include <vector>

#include "fasttem/math/buffer.hpp"
#include "fasttem/math/vec.hpp"
#include "fasttem/math/wide.hpp"

namespace fasttem {

// How many spikes of sign +1 and of sign −1 a channel has fired.
struct Tally {
  // Where signs alternate, and a channel's very first is +1: the sign after `more` spikes.
  [[nodiscard]] int next_sign(Index more = 0) const {
    return (ups + downs + more) % 2 == 0 ? 1 : -1;
  }
  void add(int sign) {
    ups += static_cast<Index>(sign > 0);
    downs += static_cast<Index>(sign < 0);
  }

  Index ups = 0;
  Index downs = 0;
};

// Rising times, borrowed. Without `signs`, any signs alternate.
struct Train {
  [[nodiscard]] int sign(Index k) const {
    return signs != nullptr ? signs[k] : before.next_sign(k);
  }
  // Before spike k. With `signs` and no `index_signs`, this takes time in proportion to k.
  [[nodiscard]] Tally tally(Index k) const {
    if (signs == nullptr) {
      const Index total = before.ups + before.downs + k;
      return {total - total / 2, total / 2};
    }
    const Index marked = marks ? k / kMarkEvery : 0;
    const Index ups = (marks ? (*marks)[marked] : 0) +
                      std::count(signs + marked * kMarkEvery, signs + k, std::int8_t{1});
    return {before.ups + ups, before.downs + k - ups};
  }
  [[nodiscard]] Train slice(Index begin, Index end) const {
    return {times + begin, end - begin, signs == nullptr ? nullptr : signs + begin, tally(begin)};
  }
  // Makes `tally` take constant time, which a long train needs to be decoded in linear time.
  void index_signs() {
    if (signs == nullptr || count <= kMarkEvery) return;
    std::vector<Index> ups = {0};
    for (Index k = kMarkEvery; k <= count; k += kMarkEvery) {
      ups.push_back(ups.back() + std::count(signs + k - kMarkEvery, signs + k, std::int8_t{1}));
    }
    marks = std::make_shared<const std::vector<Index>>(std::move(ups));
  }

  static constexpr Index kMarkEvery = 4096;

  const double* times = nullptr;
  Index count = 0;
  const std::int8_t* signs = nullptr;  // ±1 for each spike, where the machine's signs are free
  Tally before{};
  std::shared_ptr<const std::vector<Index>> marks{};  // the ups before every kMarkEvery-th spike
};

// Spikes under one origin: one train a channel, or one in all if they are unlabelled.
struct Chunk {
  Wide origin;
  std::vector<Train> trains;
  double resolution = 0;  // seconds to which the times were rounded, beyond float64's own
};

}  // namespace fasttem
