// From a tolerance to blocks, grids and kernels. All of the decoder's tuning is in plan.cpp.
#pragma once

#include <cstdint>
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
  [[nodiscard]] double reach() const { return tiling.length / 2 + margin; }

  std::shared_ptr<const Reader> reader;
  Options options;
  bool is_dense = false;
  Tiling tiling{};
  double margin = 0;   // spikes are read this far beyond a block
  double longest = 0;  // longer intervals are taken as gaps
  double segment = 0;  // the stretch for which accuracy is judged
  double edge = 0;     // how far into a record its ends may show
};

enum class Method : std::uint8_t {
  kCholesky,
  kGivens,
  // Givens, weighted for errors that are independent from spike to spike.
  kJittered,
};

// One way to fit a block.
struct Setting {
  const Basis* basis = nullptr;
  double margin = 0;
  // The error expected of a measurement, in grid steps times the signal's amplitude. It weighs
  // the ridge.
  double noise = 0;
  Method method = Method::kGivens;
  double doubt = 1;  // by how much the probes may understate the error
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
  [[nodiscard]] bool hopeless() const { return highest_density < 0.95; }
};

// Settings to try in turn, the fastest first.
std::vector<Setting> settings_for(const Plan& plan, const Survey& survey, double jitter);

// How to learn a bank's shifts: from a fit to the stretch within `half` seconds of some time.
struct Lesson {
  Setting setting;
  double half = 0;
};

// Nothing where learning does not pay.
std::optional<Lesson> lesson_for(const Plan& plan, const Survey& survey);

// For finding faults and the size of the noise.
Setting checking_setting(const Plan& plan, const Survey& survey, double aliasing, double jitter);

// Estimated errors are for the worst signal, a tone at the band's edge. Over what was aimed for:
// their RMS or peak at which the next setting is tried, and their peak at which a span is reported.
inline constexpr double kRetryRms = 3;
inline constexpr double kRetryPeak = 10;
inline constexpr double kReportExcess = 16;
// Near such a span, or where no setting meets the aim, a few modes make the error, and a probe may
// miss them by far.
inline constexpr double kDoubtfulExcess = 3;
// The same for the rounding of the times, whose effect is known more closely. Both keep errors
// outside the reported spans below 100 times tol.
inline constexpr double kRoundingExcess = 70;
// Where rounding spoils this many segments of a block, the rest get this share of the limit. So
// does a dense fit of exact spikes, whose errors have few modes.
inline constexpr Index kManySegments = 6;
inline constexpr double kWaryShare = 0.25;
// Errors count relative to the signal's RMS, or to this much of the bias if that is more.
inline constexpr double kQuietest = 0.001;
// Timing noise below this many Nyquist intervals counts as rounding.
inline constexpr double kExactEnough = 2e-10;
// A residual this many times the expected one fits no signal of the band.
inline constexpr double kMisfitRatio = 8;
// Under jitter, whose residuals are known closely, so does this much over a long stretch.
inline constexpr double kUnderstated = 3.5;

}  // namespace fasttem
