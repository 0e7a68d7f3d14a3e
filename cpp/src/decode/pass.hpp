// One pass over a block's measurements into a factor, for exact spikes: by the normal equations, or
// by rotations.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "batches.hpp"
#include "probes.hpp"

namespace fasttem {

class Pass {
 public:
  Pass(const Plan& plan, const Measurements& measurements, const Selection& selection,
       const Frame& frame, Workers& workers, Fit& fit)
      : measurements_(&measurements),
        selection_(selection),
        frame_(frame),
        segments_(plan),
        workers_(&workers),
        fit_(&fit),
        probe_(plan, *fit.setting.basis, frame) {}

  // The normal equations, four rows at a time. If they break down, the fit stays empty.
  template <class Rows>
  void by_cholesky(Rows& rows, const Prior& prior, double signals, Band& band) {
    const Index width = rows.width;
    const bool points = measurements_->mean_length == 0;
    const double steps = points ? 1 : measurements_->mean_length * frame_.rate;
    const double aliasing = probe_.aliasing * (points ? ModelProbe::kPointGain : 1);
    const double per_step = static_cast<double>(selection_.end - selection_.first) /
                            (static_cast<double>(frame_.cells) * signals);
    const Vec error = Vec::of(0, aliasing, aliasing, 1.4 * measurements_->drive);
    const Vec noise = error * Vec::all(short_row_share(*measurements_, frame_.rate));
    // Rounding error of an entry of AᵀA·c: ε·(the diagonal of AᵀA)·(the size of c).
    const double rounding =
        1e-16 * per_step * std::min(steps, steps * steps / 3) * fit_->setting.basis->spread;
    Cholesky cholesky(band, vectors_for(rows.columns), width, prior, rounding, noise);

    // One row in eight is kept, to find its residual. A fault shows in all its neighbours.
    struct Kept {
      const Measurement* m;
      Extent extent;
    };
    const Index room = (selection_.end - selection_.first) / 8 + 1;
    Buffer<Kept> kept(room);
    Buffer<Vec> kept_rows(room * width);
    Index count = 0;
    Index number = 0;
    for_batches(rows, frame_, selection_, measurements_->chains, [&](const Batch& batch) {
      cholesky.add(batch.to, batch.from, batch.data, batch.extent.first, batch.extent.count);
      if (++number % 2 != 0) return;
      worked(2 * batch.extent.count);
      const Index p = (number >> 1) & 3;
      if (batch.to[p] == batch.from[p] || count == room) return;
      Vec* row = &kept_rows[count * width];
      const Vec* const to = batch.to[p];
      const Vec* const from = batch.from[p];
      for (Index v = 0; v < width; ++v) row[v] = to[v] - from[v];
      kept[count++] = {batch.measurements + p, batch.extent};
    });
    if (!cholesky.finish()) return;
    band.solve(nullptr, fit_->coefficients);
    const Vec found = diagonal(noise, noise, noise, error);
    // Of a row's error, the share 1 − unknowns/rows stays in its residual.
    const Vec expected = found * found * Vec::all(std::max(1 - 1 / per_step, 0.02));
    for (Index k = 0; k < count; ++k) {
      const double left = residual(*kept[k].m, &kept_rows[k * width], kept[k].extent, *fit_);
      record(kept[k].m->b, diagonal(Vec::all(left * left), expected, expected, expected));
    }
  }

  // One rotated row a measurement.
  template <class Rows>
  void by_givens(Rows& rows, const Prior& prior, Band& band) {
    Givens givens(band, vectors_for(rows.columns), rows.width, 1, prior);
    const Measurement* const all = measurements_->rows.data();
    const auto done = [&](const Givens::Row& row) {
      const Vec& side = *row.side;
      record(all[row.tag].b, side * side * Vec::all(1 / row.variance));
      if (fit_->innovations.empty()) return;
      fit_->innovations[row.tag] = std::abs(lane(side, kDataLane)) / std::sqrt(row.variance);
    };
    std::vector<End> ends(measurements_->chains);
    for (const Measurement* m = selection_.first; m != selection_.end; ++m) {
      if (!selection_.takes(*m)) continue;
      End& last = ends[m->chain];
      const bool follows = last.t == m->a;
      if (!follows) {
        last.place = frame_.locate(m->a);
        last.error = probe_(last.place);
      }
      const Place b = frame_.locate(m->b);
      const Vec error = probe_(b);
      const Extent extent = rows.extent(last.place, b);
      Givens::Row& row = givens.next();
      rows.interval(*m, last.place, b, follows, row.x);
      *row.side =
          m->is_point()
              ? right_side(m->q / frame_.rate,
                           error * Vec::of(0, ModelProbe::kPointGain, ModelProbe::kPointGain, 1),
                           m->slope / frame_.rate)
              : right_side(m->q, error - last.error, m->slope);
      last = {m->b, b, error};
      givens.absorb(extent.first, extent.count, 1, m - all, done);
      worked(extent.count);
    }
    givens.finish(done);
    band.solve(nullptr, fit_->coefficients);
  }

 private:
  // Where a chain's last measurement ended.
  struct End {
    double t = kNowhere;
    Place place{};
    Vec error = zero();
  };

  [[nodiscard]] FASTTEM_INLINE Vec right_side(double q, const Vec& error, double slope) const {
    return diagonal(Vec::all(q * frame_.rate), error, error, error * Vec::all(slope));
  }

  FASTTEM_INLINE void record(double t, const Vec& squares) {
    const Index segment = segments_.of(t);
    ++fit_->rows[segment];
    fit_->squares[segment] = fit_->squares[segment] + squares;
  }

  FASTTEM_INLINE void worked(Index vectors) {
    work_ += vectors * vectors;
    if (work_ < (Index{1} << 20)) return;
    work_ = 0;
    workers_->check();
  }

  const Measurements* measurements_;
  Selection selection_;
  Frame frame_;
  Segments segments_;
  Workers* workers_;
  Fit* fit_;
  ModelProbe probe_;
  Index work_ = 0;
};

}  // namespace fasttem
