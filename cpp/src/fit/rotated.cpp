#include "fit/rotated.hpp"

#include <algorithm>
#include <array>
#include <utility>

#include "math/statistics.hpp"

namespace fasttem {
namespace {

Rotations::Shape shape_of(const System& system) {
  const RowBuilder& rows = *system.rows;
  const Priors* priors = system.priors;
  const Index filter =
      priors != nullptr && !priors->confined.empty() ? size_of(priors->stopband) : 0;
  Index usual = 0;
  if (rows.per_cell > 0) {
    usual = vectors_for(rows.per_cell * (rows.frame.cells_apart(system.measurements->mean_length) +
                                         system.setting.basis->kernel.width()));
  }
  return {vectors_for(rows.columns), std::max(rows.width, filter), usual,
          system.border == nullptr ? -1 : system.border->unknowns,
          system.setting.whiten ? system.measurements->chains : 0};
}

}  // namespace

RotatedFit::RotatedFit(const System& system, Band& band, Batches* kept)
    : rotations(band, shape_of(system), system.prior(), system.level),
      system_(&system),
      next_(system.selection.first),
      exact_(*system.rows, system.measurements->chains, system.mix, 0),
      last_taken_(system.measurements->chains, -2),
      batcher_(system.batcher()),
      kept_((system.selection.end - next_) * system.rows->width < Index{1} << 18 ? kept : nullptr),
      of_prior_(system.rows->width) {
  if (kept_ == nullptr) return;
  kept_->clear();
  kept_->reserve(vectors_for(system.selection.end - next_) + kStage, system.rows->width);
}

// Gives the place of the right-hand sides.
FASTTEM_INLINE Vec& RotatedFit::clear_sides() {
  Vec* sides = rotations.sides();
  for (Index v = 1; v < rotations.gram.vectors(); ++v) *sides++ = zero();
  return *sides;
}

// Calls take(k, row, side) for each row that is taken.
template <class Sides, class Take>
FASTTEM_INLINE void RotatedFit::in_stages(Index end, const Sides& write_sides, const Take& take) {
  Batches& made = kept_ != nullptr ? *kept_ : *stage_;
  std::array<Vec, kStage> sides;
  batcher_->for_stages(
      next_, end, *system_->workers, [&](Index first, Index stop) FASTTEM_INLINE_LAMBDA {
        stage_->clear();
        const Batches::Mark mark = batcher_->make(first, stop, nullptr, made);
        write_sides(first, stop, sides.data());
        made.for_each(mark, [&](const Batch& batch, const Vec* x) {
          for (Index p = 0, k = batch.row; p < kLanes; ++p, ++k) {
            if (!batch.has(p)) continue;
            const Extent own{batch.firsts[p], batch.ends[p] - batch.firsts[p]};
            take(k, {x + (own.first - batch.extent.first) * kLanes + p, own, kLanes},
                 sides[k - first]);
          }
        });
      });
}

void RotatedFit::take_exact(Index end) {
  const System& system = *system_;
  const auto write_sides = [&](Index first, Index stop, Vec* sides) {
    for (Index k = first; k < stop; ++k, ++sides) {
      const Measurement& m = system.measurements->rows[k];
      if (!system.selection.takes(m)) continue;
      *sides = mul_add(system.mix.data, Vec::all(m.q * system.rows->frame.unit(m)), exact_.next(m));
    }
  };
  in_stages(end, write_sides, [&](Index k, const Rotations::Row& row, const Vec& side) {
    *rotations.sides() = side;
    rotations.add(row, 1, k - system.selection.first);
  });
}

void RotatedFit::take_noisy(Index end) {
  const System& system = *system_;
  const RowBuilder& rows = *system.rows;
  const RowError* errors = system.measurements->errors.data();
  const double per_unit = 1 / system.unit;
  const bool has_priors = system.priors != nullptr && !system.priors->rows.empty();
  const bool confined = system.priors != nullptr && !system.priors->confined.empty();
  const auto write_sides = [&](Index first, Index stop, Vec* sides) {
    system.write_sides(first, stop, sides);
  };
  in_stages(end, write_sides, [&](Index k, const Rotations::Row& row, const Vec& side) {
    const Measurement& m = system.measurements->rows[k];
    if (has_priors) take_priors(m.b);
    const double unit = rows.frame.unit(m);
    clear_sides() = side;
    if (system.border != nullptr) system.border->write(m, k, unit, lanes(rotations.sides()));
    const Rotations::Link link{m.chain, std::exchange(last_taken_[m.chain], k) == errors[k].before,
                               rows.frame.locate(m.b).cell * rows.per_cell / kLanes,
                               system.floor_of(k), unit * per_unit};
    rotations.add(row, errors[k], link, k - system.selection.first);
    if (confined) take_stopband(row.extent);
  });
}

void RotatedFit::take_priors(double until) {
  const System& system = *system_;
  const std::vector<PriorRow>& all = system.priors->rows;
  const Frame& frame = system.rows->frame;
  for (; next_prior_ < size_of(all) && all[next_prior_].row.b < until; ++next_prior_) {
    const auto& [m, sigma, probe] = all[next_prior_];
    if (!system.covers(m)) continue;
    const Extent extent = system.rows->write(m, of_prior_.data());
    clear_sides() = system.side_of_prior(next_prior_);
    rotations.add({of_prior_.data(), extent}, square(sigma * frame.unit(m) / system.unit));
    take_stopband(extent);
    if (next_prior_ % 64 == 63) system.workers->check();
  }
}

void RotatedFit::take_stopband(const Extent& after) {
  const Priors& priors = *system_->priors;
  const Index length = size_of(priors.stopband);
  for (; next_confined_ < size_of(priors.confined) &&
         priors.confined[next_confined_] + length <= after.first + after.count;
       ++next_confined_) {
    const Index group = priors.confined[next_confined_];
    clear_sides() =
        Vec::load(Noise::run(group)) * system_->mix.model * Vec::all(system_->rows->spread);
    rotations.add({priors.stopband.data(), {group, length}}, system_->prior().variance);
  }
}

void RotatedFit::extend(Index end) {
  const Index had = size_of(rotations.innovations);
  rotations.innovations.resize(end - system_->selection.first);
  std::fill(rotations.innovations.begin() + had, rotations.innovations.end(), zero());
  if (system_->setting.noisy) {
    take_noisy(end);
  } else {
    take_exact(end);
  }
  next_ = end;
  rotations.drain();
}

void RotatedFit::finish() {
  extend(system_->selection.end);
  if (system_->priors != nullptr) take_priors(HUGE_VAL);
  rotations.finish();
}

void RotatedFit::residuals(const Vec* coefficients, const Vec* theta, Residuals& out) const {
  const System& system = *system_;
  out.first = system.selection.first;
  out.values.resize(next_ - out.first);
  Vec* values = out.values.data();
  system.write_sides(out.first, next_, values);
  if (kept_ != nullptr) {
    kept_->subtract(coefficients, out.first, values);
  } else {
    batcher_->for_stages(out.first, next_, *system.workers, [&](Index first, Index end) {
      stage_->clear();
      batcher_->make(first, end, nullptr, *stage_);
      stage_->subtract(coefficients, out.first, values);
    });
  }
  for (Index k = out.first; k < next_; ++k, ++values) {
    const Measurement& m = system.measurements->rows[k];
    if (!system.selection.takes(m)) {
      *values = Vec::all(kNowhere);
    } else if (system.border != nullptr) {
      *values =
          mul_sub(system.border->times(m, k, theta), Vec::all(system.rows->frame.unit(m)), *values);
    }
  }
}

}  // namespace fasttem
