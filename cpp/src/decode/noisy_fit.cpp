#include "noisy_fit.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "fasttem/decode/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// The last row of a chain.
struct Last {
  double time = kNowhere;
  double slope = 0;
  double mean = 0;       // of x over it
  double end = 0;        // the slope at its end
  double inverse = 0;    // of its pivot in D
  Vec probes = zero();   // the errors drawn at its end
  Vec running = zero();  // its right-hand sides, whitened but for the weight
};

std::int32_t narrow(Index value) { return static_cast<std::int32_t>(value); }

}  // namespace

NoiseScale::NoiseScale(const Plan& plan, const Measurements& measurements)
    : measurements_(&measurements),
      nyquist_(plan.nyquist()),
      length_(measurements.mean_length > 0 ? measurements.mean_length : nyquist_) {
  constexpr Index kSample = 512;
  const Sensors& sensors = plan.sensors();
  const Index stride = (size_of(measurements.rows) / kSample) | 1;
  double count = 0;
  double total = 0;
  double squares = 0;
  std::vector<double> shares;
  for (Index k = 0; k < size_of(measurements.rows); k += stride, ++count) {
    const Measurement& m = measurements.rows[k];
    const double length = m.is_point() ? 1 : m.b - m.a;
    // A fault gives a mean that no input could.
    const double x = std::clamp(m.q / length, -measurements.drive, measurements.drive);
    total += x;
    squares += x * x;
    if (!measurements.sigma.empty())
      shares.push_back(measurements.sigma[k] / (measurements.drive * length));
  }
  count = std::max(count, 1.0);
  if (!shares.empty()) {
    const double span = (measurements.rows.back().b - measurements.rows.front().b) / nyquist_;
    const double decisive = kDecisiveDensity * span / static_cast<double>(measurements.rows.size());
    const double rank = measurements.sigma_relative ? 0.5 : std::min(decisive, 0.75);
    std::sort(shares.begin(), shares.end());
    sigma_share_ = shares[static_cast<Index>(rank * count)];
  }
  double gain = 1;
  if (sensors.mixing.size() == 0) {
    mean = total / count;
  } else {
    gain = sensors.mixing.squaredNorm() / static_cast<double>(sensors.size());
  }
  // The mean over L Nyquist intervals of a signal that fills the band has about 1/(L + ¼) of its
  // variance, and over a short interval all of it.
  const double variance = std::max(squares / count - mean * mean, 0.0) *
                          std::max(measurements.mean_length / nyquist_ + 0.25, 1.0);
  deviation = std::max(std::sqrt(variance), kQuietest * measurements.drive) / std::sqrt(gain);
}

double NoiseScale::row_error(const NoiseLevel& level) const {
  return measurements_->drive * std::hypot(std::sqrt(2.0) * level.jitter, level.noise * length_);
}

double NoiseScale::equivalent_jitter(const NoiseLevel& level) const {
  const double length = std::max(nyquist_, kLongRowGain * measurements_->mean_length);
  return std::hypot(level.jitter, level.noise * length / kJitterGain);
}

NoiseLevel NoiseScale::stated(const Options& options) const {
  const bool own = !measurements_->sigma.empty() && !measurements_->sigma_relative;
  return {options.jitter, own ? std::hypot(options.noise, sigma_share_) : options.noise};
}

Index NoisyFitter::bytes() const {
  const auto each = sizeof(Equation) + 2 * sizeof(Vec);
  return rows_.bytes() + householder_.bytes() + points_.bytes() +
         static_cast<Index>(equations_.capacity() * each);
}

// c[j] = C[j + 1] − C[j], for each signal.
void NoisyFitter::undo_sums(Index signals, Buffer<Vec>& c) const {
  for (Index j = 0; summed_ && j + signals < size_of(c); ++j) c[j] = c[j + signals] - c[j];
}

