// From a tolerance to blocks, grids and kernels. The constants are in tuning.hpp.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

#include "fasttem/decode/basis.hpp"
#include "fasttem/decode/measurements.hpp"
#include "fasttem/signals/piecewise.hpp"

namespace fasttem {

// All times are in seconds.
struct Options {
  double fmax = 0.5;
  double tol = 1e-8;
  double jitter = 0;            // stated, or that of the clock
  double noise = 0;             // stated, as a share of an interval's charge
  bool estimate_noise = false;  // "auto": both are estimated, and neither is a fault
  bool repair = false;
};

// Standard deviations: of each spike's time in seconds, and of each interval's own error as a share
// of its charge.
struct NoiseLevel {
  [[nodiscard]] bool any() const { return jitter > 0 || noise > 0; }

  double jitter = 0;
  double noise = 0;
};

struct Plan {
  // Blocks for a long record. `budget`, if finite, bounds a block's length plus its margin.
  static Plan banded(std::shared_ptr<const Reader> reader, const Options& options, double budget);
  // One block, for a record from `begin` to `end`.
  static Plan dense(std::shared_ptr<const Reader> reader, const Options& options, double begin,
                    double end);
  // The least budget at which `tol` is reached.
  static double least_budget(const Sensors& sensors, const Options& options);

  [[nodiscard]] const Sensors& sensors() const { return reader->sensors(); }
  [[nodiscard]] double nyquist() const { return 0.5 / options.fmax; }
  // From a block's centre to the end of its margin.
  [[nodiscard]] double reach() const { return tiling.length / 2 + margin; }

  std::shared_ptr<const Reader> reader;
  Options options;
  bool is_dense = false;
  Tiling tiling{};
  double margin = 0;   // spikes are read this far beyond a block
  double longest = 0;  // longer intervals are taken as gaps
  double segment = 0;  // the stretch for which the error is estimated
  double edge = 0;     // how far into a record its ends may show
};

enum class Method : std::uint8_t {
  kCholesky,
  kGivens,
  kWhitened,  // generalised least squares under a noise level, by Householder reflections
};

// One way to fit a block.
struct Setting {
  const Basis* basis = nullptr;
  double margin = 0;
  // The error expected of a measurement, in grid steps times the signal's RMS. The regularisation
  // is λ = (row_error/basis.spread)².
  double row_error = 0;
  Method method = Method::kGivens;
  double safety = 1;  // by how much the probes may understate the error
};

// What the choice of a setting depends on.
struct Survey {
  // Measurements a Nyquist interval and signal: over the block, and over short stretches of it.
  double mean_density = 0;
  double lowest_density = 0;
  double highest_density = 0;
  // The same as the lowest, if spikes that nearly coincide count as one; and how close the closest
  // are, as a share of the mean spacing.
  double distinct_density = 0;
  double closest = 1;
  double interval = 0;  // mean length of a measurement, in Nyquist intervals

  // Whether the spikes are too few throughout.
  [[nodiscard]] bool undetermined() const;
};

Survey survey(const Plan& plan, const Measurements& measurements);

// Settings to try in turn on exact spikes, the fastest first.
std::vector<Setting> exact_settings(const Plan& plan, const Survey& survey);

// The basis for spikes whose errors are like `jitter` seconds of timing noise, and whose interval
// noise alone is like `of_noise`. Their slopes are `drive_over_rms` times the signal's RMS.
const Basis& noisy_basis(const Plan& plan, const Survey& survey, double jitter, double of_noise,
                         double drive_over_rms);

// The same for jitter alone, fitted by the normal equations; null where they would cost accuracy.
const Basis* jitter_basis(const Plan& plan, const Survey& survey, double jitter,
                          double drive_over_rms);

// How to learn a bank's shifts: from a fit to the stretch within `half` seconds of some time.
struct ShiftFit {
  Setting setting;
  double half = 0;
};

// Nothing where learning them does not pay.
std::optional<ShiftFit> shift_fit(const Plan& plan, const Survey& survey);

// A banded setting for finding faults and the size of the noise.
Setting checking_setting(const Plan& plan, const Survey& survey, double aliasing, double jitter);

}  // namespace fasttem
