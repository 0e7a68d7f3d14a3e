#include "fit/normal.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <functional>
#include <utility>
#include <vector>

#include "fit/batches.hpp"
#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {

namespace {

using Four = std::array<const Vec*, kLanes>;

// Calls take(batch) as for_batches does, and lets the work be stopped.
template <class Take>
void for_checked_batches(const System& system, const Take& take) {
  Index work = 0;
  for_batches(system, [&](const Batch& batch) {
    take(batch);
    work += batch.extent.count * batch.extent.count;
    if (work < (Index{1} << 18)) return;
    work = 0;
    system.workers->check();
  });
}

// products[j] += Σ x[p][j]·sides[p]
FASTTEM_INLINE void add_products(const Four& x, Index count, const std::array<Vec, kLanes>& sides,
                                 Vec* products) {
  for (Index j = 0; j < count * kLanes; j += kLanes) {
    FASTTEM_UNROLL
    for (Index i = j; i < j + kLanes; ++i) {
      Vec total = products[i];
      for (Index p = 0; p < kLanes; ++p) total = mul_add(Vec::all(lanes(x[p])[i]), sides[p], total);
      products[i] = total;
    }
  }
}

}  // namespace

// Errors at a row's two ends harm the fit like an independent error √2 times as large. In rows
// shorter than a grid step, their difference lies mostly above the band.
NormalErrors::NormalErrors(const System& system) {
  const Measurements& measurements = *system.measurements;
  const RowBuilder& rows = *system.rows;
  const bool points = measurements.mean_length == 0;
  const double steps = points ? 1 : measurements.mean_length * rows.frame.rate;
  // A dense fit has no more band than the signal, whatever its grid.
  const double band = system.setting.form == Form::kDense ? system.setting.basis->oversampling : 1;
  model = (points ? rows.aliasing : rows.aliasing / kPointGain) +
          1e-16 * static_cast<double>(rows.frame.cells) / 8;
  jitter = std::sqrt(2.0) * measurements.drive;
  share = points ? 1 : std::min(1.0, 1.5 * steps / band);
  per_unknown = static_cast<double>(system.selection.end - system.selection.first) /
                static_cast<double>(rows.frame.cells * system.sensors->signals());
  // ε·(the diagonal of AᵀA)·(the size of c)
  rounding = 1e-16 * per_unknown * std::min(steps, steps * steps / 3) * rows.spread;
}

bool fit_exactly(const System& system, Band& band, Buffer<Vec>& coefficients,
                 const std::function<void(const Measurement&, const Vec&)>& keep) {
  const RowBuilder& rows = *system.rows;
  const Index width = rows.width;
  const NormalErrors errors(system);
  const Vec error = Vec::of(0, errors.model, errors.model, errors.jitter);
  const Vec noise = error * Vec::all(errors.share);
  Cholesky cholesky(band, vectors_for(rows.columns), width, system.prior(), errors.rounding, noise);

  struct Kept {
    Index row;
    Extent extent;
  };
  const Measurement* all = system.measurements->rows.data();
  const Index last = system.selection.end - 1;
  const bool loose = system.measurements->loose;
  const Vec rate = Vec::all(rows.frame.rate);
  const Index room = (system.selection.end - system.selection.first) / 8 + 1;
  Buffer<Kept> kept(room);
  Buffer<Vec> kept_rows(room * width);
  Index count = 0;
  Index number = 0;
  for_checked_batches(system, [&](const Batch& batch) {
    const Measurement* m = all + batch.first;
    const auto side = [&](Index p) {
      const Measurement& own = all[std::min(batch.first + p, last)];
      return own.q * rows.frame.unit(own);
    };
    const Vec data = loose || batch.first + kLanes > last
                         ? Vec::of(side(0), side(1), side(2), side(3))
                         : Vec::of(m[0].q, m[1].q, m[2].q, m[3].q) * rate;
    cholesky.add(batch.to, batch.from, data, batch.extent.first, batch.extent.count);
    if (++number % 2 != 0) return;
    const Index p = (number >> 1) & 3;
    if (batch.to[p] == batch.from[p] || count == room) return;
    Vec* row = &kept_rows[count * width];
    const Vec* const to = batch.to[p];
    const Vec* const from = batch.from[p];
    for (Index v = 0; v < width; ++v) row[v] = to[v] - from[v];
    kept[count++] = {batch.first + p, batch.extent};
  });
  if (!cholesky.finish()) return false;
  band.solve(nullptr, coefficients);

  const Vec found = diagonal(noise, noise, noise, error);
  // Of a row's error, the share 1 − unknowns/rows stays in its residual.
  const Vec expected =
      found * found *
      Vec::all(std::max(1 - 1 / errors.per_unknown, tuning::kLeastRowsPerUnknown - 1));
  for (Index k = 0; k < count; ++k) {
    const Measurement& m = all[kept[k].row];
    const Vec left = Vec::all(m.q * rows.frame.unit(m)) -
                     row_times(&kept_rows[k * width], kept[k].extent, coefficients.data());
    keep(m, diagonal(left * left, expected, expected, expected));
  }
  return true;
}