void NoisyFitter::add_prior_rows(const Task& task, Index cell, Noise& white, Index& listed) {
  const Basis& basis = *task.setting->basis;
  const Index signals = task.plan->sensors().signals();
  const double weight = unit_ / (task.scale->deviation * std::sqrt(basis.oversampling));
  const Index end =
      vectors_for((cell + basis.kernel.width() + static_cast<Index>(summed_)) * signals);
  for (Index column = cell * signals; column < (cell + 1) * signals; ++column) {
    equations_[listed] = {nullptr, column, 0, 0, 0};
    rows_.rows[listed] = {narrow(column / kLanes), narrow(end), -1, 0, weight, 0};
    sides_[listed++] = Vec::of(task.scale->mean, white(), 0, 0) * Vec::all(weight);
  }
}

// Factors C = L·D·Lᵀ a row at a time, in units of the usual row's variance:
//   carry[k] = −C[k, k − 1]/D[k − 1],   D[k] = C[k, k] + carry[k]·C[k, k − 1].
template <class Rows>
void NoisyFitter::list_equations(const Task& task, const Rows& builder, Index states) {
  const Plan& plan = *task.plan;
  const Measurements& measurements = *task.measurements;
  const Frame& frame = task.frame;
  const double jitter = task.setting->level.jitter * frame.rate / unit_;
  const double noise = task.setting->level.noise / unit_;
  // Stated standard errors may differ by any factor.
  const double least = std::pow(kWeightRange, measurements.sigma.empty() ? -2 : -8);
  // But no row is more exact than the kernel.
  const double floor = measurements.sigma.empty()
                           ? 0
                           : task.setting->basis->aliasing * task.scale->deviation / unit_;
  const double tolerance = 1e-6 * plan.nyquist();
  const double per_nyquist = 1 / plan.nyquist();
  const bool flat_prior = task.setting->wiener && !plan.is_dense;
  ModelProbe probe(plan, *task.setting->basis, frame);
  Noise white(task.setting->seed);
  std::vector<Last> lasts(measurements.chains);
  const Index room =
      (task.selection.end - task.selection.first) + (flat_prior ? builder.columns : 0);
  const auto resize = [&](Index count) {
    equations_.resize(count);
    rows_.rows.resize(count);
    sides_.resize(count);
  };
  resize(room);
  Index listed = 0;
  Index prior_cell = flat_prior ? 0 : frame.cells;
  for (const Measurement* m = task.selection.first; m != task.selection.end; ++m) {
    if (!task.selection.takes(*m)) continue;
    const Place a = frame.locate(m->a);
    const Place b = frame.locate(m->b);
    for (; prior_cell < b.cell; ++prior_cell) add_prior_rows(task, prior_cell, white, listed);
    const Sensor& sensor = plan.sensors().channels[m->channel];
    Last& last = lasts[m->chain];
    const double length = m->b - m->a;
    const bool linked =
        !measurements.loose && std::abs(m->a - sensor.rest - last.time) <= tolerance;
    const bool turns = m->slope * last.slope < 0;
    const double mean = m->is_point() ? m->q : m->q / length;
    const double end = m->is_point() ? m->slope / frame.rate : m->slope;
    // A slope is x + bias. At a shared spike both rows take x to be the earlier one's mean.
    double start = m->is_point() ? 0 : end;
    if (linked) start = turns ? end + last.mean - mean : last.end;
    const double slope_error =
        std::abs(end) * (kSlopeError + kSlopeErrorOfLeak * std::min(sensor.leak * length, 1.0) +
                         kSlopeErrorOfRest * std::min(sensor.rest * per_nyquist, 1.0) +
                         (linked && turns ? kSlopeErrorOfTurn : 0));
    const double charge = frame.scaled(*m, task.scale->charge(*m));
    const double variance =
        jitter * jitter * (end * end + start * start + slope_error * slope_error) +
        noise * noise * charge * charge + floor * floor;
    const double covariance = linked && states > 0 ? jitter * jitter * start * last.end : 0;
    const double carry = covariance * last.inverse;
    const double inverse = 1 / std::max(variance - carry * covariance, least);

    // The model's error and the jitter at each end, and the errors of the interval itself.
    const Vec model = probe(b);
    const Vec drawn = white.four();
    const Vec at_b = diagonal(zero(), model, zero(), drawn);
    if (!linked && !m->is_point())
      last.probes = diagonal(zero(), probe(a), zero(), drawn.spread<0>());
    const Vec own = diagonal(Vec::all(frame.scaled(*m, m->q)), zero(), drawn * Vec::all(charge),
                             model * Vec::all(slope_error));
    const auto gains = [](double of_model, double slope) {
      return diagonal(zero(), Vec::all(of_model), zero(), Vec::all(slope));
    };
    const Vec side = m->is_point()
                         ? mul_add(at_b, gains(ModelProbe::kPointGain, end), own)
                         : mul_sub(last.probes, gains(1, start), mul_add(at_b, gains(1, end), own));
    const Vec running = mul_add(Vec::all(carry), last.running, side);
    last.time = m->b;
    last.slope = m->slope;
    last.mean = mean;
    last.end = end;
    last.inverse = inverse;
    last.probes = at_b;
    last.running = running;

    const Extent extent = builder.extent(a, b);
    const double weight = std::sqrt(inverse);
    equations_[listed] = {m, 0, linked ? start : 0, end, charge};
    rows_.rows[listed] = {narrow(extent.first),
                          narrow(extent.first + extent.count),
                          states > 0 ? m->chain : -1,
                          carry,
                          weight,
                          0};
    sides_[listed++] = running * Vec::all(weight);
  }
  for (; prior_cell < frame.cells; ++prior_cell) add_prior_rows(task, prior_cell, white, listed);
  resize(listed);
}

