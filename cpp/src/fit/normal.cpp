#include "fit/normal.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <utility>

#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

// What the band leaves of a border's column is a difference, whose rounding is below this share.
constexpr double kAboveRounding = 1e-10;

// Calls take(first, end) for each stage of the selection's rows, and lets the work be stopped.
template <class Take>
FASTTEM_INLINE void for_stages(const System& system, const Take& take) {
  const Selection selection = system.selection;
  const Index width = system.rows->width;
  Index work = 0;
  for (Index first = selection.first; first < selection.end; first += kStage) {
    take(first, std::min(first + kStage, selection.end));
    work += width * width;
    if (work < (Index{1} << 16)) continue;
    work = 0;
    system.workers->check();
  }
}

// Whitening would fill the band. So it starts afresh wherever the rows would grow wider than a
// panel, which is cheaper than the knots of Rotations.
class Panels {
 public:
  explicit Panels(const System& system)
      : system_(&system),
        width_(width_of(system)),
        whitener_(system.level, system.measurements->chains),
        lasts_(system.measurements->chains, -2),
        rows_(size_of(lasts_) * width_) {}

  static Index width_of(const System& system) { return system.rows->width + tuning::kPanelGroups; }

  // Adds the whitened batch to `out`, and gives its rows' weights and carries.
  FASTTEM_INLINE void whiten(const Batch& batch, const Vec* x, double* weights, double* carries,
                             Batches& out) {
    const System& system = *system_;
    const Index end = batch.extent.first + batch.extent.count;
    if (batch.extent.first < first_ || end > first_ + width_) {
      first_ = batch.extent.first;
      std::fill(lasts_.begin(), lasts_.end(), -2);
      std::fill(rows_.begin(), rows_.end(), zero());
    }
    const Index count = end - first_;
    const Index lead = batch.extent.first - first_;
    const Index width = width_;
    out.reserve(1, width);
    (out.batches[out.end.batch++] = batch).extent = {first_, count};
    Vec* z = &out.vectors[out.end.vector];
    out.end.vector += kLanes * count;
    std::array<Vec*, kLanes> own{};
    std::array<double, kLanes> variances{};
    for (Index p = 0, k = batch.row; p < kLanes; ++p, ++k) {
      // A row that is not in the batch is zero, and leaves the first chain as it is.
      own[p] = rows_.data();
      variances[p] = HUGE_VAL;
      if (!batch.has(p)) continue;
      const RowError& error = system.measurements->errors[k];
      const Index chain = system.measurements->rows[k].chain;
      const bool linked = std::exchange(lasts_[chain], k) == error.before;
      const Whitener::Step step =
          whitener_.next(error, system.floor_of(k), chain,
                         linked ? Whitener::Spike::kShared : Whitener::Spike::kFresh);
      own[p] += chain * width;
      variances[p] = step.variance;
      carries[p] = step.carry;
    }
    const Vec gains = Vec::all(system.unit * system.step) / sqrt(Vec::load(variances.data()));
    std::array<Vec, kLanes> carry;
    std::array<Vec, kLanes> gain;
    for (Index p = 0; p < kLanes; ++p) {
      carry[p] = Vec::all(batch.has(p) ? carries[p] : 1);
      gain[p] = Vec::all(lane(gains, p));
      if (batch.has(p)) weights[p] = lane(gains, p);
    }
    for (Index v = 0; v < count; ++v, z += kLanes) {
      const Vec* given = v < lead ? blank_.data() : x + (v - lead) * kLanes;
      for (Index p = 0; p < kLanes; ++p)
        z[p] = (own[p][v] = mul_add(own[p][v], carry[p], given[p])) * gain[p];
    }
  }