// Gives the largest of the data's sides.
double NormalFit::set_sides(const ProbeMix& mix, Index seed) {
  const System& system = *system_;
  const Selection& selection = system.selection;
  const NoisyProbes probes(*system.rows, system.deviation, mix, seed);
  const Measurement* rows = system.measurements->rows.data();
  const RowError* errors = system.measurements->errors.data();
  const bool primitive = system.setting.method == Method::kPrimitive;
  std::vector<Vec> sums(system.measurements->chains, zero());
  sides_.assign(selection.end - selection.first + kLanes, zero());
  Vec largest = zero();
  for (Index k = selection.first; k < selection.end; ++k) {
    const Measurement& m = rows[k];
    if (!selection.takes(m)) continue;
    Vec& side = sides_[k - selection.first];
    const Vec data = mix.data * Vec::all(system.data(m));
    if (primitive) {
      sums[m.chain] = sums[m.chain] + data + probes.within(errors[k], k);
      side = sums[m.chain] + probes.at_end(errors[k], k);
      largest = max(largest, abs(side));
    } else {
      side = data + probes.of(m, errors[k], k);
    }
  }
  return lane(largest, kDataLane);
}

// AᵀW·sides. With `cholesky`, also AᵀW·A and the products with the offsets' columns.
void NormalFit::accumulate(Cholesky* cholesky, Buffer<Vec>& products) {
  const System& system = *system_;
  const Index width = system.rows->width;
  const Index first = system.selection.first;
  const Measurement* rows = system.measurements->rows.data();
  products.assign(band_->groups() * kLanes, zero());
  std::vector<Vec> held((kLanes + 1) * width, zero());
  const Four x = {&held[width], &held[2 * width], &held[3 * width], &held[4 * width]};
  const Four nothing = {held.data(), held.data(), held.data(), held.data()};
  for_checked_batches(system, [&](const Batch& batch) {
    const auto [group, count] = batch.extent;
    std::array<Vec, kLanes> weights;
    std::array<Vec, kLanes> sides;
    for (Index p = 0; p < kLanes; ++p) {
      weights[p] = Vec::all(weights_.empty() ? 1 : weights_[batch.first + p - first]);
      sides[p] = sides_[batch.first + p - first] * weights[p];
      Vec* row = &held[(p + 1) * width];
      for (Index v = 0; v < count; ++v) row[v] = (batch.to[p][v] - batch.from[p][v]) * weights[p];
    }
    if (cholesky != nullptr) cholesky->add(x, nothing, zero(), group, count);
    add_products(x, count, sides, &products[group * kLanes]);
    for (Index b = 0; cholesky != nullptr && b < size_of(borders_); ++b) {
      for (Index p = 0; p < kLanes; ++p) {
        const Index chain = batch.to[p] == batch.from[p] ? 0 : rows[batch.first + p].chain;
        const Vec apart = Vec::of(1, 2, 3, 4) - Vec::all(static_cast<double>(chain - b * kLanes));
        sides[p] = if_less(abs(apart), Vec::all(0.5), weights[p], zero());
      }
      add_products(x, count, sides, &borders_[b][group * kLanes]);
    }
  });
}

