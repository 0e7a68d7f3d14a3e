#include "fit/normal.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "fit/panels.hpp"
#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

// What the band leaves of a border's column is a difference, whose rounding is below this share.
constexpr double kAboveRounding = 1e-10;

}  // namespace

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

// Adds the priors' rows for as long as they end by a group.
void NormalFit::take_priors(Index end, Cholesky& cholesky) {
  for (; next_prior_.batch < priors_.end.batch; ++next_prior_.batch) {
    const Batch& batch = priors_.batches[next_prior_.batch];
    const auto [first, count] = batch.extent;
    if (first + count > end) return;
    cholesky.add(&priors_.vectors[next_prior_.vector], first, count, &prior_sides_[batch.row]);
    next_prior_.vector += kLanes * count;
  }
}

void NormalFit::make_priors() {
  const System& system = *system_;
  priors_.clear();
  prior_sides_.clear();
  next_prior_ = {};
  if (system.priors == nullptr || system.priors->rows.empty()) return;
  const Index count = size_of(system.priors->rows);
  Measurements all;
  all.loose = true;
  all.chains = 1;
  all.rows.resize(count);
  std::vector<double> weights(count + kLanes);
  prior_sides_.assign(count + kLanes, zero());
  for (Index i = 0; i < count; ++i) {
    Measurement& m = all.rows[i] = system.priors->rows[i].row;
    m.rejected = !system.covers(m);
    all.mean_length += (m.b - m.a) / static_cast<double>(count);
    weights[i] = system.unit / (system.priors->rows[i].sigma * system.rows->frame.unit(m));
    if (!m.rejected) prior_sides_[i] = system.side_of_prior(i) * Vec::all(weights[i]);
  }
  const auto batcher = Batcher::of(*system.rows, all, {0, count, -HUGE_VAL});
  batcher->for_stages(0, count, *system.workers, [&](Index first, Index end) {
    batcher->make(first, end, &weights[first], priors_);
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
  const std::unique_ptr<Batcher> batcher = system.batcher();
  std::optional<Panels> panels;
  if (whitens) panels.emplace(system);
  make_priors();
  const bool has_priors = priors_.end.batch > 0;
  Batches plain;
  kept_.clear();
  kept_.reserve(vectors_for(system.selection.end - origin) + kStage, width);
  batcher->for_stages(
      system.selection.first, system.selection.end, *system.workers, [&](Index first, Index end) {
        const Batches::Mark mark = kept_.end;
        if (whitens) {
          plain.clear();
          plain.for_each(batcher->make(first, end, nullptr, plain),
                         [&](const Batch& batch, const Vec* x) {
                           panels->whiten(batch, x, &weights_[batch.row - origin],
                                          &carries_[batch.row - origin], kept_);
                         });
        } else {
          batcher->make(first, end, weights_.empty() ? nullptr : &weights_[first - origin], kept_);
        }
        weigh_sides(first - origin, end - origin);
        if (whitens && border_ != nullptr) whiten_border(first, end);
        kept_.for_each(mark, [&](const Batch& batch, const Vec* x) {
          if (has_priors) take_priors(batch.extent.first + batch.extent.count, cholesky);
          cholesky.add(x, batch.extent.first, batch.extent.count, &sides_[batch.row - origin]);
          if (border_ != nullptr) take_border(batch, x);
        });
      });
  take_priors(band_->groups(), cholesky);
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
    const Index first = border.owner(rows[k]) * fields;
    Vec* own = &sums[first * pitch];
    for (Index f = 0; f < fields; ++f, own += pitch) {
      if (border.unknown[first + f] < 0) continue;
      own[0] = mul_add(Vec::all(entries[f]), side, own[0]);
      const Vec entry = Vec::all(entries[f]) * weight * weight;
      for (Index v = 0; v * kLanes <= f; ++v)
        own[v + 1] = mul_add(entry, Vec::load(entries + v * kLanes), own[v + 1]);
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
    priors_.subtract(solution.data(), 0, prior_sides_.data());
    for (const Vec& left : prior_sides_) squares = mul_add(left, left, squares);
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
    const bool taken = selection.takes(measurements.rows[k]);
    // Rows in turn are all sound, and start in order.
    if (taken && measurements.in_turn) break;
    if (!taken) left_out_.push_back(k - selection.first);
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

void NormalFit::solve(Buffer<Vec>& coefficients, Residuals* residuals) {
  band_->solve(theta ? theta->values.data() : nullptr, coefficients);
  if (residuals != nullptr) find_residuals(coefficients, *residuals);
  undo_sums(coefficients);
  if (!std::isfinite(sum(coefficients[coefficients.size() / 2]))) coefficients.clear();
}

void NormalFit::correction(Buffer<Vec>& change) {
  change.assign(band_->groups() * kLanes, zero());
  band_->solve(theta ? theta->values.data() : nullptr, change.data(), 0, band_->groups(),
               change.data());
}

void NormalFit::draw(const NoiseLevel& level, double deviation, Index seed,
                     Buffer<Vec>& coefficients) {
  System& system = *system_;
  const Index groups = band_->groups();
  coefficients.assign(groups * kLanes, zero());
  Vec* c = coefficients.data();
  std::vector<Vec> known;
  if (deviation > 0) {
    Noise white(seed);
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
    }
    if (theta) known = theta->values;
  }
  band_->solve(known.empty() ? nullptr : known.data(), c, 0, groups, c);
  undo_sums(coefficients);
}

}  // namespace fasttem
