// The two noise levels, from a fit's residuals or from a lattice in the spike times.
#pragma once

#include <cstdint>
#include <optional>

#include "noisy_fit.hpp"

namespace fasttem {

// What is known of a noise level.
enum class Belief : std::uint8_t {
  kGuess,
  kUneven,   // a guess that loud passages may exceed by far, without being faults
  kLattice,  // its size, but not whether it is jitter or interval noise
  kStated,
};

inline bool is_guess(Belief belief) {
  return belief == Belief::kGuess || belief == Belief::kUneven;
}

struct NoiseEstimate {
  // The assumed level, changed only as far as the residuals contradict it.
  NoiseLevel level;
  // The same, scaled to fit the residuals even if they are few.
  NoiseLevel best;
  bool contradicted = false;
  bool exceeded = false;  // whether the residuals are larger than assumed, even by a little
};

// From the fitter's last fit, which was weighted for `assumed`. A few faults do not move it.
// Where the level is given up, the result is the simplest that fits: one noise alone, if it can be.
NoiseEstimate estimate_noise(const Plan& plan, const NoiseScale& scale, const NoisyFitter& fitter,
                             const Fit& fit, const NoiseLevel& assumed, Belief belief);

// The jitter, in seconds, that alone would explain a fit's residuals, without the faults among
// them.
double implied_jitter(const Fit& fit);

struct Lattice {
  double step;  // seconds
  // Whether the intervals take too many values to be those of a constant, whose spikes lie on a
  // lattice and are exact.
  bool varied;
};

// The largest step of which `sample` of the times between a channel's spikes are all multiples, if
// any is. The more of them, the finer the steps that can be found.
std::optional<Lattice> find_lattice(const Plan& plan, const Measurements& measurements,
                                    Index sample);

// A simulator switches a machine's slope at the first step after its threshold, half a step late on
// average. The overshoot adds to the charge of the intervals on both sides.
void add_overshoot(const Lattice& lattice, Measurements& measurements);

}  // namespace fasttem