// From the products with the sides to the solution, in their place.
void NormalFit::solve(const Vec& prior_gains, Buffer<Vec>& products) {
  const System& system = *system_;
  const std::vector<Vec>& means = *system.rows->probes;
  const Vec pull = prior_gains / Vec::all(prior_variance_);
  for (Index j = 0; j < size_of(products); ++j) {
    products[j] = mul_add(means[j & (size_of(means) - 1)], pull, products[j]);
  }
  band_->forward(0, band_->groups(), products.data());
  if (borders_.empty()) {
    substitute({}, products);
    return;
  }

  // The offsets' own products, less what the band explains of them.
  const Index chains = system.measurements->chains;
  std::vector<double> totals(chains);
  std::vector<Vec> sums(chains, zero());
  for (Index k = system.selection.first, i = 0; k < system.selection.end; ++k, ++i) {
    const Index chain = system.measurements->rows[k].chain;
    totals[chain] += weights_[i] * weights_[i];
    sums[chain] = mul_add(sides_[i], Vec::all(weights_[i] * weights_[i]), sums[chain]);
  }
  Gram gram(chains - 1);
  std::vector<Vec> side(gram.vectors());
  Eigen::VectorXd precision(chains - 1);
  for (Index chain = 1; chain < chains; ++chain) {
    std::fill(side.begin(), side.end(), zero());
    lanes(side.data())[chain - 1] = 1;
    side.back() = sums[chain] / Vec::all(std::max(totals[chain], 1e-300));
    gram.add(side.data(), totals[chain]);
    precision[chain - 1] = 1e-10 * (totals[chain] + 1);  // above the difference's rounding
  }
  for (Index j = 0; j < size_of(products); ++j) {
    for (Index b = 0; b < size_of(borders_); ++b) side[b] = borders_[b][j];
    side.back() = products[j];
    gram.add(side.data(), -1 / band_->variance(j));
  }
  offsets_.emplace(gram, precision);
  substitute(offsets_->values, products);
}

void NormalFit::substitute(const std::vector<Vec>& offsets, Buffer<Vec>& sides) {
  for (Index b = 0; b < size_of(borders_); ++b) {
    for (Index j = 0; j < size_of(sides); ++j) {
      sides[j] = sides[j] - row_times(&borders_[b][j], {b, 1}, offsets.data());
    }
  }
  band_->solve(nullptr, sides.data(), 0, band_->groups(), sides.data());
}

void NormalFit::find_residuals(const Buffer<Vec>& solution, Residuals& out) {
  const System& system = *system_;
  out.first = system.selection.first;
  out.values.assign(system.selection.end - out.first, Vec::all(kNowhere));
  std::vector<Vec> held(kLanes * system.rows->width);
  const bool primitive = system.setting.method == Method::kPrimitive;
  std::vector<Vec> lasts(system.measurements->chains, Vec::all(kNowhere));
  for_checked_batches(system, [&](const Batch& batch) {
    const Index count = batch.extent.count;
    std::array<Vec, kLanes> left;
    std::array<Vec, kLanes> other = {zero(), zero(), zero(), zero()};
    for (Index p = 0; p < kLanes; ++p) {
      left[p] = sides_[batch.first + p - out.first];
      for (Index v = 0; v < count; ++v) held[v * kLanes + p] = batch.to[p][v] - batch.from[p][v];
    }
    const Vec* c = &solution[batch.extent.first * kLanes];
    const double* x = lanes(held.data());
    for (Index v = 0; v < count; ++v, c += kLanes, x += kLanes * kLanes) {
      FASTTEM_UNROLL
      for (Index p = 0; p < kLanes; ++p) {
        const auto entry = [&](Index i) { return Vec::all(x[p * kLanes + i]); };
        left[p] = mul_sub(entry(1), c[1], mul_sub(entry(0), c[0], left[p]));
        other[p] = mul_sub(entry(3), c[3], mul_sub(entry(2), c[2], other[p]));
      }
    }
    for (Index p = 0; p < kLanes; ++p) {
      if (batch.to[p] == batch.from[p]) continue;
      const Index k = batch.first + p;
      Vec residual = left[p] + other[p];
      // A measurement's residual is the difference of those at its two spikes.
      if (primitive)
        residual = residual - std::exchange(lasts[system.measurements->rows[k].chain], residual);
      out.values[k - out.first] = residual;
    }
  });
}

