// Spike times that lie on a lattice, as those of a clock or of a simulator do.
#pragma once

#include "diagnose/noise.hpp"
#include "fit/fit.hpp"
#include "model/tuning.hpp"

namespace fasttem {

// What is known of the noise before any fit: the options' level, or the rounding to a lattice if
// that is more.
struct StatedNoise {
  // Only if the spikes are known to be `noisy` does a lattice count on which a constant's could
  // lie.
  StatedNoise(const Problem& problem, bool noisy, Index sample = tuning::kSample);

  [[nodiscard]] NoiseBelief belief() const {
    return {level, step > 0 ? Source::kLattice : level.any() ? Source::kStated : Source::kGuess};
  }

  NoiseLevel level;
  double step = 0;  // of the lattice, in seconds; 0 if none was found
};

// The largest step of which `sample` of the times between a channel's spikes are all multiples; 0
// if there is none. The times may be rounded to a `finer` step as well.
double find_lattice(const Problem& problem, Index sample, double finer, bool noisy);

// A signal that repeats in step with a clock makes the rounding repeat too, which then does not
// average out. Gives how many times the same stretch of ticks comes, on average.
double count_repeats(const Problem& problem, double step);

// Where a channel fires on every tick for long. Faster spikes would have been late, or lost.
std::vector<Stretch> find_saturated(const Problem& problem, double step);

// A simulator switches a machine's slope at the first step after its threshold, half a step late on
// average. The overshoot adds to the charge of the intervals on both sides.
void add_overshoot(double step, Measurements& measurements);

// Intervals that were rounded and then summed give times whose error is a random walk, which leaves
// one channel no residual. Gives the variance that it gains in a second; 0 if they are no such
// sums.
double wander_rate(const Problem& problem, const NoiseLevel& level);
// The variance that it gives the signal, at times from the block's centre. The sums start at zero.
std::vector<double> wander_variances(const Problem& problem, const Fit& fit, double rate,
                                     std::vector<double> times);
// Adds that to the error of each segment.
void add_wander(const Problem& problem, const Fit& fit, double rate,
                std::vector<Energies>& energies);

}  // namespace fasttem
