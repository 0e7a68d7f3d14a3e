#include "running_fit.hpp"

#include <algorithm>
#include <cmath>
#include <memory>

#include "fasttem/math/noise.hpp"

namespace fasttem::running {

void RunningFit::start(const Plan& plan, const FitSetting& setting,
                       const std::vector<Measurement>& rows, Index first, Index chains,
                       double until) {
  const Sensors& sensors = plan.sensors();
  const Basis& basis = *setting.basis;
  plan_ = &plan;
  setting_ = setting;
  signals_ = sensors.signals();
  frame_ = Frame(basis.oversampling / plan.nyquist(), rows[first].b - plan.longest - plan.nyquist(),
                 until);
  first_ = next_ = first;
  draws_ = 0;
  begin_ = HUGE_VAL;
  end_ = -HUGE_VAL;
  innovations_.clear();
  chains_.assign(chains, {});
  for (Index m = 0; m < basis.kernel.width(); ++m) middle_[m] = basis.kernel.pieces()(0, m);
  const double leak = sensors.channels[0].leak;
  decay_ = leak > 0 ? std::exp(-leak * std::min(sensors.row_length, plan.longest)) : 1;
  make_predictors();

  const auto use = [&](const auto& builder) {
    width_ = builder->width;
    const Prior prior{std::pow(basis.spread / setting.ridge, 2), &basis.probes};
    givens_ = std::make_unique<Givens>(band_, vectors_for(builder->columns), width_, 1, prior);
    absorb_ = [this, builder](const std::vector<Measurement>& all, Index end) {
      absorb(*builder, all, end);
    };
  };
  if (sensors.leaks() || sensors.mixing.size() != 0) {
    use(std::make_shared<GeneralRows>(sensors, basis, frame_, chains, plan.longest));
  } else {
    with_fixed_vectors(basis.primitives[0].vectors(), [&](auto vectors) {
      use(std::make_shared<IdealRows<vectors>>(basis, frame_, chains, plan.longest));
    });
  }
  if (setting.whiten) raw_rows_.resize(chains * (tune::kWhitening + 1) * width_);
}

// A row's error is e_k = j_k − d·j_(k−1) + n_k, for its spikes' errors j, its own error n and the
// decay d. So the covariance is tridiagonal, with r₀ on the diagonal and r₁ beside it, and the
// unpredictable part is u_k = e_k + θ_k·u_(k−1), where θ_k = −r₁/var(u_(k−1)).
void RunningFit::make_predictors() {
  const double r0 = setting_.jitter_share * (1 + decay_ * decay_) + (1 - setting_.jitter_share);
  const double r1 = -setting_.jitter_share * decay_;
  predictors_[0] = {{}, r0};
  for (Index order = 1; order <= tune::kWhitening; ++order) {
    const Predictor& before = predictors_[order - 1];
    const double theta = -r1 / before.variance;
    Predictor& next = predictors_[order];
    next = {{theta}, r0 + theta * r1};
    for (Index i = 1; i < order; ++i) next.weights[i] = theta * before.weights[i - 1];
  }
}

// What the probes add to the primitive at one spike. Aliasing is smooth, so close spikes see nearly
// the same; it lies near 0.6 cycles a step, and is a third as large in the primitive. Rounding is
// ε·(the coefficients' size + the position in cells / 8). Lane 0 is a draw for the interval's
// noise.
FASTTEM_INLINE Vec RunningFit::probe_errors(const Place& at, double slope) {
  const Basis& basis = *setting_.basis;
  const double rounding = 1e-16 * (basis.spread + tune::kRun / 8);
  const Vec smooth =
      Vec::load(Noise::run(at.cell)) * Vec::all(basis.aliasing / 3 * (1 - at.s * at.s));
  return mul_add(Vec::load(Noise::run(--draws_)), Vec::of(slope, rounding, rounding, slope),
                 diagonal(zero(), smooth, smooth, zero()));
}

// Adds to a row those before it in its chain, as the predictor says, and gives its variance then.
double RunningFit::whiten(const Measurement& m, Chain& chain, Extent& extent, Givens::Row& row) {
  constexpr Index kKept = tune::kWhitening + 1;
  Vec* kept = &raw_rows_[m.chain * kKept * width_];
  const auto slot = [&](Index back) { return (chain.length - back) % kKept; };
  chain.raw[slot(0)] = {*row.side, extent, m.a, chain.sign};
  std::copy_n(row.x, extent.count, kept + slot(0) * width_);
  // The band is as wide as the longest measurement.
  Index order = std::min(chain.length, tune::kWhitening);
  while (order > 0 && m.b - chain.raw[slot(order)].a > plan_->longest) --order;
  const Predictor& predictor = predictors_[order];
  const Index first = chain.raw[slot(order)].extent.first;
  const Index added = extent.first - first;
  std::copy_backward(row.x, row.x + extent.count, row.x + extent.count + added);
  std::fill_n(row.x, added, zero());
  extent = {first, extent.count + added};
  for (Index back = 1; back <= order; ++back) {
    const Raw& raw = chain.raw[slot(back)];
    const Vec weight = Vec::all(predictor.weights[back - 1] * raw.sign * chain.sign);
    const Vec* from = kept + slot(back) * width_;
    Vec* to = row.x + (raw.extent.first - first);
    for (Index v = 0; v < raw.extent.count; ++v) to[v] = mul_add(weight, from[v], to[v]);
    *row.side = mul_add(weight, raw.side, *row.side);
  }
  return predictor.variance;
}

template <class Rows>
void RunningFit::absorb(Rows& builder, const std::vector<Measurement>& rows, Index end) {
  const auto done = [&](const Givens::Row& row) {
    innovations_[row.tag] = *row.side * *row.side * Vec::all(1 / row.variance);
  };
  const double of_spike = std::sqrt(setting_.jitter_share);
  const double of_interval = std::sqrt(1 - setting_.jitter_share);
  const Sensor* channels = plan_->sensors().channels.data();
  const double slack = 1e-9 * plan_->nyquist();
  for (; next_ < end; ++next_) {
    const Measurement& m = rows[next_];
    if (m.rejected) {
      innovations_[next_ - first_] = zero();
      continue;
    }
    Chain& chain = chains_[m.chain];
    const bool follows = chain.t == m.a && !m.is_point();
    const double sign = std::copysign(1.0, m.slope);
    const Place a = follows ? chain.place : frame_.locate(m.a);
    const Place b = frame_.locate(m.b);
    // After a refractory period, one spike still sets the end of a row and the start of the next.
    if (!follows && !(std::abs(m.a - chain.t - channels[m.channel].rest) < slack && m.b > m.a)) {
      chain.error = probe_errors(a, m.slope);
      chain.sign = sign;
      chain.length = 0;
    }
    const Vec at_b = probe_errors(b, m.slope);
    Vec error = at_b - chain.error * Vec::of(0, 1, 1, decay_ * sign * chain.sign);
    error = mul_add(at_b.spread<0>(), Vec::of(0, 0, 0, of_interval),
                    error * Vec::of(0, 1, 1, of_spike));
    if (m.is_point()) error = at_b * Vec::of(0, 3, 3, 1 / frame_.rate);
    chain.t = m.b;
    chain.place = b;
    chain.error = at_b;
    chain.sign = sign;

    Givens::Row& row = givens_->next();
    Extent extent = builder.extent(a, b);
    builder.interval(m, a, b, follows, row.x);
    *row.side = diagonal(Vec::all(frame_.scaled(m, m.q)), error, error, error);
    const double variance = setting_.whiten ? whiten(m, chain, extent, row) : 1;
    ++chain.length;
    givens_->absorb(extent.first, extent.count, variance, next_ - first_, done);
    begin_ = std::min(begin_, m.a);
    end_ = m.b;
  }
  givens_->drain(done);
}

void RunningFit::extend(const std::vector<Measurement>& rows, Index end) {
  innovations_.resize(end - first_);
  absorb_(rows, end);
}

Vec RunningFit::mean_innovation(Index first, Index end) const {
  Vec total = zero();
  for (Index k = first; k < end; ++k) total = total + innovation(k);
  return total / Vec::all(static_cast<double>(std::max<Index>(end - first, 1)));
}

void RunningFit::solve(double from) {
  const Index first = frame_.locate(from).cell * signals_ / kLanes;
  solved_from_ = first * kLanes;
  solution_.resize((givens_->opened() - first) * kLanes);
  band_.solve(nullptr, first, givens_->opened(), solution_.data());
}

Vec RunningFit::value(Index cell, Index signal) const {
  const Vec* c = coefficients(cell) + signal;
  const Index taps = setting_.basis->kernel.width();
  Vec even = zero();
  Vec odd = taps % 2 == 0 ? zero() : Vec::all(middle_[taps - 1]) * c[(taps - 1) * signals_];
  for (Index m = 0; m + 1 < taps; m += 2) {
    even = mul_add(Vec::all(middle_[m]), c[m * signals_], even);
    odd = mul_add(Vec::all(middle_[m + 1]), c[(m + 1) * signals_], odd);
  }
  return even + odd;
}

}  // namespace fasttem::running
