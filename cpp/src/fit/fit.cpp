#include "fit/fit.hpp"

#include <algorithm>
#include <cmath>

#include "fit/normal_exact.hpp"
#include "math/statistics.hpp"
#include "model/dense_rows.hpp"
#include "model/harmonics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

std::unique_ptr<HarmonicRows> harmonic_rows(const Problem& problem, const Frame& frame) {
  const Plan& plan = *problem.plan;
  const Wide centre = plan.tiling.centre(problem.block);
  return std::make_unique<HarmonicRows>(plan.sensors(), frame, plan.period, plan.harmonics,
                                        std::fmod(centre.high, plan.period) + centre.low);
}

std::unique_ptr<RowBuilder> rows_for(const Problem& problem, const Setting& setting,
                                     const Frame& frame) {
  const Measurements& measurements = *problem.measurements;
  if (setting.form == Form::kPeriodic) {
    std::unique_ptr<RowBuilder> rows = harmonic_rows(problem, frame);
    // Events that repeat differ by their rounding alone, which must not pass for a slope of zero.
    const double repeats =
        static_cast<double>(measurements.rows.size()) / static_cast<double>(rows->columns);
    const double rounding = problem.scale.timing / problem.scale.nyquist * std::sqrt(repeats);
    if (problem.sensors().falls_silent) rows->aliasing += square(tuning::kLimit) * rounding;
    return rows;
  }
  if (setting.form == Form::kDense) {
    return std::make_unique<DenseRows>(problem.sensors(), *setting.basis, frame);
  }
  return banded_rows(problem.sensors(), *setting.basis, frame, measurements.longest);
}

// Adds up squares(k) for the rows of each segment, unless it is NaN.
template <class Squares>
void sum_by_segment(const Segments& segments, const System& system, const Squares& squares,
                    Fit& fit) {
  const Measurement* rows = system.measurements->rows.data();
  for (Index k = system.selection.first; k < system.selection.end;) {
    const Index i = segments.of(rows[k].b);
    const double stop = std::max(segments.start(i + 1), rows[k].b);
    Vec total = fit.squares[i];
    Index count = 0;
    for (; k < system.selection.end && rows[k].b <= stop; ++k) {
      const Vec own = squares(k);
      if (std::isnan(lane(own, kDataLane))) continue;
      total = total + own;
      ++count;
    }
    fit.squares[i] = total;
    fit.rows[i] += count;
  }
}

}  // namespace

void Fit::data(Index signals, Index cell, Index cells, bool filtered, double* out) const {
  const Index first = (cell - first_cell) * signals;
  const Index count = (cells + setting.basis->kernel.width() - 1) * signals;
  if (filtered && !filter.empty()) {
    filter.apply(coefficients, first, count, out);
    return;
  }
  for (Index j = 0; j < count; ++j) out[j] = lane(coefficients[first + j], kDataLane);
}

void Fit::cut_band(double ripple, Index half, const Stretch& window) {
  filter.design(*setting.basis, ripple, half);
  const double lost = static_cast<double>(half + 1) / rate;
  begin = std::max(solved.begin, window.begin + lost);
  end = std::min(solved.end, window.end - lost);
}

Residuals Fit::filtered_residuals(const Problem& problem, const Stretch& within) const {
  Buffer<Vec> removed = coefficients;
  std::vector<double> passed(removed.size());
  for (Index p = 0; p < kLanes; ++p) {
    filter.apply(coefficients, 0, size_of(passed), passed.data(), p);
    for (Index j = 0; j < size_of(passed); ++j) lanes(&removed[j])[p] -= passed[j];
  }
  const Measurements& measurements = *problem.measurements;
  const auto builder = rows_for(problem, setting, {rate, solved.begin, solved.end});
  std::vector<Vec> x(builder->width);
  const Selection part = select(measurements, within.begin, within.end);
  Residuals left{*this, std::max(part.first, residuals.first), {}};
  for (Index k = left.first; k < part.end && k - residuals.first < size_of(residuals.values); ++k) {
    Vec& value = left.values.emplace_back() = residuals.values[k - residuals.first];
    if (!residuals.has(k - residuals.first)) continue;
    value =
        value + row_times(x.data(), builder->write(measurements.rows[k], x.data()), removed.data());
  }
  return left;
}

