#include "fit/normal.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "fit/batches.hpp"
#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

// What the band leaves of a border's column is a difference, whose rounding is below this share.
constexpr double kAboveRounding = 1e-10;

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

// Adds four rows' part of AᵀW·y to `out`. They lie tile by tile, and have one of their two weights.
template <class Count>
FASTTEM_INLINE void add_products(const Vec* rows, Count count, const Vec* sides,
                                 const double* weights, Vec* out) {
  std::array<Vec, kLanes> y;
  for (Index p = 0; p < kLanes; ++p) y[p] = sides[p] * Vec::all(weights[p]);
  const Index vectors = count;
  FASTTEM_UNROLL
  for (Index v = 0; v < vectors; ++v, rows += kLanes, out += kLanes) {
    for (Index i = 0; i < kLanes; ++i) {
      Vec total = out[i];
      for (Index p = 0; p < kLanes; ++p) total = mul_add(Vec::all(lanes(rows + p)[i]), y[p], total);
      out[i] = total;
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
  const Selection selection = system.selection;
  const NoisyProbes probes(*system.rows, system.deviation, mix, seed);
  const Measurement* rows = system.measurements->rows.data();
  const RowError* errors = system.measurements->errors.data();
  const bool primitive = system.setting.method == Method::kPrimitive;
  std::vector<Vec> sums(system.measurements->chains, zero());
  sides_.resize(selection.end - selection.first + kLanes);
  std::fill(sides_.end() - kLanes, sides_.end(), zero());
  left_out_.clear();
  // A vector's store may change any memory, for all that the compiler knows. These it cannot.
  const Vec in_data = mix.data;
  const double offset = system.offset;
  const double rate = system.rows->frame.rate;
  Vec* side = sides_.data();
  Vec largest = zero();
  const auto for_taken = [&](const auto& side_of) {
    for (Index k = selection.first; k < selection.end; ++k, ++side) {
      if (selection.takes(rows[k])) {
        *side = side_of(rows[k], errors[k], k);
      } else {
        *side = zero();
        left_out_.push_back(k - selection.first);
      }
    }
  };
  const auto lossless = [&](const Measurement& m) {
    return Vec::all((m.q - offset * (m.b - m.a)) * rate);
  };
  if (primitive) {
    for_taken([&, sum = sums.data()](const Measurement& m, const RowError& error, Index k) {
      const Vec total = sum[m.chain] + mul_add(in_data, lossless(m), probes.within(error, k));
      sum[m.chain] = total;
      largest = max(largest, abs(total));
      return total + probes.at_end(error, k);
    });
  } else if (system.measurements->loose || system.sensors->leaks()) {
    for_taken([&](const Measurement& m, const RowError& error, Index k) {
      return mul_add(in_data, Vec::all(system.data(m)), probes.of(m, error, k));
    });
  } else {
    for_taken([&](const Measurement& m, const RowError& error, Index k) {
      return mul_add(in_data, lossless(m), probes.of_integral(error, k));
    });
  }
  return lane(largest, kDataLane);
}

// Makes the weighted rows and keeps them, and gives AᵀW·y.
void NormalFit::take_rows(Cholesky& cholesky, Buffer<Vec>& products) {
  const System& system = *system_;
  const Index width = system.rows->width;
  const Index first = system.selection.first;
  Index used = 0;
  kept_.clear();
  products.assign(band_->groups() * kLanes, zero());
  for_checked_batches(system, [&](const Batch& batch) {
    if (used + kLanes * width > size_of(rows_)) rows_.resize(2 * used + 64 * width);
    Vec* x = &rows_[used];
    const Index row = batch.first - first;
    const Extent extent = batch.extent;
    const double* weights = &weights_[row];
    Kept& kept = kept_.emplace_back();
    kept.row = row;
    kept.extent = extent;
    with_count(extent.count, [&](auto count) {
      for (Index p = 0; p < kLanes; ++p) {
        const Vec* to = batch.to[p];
        const Vec* from = batch.from[p];
        const Vec weight = Vec::all(weights[p]);
        kept.has[p] = to != from;
        for (Index v = 0; v < count; ++v) x[v * kLanes + p] = (to[v] - from[v]) * weight;
      }
      cholesky.add(x, extent.first, count);
      add_products(x, count, &sides_[row], weights, &products[extent.first * kLanes]);
    });
    used += kLanes * extent.count;
  });
}

// Calls work(kept, its rows, their count of vectors) for each batch.
template <class Work>
void NormalFit::for_kept(const Work& work) const {
  const Vec* x = rows_.data();
  for (const Kept& kept : kept_) {
    with_count(kept.extent.count, [&](auto count) { work(kept, x, count); });
    x += kLanes * kept.extent.count;
  }
}

// From AᵀW·y.
void NormalFit::solve(const Vec& prior_gains, Buffer<Vec>& solution) {
  const System& system = *system_;
  const std::vector<Vec>& means = *system.rows->probes;
  const Vec pull = prior_gains / Vec::all(prior_variance_);
  const Index mask = size_of(means) - 1;
  for (Index j = 0; j < size_of(solution); ++j)
    solution[j] = mul_add(means[j & mask], pull, solution[j]);
  band_->forward(0, band_->groups(), solution.data());
  if (border_ != nullptr) solve_border(solution);
  substitute(theta ? theta->values : std::vector<Vec>(), solution);
}

void NormalFit::take_border() {
  const System& system = *system_;
  const Selection& selection = system.selection;
  const Index chains = system.measurements->chains;
  border_ = system.border;
  if (system.setting.method == Method::kPrimitive && chains > 1) {
    border_ = &offsets_;
    offsets_.fields = 1;
    offsets_.unknowns = chains - 1;
    offsets_.by_chain = true;
    offsets_.first_row = selection.first;
    offsets_.values.assign(selection.end - selection.first + kLanes, system.step);
    offsets_.unknown.resize(chains);
    std::iota(offsets_.unknown.begin(), offsets_.unknown.end(), -1);
    offsets_.precision.setConstant(chains - 1, kAboveRounding / square(system.unit));
  }
  theta.reset();
  borders_.resize(border_ == nullptr ? 0 : vectors_for(border_->unknowns));

  if (border_ == nullptr) return;

  // A row has entries for its owner's few unknowns only. So each unknown's products are summed with
  // A's columns in the lanes, and transposed afterwards.
  const Border& border = *border_;
  const Index fields = border.fields;
  const Index vectors = vectors_for(fields);
  for (Buffer<Vec>& products : borders_) products.assign(band_->groups() * kLanes, zero());
  std::vector<Vec*> places;
  places.reserve(border.unknown.size());
  for (const Index i : border.unknown)
    places.push_back(i < 0 ? nullptr : &borders_[i / kLanes][i % kLanes]);
  std::vector<Vec> sums(places.size() * vectors, zero());
  const Measurement* rows = &system.measurements->rows[selection.first];
  const double rate = system.rows->frame.rate;
  for_kept([&](const Kept& kept, const Vec* x, auto count) {
    const Index first = kept.extent.first * kLanes;
    for (Index p = 0, i = kept.row; p < kLanes; ++p, ++i) {
      if (!kept.has[p]) continue;
      const Index own = border.owner(rows[i]) * fields;
      Vec* const* place = &places[own];
      Vec* sum = &sums[own * vectors];
      const double* entries = border.row(selection.first + i);
      const Vec weight = Vec::all(weights_[i] * rate);
      for (Index f = 0; f < fields; ++f, sum += vectors) {
        if (place[f] == nullptr) continue;
        Vec* out = place[f] + first;
        const Vec entry = Vec::all(entries[f]) * weight;
        for (Index v = 0; v < count; ++v)
          out[v * kLanes] = mul_add(entry, x[v * kLanes + p], out[v * kLanes]);
        for (Index v = 0; v * kLanes <= f; ++v)
          sum[v] = mul_add(entry * weight, Vec::load(entries + v * kLanes), sum[v]);
      }
    }
  });
  for (Buffer<Vec>& products : borders_) {
    for (Index j = 0; j < size_of(products); j += kLanes)
      transpose(products[j], products[j + 1], products[j + 2], products[j + 3]);
    band_->forward(0, band_->groups(), products.data());
  }
  own_ = Gram(border.unknowns);
  for (Index i = 0; i < size_of(places); ++i) {
    for (Index k = i - i % fields; k <= i && places[i] != nullptr; ++k) {
      if (places[k] == nullptr) continue;
      const double margin = k == i ? 1 + kAboveRounding : 1;
      own_.add_curvature(border.unknown[i], border.unknown[k],
                         margin * lanes(&sums[i * vectors])[k % fields]);
    }
  }
}

// The border's own products, less what the band explains of them.
void NormalFit::solve_border(const Buffer<Vec>& forward) {
  const System& system = *system_;
  const Border& border = *border_;
  const Index fields = border.fields;
  const double rate = system.rows->frame.rate;
  const Measurement* rows = system.measurements->rows.data();
  std::vector<Vec> scores(border.unknown.size(), zero());
  for (Index k = system.selection.first, i = 0; k < system.selection.end; ++k, ++i) {
    const Vec side = sides_[i] * Vec::all(square(weights_[i]) * rate);
    const double* entries = border.row(k);
    Vec* own = &scores[border.owner(rows[k]) * fields];
    for (Index f = 0; f < fields; ++f) own[f] = mul_add(Vec::all(entries[f]), side, own[f]);
  }
  gram = own_;
  for (Index i = 0; i < size_of(scores); ++i) {
    if (border.unknown[i] >= 0) gram.add_scores(border.unknown[i], scores[i]);
  }

  std::vector<const Vec*> columns;
  columns.reserve(borders_.size() + 1);
  for (const Buffer<Vec>& products : borders_) columns.push_back(products.data());
  columns.push_back(forward.data());
  Buffer<Vec> weights(band_->groups());
  for (Index g = 0; g < band_->groups(); ++g) weights[g] = Vec::all(-1) / band_->variances(g);
  gram.add(columns, lanes(weights.data()), size_of(forward));
  theta.emplace(gram, border.precision * square(system.unit));
}

void NormalFit::substitute(const std::vector<Vec>& known, Buffer<Vec>& sides) {
  for (Index b = 0; b < size_of(borders_); ++b) {
    for (Index j = 0; j < size_of(sides); ++j) {
      sides[j] = sides[j] - row_times(&borders_[b][j], {b, 1}, known.data());
    }
  }
  band_->solve(nullptr, sides.data(), 0, band_->groups(), sides.data());
}

void NormalFit::find_residuals(const Buffer<Vec>& solution, Residuals& out) {
  const System& system = *system_;
  out.first = system.selection.first;
  // They take the place of the sides.
  out.values.swap(sides_);
  const Measurement* rows = &system.measurements->rows[out.first];
  const bool primitive = system.setting.method == Method::kPrimitive;
  std::vector<Vec> lasts(system.measurements->chains, Vec::all(kNowhere));
  for_kept([&](const Kept& kept, const Vec* x, auto count) {
    const Vec* c = &solution[kept.extent.first * kLanes];
    std::array<Vec, 2 * kLanes> sums;
    sums.fill(zero());
    const Index vectors = count;
    FASTTEM_UNROLL
    for (Index v = 0; v < vectors; ++v, x += kLanes, c += kLanes) {
      for (Index i = 0; i < kLanes; ++i) {
        for (Index p = 0, k = i % 2 * kLanes; p < kLanes; ++p, ++k)
          sums[k] = mul_add(Vec::all(lanes(x + p)[i]), c[i], sums[k]);
      }
    }
    for (Index p = 0, i = kept.row; p < kLanes; ++p, ++i) {
      if (!kept.has[p]) continue;
      const Vec left =
          mul_sub(sums[p] + sums[kLanes + p], Vec::all(1 / weights_[i]), out.values[i]);
      // A measurement's residual is the difference of those at its two spikes.
      out.values[i] = primitive ? left - std::exchange(lasts[rows[i].chain], left) : left;
    }
  });
  out.values.resize(system.selection.end - out.first);
  if (system.border != nullptr && theta) {
    // The sum of squares as a difference would have lost its digits.
    Vec squares = theta->explained;
    const Vec rate = Vec::all(system.rows->frame.rate);
    for (Index i = 0; i < size_of(out.values); ++i) {
      Vec& left = out.values[i];
      left = mul_sub(border_->times(rows[i], out.first + i, theta->values.data()), rate, left);
      squares = mul_add(left, left * Vec::all(square(weights_[i])), squares);
    }
    gram.set_squares(squares);
  }
  for (const Index i : left_out_) out.values[i] = Vec::all(kNowhere);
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

  weights_.assign(selection.end - selection.first + kLanes, 1);
  const Whitener whitener(system.level, 0);
  const double usual = system.unit / (system.level.jitter * system.rows->frame.rate);
  for (Index k = selection.first; k < selection.end && (primitive || measurements.loose); ++k) {
    const RowError& error = measurements.errors[k];
    weights_[k - selection.first] =
        primitive ? usual / std::abs(error.end)
                  : system.unit / (system.rows->frame.unit(measurements.rows[k]) *
                                   std::sqrt(whitener.variance(error, system.floor_of(k))));
  }
  // Jitter that lengthens a row also changes its error, and the square of that would bias the fit.
  // It cancels where each row counts by its mean over its length.
  for (Index k = selection.first; k < selection.end && system.setting.by_length; ++k) {
    const Measurement& m = measurements.rows[k];
    weights_[k - selection.first] =
        1 / std::sqrt(std::max((m.b - m.a) / measurements.mean_length, 1 / tuning::kWeightRange));
  }
  // Running sums are as large as the primitives.
  const double largest = set_sides(system.mix, system.seed);
  prior_variance_ = system.prior().variance + square(largest / system.unit);

  for (const Index i : left_out_) weights_[i] = 0;

  Cholesky cholesky(band, groups, system.rows->width, {prior_variance_, system.rows->probes}, 0,
                    zero());
  take_rows(cholesky, coefficients);
  if (!cholesky.finish()) return false;
  take_border();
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
    substitute(theta ? theta->draw(white, deviation) : std::vector<Vec>(), coefficients);
  } else {
    set_sides(ProbeMix::total(system.deviation, level, system.rows->frame.rate), seed);
    coefficients.assign(band_->groups() * kLanes, zero());
    for_kept([&](const Kept& kept, const Vec* x, auto count) {
      add_products(x, count, &sides_[kept.row], &weights_[kept.row],
                   &coefficients[kept.extent.first * kLanes]);
    });
    // The two signals that the prior's probe holds serve twice each.
    solve(Vec::of(0, 1, 1, 0) * Vec::all(std::sqrt(2.0) * system.deviation), coefficients);
  }
  undo_sums(coefficients);
}

}  // namespace fasttem
