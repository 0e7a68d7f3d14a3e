// Reproducible noise of unit variance, the same on every platform.
#pragma once

#include <array>
#include <cstdint>

#include "fasttem/math/vec.hpp"

namespace fasttem {

class Noise {
 public:
  constexpr explicit Noise(std::uint64_t seed) : state_(seed) {}

  constexpr double operator()() {
    state_ = state_ * 6364136223846793005ULL + 1442695040888963407ULL;
    return static_cast<double>(static_cast<std::int32_t>(state_ >> 32U)) * kScale;
  }

  // Four draws at the cost of one step, each of 16 bits.
  Vec four() {
    (*this)();
    std::uint64_t bits = (state_ ^ (state_ >> 32U)) * 0x9E3779B97F4A7C15ULL;
    bits ^= bits >> 32U;
    const auto part = [bits](unsigned i) {
      return static_cast<double>(static_cast<std::int16_t>(bits >> (16 * i)));
    };
    return Vec::of(part(0), part(1), part(2), part(3)) * Vec::all(kScale * 0x1p16);
  }

  // Sixteen values for each number, from a short table.
  static const double* run(Index number);

 private:
  static constexpr double kScale = 1.7320508075688772 / 0x1p31;  // uniform on ±√3
  std::uint64_t state_;
};

inline const double* Noise::run(Index number) {
  constexpr unsigned kTableBits = 9;
  static constexpr auto kTable = [] {
    // Evenly spaced values, shuffled: so short a table must have its mean and variance exactly.
    constexpr std::size_t kSize = 1U << kTableBits;
    std::array<double, kSize + 16> values{};
    Noise noise(0);
    for (std::size_t i = 0; i < kSize; ++i) {
      noise();
      const std::size_t other = (noise.state_ >> 33U) % (i + 1);
      values[i] = values[other];
      values[other] = (static_cast<double>(2 * i + 1) / kSize - 1) * kScale * 0x1p31;
    }
    for (std::size_t i = 0; i < 16; ++i) values[kSize + i] = values[i];
    return values;
  }();
  std::uint64_t hash = static_cast<std::uint64_t>(number) * 0x9E3779B97F4A7C15ULL;
  hash = (hash ^ (hash >> 32U)) * 0x9E3779B97F4A7C15ULL;
  return &kTable[hash >> (64U - kTableBits)];
}

}  // namespace fasttem
