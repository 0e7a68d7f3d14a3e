// Tests on a noisy fit's residuals, which tell what else than noise they hold.
#pragma once

#include "noisy_fit.hpp"
#include "solution.hpp"

namespace fasttem {

// Whether they follow what a wrong threshold, bias, leak, rest or delay would leave.
bool shows_wrong_machine(const Plan& plan, const NoiseScale& scale, const NoisyFitter& fitter,
                         const Measurements& measurements, const Solution& solution);

// Channels whose thresholds or biases are off disagree on the input's mean. That is the largest
// part of their misfit, and lies at the blind spot. This shifts each to their common mean, if it
// can. With `gains`, it also scales each to their common variance.
bool equalise_channels(const Plan& plan, bool gains, Measurements& measurements);

// Where the slope alternates, a wrong threshold makes rises and falls disagree on that mean. This
// removes the difference.
void equalise_slopes(const Plan& plan, Measurements& measurements);

// Whether the residuals are larger where the signal is loud, which those of noise are not.
bool follows_loudness(const Assessment& assessment);

// Whether neighbours among them are correlated otherwise than under noise of this level.
bool is_coloured(const NoisyFitter& fitter, const Fit& fit, const NoiseLevel& level);

}  // namespace fasttem
