// The linear system of one fit, q = A·c + J·θ + e, as both factorisations take it.
#pragma once

#include <algorithm>
#include <memory>

#include "fit/batches.hpp"
#include "fit/settings.hpp"
#include "linalg/band.hpp"
#include "model/parameters.hpp"
#include "model/priors.hpp"
#include "model/probes.hpp"

namespace fasttem {

struct System {
  // Under noise, the setting's `row_error` is found here.
  System(const Sensors& of, const Measurements& rows_of, const NoiseScale& scale,
         const Setting& how, std::unique_ptr<RowBuilder> builder, const Selection& chosen,
         Workers& threads);

  // The ridge, for rows whose usual variance is 1.
  [[nodiscard]] Prior prior() const {
    const double variance = (rows->spread / setting.row_error) * (rows->spread / setting.row_error);
    return {variance, rows->probes, mix.model};
  }

  // A row's right-hand side, without the offset.
  [[nodiscard]] FASTTEM_INLINE double data(const Measurement& m) const {
    return (m.q - offset * response_to_constant(*sensors, m)) * rows->frame.unit(m);
  }

  // The variance of row k that no noise makes, in the unit of its q.
  [[nodiscard]] FASTTEM_INLINE double floor_of(Index k) const {
    const Measurement& m = measurements->rows[k];
    const double least = m.is_point() ? floor : floor * std::min(m.b - m.a, step);
    return least * least + measurements->errors[k].own * measurements->errors[k].own;
  }

  // Whether the rows' columns reach over a prior's row, and the right-hand sides of prior i.
  [[nodiscard]] bool covers(const Measurement& prior) const;
  [[nodiscard]] Vec side_of_prior(Index i) const;

  [[nodiscard]] std::unique_ptr<Batcher> batcher() const {
    return Batcher::of(*rows, *measurements, selection,
                       setting.method == Method::kPrimitive ? &setting.basis->steps : nullptr);
  }

  // Writes the right-hand sides of the noisy rows from `first` up to `end`, as `mix` has them.
  void write_sides(Index first, Index end, Vec* sides) const;

  const Sensors* sensors;
  const Measurements* measurements;
  Setting setting;
  std::unique_ptr<RowBuilder> rows;
  Selection selection;
  Workers* workers;
  const Priors* priors = nullptr;
  const Border* border = nullptr;
  ProbeMix mix;
  Index seed = 0;  // of the probes

  // For noisy rows. The fit is of x − offset, whose RMS is about `deviation`.
  NoiseLevel level;  // with the rounding of the times
  double offset = 0;
  double deviation = 1;
  double floor = 0;  // an error of the signal that is as large as the kernel's own
  double step = 1;   // of the grid, in seconds
  double unit = 1;   // a usual row's error, in the unit of the rows
};

}  // namespace fasttem