Patch Fit::patch(Index signals, double from, double to, Arena& arena) const {
  const Kernel& kernel = setting.basis->kernel;
  Patch made{0, &kernel, rate, std::max(begin, from), std::min(end, to), 0, 0, {}};
  made.offset = offset;
  const Frame frame(rate, made.begin, made.end);
  made.first_cell = frame.first_cell;
  auto columns = made.allocate(frame.cells + kMaxFixedVectors * kLanes, signals, arena);
  const Index used = frame.cells + kernel.width() - 1;
  columns.bottomRows(made.rows - used).setZero();
  std::vector<double> interleaved(signals > 1 ? used * signals : 0);
  data(signals, frame.first_cell, frame.cells, true,
       signals > 1 ? interleaved.data() : columns.data());
  for (Index j = 0; j < size_of(interleaved); ++j)
    columns(j / signals, j % signals) = interleaved[j];
  return made;
}

std::unique_ptr<Trace> Fit::trace(const Problem& problem, double from, double to,
                                  bool filtered) const {
  const Stretch covered = filtered ? Stretch{begin, end} : solved;
  from = std::clamp(from, covered.begin, covered.end);
  to = std::clamp(to, from, covered.end);
  const Frame frame(rate, from, to);
  if (setting.form == Form::kPeriodic) {
    return harmonic_rows(problem, frame)->trace(coefficients.data(), offset);
  }
  const Index signals = problem.sensors().signals();
  std::vector<double> c((frame.cells + setting.basis->kernel.width()) * signals);
  data(signals, frame.first_cell, frame.cells, filtered, c.data());
  return trace_series(problem.sensors(), setting.basis->kernel, rate, c.data(), offset, from, to);
}

// Errors change slowly, so the middles of a few cells in each segment are enough.
Profile Fit::profile(const Plan& plan, const Buffer<Vec>& c, Index stride, Stretch within,
                     bool filtered) const {
  const Segments segments(plan);
  const Index signals = plan.sensors().signals();
  const Vec shift = Vec::of(&c == &coefficients ? offset : 0, 0, 0, 0);
  if (setting.form == Form::kPeriodic) {
    const Index terms = 2 * plan.harmonics + 1;
    Vec total = zero();
    for (Index j = 0; j < terms * signals; ++j) {
      const Vec term = j % terms == 0 ? c[j] + shift : c[j] * Vec::all(std::sqrt(0.5));
      total = mul_add(term, term / Vec::all(static_cast<double>(signals)), total);
    }
    return {std::vector<Vec>(segments.count, total), std::vector<Vec>(segments.count, total),
            std::vector<double>(segments.count, lane(c[0] + shift, kDataLane))};
  }
  Profile out{std::vector<Vec>(segments.count, zero()), std::vector<Vec>(segments.count, zero()),
              std::vector<double>(segments.count)};
  const bool filters = filtered && !filter.empty();
  // A blind spot just above the band gathers the noise there.
  const bool sharp = setting.method == Method::kPrimitive;
  const Index last_cell = floor_index(end * rate);
  const Index last = segments.of(std::min(end, within.end));
  for (Index i = segments.of(std::max(begin, within.begin)); i <= last; ++i) {
    const Index from =
        std::clamp(floor_index(segments.start(i) * rate), floor_index(begin * rate), last_cell);
    const Index to = std::clamp(floor_index(segments.start(i + 1) * rate), from + 1, last_cell + 1);
    Vec largest = zero();
    Vec total = zero();
    Vec level = zero();
    double count = 0;
    // A start that moves keeps a tone from being sampled at one phase.
    for (Index cell = std::min(from + (i * i / 3) % stride, to - 1); cell < to; cell += stride) {
      for (Index signal = 0; signal < signals; ++signal, ++count) {
        const Index j = (cell - first_cell) * signals + signal;
        const Vec value = shift + (!filters ? setting.basis->at_middle(&c[j], signals)
                                   : sharp  ? filter.at(c, j)
                                            : filter.roughly_at(c, j));
        largest = max(largest, value * value);
        total = mul_add(value, value, total);
        level = level + value;
      }
    }
    out.largest[i] = largest;
    out.mean[i] = total / Vec::all(count);
    out.level[i] = lane(level, kDataLane) / count;
  }
  return out;
}

