// What is assumed of the signal, beside the ridge that bounds each coefficient.
#pragma once

#include <cstdint>
#include <vector>

#include "model/plan.hpp"

namespace fasttem {

// A row that no spike measured. With a channel from `Sensors::size` on, it is of one signal alone.
struct PriorRow {
  Measurement row;
  double sigma;
  double probe;  // the size of the error that the probes give it
};

inline Measurement point_of_signal(const Sensors& sensors, Index signal, double t, double value) {
  return {t, t, value, 0, static_cast<std::int32_t>(sensors.size() + signal), 0, false};
}

struct Priors {
  std::vector<PriorRow> rows;  // in order of their ends
  // A filter whose output, on the coefficients from each of the groups `confined` on, is no larger
  // than one coefficient.
  std::vector<Vec> stopband;
  std::vector<Index> confined;
  // Whether they stand for the signal where there are no measurements at all.
  bool fill_window = false;
};

// For each cell, the row x = mean ± √σ·deviation: a flat spectrum, which makes a fit Wiener's. The
// ridge alone assumes the kernel's spectrum, and bounds only the band's edge. Unless they are
// wanted `everywhere`, the rows lie only near the gaps.
Priors flat_prior(const Problem& problem, double oversampling, const Stretch& within,
                  bool everywhere);

}  // namespace fasttem
