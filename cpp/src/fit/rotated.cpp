#include "fit/rotated.hpp"

#include <algorithm>
#include <array>
#include <utility>

#include "math/statistics.hpp"

namespace fasttem {
namespace {

constexpr Index kStagedRows = 16;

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

RotatedFit::RotatedFit(const System& system, Band& band, Kept* kept)
    : rotations(band, shape_of(system), system.prior(), system.level),
      system_(&system),
      next_(system.selection.first),
      exact_(*system.rows, system.measurements->chains, system.mix, 0),
      last_taken_(system.measurements->chains, -2),
      kept_((system.selection.end - next_) * system.rows->width < Index{1} << 18 ? kept : nullptr),
      stage_(kept_ != nullptr ? 0 : kStagedRows * system.rows->width + kMaxFixedVectors),
      of_prior_(system.rows->width + kMaxFixedVectors) {
  if (kept_ == nullptr) return;
  kept_->extents.clear();
  kept_->rows.resize((system.selection.end - next_) * system.rows->width + kMaxFixedVectors);
}

FASTTEM_INLINE void RotatedFit::worked(Index vectors) {
  work_ += (vectors + rotations.gram.vectors()) * vectors + 16;
  if (work_ < (Index{1} << 20)) return;
  work_ = 0;
  system_->workers->check();
}

// Gives the place of the right-hand sides.
FASTTEM_INLINE Vec& RotatedFit::clear_sides() {
  Vec* sides = rotations.sides();
  for (Index v = 1; v < rotations.gram.vectors(); ++v) *sides++ = zero();
  return *sides;
}

// Each row is one long chain of operations, and so are its rotations. Made in a run of their own,
// the rows' chains overlap.
template <class Side, class Take>
FASTTEM_INLINE void RotatedFit::in_stages(Index end, const Side& side_of, const Take& take) {
  struct Staged {
    Vec side;
    Index row;
    Extent extent;
  };
  const Selection selection = system_->selection;
  const Measurement* all = system_->measurements->rows.data();
  RowBuilder& rows = *system_->rows;
  std::array<Staged, kStagedRows> staged;
  for (Index k = next_; k < end;) {
    Vec* const first = kept_ != nullptr ? &kept_->rows[kept_vectors_] : stage_.data();
    Vec* x = first;
    Index count = 0;
    for (; k < end && count < kStagedRows; ++k) {
      if (!selection.takes(all[k])) continue;
      Staged& own = staged[count++];
      own.row = k;
      own.extent = rows.write(all[k], x);
      x += own.extent.count;
    }
    kept_vectors_ += x - first;
    for (Index i = 0; i < count; ++i) staged[i].side = side_of(all[staged[i].row], staged[i].row);
    x = first;
    for (Index i = 0; i < count; x += staged[i++].extent.count) {
      if (kept_ != nullptr) kept_->extents.push_back(staged[i].extent);
      take(staged[i].row, x, staged[i].extent, staged[i].side);
      worked(staged[i].extent.count);
    }
  }
}

void RotatedFit::take_exact(Index end) {
  const System& system = *system_;
  in_stages(
      end,
      [&](const Measurement& m, Index /*k*/) {
        return mul_add(system.mix.data, Vec::all(m.q * system.rows->frame.unit(m)), exact_.next(m));
      },
      [&](Index k, const Vec* row, const Extent& extent, const Vec& side) {
        *rotations.sides() = side;
        rotations.add(row, extent, 1, k - system.selection.first);
      });
}

void RotatedFit::take_noisy(Index end) {
  const System& system = *system_;
  const RowBuilder& rows = *system.rows;
  const RowError* errors = system.measurements->errors.data();
  const NoisyProbes probes = system.noisy_probes();
  const double per_unit = 1 / system.unit;
  const bool has_priors = system.priors != nullptr && !system.priors->rows.empty();
  const bool confined = system.priors != nullptr && !system.priors->confined.empty();
  const auto side_of = [&](const Measurement& m, Index k) {
    return mul_add(system.mix.data, Vec::all(system.data(m)), probes.of(m, errors[k], k));
  };
  in_stages(end, side_of, [&](Index k, const Vec* row, const Extent& extent, const Vec& side) {
    const Measurement& m = system.measurements->rows[k];
    if (has_priors) take_priors(m.b);
    const double unit = rows.frame.unit(m);
    clear_sides() = side;
    if (system.border != nullptr) system.border->write(m, k, unit, lanes(rotations.sides()));
    const Rotations::Link link{m.chain, std::exchange(last_taken_[m.chain], k) == errors[k].before,
                               rows.frame.locate(m.b).cell * rows.per_cell / kLanes,
                               system.floor_of(k), unit * per_unit};
    rotations.add(row, extent, errors[k], link, k - system.selection.first);
    if (confined) take_stopband(extent);
  });
}

void RotatedFit::take_priors(double until) {
  const System& system = *system_;
  const std::vector<PriorRow>& all = system.priors->rows;
  const Frame& frame = system.rows->frame;
  for (; next_prior_ < size_of(all) && all[next_prior_].row.b < until; ++next_prior_) {
    const auto& [m, sigma, probe] = all[next_prior_];
    if (system.rows->per_cell > 0 &&
        (frame.locate(m.a).cell < 0 || frame.locate(m.b).cell >= frame.cells))
      continue;
    const Extent extent = system.rows->write(m, of_prior_.data());
    const Vec drawn =
        Vec::load(Noise::run(system.seed + ~next_prior_) + 3 * kLanes) * system.mix.model;
    clear_sides() = mul_add(system.mix.data, Vec::all(system.data(m)),
                            drawn * Vec::all(probe * frame.unit(m) / system.deviation));
    rotations.add(of_prior_.data(), extent, square(sigma * frame.unit(m) / system.unit));
    take_stopband(extent);
    worked(extent.count);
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
    rotations.add(priors.stopband.data(), {group, length}, system_->prior().variance);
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
  const NoisyProbes probes = system.noisy_probes();
  std::vector<Vec> x(system.rows->width + kMaxFixedVectors);
  const bool keeps = kept_ != nullptr;
  const Vec* kept = keeps ? kept_->rows.data() : nullptr;
  Index taken = 0;
  out.first = system.selection.first;
  out.values.resize(next_ - out.first);
  for (Index k = out.first; k < next_; ++k) {
    const Measurement& m = system.measurements->rows[k];
    Vec& left = out.values[k - out.first];
    if (!system.selection.takes(m)) {
      left = Vec::all(kNowhere);
      continue;
    }
    if (k % 4096 == 0) system.workers->check();
    const Extent extent = keeps ? kept_->extents[taken++] : system.rows->write(m, x.data());
    const Vec* row = keeps ? std::exchange(kept, kept + extent.count) : x.data();
    left = mul_add(system.mix.data, Vec::all(system.data(m)),
                   probes.of(m, system.measurements->errors[k], k)) -
           row_times(row, extent, coefficients);
    if (system.border == nullptr) continue;
    left = mul_sub(system.border->times(m, k, theta), Vec::all(system.rows->frame.unit(m)), left);
  }
}

}  // namespace fasttem
