// One pass over a block's measurements into a factor, in each of its three forms.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "batches.hpp"
#include "fasttem/math/noise.hpp"
#include "rows.hpp"

namespace fasttem {

// The primitive at one spike, up to the offset of its run.
struct Point {
  double t;
  double level;
  double slope;
  Index channel;
  Index run;
};

// Follows each chain, and starts a run wherever one is broken. In order of time.
std::vector<Point> to_points(const Selection& selection, Index chains, Index& runs);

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
        // Aliases lie near 0.6 cycles a step, so they are a quarter as large in the primitive.
        aliasing_(fit.setting.basis->aliasing / 3),
        // That of a row's sum, and that of its place on the grid.
        rounding_(1e-16 * ((plan.is_dense ? 0 : fit.setting.basis->spread) +
                           static_cast<double>(frame.cells) / 8)) {
    fit.rows.assign(segments_.count, 0);
    fit.squares.assign(segments_.count, zero());
  }

  // The normal equations, four rows at a time. If they break down, the fit stays empty.
  template <class Rows>
  void by_cholesky(Rows& rows, const Prior& prior, double signals, Band& band) {
    const Index width = rows.width;
    const bool points = measurements_->mean_length == 0;
    const double steps = points ? 1 : measurements_->mean_length * frame_.rate;
    const double aliasing = points ? 3 * aliasing_ : aliasing_;
    const double per_step = static_cast<double>(selection_.end - selection_.first) /
                            (static_cast<double>(frame_.cells) * signals);
    // A short row is a difference of nearby values, and so is its aliasing. Its timing noise is
    // not, but does as little harm.
    const Vec error = Vec::of(0, aliasing, aliasing, 1.4 * measurements_->drive);
    const Vec noise = error * Vec::all(std::min(1.0, 1.5 * steps));
    // The diagonal of AᵀA, times the coefficients' size and the rounding of a sum.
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
      for (Index v = 0; v < width; ++v) row[v] = batch.to[p][v] - batch.from[p][v];
      kept[count++] = {batch.measurements + p, batch.extent};
    });
    if (!cholesky.finish()) return;
    band.solve(nullptr, fit_->coefficients);
    const Vec found = diagonal(noise, noise, noise, error);
    const Vec expected = found * found * Vec::all(std::max(1 - 1 / per_step, 0.02));
    for (Index k = 0; k < count; ++k) {
      const double left = residual(*kept[k].m, &kept_rows[k * width], kept[k].extent, *fit_);
      record(kept[k].m->b, diagonal(Vec::all(left * left), expected, expected, expected));
    }
  }

  // One rotated row a measurement.
  template <class Rows>
  void by_intervals(Rows& rows, const Prior& prior, Band& band) {
    Givens givens(band, vectors_for(rows.columns), rows.width, 1, prior);
    const auto done = [&](const Givens::Row& row) {
      const Vec& side = *row.side;
      record(measurements_->rows[row.tag].b, side * side * Vec::all(1 / row.variance));
      if (fit_->surprises.empty()) return;
      fit_->surprises[row.tag] = std::abs(lane(side, kDataLane)) / std::sqrt(row.variance);
    };
    std::vector<End> ends(measurements_->chains);
    const bool jittered = fit_->setting.method == Method::kJittered;
    for (const Measurement* m = selection_.first; m != selection_.end; ++m) {
      if (!selection_.takes(*m)) continue;
      End& last = ends[m->chain];
      const bool follows = last.t == m->a;
      if (!follows) {
        last.place = frame_.locate(m->a);
        last.error = disturbance(last.place);
      }
      const Place b = frame_.locate(m->b);
      const Vec error = disturbance(b);
      const Extent extent = rows.extent(last.place, b);
      Givens::Row& row = givens.next();
      rows.interval(*m, last.place, b, follows, row.x);
      *row.side = m->is_point() ? right_side(m->q / frame_.rate, error * Vec::of(0, 3, 3, 1),
                                             m->slope / frame_.rate)
                                : right_side(m->q, error - last.error, m->slope);
      last = {m->b, b, error};
      const double variance = jittered ? 2 * relative_variance(m->slope) : 1;
      givens.absorb(extent.first, extent.count, variance, m - measurements_->rows.data(), done);
      worked(extent.count);
    }
    givens.finish(done);
    band.solve(nullptr, fit_->coefficients);
  }

  // Jitter is independent from spike to spike, not from interval to interval. So fit the primitive
  // at the spikes, with one unknown offset for each unbroken run. False if the runs are too many.
  // Where the rows can hold a constant themselves, the first offset is `pinned` to zero: left free,
  // it would grow as far as the ridge allows, and its rounding would rival a small jitter.
  template <class Rows>
  bool by_points(Rows& rows, const Prior& prior, bool pinned, Band& band, Band& offsets) {
    constexpr Index kMaxRuns = 96;
    Index runs = 0;
    const std::vector<Point> points = to_points(selection_, measurements_->chains, runs);
    if (runs > kMaxRuns) return false;
    const Index dense = vectors_for(runs);
    Givens givens(band, vectors_for(rows.columns), rows.width, dense + 1, prior);
    Givens border(offsets, dense, dense, 1, {1e8 * prior.variance});
    const auto done = [&](const Givens::Row& row) {
      record(points[row.tag].t, *row.side * *row.side * Vec::all(1 / row.variance));
    };
    const auto pass_on = [&](const Givens::Row& row) {
      const Givens::Row& rest = border.next();
      for (Index v = 0; v < dense; ++v) rest.x[v] = row.side[v];
      *rest.side = row.side[dense];
      border.absorb(0, dense, row.variance, row.tag, done);
    };
    for (Index k = 0; k < size_of(points); ++k) {
      const Point& point = points[k];
      Vec* side = givens.next().side;
      const Place at = frame_.locate(point.t);
      const Extent extent = rows.point(point.channel, at, givens.next().x);
      const Vec run = Vec::all(static_cast<double>(pinned && point.run == 0 ? -1 : point.run));
      for (Index v = 0; v < dense; ++v) {
        const Vec column = Vec::of(0, 1, 2, 3) + Vec::all(static_cast<double>(v * kLanes));
        side[v] = if_less(abs(column - run), Vec::all(0.5), Vec::all(1), zero());
      }
      side[dense] = right_side(point.level, disturbance(at), point.slope);
      givens.absorb(extent.first, extent.count, relative_variance(point.slope), k, pass_on);
      worked(extent.count + dense);
    }
    Buffer<Vec> known;
    givens.finish(pass_on);
    border.finish(done);
    offsets.solve(nullptr, known);
    band.solve(known.data(), fit_->coefficients);
    return true;
  }

 private:
  // Where a chain's last measurement ended.
  struct End {
    double t = kNowhere;
    Place place{};
    Vec error = zero();
  };

  // The error that the probes add to the primitive at one spike. Aliasing is smooth: two close
  // spikes see nearly the same, which white noise would not show.
  FASTTEM_INLINE Vec disturbance(const Place& at) {
    const Vec smooth = Vec::load(Noise::run(at.cell)) * Vec::all(aliasing_ * (1 - at.s * at.s));
    const Vec white = Vec::load(Noise::run(--draws_));
    const Vec model = mul_add(white, Vec::all(rounding_), smooth);
    return diagonal(zero(), model, model, white);
  }

  [[nodiscard]] FASTTEM_INLINE Vec right_side(double q, const Vec& error, double slope) const {
    return diagonal(Vec::all(q * frame_.rate), error, error, error * Vec::all(slope));
  }

  // A fault may make one slope absurd.
  [[nodiscard]] double relative_variance(double slope) const {
    return std::clamp(std::pow(slope / measurements_->drive, 2), 1e-4, 1e4);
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
  double aliasing_;
  double rounding_;
  Index draws_ = 0;
  Index work_ = 0;
};

}  // namespace fasttem
