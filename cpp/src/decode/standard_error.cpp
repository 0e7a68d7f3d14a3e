#include "standard_error.hpp"

#include <array>
#include <cmath>

#include "fasttem/decode/tuning.hpp"
#include "rows.hpp"

namespace fasttem {

void rms_of_draws(const Fit& fit, Index signals, const ErrorDraw& draw, Noise white, double gain,
                  const double* t, Index count, double* out) {
  constexpr Index kVectors = tuning::kDraws / kLanes;
  std::array<Buffer<Vec>, kVectors> draws;
  for (Buffer<Vec>& four : draws) draw(white, four);
  const Kernel& kernel = fit.setting.basis->kernel;
  const Frame frame(fit.rate, fit.begin, fit.end);
  with_fixed_vectors(kernel.values().vectors(), [&](auto vectors) {
    std::array<Vec, vectors> taps;
    for (Index i = 0; i < count; ++i) {
      if (!(t[i] >= fit.begin && t[i] <= fit.end)) continue;
      const Place at = frame.locate(t[i]);
      kernel.values().template evaluate<vectors>(at.s, taps.data());
      for (Index signal = 0; signal < signals; ++signal) {
        std::array<Vec, kVectors> values;
        values.fill(zero());
        for (Index m = 0, j = at.cell * signals + signal; m < kernel.width(); ++m, j += signals) {
          const Vec tap = Vec::all(lanes(taps.data())[m]);
          FASTTEM_UNROLL
          for (Index d = 0; d < kVectors; ++d) values[d] = mul_add(tap, draws[d][j], values[d]);
        }
        Vec squares = zero();
        for (const Vec& value : values) squares = mul_add(value, value, squares);
        out[i * signals + signal] = gain * std::sqrt(sum(squares) / tuning::kDraws);
      }
    }
  });
}

}  // namespace fasttem
