// What a caller chooses for a decode. Times are in seconds, and frequencies in Hz.
#pragma once

#include <cstdint>

namespace fasttem {

// How to fit.
struct Options {
  double fmax = 0.5;
  double tol = 1e-8;
  double jitter = 0;            // stated, or that of the clock
  double noise = 0;             // stated, as a share of an interval's charge
  bool estimate_noise = false;  // "auto": both are estimated, and neither is a fault
  bool repair = false;
  bool fills_band = false;  // as from find_band
};

// How to read the spikes.
struct Reading {
  bool merged = false;
  bool use_shifts = false;
  bool use_delta = true;
};

enum class Solver : std::uint8_t {
  kAuto,    // dense for a short record, else banded
  kBanded,  // in linear time
  kDense,   // accurate to rounding, in cubic time
};

struct DecodeOptions : Options, Reading {
  // The same, for times that are ticks of a counter at `clock` Hz: their rounding is a jitter.
  [[nodiscard]] DecodeOptions with_clock(double clock) const;

  Solver method = Solver::kAuto;
};

}  // namespace fasttem