void Fitter::to_series(Buffer<Vec>* solutions, Index count) const {
  if (const auto* dense = dynamic_cast<const DenseRows*>(system_->rows.get())) {
    dense->to_series(solutions, count, *system_->workers);
  }
}

void Fitter::rotate(const Segments& segments, Fit& out) {
  const System& system = *system_;
  const bool finds_residuals = out.noisy && out.setting.finds_residuals;
  rotated_ = std::make_unique<RotatedFit>(system, band_, finds_residuals ? &kept_ : nullptr);
  RotatedFit& rotated = *rotated_;
  rotated.finish();
  if (system.border != nullptr) {
    out.gram = rotated.rotations.gram;
    out.theta.emplace(out.gram, system.border->precision * square(system.unit));
  }
  const Vec* theta = out.theta ? out.theta->values.data() : nullptr;
  rotated.rotations.solve(theta, 0, out.coefficients);
  if (finds_residuals) rotated.residuals(out.coefficients.data(), theta, out.residuals);
  const auto innovation = [&](Index k) {
    return system.selection.takes(system.measurements->rows[k]) ? rotated.innovation(k)
                                                                : Vec::all(kNowhere);
  };
  if (!out.noisy) sum_by_segment(segments, system, innovation, out);
  to_series(&out.coefficients, 1);
}

void Fitter::fit(const Problem& problem, const Setting& setting, const Stretch& within, Fit& out,
                 const Priors* priors, const Border* border) {
  const Plan& plan = *problem.plan;
  const Measurements& measurements = *problem.measurements;
  out.number = ++fits_;
  out.noisy = setting.noisy;
  out.rate = setting.basis->oversampling / plan.nyquist();
  static_cast<Probing&>(out.residuals) = out;
  out.coefficients.clear();
  out.filter.clear();
  out.theta.reset();
  rotated_.reset();

  const Selection selection = select(measurements, within.begin, within.end);
  out.begin = within.begin;
  out.end = within.end;
  if (priors == nullptr || !priors->fill_window) {
    if (selection.first >= selection.end) return;
    const double overhang = plan.is_dense() ? tuning::kDenseOverhang * plan.nyquist() : 0;
    out.begin = std::max(selection.earliest - overhang, within.begin);
    out.end = std::min(measurements.rows[selection.end - 1].b + overhang, within.end);
  }
  out.solved = {out.begin, out.end};
  const Frame frame(out.rate, out.begin, out.end);
  system_ =
      std::make_unique<System>(plan.sensors(), measurements, problem.scale, setting,
                               rows_for(problem, setting, frame), selection, *problem.workers);
  System& system = *system_;
  system.priors = priors;
  system.border = border;
  // Probes differ from block to block, so that their own errors average out over a record.
  system.seed = problem.block % 65536 * 64;
  scale_ = problem.scale;
  const Segments segments(plan);
  out.setting = system.setting;
  out.first_cell = frame.first_cell;
  out.offset = system.offset;
  out.aliasing = system.rows->aliasing;
  out.unit = system.unit;
  out.rows.assign(segments.count, 0);
  out.squares.assign(segments.count, zero());

  if (setting.method == Method::kRotations) {
    rotate(segments, out);
  } else if (!setting.noisy) {
    fit_exactly(system, band_, out.coefficients, [&](const Measurement& m, const Vec& squares) {
      const Index i = segments.of(m.b);
      ++out.rows[i];
      out.squares[i] = out.squares[i] + squares;
    });
  } else if (normal_.factor(system, band_)) {
    if (setting.finds_residuals || border == nullptr)
      normal_.solve(out.coefficients, setting.finds_residuals ? &out.residuals : nullptr);
    if (border != nullptr) {
      out.gram = normal_.gram;
      out.theta = normal_.theta;
    }
  }
  if (!out.empty() && setting.noisy && setting.finds_residuals) sum_residuals(segments, out);
}

void Fitter::fit_surely(const Problem& problem, Setting setting, const Stretch& within, Fit& out,
                        const Priors* priors, const Border* border) {
  fit(problem, setting, within, out, priors, border);
  if (!out.empty() || setting.wide || setting.method == Method::kRotations) return;
  setting.method = Method::kRotations;
  fit(problem, setting, within, out, priors, border);
}

