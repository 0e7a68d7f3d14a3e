// The fast path for jitter alone on equal, ideal channels: every clocked capture of such a bank.
//
// The whitened rows are then known in closed form. Each is the primitive at one spike, which is the
// sum of its chain's q up to an unknown offset, weighted by 1/slope. Over running sums of the
// coefficients such a row is short, and a narrow kernel keeps the normal equations well enough
// conditioned.
#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "fasttem/decode/tuning.hpp"
#include "noisy_fit.hpp"

namespace fasttem {
namespace {

using namespace tuning;

constexpr Index kBand = BorderedCholesky::kBand;

// The time from the spike before row k's end to the one after it, of any channel.
double around(const Measurement* m, Index k, Index count) {
  return m[std::min(k + 1, count - 1)].b - m[std::max<Index>(k - 1, 0)].b;
}

}  // namespace

const Basis* NoisyFitter::point_basis(const Plan& plan, const NoisySetting& setting,
                                      const NoiseScale& scale, const Measurements& measurements) {
  const NoiseLevel& level = setting.level;
  const bool serves = setting.may_hurry && !setting.wiener && measurements.in_turn &&
                      measurements.chains <= 1 + kLanes * BorderedCholesky::kMostDense &&
                      level.noise <= kPointNoiseShare * scale.noise_like(level.jitter);
  if (!serves) return nullptr;
  return jitter_basis(plan, survey(plan, measurements), level.jitter,
                      measurements.drive / scale.deviation);
}

bool NoisyFitter::fit_points(const Task& task) {
  const Measurements& measurements = *task.measurements;
  const Basis& basis = *task.setting->basis;
  const Frame& frame = task.frame;
  const Measurement* m = task.selection.first;
  const Index count = task.selection.end - m;
  const Index chains = measurements.chains;
  const Index dense = vectors_for(chains - 1);
  const Index groups = vectors_for(frame.cells) + kBand - 1;
  equations_.resize(count);
  rows_.rows.resize(count);
  sides_.resize(count);
  points_.reset(count, groups, dense);

  // Equal channels keep their shifts, so the charge between two neighbours is the same in each
  // turn, and the time that it takes tells the slope better than a whole interval does.
  std::vector<double> usual(chains);
  for (Index k = 0, place = 0; k < count; ++k, place = place + 1 < chains ? place + 1 : 0)
    usual[place] += around(m, k, count) * static_cast<double>(chains) / static_cast<double>(count);
  // Where channels fire in bunches, that time is mostly jitter.
  const bool spread_out =
      *std::min_element(usual.begin(), usual.end()) * static_cast<double>(chains) >
          measurements.mean_length &&
      task.setting->level.jitter <
          kPointSlopeJitter * measurements.mean_length / static_cast<double>(chains);

  const double ridge = kPointRidge * static_cast<double>(count) / static_cast<double>(frame.cells);
  const Vec pull = Vec::of(0, ridge, 0, 0);
  const Vec rounding = Vec::of(0, kPointRounding * ridge * basis.spread, 0, 0);
  Index taken = 0;
  const auto take_group = [&](Index end) {
    const Vec* means = &basis.probes[(taken * kLanes) & (size_of(basis.probes) - 1)];
    const double* draws = Noise::run(~taken++);
    std::array<Vec, kLanes> sides;
    for (Index i = 0; i < kLanes; ++i)
      sides[i] = mul_add(means[i], pull, rounding * Vec::all(draws[i]));
    points_.take(end, ridge, sides.data());
  };

  const double per_slope = unit_ / (task.setting->level.jitter * frame.rate);
  const double charge = task.plan->sensors().charge * frame.rate;
  ModelProbe probe(*task.plan, basis, frame);
  Noise white(task.setting->seed);
  // For each place in a turn: the sums of q and of the noise probe, the last slope, and its column.
  struct Chain {
    Vec sums;
    double slope;
    std::array<Vec, BorderedCholesky::kMostDense> column;
  };
  std::vector<Chain> states(chains, {zero(), 0, {zero(), zero()}});
  // The series can hold a constant, so the first chain needs no offset.
  for (Index place = 1; place < chains; ++place) lanes(states[place].column.data())[place - 1] = 1;
  for (Index k = 0, place = 0; k < count; ++k, place = place + 1 < chains ? place + 1 : 0) {
    const Place at = frame.locate(std::max(m[k].b, task.fit->begin));
    while (taken < at.cell >> 2) take_group(k);
    Chain& chain = states[place];
    const double relative = spread_out && k > 0 && k + 1 < count
                                ? around(m, k, count) / usual[place]
                                : measurements.drive / m[k].slope;
    const double clamped = std::clamp(relative, 1 / kWeightRange, kWeightRange);
    const double slope = measurements.drive / clamped;
    const double weight = per_slope / measurements.drive * clamped;
    const double own = white();
    chain.sums = chain.sums + Vec::of(m[k].q * frame.rate, 0, charge * own, 0);
    const Vec at_spike = diagonal(zero(), probe(at), zero(), Vec::all(slope * white()));
    equations_[k] = {m + k, 0, chain.slope, slope, charge};
    chain.slope = slope;
    rows_.rows[k].weight = weight;
    rows_.rows[k].carry = 1;
    std::array<Vec, kBand> taps;
    basis.steps[at.cell & 3].evaluate<kBand>(at.s, taps.data());
    Vec* row = points_.row(k);
    row[0] = (chain.sums + at_spike) * Vec::all(weight);
    for (Index v = 0; v < BorderedCholesky::kMostDense; ++v)
      row[1 + v] = chain.column[v] * Vec::all(weight);
    for (Index v = 0; v < kBand; ++v) row[1 + dense + v] = taps[v] * Vec::all(weight);
    if (k % 65536 == 65535) task.workers->check();
  }
  while (taken < groups) take_group(count);
  return points_.solve(task.fit->coefficients, sides_.data());
}

}  // namespace fasttem
