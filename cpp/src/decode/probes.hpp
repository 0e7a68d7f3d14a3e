// What every fit shares: its choice of measurements and of a row builder, and the model's probe.
#pragma once

#include "fasttem/math/noise.hpp"
#include "rows.hpp"

namespace fasttem {

// Chooses the measurements between two times, and sets all of `fit` but its coefficients, which it
// clears. The selection is empty if there are none.
Selection start_fit(const Plan& plan, const Setting& setting, const Measurements& measurements,
                    double begin, double end, Fit& fit);

// Calls job(rows) with the fastest banded row builder that serves.
template <class Job>
void with_banded_rows(const Sensors& sensors, const Basis& basis, const Frame& frame,
                      const Measurements& measurements, bool summed, const Job& job) {
  if (sensors.leaks() || sensors.mixing.size() != 0) {
    job(GeneralRows(sensors, basis, frame, measurements.chains, measurements.longest, summed));
    return;
  }
  with_fixed_vectors((summed ? basis.steps : basis.primitives)[0].vectors(), [&](auto vectors) {
    job(IdealRows<vectors>(basis, frame, measurements.chains, measurements.longest, summed));
  });
}

// Draws the error with which the series holds the primitive of a unit signal.
class ModelProbe {
 public:
  // Aliases lie near 0.6 cycles a step, so they are this many times larger in x than in its
  // primitive.
  static constexpr double kPointGain = 3;

  ModelProbe(const Plan& plan, const Basis& basis, const Frame& frame)
      : aliasing(basis.aliasing / kPointGain),
        // Rounding error of a row: ε·(the size of its coefficients + its position in cells / 8).
        rounding_(1e-16 *
                  ((plan.is_dense ? 0 : basis.spread) + static_cast<double>(frame.cells) / 8)) {}

  // In lanes 1 and 2, two draws of that error at one place; in lane 3, white noise of unit
  // variance. Aliasing is smooth within a cell, so that two close spikes see nearly the same.
  FASTTEM_INLINE Vec operator()(const Place& at) {
    const Vec smooth = Vec::load(Noise::run(at.cell)) * Vec::all(aliasing * (1 - at.s * at.s));
    const Vec white = Vec::load(Noise::run(--draws_));
    const Vec model = mul_add(white, Vec::all(rounding_), smooth);
    return diagonal(zero(), model, model, white);
  }

  double aliasing;

 private:
  double rounding_;
  Index draws_ = 0;
};

}  // namespace fasttem