template <class Rows>
void NoisyFitter::solve(const Task& task, Rows& builder, const Prior& prior) {
  const Measurements& measurements = *task.measurements;
  const Index states = task.correlated ? measurements.chains : 0;
  list_equations(task, builder, states);

  const Pieces& pieces = task.setting->basis->kernel.pieces();
  const Index signals = task.plan->sensors().signals();
  std::vector<double> ends(measurements.chains, kNowhere);
  const auto write = [&](const WhitenedRows::Batch& batch, Vec* x) {
    for (Index k = batch.begin; k < batch.end; ++k, x += batch.width()) {
      const Measurement* m = equations_[k].measurement;
      if (m == nullptr) {
        double* row = lanes(x) + (equations_[k].cell - kLanes * batch.low);
        for (Index tap = 0; tap < pieces.cols(); ++tap) {
          row[tap * signals] += summed_ ? -pieces(0, tap) : pieces(0, tap);
          if (summed_) row[(tap + 1) * signals] = pieces(0, tap);
        }
        continue;
      }
      const double end = m->is_point() ? kNowhere : m->b;
      const bool follows = std::exchange(ends[m->chain], end) == m->a;
      builder.interval(*m, task.frame.locate(m->a), task.frame.locate(m->b), follows,
                       x + (rows_.rows[k].first - batch.low));
    }
    if (batch.offset == 0) task.workers->check();
  };
  rows_.arrange(vectors_for(builder.columns), states, write);
  householder_.factor(rows_, sides_.data(), prior, Vec::of(0, 1, 0, 0), *task.workers);
  householder_.solve(rows_, sides_.data(), task.fit->coefficients);
  undo_sums(signals, task.fit->coefficients);
}

// From the last row back, u[k] = weight[k]·whitened[k] + carry[k + 1]·u[k + 1]. Any filter
// gives valid equations for the noise, since the probes pass through it too.
void NoisyFitter::score(const Task& task) {
  struct Next {
    Vec carried = zero();
    Vec at_start = zero();
  };
  Fit& fit = *task.fit;
  const Segments segments(*task.plan);
  std::vector<Next> nexts(task.measurements->chains);
  jitter_scores_.assign(segments.count, zero());
  noise_scores_.assign(segments.count, zero());
  weighted_.resize(equations_.size());
  const Equation* equations = equations_.data();
  const WhitenedRows::Row* rows = rows_.rows.data();
  const Vec* whitened = sides_.data();
  Vec* weighted = weighted_.data();
  for (Index k = size_of(equations_) - 1; k >= 0;) {
    if (equations[k].measurement == nullptr) {
      --k;
      continue;
    }
    const Index i = segments.of(equations[k].measurement->b);
    const double start = std::min(segments.start(i), equations[k].measurement->b);
    std::array<Vec, 3> sums = {fit.squares[i], jitter_scores_[i], noise_scores_[i]};
    Index count = 0;
    for (; k >= 0; --k) {
      const Equation& equation = equations[k];
      if (equation.measurement == nullptr) continue;
      if (equation.measurement->b < start) break;
      Next& next = nexts[equation.measurement->chain];
      const Vec u = mul_add(Vec::all(rows[k].weight), whitened[k], next.carried);
      const Vec by_jitter = mul_add(Vec::all(equation.end), u, next.at_start);
      const Vec by_noise = Vec::all(equation.charge) * u;
      const Vec carry =
          max(min(Vec::all(rows[k].carry), Vec::all(kScoreCarry)), Vec::all(-kScoreCarry));
      next.carried = carry * u;
      next.at_start = Vec::all(-equation.start) * u;
      weighted[k] = u;
      sums = {mul_add(whitened[k], whitened[k], sums[0]), mul_add(by_jitter, by_jitter, sums[1]),
              mul_add(by_noise, by_noise, sums[2])};
      ++count;
    }
    fit.rows[i] += count;
    fit.squares[i] = sums[0];
    jitter_scores_[i] = sums[1];
    noise_scores_[i] = sums[2];
  }
}

