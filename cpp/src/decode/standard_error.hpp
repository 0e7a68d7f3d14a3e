// Standard errors, from draws of a fit's error.
//
// With AᵀC⁻¹A + λI = RᵀR, the error of c has the covariance R⁻¹R⁻ᵀ. Its entries span twenty decades
// and would cancel in x, but draws R⁻¹·w for white w do not.
#pragma once

#include <functional>

#include "fasttem/decode/fit.hpp"

namespace fasttem {

// Writes four more draws of the error of the fit's coefficients.
using ErrorDraw = std::function<void(Noise& white, Buffer<Vec>& draws)>;

// Their RMS as signals, times `gain`, at `count` times from the block's centre. The signals are
// interleaved. It writes nothing for times that the fit does not cover.
void rms_of_draws(const Fit& fit, Index signals, const ErrorDraw& draw, Noise white, double gain,
                  const double* t, Index count, double* out);

}  // namespace fasttem