 private:
  const System* system_;
  Index width_;
  Whitener whitener_;
  std::vector<Index> lasts_;  // of each chain: its last row in the panel
  std::vector<Vec> rows_;     // and that row, whitened
  std::array<Vec, kLanes> blank_{};
  Index first_ = std::numeric_limits<Index>::max() / 2;
};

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
  const std::unique_ptr<Batcher> batcher = Batcher::of(system);
  const Frame frame = rows.frame;
  const bool loose = system.measurements->loose;
  Batches made;
  std::array<double, kStage> data{};
  for_stages(system, [&](Index first, Index end) {
    if (loose) {
      for (Index k = first; k < end; ++k) data[k - first] = all[k].q * frame.unit(all[k]);
    } else {
      for (Index k = first; k < end; ++k) data[k - first] = all[k].q * frame.rate;
    }
    made.clear();
    made.for_each(batcher->make(first, end, nullptr, made), [&](const Batch& batch, const Vec* x) {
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
      found * found *
      Vec::all(std::max(1 - 1 / errors.per_unknown, tuning::kLeastRowsPerUnknown - 1));
  for (Index k = 0; k < count; ++k) {
    const Measurement& m = all[kept[k].row];
    const Vec left = Vec::all(m.q * rows.frame.unit(m)) -
                     row_times(&kept_rows[k * width], kept[k].extent, coefficients.data());
    keep(m, diagonal(left * left, expected, expected, expected));
  }
}

void NormalFit::set_weights() {
  const System& system = *system_;
  const Measurements& measurements = *system.measurements;
  const Selection selection = system.selection;
  const Setting& setting = system.setting;
  const bool primitive = setting.method == Method::kPrimitive;
  const bool whitens = setting.whiten && !primitive;
  const Index count = selection.end - selection.first + kLanes;
  carries_.assign(whitens ? count : 0, 0);
  weights_.assign(whitens || primitive || measurements.loose || setting.by_length ? count : 0, 1);
  const auto set = [&](const auto& weight_of) {
    for (Index k = selection.first; k < selection.end; ++k)
      weights_[k - selection.first] = weight_of(measurements.rows[k], measurements.errors[k], k);
  };
  if (primitive) {
    const double usual = system.unit / (system.level.jitter * system.rows->frame.rate);
    set([&](const Measurement&, const RowError& error, Index) {
      return usual / std::abs(error.end);
    });
  } else if (measurements.loose) {
    const Whitener whitener(system.level, 0);
    set([&](const Measurement& m, const RowError& error, Index k) {
      return system.unit /
             (system.rows->frame.unit(m) * std::sqrt(whitener.variance(error, system.floor_of(k))));
    });
  } else if (setting.by_length) {
    // Jitter that lengthens a row also changes its error, and the square of that would bias the
    // fit. It cancels where each row counts by its mean over its length.
    set([&](const Measurement& m, const RowError&, Index) {
      return 1 /
             std::sqrt(std::max((m.b - m.a) / measurements.mean_length, 1 / tuning::kWeightRange));
    });
  }
}

// Without their weights. For primitives, it gives the largest of the data's sides.
double NormalFit::set_sides() {
  const System& system = *system_;
  const Selection selection = system.selection;
  const Measurement* rows = system.measurements->rows.data();
  sides_.resize(selection.end - selection.first + kLanes);
  std::fill(sides_.end() - kLanes, sides_.end(), zero());
  Vec largest = zero();
  if (system.setting.method == Method::kPrimitive) {
    const NoisyProbes probes(*system.rows, system.deviation, system.mix, system.seed);
    const RowError* errors = system.measurements->errors.data();
    const Vec in_data = system.mix.data * Vec::all(system.rows->frame.rate);
    const double offset = system.offset;
    std::vector<Vec> sums(system.measurements->chains, zero());
    Vec* sum = sums.data();
    Vec* side = sides_.data();
    for (Index k = selection.first; k < selection.end; ++k, ++side) {
      const Measurement& m = rows[k];
      if (!selection.takes(m)) continue;
      const Vec total = sum[m.chain] + mul_add(in_data, Vec::all(m.q - offset * (m.b - m.a)),
                                               probes.within(errors[k], k));
      sum[m.chain] = total;
      largest = max(largest, abs(total));
      *side = total + probes.at_end(errors[k], k);
    }
  } else {
    system.write_sides(selection.first, selection.end, sides_.data());
  }
  for (const Index i : left_out_) sides_[i] = zero();
  return lane(largest, kDataLane);
}

void NormalFit::weigh_sides(Index first, Index end) {
  Vec* sides = sides_.data();
  const double* weights = weights_.data();
  if (carries_.empty()) {
    for (Index i = first; i < end && !weights_.empty(); ++i)
      sides[i] = sides[i] * Vec::all(weights[i]);
    return;
  }
  const Measurement* rows = &system_->measurements->rows[system_->selection.first];
  const double* carries = carries_.data();
  Vec* running = running_.data();
  for (Index i = first; i < end; ++i) {
    Vec& z = running[rows[i].chain];
    z = mul_add(z, Vec::all(carries[i]), sides[i]);
    sides[i] = z * Vec::all(weights[i]);
  }
}

void NormalFit::choose_border() {
  const System& system = *system_;
  const Selection& selection = system.selection;
  const Index chains = system.measurements->chains;
  border_ = system.border;
  theta.reset();
  if (system.setting.method == Method::kPrimitive && chains > 1) {
    border_ = &own_border_;
    own_border_.fields = 1;
    own_border_.unknowns = chains - 1;
    own_border_.by_chain = true;
    own_border_.first_row = selection.first;
    own_border_.values.assign(selection.end - selection.first + kLanes, system.step);
    own_border_.unknown.resize(chains);
    std::iota(own_border_.unknown.begin(), own_border_.unknown.end(), -1);
    own_border_.precision.setConstant(chains - 1, kAboveRounding / square(system.unit));
  } else if (border_ != nullptr && !carries_.empty()) {
    own_border_ = *border_;
    border_ = &own_border_;
    last_entries_.assign(chains, own_border_.values.data());
  }
}

// The rows of a chain have the same unknowns.
void NormalFit::whiten_border(Index first, Index end) {
  const Index fields = own_border_.fields;
  for (Index k = first; k < end; ++k) {
    double* entries = &own_border_.values[(k - own_border_.first_row) * fields];
    const double* last =
        std::exchange(last_entries_[system_->measurements->rows[k].chain], entries);
    const double carry = carries_[k - system_->selection.first];
    for (Index f = 0; f < fields; ++f) entries[f] += carry * last[f];
  }
}

// A row has entries for its owner's few unknowns only.
FASTTEM_INLINE void NormalFit::take_border(const Batch& batch, const Vec* x) {
  const System& system = *system_;
  const Border& border = *border_;
  const Index fields = border.fields;
  const Index stride = band_->stride();
  const Measurement* rows = &system.measurements->rows[batch.row];
  const Index i = batch.row - system.selection.first;
  const double rate = system.rows->frame.rate;
  Vec* const columns = band_->border(batch.extent.first, 0);
  with_count(batch.extent.count, [&](auto count) FASTTEM_INLINE_LAMBDA {
    for (Index p = 0; p < kLanes; ++p) {
      if (!batch.has(p)) continue;
      const Index* unknown = &border.unknown[border.owner(rows[p]) * fields];
      const double* entries = border.row(batch.row + p);
      const Vec weight = Vec::all(weights_.empty() ? rate : weights_[i + p] * rate);
      for (Index f = 0; f < fields; ++f) {
        if (unknown[f] < 0) continue;
        Vec* out = columns + unknown[f];
        const Vec entry = Vec::all(entries[f]) * weight;
        for (Index v = 0; v < count; ++v)
          out[v * stride] = mul_add(entry, x[v * kLanes + p], out[v * stride]);
      }
    }
  });
}

// Makes the weighted rows, keeps them, and factors their equations.
bool NormalFit::take_rows() {
  const System& system = *system_;
  const Index origin = system.selection.first;
  const bool whitens = !carries_.empty();
  const Index width = whitens ? Panels::width_of(system) : system.rows->width;
  Cholesky cholesky(*band_, vectors_for(system.rows->columns), width,
                    border_ == nullptr ? 1 : vectors_for(border_->unknowns) + 1, prior_);
  const std::unique_ptr<Batcher> batcher = Batcher::of(system);
  Panels panels(system);
  Batches plain;
  kept_.clear();
  kept_.reserve(vectors_for(system.selection.end - origin) + kStage, width);
  for_stages(system, [&](Index first, Index end) {
    const Batches::Mark mark = kept_.end;
    if (whitens) {
      plain.clear();
      plain.for_each(batcher->make(first, end, nullptr, plain),
                     [&](const Batch& batch, const Vec* x) {
                       panels.whiten(batch, x, &weights_[batch.row - origin],
                                     &carries_[batch.row - origin], kept_);
                     });
    } else {
      batcher->make(first, end, weights_.empty() ? nullptr : &weights_[first - origin], kept_);
    }
    weigh_sides(first - origin, end - origin);
    if (whitens && border_ != nullptr) whiten_border(first, end);
    kept_.for_each(mark, [&](const Batch& batch, const Vec* x) {
      cholesky.add(x, batch.extent.first, batch.extent.count, &sides_[batch.row - origin]);
      if (border_ != nullptr) take_border(batch, x);
    });
  });
  return cholesky.finish();
}

// The border's own products, less what the band explains of them.
void NormalFit::solve_border() {
  const System& system = *system_;
  const Border& border = *border_;
  const Selection selection = system.selection;
  const Index fields = border.fields;
  // For each owner and field: its products with the four sides, and then with the fields.
  const Index pitch = vectors_for(fields) + 1;
  std::vector<Vec> sums(border.unknown.size() * pitch, zero());
  const double rate = system.rows->frame.rate;
  const Measurement* rows = system.measurements->rows.data();
  Vec squares = zero();
  for (Index k = selection.first, i = 0; k < selection.end; ++k, ++i) {
    if (!selection.takes(rows[k])) continue;
    const Vec weight = Vec::all(weights_.empty() ? rate : weights_[i] * rate);
    const Vec side = sides_[i] * weight;
    squares = mul_add(sides_[i], sides_[i], squares);
    const double* entries = border.row(k);
    Vec* own = &sums[border.owner(rows[k]) * fields * pitch];
    for (Index f = 0; f < fields; ++f)
      own[f * pitch] = mul_add(Vec::all(entries[f]), side, own[f * pitch]);
    for (Index v = 1; v < pitch; ++v) {
      const Vec some = Vec::load(entries + (v - 1) * kLanes) * weight * weight;
      for (Index f = (v - 1) * kLanes; f < fields; ++f)
        own[f * pitch + v] = mul_add(Vec::all(entries[f]), some, own[f * pitch + v]);
    }
  }
  gram = Gram(border.unknowns);
  for (Index i = 0; i < size_of(border.unknown); ++i) {
    if (border.unknown[i] < 0) continue;
    gram.add_scores(border.unknown[i], sums[i * pitch]);
    for (Index k = i - i % fields; k <= i; ++k) {
      if (border.unknown[k] < 0) continue;
      const double margin = k == i ? 1 + kAboveRounding : 1;
      gram.add_curvature(border.unknown[i], border.unknown[k],
                         margin * lanes(&sums[i * pitch + 1])[k % fields]);
    }
  }
  gram.set_squares(squares);
  gram.subtract(*band_);
  theta.emplace(gram, precision_);
}

void NormalFit::find_residuals(const Buffer<Vec>& solution, Residuals& out) {
  const System& system = *system_;
  out.first = system.selection.first;
  // They take the place of the sides.
  out.values.swap(sides_);
  out.values.resize(system.selection.end - out.first);
  Vec* values = out.values.data();
  const Index count = size_of(out.values);
  kept_.subtract(solution.data(), out.first, values);
  for (Index i = 0; i < count && !weights_.empty(); ++i)
    values[i] = values[i] * Vec::all(1 / weights_[i]);
  for (const Index i : left_out_) values[i] = Vec::all(kNowhere);

  const Measurement* rows = &system.measurements->rows[out.first];
  if (system.border != nullptr && theta) {
    // The sum of squares as a difference has lost many of its digits.
    Vec squares = theta->explained;
    for (Index i = 0; i < precision_.size(); ++i)
      squares = mul_add(theta->values[i], theta->values[i] * Vec::all(precision_[i]), squares);
    const Vec ridge = Vec::all(1 / prior_.variance);
    for (Index j = 0; j < size_of(solution); ++j) {
      const Vec pulled = mul_sub(prior_.mean(j), prior_.gains, solution[j]);
      squares = mul_add(pulled, pulled * ridge, squares);
    }
    const Vec rate = Vec::all(system.rows->frame.rate);
    for (Index i = 0; i < count; ++i) {
      if (!out.has(i)) continue;
      const Vec left = values[i] =
          mul_sub(border_->times(rows[i], out.first + i, theta->values.data()), rate, values[i]);
      squares =
          mul_add(left, weights_.empty() ? left : left * Vec::all(square(weights_[i])), squares);
    }
    gram.set_squares(squares);
  }

  // Undoes the sums of primitives, or the whitening.
  const bool primitive = system.setting.method == Method::kPrimitive;
  std::vector<Vec> lasts(system.measurements->chains, Vec::all(primitive ? kNowhere : 0));
  for (Index i = 0; i < count && (primitive || !carries_.empty()); ++i) {
    if (!out.has(i)) continue;
    values[i] = mul_sub(Vec::all(primitive ? 1 : carries_[i]),
                        std::exchange(lasts[rows[i].chain], values[i]), values[i]);
  }
}

void NormalFit::undo_sums(Buffer<Vec>& solution) const {
  if (system_->setting.method != Method::kPrimitive) return;
  for (Index j = 0; j + 1 < size_of(solution); ++j) solution[j] = solution[j + 1] - solution[j];
}

bool NormalFit::factor(System& system, Band& band) {
  system_ = &system;
  band_ = &band;
  const Selection selection = system.selection;
  const Measurements& measurements = *system.measurements;
  left_out_.clear();
  for (Index k = selection.first; k < selection.end; ++k) {
    if (!selection.takes(measurements.rows[k])) left_out_.push_back(k - selection.first);
    // Rows in turn are all sound, and start in order.
    else if (measurements.in_turn)
      break;
  }
  running_.assign(measurements.chains, zero());
  set_weights();
  for (Index i = 0; i < size_of(left_out_) && !weights_.empty(); ++i) weights_[left_out_[i]] = 1;
  choose_border();
  // Running sums are as large as the primitives.
  prior_ = system.prior();
  prior_.variance += square(set_sides() / system.unit);
  if (!take_rows()) return false;
  if (border_ == nullptr) return true;
  precision_ = border_->precision * square(system.unit);
  solve_border();
  return true;
}

void NormalFit::set_prior(const Eigen::VectorXd& precision) {
  theta.emplace(gram, precision_ = precision);
}

void NormalFit::solve(Buffer<Vec>& coefficients, Residuals& residuals) {
  band_->solve(theta ? theta->values.data() : nullptr, coefficients);
  find_residuals(coefficients, residuals);
  undo_sums(coefficients);
  if (!std::isfinite(sum(coefficients[coefficients.size() / 2]))) coefficients.clear();
}

void NormalFit::correction(Buffer<Vec>& change) {
  change.assign(band_->groups() * kLanes, zero());
  band_->solve(theta ? theta->values.data() : nullptr, change.data(), 0, band_->groups(),
               change.data());
}

// Where the weights are the true ones, the factor gives the error. Elsewhere it takes a probe.
void NormalFit::draw(const NoiseLevel& level, Index seed, Buffer<Vec>& coefficients) {
  System& system = *system_;
  const Index groups = band_->groups();
  coefficients.assign(groups * kLanes, zero());
  Vec* c = coefficients.data();
  std::vector<Vec> known;
  if (system.setting.method == Method::kPrimitive && level.noise == 0) {
    Noise white(seed);
    const double deviation = system.unit * level.jitter / system.level.jitter;
    band_->add_white(white, deviation, 0, groups, c);
    if (theta) known = theta->draw(white, deviation);
  } else {
    system.mix = ProbeMix::total(system.deviation, level, system.rows->frame.rate);
    system.seed = seed;
    set_sides();
    weigh_sides(0, system.selection.end - system.selection.first);
    kept_.add_products(sides_.data(), system.selection.first, c);
    // The two signals that the prior's probe holds serve twice each.
    const Vec pull = Vec::all(std::sqrt(2.0) * system.deviation / prior_.variance);
    for (Index j = 0; j < size_of(coefficients); ++j) c[j] = mul_add(prior_.mean(j), pull, c[j]);
    band_->forward(0, groups, c);
    if (border_ != nullptr) {
      for (Index g = 0; g < groups; ++g)
        std::copy_n(c + g * kLanes, kLanes, band_->border(g, gram.vectors() - 1));
      solve_border();
      known = theta->values;
    }
  }
  band_->solve(known.empty() ? nullptr : known.data(), c, 0, groups, c);
  undo_sums(coefficients);
}

}  // namespace fasttem
