// Finding fmax. A trial decodes some blocks at a wide band, and takes the spectra P of the result
// and N of its error. Keeping a frequency adds N to the error and takes P − N from it, so the best
// fmax is where the running sum of P − 2·N is highest. The next trial looks closer.
#pragma once

#include <Eigen/Core>
#include <memory>
#include <vector>

#include "fasttem/math/parallel.hpp"
#include "fasttem/options.hpp"
#include "model/measurements.hpp"

namespace fasttem {

// One-sided densities, in the signal's unit squared per Hz, at the middles of equal steps from 0 to
// `fmax`. They are empty if no stretch could be decoded.
struct Spectrum {
  double fmax = 0;
  Eigen::ArrayXd signal;
  Eigen::ArrayXd noise;
  // Shares of the time: in which the residuals show content above the band, and in which the fit
  // magnifies errors that its probes may miss.
  double overflows = 0;
  double magnifies = 0;
  double row_error = 0;  // that the residuals show
};

struct FoundBand {
  double fmax = 0;
  bool filled = false;            // whether the signal reaches as far as the spikes can carry
  std::vector<Spectrum> spectra;  // of the trials
};

// From stretches of one record, each of which has its own time zero. `options.fmax` is not read.
// Throws std::invalid_argument if the spikes are too few.
FoundBand find_band(const std::shared_ptr<const Reader>& reader, const Options& options,
                    const std::vector<std::vector<Chunk>>& stretches, Workers& workers);

}  // namespace fasttem
