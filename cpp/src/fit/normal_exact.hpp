// Fits exact spikes by the normal equations. Only the data passes through the rows. The probes are
// made up at the factor.
#pragma once

#include <functional>

#include "fit/system.hpp"

namespace fasttem {

// The errors with which the normal equations of exact spikes are probed, on a signal of unit RMS.
struct NormalErrors {
  explicit NormalErrors(const System& system);

  double model;        // of a row
  double jitter;       // of a row, for a jitter of one grid step
  double share;        // of those, the part that harms the fit as an independent error would
  double rounding;     // of an entry of AᵀA·c
  double per_unknown;  // rows
};

// Calls keep(row, squares) with the residuals of one row in eight, since a fault
// shows in all its neighbours. It writes no coefficients if the equations break down.
void fit_exactly(const System& system, Band& band, Buffer<Vec>& coefficients,
                 const std::function<void(const Measurement&, const Vec&)>& keep);

}  // namespace fasttem
