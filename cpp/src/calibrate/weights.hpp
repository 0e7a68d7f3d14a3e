// The sizes of the two noises, as the residuals of a linearised step show them.
#pragma once

#include "projection.hpp"
#include "tuning.hpp"

namespace fasttem::calibration {

struct NoiseMix {
  double size = kMostResidual;    // the RMS of both together, as a share of the charge
  double balance = kMostBalance;  // log₁₀(noise/jitter), both as errors of charge
};

// Under these, the whitened residuals have the RMS `level.size`.
Weights weights_for(const Projection& projection, const NoiseMix& level);

// The rows, less the degrees of freedom of the signal and the unknowns.
double count_spare(Projection& projection, const NoiseMix& level);

// The balance of greatest likelihood, sought from that of `level`.
double find_balance(Projection& projection, const NoiseMix& level, double spare);

}  // namespace fasttem::calibration
