#include "fit/normal_exact.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <memory>

#include "model/tuning.hpp"

namespace fasttem {

// Errors at a row's two ends harm the fit like an independent error √2 times as large. In rows
// shorter than a grid step, their difference lies mostly above the band, unless the rows are loose.
NormalErrors::NormalErrors(const System& system) {
  const Measurements& measurements = *system.measurements;
  const RowBuilder& rows = *system.rows;
  // Among integrals, points have the larger errors.
  const bool points = system.selection.has_points(measurements);
  const double steps = std::max(measurements.mean_length * rows.frame.rate, points ? 1.0 : 0.0);
  // A dense fit has no more band than the signal, whatever its grid.
  const double band = system.setting.form == Form::kDense ? system.setting.basis->oversampling : 1;
  model = (points ? rows.aliasing : rows.aliasing / kPointGain) +
          1e-16 * static_cast<double>(rows.frame.cells) / 8;
  jitter = std::sqrt(2.0) * measurements.drive;
  share = points ? 1 : std::min(1.0, (measurements.loose ? kPointGain : 1.5) * steps / band);
  per_unknown = static_cast<double>(system.selection.end - system.selection.first) /
                static_cast<double>(rows.frame.cells * system.sensors->signals());
  // ε·(the diagonal of AᵀA)·(the size of c)
  rounding = 1e-16 * per_unknown * std::min(steps, steps * steps / 3) * rows.spread;
}

void fit_exactly(const System& system, Band& band, Buffer<Vec>& coefficients,
                 const std::function<void(const Measurement&, const Vec&)>& keep) {
  const RowBuilder& rows = *system.rows;
  const Index width = rows.width;
  const NormalErrors errors(system);
  const Vec error = Vec::of(0, errors.model, errors.model, errors.jitter);
  const Vec noise = error * Vec::all(errors.share);
  Cholesky cholesky(band, vectors_for(rows.columns), width, 1, system.prior(),
                    {{errors.rounding, noise}});

  struct Kept {
    Index row;
    Extent extent;
  };
  const Measurement* all = system.measurements->rows.data();
  const Index room = (system.selection.end - system.selection.first) / 8 + 1;
  Buffer<Kept> kept(room);
  Buffer<Vec> kept_rows(room * width);
  Index count = 0;
  Index number = 0;
  const std::unique_ptr<Batcher> batcher = system.batcher();
  const Frame frame = rows.frame;
  const bool loose = system.measurements->loose;
  Batches made;
  std::array<double, kStage> data{};
  batcher->for_stages(
      system.selection.first, system.selection.end, *system.workers, [&](Index first, Index end) {
        if (loose) {
          for (Index k = first; k < end; ++k) data[k - first] = all[k].q * frame.unit(all[k]);
        } else {
          for (Index k = first; k < end; ++k) data[k - first] = all[k].q * frame.rate;
        }
        made.clear();
        made.for_each(
            batcher->make(first, end, nullptr, made), [&](const Batch& batch, const Vec* x) {
              cholesky.add(x, batch.extent.first, batch.extent.count, &data[batch.row - first]);
              if (++number % 2 != 0) return;
              const Index p = (number >> 1) & 3;
              if (!batch.has(p) || count == room) return;
              Vec* row = &kept_rows[count * width];
              for (Index v = 0; v < batch.extent.count; ++v) row[v] = x[v * kLanes + p];
              kept[count++] = {batch.row + p, batch.extent};
            });
      });
  if (!cholesky.finish()) return;
  band.solve(nullptr, coefficients);

  const Vec found = diagonal(noise, noise, noise, error);
  // Of a row's error, the share 1 − unknowns/rows stays in its residual.
  const Vec expected =
      found * found * Vec::all(std::max(1 - 1 / errors.per_unknown, tuning::kEnoughDensity - 1));
  for (Index k = 0; k < count; ++k) {
    const Measurement& m = all[kept[k].row];
    const Vec left = Vec::all(m.q * rows.frame.unit(m)) -
                     row_times(&kept_rows[k * width], kept[k].extent, coefficients.data());
    keep(m, diagonal(left * left, expected, expected, expected));
  }
}

}  // namespace fasttem
