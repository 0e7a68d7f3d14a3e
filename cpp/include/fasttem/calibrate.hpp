// A machine's parameters, fitted to its own spikes.
#pragma once

#include <cmath>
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
  // The members of `Channel` to fit, by name, and "mixing" for the entries of that matrix. Of
  // "curve", as many terms are fitted as the spikes support.
  std::vector<std::string> fit;
  // The true input, if it is known: one row for each of the times, one column a signal.
  std::function<Eigen::MatrixXd(const Eigen::VectorXd& times)> signal;
  // Called after each step, with the RMS residual as a share of an interval's charge.
  std::function<void(double residual)> progress;
  double clock = 0;  // in Hz, if the times are known to be its ticks
  Index tones = 0;   // above 0, the input is known to be so many sines
};

struct Estimate {
  enum class Status : std::uint8_t {
    kFitted,
    kHidden,        // left nominal: it stands for a gain, an offset or a common delay
    kUndetermined,  // left nominal: these spikes say too little of it
  };

  std::string name;
  Index channel = 0;
  Index signal = 0;  // for an entry of the mixing matrix, or the number of a curve's term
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
  Bank bank;                        // with the `distortion` that is left
  std::vector<Estimate> estimates;  // of the members to fit that affect the measurements
  double jitter = 0;                // seconds
  double noise = 0;                 // as a share of an interval's charge
  double residual = 0;              // RMS, as a share of an interval's charge
  double density = 0;               // measurements a Nyquist interval and signal
  std::vector<double> sines;  // the input's frequencies in Hz, if it was taken to be pure sines
  bool limited = false;       // whether the bank's `distortion` far exceeds the noise
  bool outside = false;  // whether the residuals hold more than noise: a flaw outside the model
  double drift = 0;      // the largest that was found, as a share of a threshold
  // If no machine fits all the spikes, as after a lost edge: the time up to which they were used.
  double until = HUGE_VAL;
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
