// Intervals that were rounded and then summed give times whose error is a random walk. One channel
// then measures the input on a drifting clock, which leaves no residual.
#pragma once

#include <vector>

#include "fit/fit.hpp"

namespace fasttem {

// The variance that the times' error gains in a second; 0 if they do not look like such sums.
double drift_rate(const Problem& problem, const NoiseLevel& level);

// The variance of the error that it gives to the signal, at times from the block's centre. The sums
// are taken to start at time zero.
std::vector<double> drift_variances(const Problem& problem, const Fit& fit, double rate,
                                    const std::vector<double>& times);

// Adds that to the error of each segment.
void add_drift(const Problem& problem, const Fit& fit, double rate,
               std::vector<Energies>& energies);

}  // namespace fasttem
