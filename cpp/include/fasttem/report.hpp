// What a decode says of itself.
#pragma once

#include <cmath>
#include <cstdint>
#include <string_view>
#include <vector>

#include "fasttem/math/vec.hpp"

namespace fasttem {

// Standard deviations: of each spike's time in seconds, and of each interval's own error as a share
// of its charge.
struct NoiseLevel {
  [[nodiscard]] bool any() const { return jitter > 0 || noise > 0; }
  [[nodiscard]] NoiseLevel times(double factor) const { return {jitter * factor, noise * factor}; }

  double jitter = 0;
  double noise = 0;
};

enum class Reason : std::uint8_t {
  kTooFew,
  kMisfit,
  kIdentical,
  kBlindSpot,
  kCoarseTimes,
  kLostEdge,  // this and the next last to the record's end
  kLostEvent,
  kNotPeriodic,
  kSaturated,
  kDifferentInputs,
  // A misfit that is everywhere. It was fitted as noise, so these spans count in the SNR.
  kUnstatedNoise,   // its spectrum is that of jitter and interval noise
  kAboveBand,       // a wider band explains it
  kFillsBand,       // fmax was found, and is all that the spikes can carry
  kWrongMachine,    // other parameters explain it
  kWrongThreshold,  // the same, and the thresholds alone do, which pairs of intervals do not need
  kSwamped,         // the error is as large as the signal
  kLookahead,       // a stream of low latency had too few later spikes
  kStart,           // the record's two ends, which only the report names
  kEnd,
};

// Such as "too_few". Bindings and saved streams know reasons by these names.
std::string_view name_of(Reason reason);
Reason reason_named(std::string_view name);
std::vector<std::string_view> reason_names();

// Whether a span for this reason makes a report not ok.
bool is_fault(Reason reason);

struct Finding {
  double begin;
  double end;
  Reason reason;
  double frequency = 0;  // of the blind spot
  // For coarse times: the signal power at which they would be fine enough.
  double enough_power = 0;
};

// ∫x² dt and ∫e² dt over some stretch, for the signal x and its estimated error e.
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

// A finding in seconds from the record's origin, with what the report knows around it.
struct Flagged {
  Finding finding;
  NoiseLevel level;
  Energies before;  // since the end of the previous one
  Energies within;
};

struct Report {
  // Whether all is well, apart from the record's two ends.
  [[nodiscard]] bool ok() const;
  [[nodiscard]] double snr() const { return trusted.snr(); }

  std::vector<Flagged> spans;  // in order, the two ends included
  Index repaired = 0;
  NoiseLevel level;       // the median over the blocks
  double drift = 0;       // the largest between the channels, as a share of a threshold
  double distortion = 0;  // the RMS error that a calibration leaves, which `trusted` includes
  Energies trusted;       // outside the spans, and within those that were fitted as noise
};

}  // namespace fasttem
