// Spikes between Python's arrays and the core's chunks.
#pragma once

#include <cstdint>
#include <tuple>
#include <utility>
#include <vector>

#include "common.hpp"
#include "decode/whole.hpp"

namespace fasttem::bindings {

using SignArray = py::array_t<std::int8_t, py::array::c_style>;

// The origin in two parts, the times, the tallies or none, the resolution, and the signs or none.
using GivenChunk = std::tuple<double, double, std::vector<Doubles>,
                              std::vector<std::pair<Index, Index>>, double, std::vector<SignArray>>;
using GivenChunks = std::vector<GivenChunk>;

// The chunks point into `given`, which must outlive them.
inline std::vector<Chunk> borrow(const GivenChunks& given) {
  std::vector<Chunk> chunks;
  chunks.reserve(given.size());
  for (const auto& [high, low, times, tallies, resolution, signs] : given) {
    if ((!tallies.empty() && tallies.size() != times.size()) ||
        (!signs.empty() && signs.size() != times.size())) {
      throw py::value_error("a chunk needs one tally and one array of signs a train, or none");
    }
    Chunk& chunk = chunks.emplace_back(Chunk{{high, low}, {}, resolution});
    chunk.trains.reserve(times.size());
    for (std::size_t c = 0; c < times.size(); ++c) {
      Train& train = chunk.trains.emplace_back(Train{times[c].data(), times[c].size()});
      if (!tallies.empty()) train.before = {tallies[c].first, tallies[c].second};
      if (signs.empty()) continue;
      if (signs[c].size() != train.count) throw py::value_error("need one sign a spike");
      train.signs = signs[c].data();
      train.index_signs();
    }
  }
  return chunks;
}

// The same, checked for this reader.
inline std::vector<Chunk> borrow(const Sensors& sensors, const GivenChunks& given) {
  std::vector<Chunk> chunks = borrow(given);
  for (const Chunk& chunk : chunks) check_trains(sensors, chunk);
  return chunks;
}

inline GivenChunk copy_of(const Chunk& chunk) {
  GivenChunk given{chunk.origin.high, chunk.origin.low, {}, {}, chunk.resolution, {}};
  auto& [high, low, times, tallies, resolution, signs] = given;
  for (const Train& train : chunk.trains) {
    times.emplace_back(train.count, train.times);
    tallies.emplace_back(train.before.ups, train.before.downs);
    if (train.signs != nullptr) signs.emplace_back(train.count, train.signs);
  }
  return given;
}

}  // namespace fasttem::bindings