void Fitter::solve_border(const Problem& problem, const Eigen::VectorXd& precision, Fit& fit) {
  normal_.set_prior(precision);
  normal_.solve(fit.coefficients, &fit.residuals);
  fit.gram = normal_.gram;
  fit.theta = normal_.theta;
  if (!fit.empty()) sum_residuals(Segments(*problem.plan), fit);
}

// Only loose rows' errors differ so much that their residuals need weights.
void Fitter::sum_residuals(const Segments& segments, Fit& out) const {
  const System& system = *system_;
  const Measurements& measurements = *system.measurements;
  const Vec* left = out.residuals.values.data();
  const Index first = out.residuals.first;
  const Whitener whitener(system.level, 0);
  const auto plain = [=](Index k) { return left[k - first] * left[k - first]; };
  const auto weighted = [&](Index k) {
    const double variance = whitener.variance(measurements.errors[k], system.floor_of(k));
    return plain(k) *
           Vec::all(square(system.unit / system.rows->frame.unit(measurements.rows[k])) / variance);
  };
  if (measurements.loose) {
    sum_by_segment(segments, system, weighted, out);
  } else {
    sum_by_segment(segments, system, plain, out);
  }
}

// Each draw solves the normal equations for the right-hand side Aᵀe + λ·c₀, through the kept
// factor. That is precise enough for an error.
void Fitter::draw_exactly(double rms, double jitter, const Stretch& within,
                          std::vector<Buffer<Vec>>& draws) {
  const System& system = *system_;
  RowBuilder& rows = *system.rows;
  const Frame& frame = rows.frame;
  const auto* dense = dynamic_cast<const DenseRows*>(&rows);
  const auto cell_of = [&](double t) {
    const double cell = t * frame.rate - static_cast<double>(frame.first_cell);
    return static_cast<Index>(std::clamp(cell, 0.0, static_cast<double>(frame.cells)));
  };
  const Index first = cell_of(within.begin) * rows.per_cell / kLanes;
  const Index end =
      std::min(cell_of(within.end) * rows.per_cell / kLanes + 2 * rows.width, band_.groups());
  for (Buffer<Vec>& sides : draws) sides.assign(band_.groups() * kLanes, zero());

  // Close spikes share most of their aliasing, so rotations, which serve them, need real probes.
  // What they magnify is its slope, as a point would see it.
  const bool real = rms > 0 && dense == nullptr && system.setting.method == Method::kRotations;
  if (real) {
    std::vector<ExactProbes> probes;
    probes.reserve(draws.size());
    for (Index d = 1; d <= size_of(draws); ++d) {
      probes.emplace_back(rows, system.measurements->chains,
                          ProbeMix::total(kPointGain * rms, {jitter, 0}, frame.rate), d);
    }
    std::vector<Vec> x(rows.width);
    const Selection near = select(*system.measurements, within.begin, within.end);
    for (Index k = std::max(near.first, system.selection.first);
         k < std::min(near.end, system.selection.end); ++k) {
      const Measurement& m = system.measurements->rows[k];
      if (!near.takes(m) || !system.selection.takes(m)) continue;
      const Extent extent = rows.write(m, x.data());
      for (Index d = 0; d < size_of(draws); ++d) {
        const Vec error = probes[d].next(m);
        Vec* sides = &draws[d][extent.first * kLanes];
        for (Index j = 0; j < extent.count * kLanes; ++j) {
          sides[j] = mul_add(Vec::all(lanes(x.data())[j]), error, sides[j]);
        }
      }
    }
  }

  const NormalErrors errors(system);
  const double rounding = system.setting.method == Method::kNormal ? errors.rounding : 0;
  const double pull = rms / system.prior().variance;
  const std::vector<Vec>& means = *rows.probes;
  const Index signals = system.sensors->signals();
  const Vec cosine = Vec::all(std::cos(kPi / system.setting.basis->oversampling));
  const Vec sine = Vec::all(std::sin(kPi / system.setting.basis->oversampling));
  Noise white(1);
  for (Buffer<Vec>& sides : draws) {
    // The worst signal c₀ is noise that fills the band, plus a tone at its edge.
    const auto shift = static_cast<Index>(std::abs(white()) * static_cast<double>(means.size()));
    const auto mean = [&](Index j, Index p) {
      return lane(means[(j + shift) & (size_of(means) - 1)], p);
    };
    Vec tone = white.four();
    Vec ahead = white.four();
    for (Index j = first * kLanes; j < end * kLanes && rms > 0; ++j) {
      Vec signal = white.four();
      if (dense != nullptr) {
        signal = signal * Vec::all(1 + dense->of_edge(j));
      } else {
        const Vec filling = Vec::of(mean(j, 1), mean(j, 2), mean(j + shift, 1), mean(j + shift, 2));
        // As in Cholesky, the outermost columns have next to no rounding.
        const bool outer = j / kLanes < rows.width - 2 || j / kLanes > band_.groups() - rows.width;
        sides[j] = mul_add(signal, Vec::all(outer ? 0 : rms * rounding), sides[j]);
        signal = mul_add(tone, Vec::all(rows.spread), filling);
        if (j % signals == 0) {
          const Vec turned = mul_sub(ahead, sine, tone * cosine);
          ahead = mul_add(tone, sine, ahead * cosine);
          tone = turned;
        }
      }
      sides[j] = mul_add(signal, Vec::all(pull), sides[j]);
    }
    Vec* part = &sides[first * kLanes];
    if (rms > 0) band_.forward(first, end, part);
    const double row_error = std::hypot(rms * errors.model, errors.jitter * jitter * frame.rate);
    if (!real) band_.add_white(white, errors.share * row_error, first, end, part);
    band_.solve(nullptr, part, first, end, part);
  }
}