void NoisyFitter::fit(const Plan& plan, const NoisySetting& setting, const NoiseScale& scale,
                      const Measurements& measurements, double begin, double end, Workers& workers,
                      Fit& out) {
  NoisySetting fast = setting;
  fast.basis = point_basis(plan, setting, scale, measurements);
  if (fast.basis != nullptr && fit(plan, fast, scale, measurements, begin, end, true, workers, out))
    return;
  fit(plan, setting, scale, measurements, begin, end, false, workers, out);
}

bool NoisyFitter::fit(const Plan& plan, const NoisySetting& setting, const NoiseScale& scale,
                      const Measurements& measurements, double begin, double end, bool by_points,
                      Workers& workers, Fit& out) {
  by_points_ = by_points;
  const Basis& basis = *setting.basis;
  unit_ = scale.row_error(setting.level) * basis.oversampling / plan.nyquist();
  const double spread = plan.is_dense ? 1 : basis.spread;
  // The kernel's gain at zero frequency is so large that the mean needs no room in the prior.
  const double size = plan.is_dense ? std::hypot(scale.mean, scale.deviation) : scale.deviation;
  const double row_error = std::max(unit_ / size, kLeastRidge * spread);
  const Selection selection = start_fit(plan, {&basis, plan.margin, row_error, Method::kWhitened},
                                        measurements, begin, end, out);
  if (selection.first >= selection.end) return false;
  // The correlation of neighbours is −j²/(2j² + n²).
  const double correlation =
      std::pow(scale.row_error({setting.level.jitter, 0}) / scale.row_error(setting.level), 2) / 2;
  const bool correlated =
      !measurements.loose && correlation > kLeastCorrelation && measurements.chains <= kMostChains;
  summed_ =
      by_points || (correlated && !plan.is_dense && kWhitenedRounding * spread * size > unit_);
  const Task task{&plan,         &setting,  &scale,
                  &measurements, selection, {out.rate, out.begin, out.end},
                  &workers,      &out,      correlated};
  const double variance = std::pow(spread / row_error, 2);
  if (by_points) {
    if (!fit_points(task)) return false;
    undo_sums(1, out.coefficients);
  } else if (plan.is_dense) {
    DenseRows builder(plan.sensors(), basis, task.frame);
    solve(task, builder, {variance, &builder.probes});
    out.coefficients = builder.to_series(out.coefficients, workers);
  } else {
    with_banded_rows(plan.sensors(), basis, task.frame, measurements, summed_,
                     [&](auto builder) { solve(task, builder, {variance, &basis.probes}); });
  }
  score(task);
  return true;
}

void NoisyFitter::draw(const Plan& plan, const Fit& fit, Noise& white, Workers& workers,
                       Buffer<Vec>& out) {
  if (by_points_) {
    points_.draw(white, out);
  } else {
    householder_.draw(rows_, white, out);
  }
  undo_sums(plan.sensors().signals(), out);
  for (Vec& c : out) c = c * Vec::all(unit_);
  if (!plan.is_dense) return;
  const Frame frame(fit.rate, fit.begin, fit.end);
  out = DenseRows(plan.sensors(), *fit.setting.basis, frame).to_series(out, workers);
}

}  // namespace fasttem