void NormalFit::undo_sums(Buffer<Vec>& solution) const {
  if (system_->setting.method != Method::kPrimitive) return;
  for (Index j = 0; j + 1 < size_of(solution); ++j) solution[j] = solution[j + 1] - solution[j];
}

bool NormalFit::fit(const System& system, Band& band, Buffer<Vec>& coefficients,
                    Residuals& residuals) {
  system_ = &system;
  band_ = &band;
  const Measurements& measurements = *system.measurements;
  const Selection& selection = system.selection;
  const bool primitive = system.setting.method == Method::kPrimitive;
  const Index groups = vectors_for(system.rows->columns);

  weights_.assign(primitive || measurements.loose ? selection.end - selection.first + kLanes : 0,
                  0);
  const Whitener whitener(system.level, 0);
  for (Index k = selection.first; k < selection.end && !weights_.empty(); ++k) {
    const Measurement& m = measurements.rows[k];
    const RowError& error = measurements.errors[k];
    if (!selection.takes(m)) continue;
    const double deviation = primitive ? system.level.jitter * std::abs(error.end)
                                       : std::sqrt(whitener.variance(error, system.floor_of(k)));
    weights_[k - selection.first] = system.unit / (deviation * system.rows->frame.unit(m));
  }
  // Running sums are as large as the primitives.
  const double largest = set_sides(system.mix, system.seed);
  prior_variance_ = system.prior().variance + square(largest / system.unit);

  borders_.resize(primitive ? vectors_for(measurements.chains - 1) : 0);
  for (Buffer<Vec>& products : borders_) products.assign(groups * kLanes, zero());
  Cholesky cholesky(band, groups, system.rows->width, {prior_variance_, system.rows->probes}, 0,
                    zero());
  accumulate(&cholesky, coefficients);
  if (!cholesky.finish()) return false;
  for (Buffer<Vec>& products : borders_) band.forward(0, groups, products.data());
  solve(system.mix.model, coefficients);
  find_residuals(coefficients, residuals);
  undo_sums(coefficients);
  return std::isfinite(sum(coefficients[coefficients.size() / 2]));
}

// Where the weights are the true ones, the factor gives the error. Elsewhere it takes a probe.
void NormalFit::draw(const NoiseLevel& level, Index seed, Buffer<Vec>& coefficients) {
  const System& system = *system_;
  const bool primitive = system.setting.method == Method::kPrimitive;
  if (primitive && level.noise == 0) {
    Noise white(seed);
    const double deviation = system.unit * level.jitter / system.level.jitter;
    coefficients.assign(band_->groups() * kLanes, zero());
    band_->add_white(white, deviation, 0, band_->groups(), coefficients.data());
    substitute(borders_.empty() ? std::vector<Vec>() : offsets_->draw(white, deviation),
               coefficients);
  } else {
    set_sides(ProbeMix::total(system.deviation, level, system.rows->frame.rate), seed);
    accumulate(nullptr, coefficients);
    // The two signals that the prior's probe holds serve twice each.
    solve(Vec::of(0, 1, 1, 0) * Vec::all(std::sqrt(2.0) * system.deviation), coefficients);
  }
  undo_sums(coefficients);
}

}  // namespace fasttem
