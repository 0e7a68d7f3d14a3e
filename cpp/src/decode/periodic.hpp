// Decodes a signal that repeats, as a Fourier series.
#pragma once

#include <Eigen/Core>
#include <memory>
#include <vector>

#include "decode/whole.hpp"

namespace fasttem {

// A series is c[0] + Σ c[2k − 1]·cos(2πkt/period) + c[2k]·sin(2πkt/period), one column a signal.
struct PeriodicReconstruction {
  Eigen::MatrixXd signal;
  Eigen::MatrixXd variance;  // of its error, with twice as many harmonics
  Coverage coverage;
  Report report;
};

// Fits the harmonics up to fmax, in time linear in the spikes. `options.method` plays no part.
PeriodicReconstruction decode_periodic(std::shared_ptr<const Reader> reader, const Options& options,
                                       double period, const std::vector<Chunk>& chunks,
                                       Workers& workers);

}  // namespace fasttem
