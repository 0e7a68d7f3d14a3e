// The one estimate of the two noise levels, from the residuals of any fit.
#pragma once

#include <cstdint>

#include "fit/system.hpp"

namespace fasttem {

// Where a noise level comes from.
enum class Source : std::uint8_t {
  kGuess,
  kUneven,   // a guess that loud passages may exceed by far, without being faults
  kLattice,  // its size is known, but not whether it is jitter or interval noise
  kStated,
};

// What is believed of the noise.
struct NoiseBelief {
  // Which of a fit's choices the level has outgrown.
  struct Change {
    bool size = false;
    bool shape = false;  // the ratio of the two noises
  };

  // A guess becomes the simplest level that fits: none, or one noise alone, if it can be. Any other
  // level stands unless the residuals contradict it. A few faults move neither.
  Change learn(const Sensors& sensors, const Measurements& measurements, const NoiseScale& scale,
               const Residuals& residuals);

  [[nodiscard]] bool is_guess() const {
    return source == Source::kGuess || source == Source::kUneven;
  }

  [[nodiscard]] bool coloured() const { return colour > 1; }

  NoiseLevel level;
  Source source = Source::kGuess;

  // Of the last residuals.
  double freedom = 0;
  double growth = 1;  // their size over what a level that is no guess would leave
  double doubt = 1;   // how many times a guess may understate the variance of the signal's error
  bool as_stated = false;  // whether a level that is no guess explains them
  bool outliers = false;
  bool undecided = false;  // whether either noise alone might have left them
  // By how much neighbours are correlated otherwise than under noise, over what chance may give.
  double colour = 0;
};

// Whether residuals with so many degrees of freedom, `growth` times as large as a level would
// leave, contradict it.
bool contradicts(double growth, double freedom);

// Whether noise of this level would show in a result that is good to `tol`.
bool matters(const Problem& problem, const NoiseLevel& level);

}  // namespace fasttem