void Fitter::draw(const Fit& fit, double rms, const NoiseLevel& level, const Stretch& within,
                  std::vector<Buffer<Vec>>& draws) {
  System& system = *system_;
  if (!fit.noisy) draw_exactly(rms, level.jitter, within, draws);
  // Where the weights are the true ones, the factor gives the error. Elsewhere it takes a probe.
  const Method method = fit.setting.method;
  const bool weighted =
      method == Method::kPrimitive ? level.noise == 0
      : method == Method::kNormal
          ? system.priors != nullptr && !system.priors->rows.empty()
          : !system.sensors->paired && (fit.setting.whiten || !scale_.correlates(level));
  // The level found may differ a little from that of the weights.
  const double gain =
      fit.setting.level.any() ? scale_.row_error(level) / scale_.row_error(system.level) : 1;
  for (Index d = 0; fit.noisy && d < size_of(draws); ++d) {
    const Index seed = system.seed + d + 1;
    if (method != Method::kRotations) {
      normal_.draw(level, weighted ? gain * system.unit : 0, seed, draws[d]);
    } else if (weighted) {
      Noise white(seed * 0x9E3779B97F4A7C15ULL);
      const std::vector<Vec> theta =
          fit.theta ? fit.theta->draw(white, gain * system.unit) : std::vector<Vec>();
      rotated_->rotations.vary(fit.theta ? theta.data() : nullptr, white, gain * system.unit,
                               draws[d]);
    } else {
      system.mix = ProbeMix::total(system.deviation, level, fit.rate);
      system.seed = seed;
      rotated_ = std::make_unique<RotatedFit>(system, band_);
      rotated_->finish();
      rotated_->rotations.solve(nullptr, 0, draws[d]);
    }
  }
  to_series(draws.data(), size_of(draws));
}

Buffer<Vec> Fitter::correction(const Fit& fit) {
  Buffer<Vec> change;
  if (fit.setting.method != Method::kRotations) {
    normal_.correction(change);
    return change;
  }
  Noise unused(0);
  rotated_->rotations.vary(fit.theta ? fit.theta->values.data() : nullptr, unused, 0, change);
  to_series(&change, 1);
  return change;
}

std::vector<double> residuals(const Plan& plan, const Measurements& measurements, const Fit& fit) {
  const Frame frame(fit.rate, fit.begin, fit.end);
  const auto rows = banded_rows(plan.sensors(), *fit.setting.basis, frame, measurements.longest);
  std::vector<Vec> x(rows->width);
  std::vector<double> result(measurements.rows.size());
  for (Index k = 0; k < size_of(result); ++k) {
    const Measurement& m = measurements.rows[k];
    if (m.a < fit.begin || m.b > fit.end) continue;
    const Extent extent = rows->write(m, x.data());
    result[k] =
        m.q * frame.unit(m) - lane(row_times(x.data(), extent, fit.coefficients.data()), kDataLane);
  }
  return result;
}

}  // namespace fasttem
