// A machine's parameters, fitted to its own spikes.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "fasttem/bank.hpp"
#include "fasttem/math/parallel.hpp"
#include "fasttem/trains.hpp"

namespace fasttem {

struct CalibrateOptions {
  double fmax = 0.5;
  // The members of `Channel` to fit, by name, and "mixing" for the entries of that matrix.
  std::vector<std::string> fit;
  // The true input, if it is known: one row for each of the times, one column a signal.
  std::function<Eigen::MatrixXd(const Eigen::VectorXd& times)> signal;
  // Called after each step, with the RMS residual as a share of an interval's charge.
  std::function<void(double residual)> progress;
};

struct Estimate {
  enum class Status : std::uint8_t {
    kFitted,
    kHidden,        // left nominal: it stands for a gain, an offset or a common delay
    kUndetermined,  // left nominal: these spikes say too little of it
  };

  std::string name;
  Index channel = 0;
  Index signal = 0;  // for an entry of the mixing matrix
  double value = 0;
  double standard_error = 0;  // 0 if hidden, and infinite if undetermined
  Status status = Status::kFitted;
};

struct Calibration {
  enum class Outcome : std::uint8_t {
    kCalibrated,
    kNominal,  // the nominal machine fits as well as any, and is kept
    // The rest are refusals, which leave the bank nominal and give no estimates.
    kTooShort,
    kTooSparse,  // the signal takes up nearly all measurements
    kSilent,     // the input varies by little more than the noise
    kMisfit,     // no machine near the nominal one fits
  };

  Outcome outcome = Outcome::kCalibrated;
  Bank bank;
  std::vector<Estimate> estimates;  // of the members to fit that affect the measurements
  double jitter = 0;                // seconds
  double noise = 0;                 // as a share of an interval's charge
  double residual = 0;              // RMS, as a share of an interval's charge
  double density = 0;               // measurements a Nyquist interval and signal
  double sine = 0;  // the input's frequency in Hz, if it was taken to be a pure sine
  // The relative RMS error that the parameters' own errors leave in a decoded signal, beside gain
  // and offset; 0 unless it far exceeds that of the noise.
  double distortion = 0;
  Index intervals = 0;  // that were fitted
  Index rejected = 0;   // those left out, around lost and extra spikes
};

// The longest stretch that `calibrate` takes, so that its memory stays bounded.
struct StretchLimit {
  Index spikes;
  double seconds;
};

// Throws std::invalid_argument for an unknown name, or too many parameters.
StretchLimit calibration_limit(const Bank& nominal, const CalibrateOptions& options);

// Fits the bank to labelled spikes, starting from its nominal values. Times, those given to
// `options.signal` too, count from the chunk's origin.
Calibration calibrate(const Bank& nominal, const Chunk& spikes, const CalibrateOptions& options,
                      Workers& workers);

}  // namespace fasttem
