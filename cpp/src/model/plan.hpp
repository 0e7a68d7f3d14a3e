// How time is cut into blocks, and what one block's measurements are like. Times are in seconds.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <vector>

#include "fasttem/options.hpp"
#include "fasttem/signals/piecewise.hpp"
#include "model/errors.hpp"

namespace fasttem {

// The functions of which the signal is a sum.
enum class Form : std::uint8_t {
  kBanded,    // shifted kernels
  kDense,     // tones that fill the band
  kPeriodic,  // harmonics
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
  [[nodiscard]] double half_window() const { return tiling.length / 2 + margin; }
  [[nodiscard]] bool is_dense() const { return form == Form::kDense; }
  // Enough for well-spread, exact spikes whose measurements are `row` Nyquist intervals long.
  [[nodiscard]] double easy_margin(double row) const;

  std::shared_ptr<const Reader> reader;
  Options options;
  Form form = Form::kBanded;
  Tiling tiling{};
  double margin = 0;   // spikes are read this far beyond a block
  double longest = 0;  // longer intervals are taken as gaps
  double segment = 0;  // the stretch for which the error is estimated
  double edge = 0;     // how far into a record its ends may show
  double period = 0;   // of a periodic signal, which has this many harmonics
  Index harmonics = 0;
};

// Equal stretches that cover a block and its margins.
struct Segments {
  explicit Segments(const Plan& plan);

  [[nodiscard]] Index of(double t) const {
    return std::clamp<Index>(static_cast<Index>((t - begin) * per_second), 0, count - 1);
  }
  [[nodiscard]] double start(Index i) const { return begin + static_cast<double>(i) / per_second; }

  double per_second;
  double begin;
  Index count;
  // Those of the block itself.
  Index first_own;
  Index end_own;
};

// What the choice of a setting depends on.
struct Survey {
  Survey() = default;
  Survey(const Sensors& sensors, const Measurements& measurements, double nyquist);

  // Whether the spikes are too few throughout.
  [[nodiscard]] bool undetermined() const;

  // Measurements a Nyquist interval and signal: over the block, and over short stretches of it.
  double mean_density = 0;
  double lowest_density = 0;
  double highest_density = 0;
  // The same as the lowest, if spikes that nearly coincide count as one; and how close the closest
  // are, as a share of the mean spacing.
  double distinct_density = 0;
  double closest = 1;
  double interval = 0;  // mean length of a measurement, in Nyquist intervals
  bool blind = false;   // whether the channels' blind spot lies within the usual grid's band
};

// One block's measurements, whose times count from its centre.
struct Problem {
  Problem(const Plan& planned, Index number, Measurements& rows, Workers& threads)
      : plan(&planned),
        block(number),
        measurements(&rows),
        workers(&threads),
        survey(planned.sensors(), rows, planned.nyquist()),
        scale(planned.sensors(), rows, planned.nyquist(), planned.half_window()) {}

  [[nodiscard]] const Sensors& sensors() const { return plan->sensors(); }

  const Plan* plan;
  Index block;
  Measurements* measurements;
  Workers* workers;
  Survey survey;
  NoiseScale scale;
};

// A stretch of time.
struct Stretch {
  double begin;
  double end;
};

inline Stretch whole_window(const Plan& plan) { return {-plan.half_window(), plan.half_window()}; }

// Where the window has no measurements: a record's ends, its gaps and its holes.
std::vector<Stretch> gaps_of(const Problem& problem);

}  // namespace fasttem
