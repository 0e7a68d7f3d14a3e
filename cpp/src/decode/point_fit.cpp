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
constexpr Index kStage = 32;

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
  const double per_turn = static_cast<double>(chains) / static_cast<double>(count);
  std::vector<double> usual(chains);
  for (Index k = 0, place = 0; k < count; ++k, place = place + 1 < chains ? place + 1 : 0)
    usual[place] += around(m, k, count) * per_turn;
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
    std::array<Vec, kLanes> probes;
    for (Index i = 0; i < kLanes; ++i)
      probes[i] = mul_add(means[i], pull, rounding * Vec::all(draws[i]));
    points_.take(end, ridge, probes.data());
  };

  const double drive = measurements.drive;
  const double usual_weight = unit_ / (task.setting->level.jitter * frame.rate * drive);
  const double charge = task.plan->sensors().charge * frame.rate;
  const double begin = task.fit->begin;
  ModelProbe probe(*task.plan, basis, frame);
  Noise white(task.setting->seed);
  // For each place in a turn.
  struct Chain {
    std::array<Vec, BorderedCholesky::kMostDense> column;  // of its offset
    double level = 0;                                      // the sum of its q
    double walk = 0;                                       // and of the noise probe
    double slope = 0;
    double per_usual = 0;
  };
  std::vector<Chain> states(chains, {{zero(), zero()}});
  for (Index place = 0; place < chains; ++place) {
    states[place].per_usual = 1 / usual[place];
    // The series can hold a constant, so the first chain needs no offset.
    if (place > 0) lanes(states[place].column.data())[place - 1] = 1;
  }
  // Rows are made in stages, so that the processor has independent work while polynomials complete.
  constexpr Index kTogether = 2;
  std::array<Place, kStage> places{};
  std::array<double, kStage> weights{};
  std::array<Vec, kStage> sides;
  std::array<const Chain*, kStage> owners{};
  for (Index first = 0, place = 0; first < count; first += kStage) {
    const Index size = std::min(kStage, count - first);
    for (Index p = 0, k = first; p < size; ++p, ++k, place = place + 1 < chains ? place + 1 : 0) {
      Chain& chain = states[place];
      const bool by_neighbours = spread_out && k > 0 && k + 1 < count;
      const double slowness = std::clamp(
          by_neighbours ? (m[k + 1].b - m[k - 1].b) * chain.per_usual : drive / m[k].slope,
          1 / kWeightRange, kWeightRange);
      const double slope = drive / slowness;
      places[p] = frame.locate(std::max(m[k].b, begin));
      weights[p] = usual_weight * slowness;
      owners[p] = &chain;
      chain.level += m[k].q * frame.rate;
      chain.walk += charge * white();
      sides[p] = diagonal(Vec::all(chain.level), probe(places[p]), Vec::all(chain.walk),
                          Vec::all(slope * white()));
      equations_[k] = {m + k, 0, chain.slope, slope, charge};
      chain.slope = slope;
      rows_.rows[k].weight = weights[p];
      rows_.rows[k].carry = 1;
    }
    for (Index p = 0; p < size; p += kTogether) {
      std::array<std::array<Vec, kBand>, kTogether> taps;
      const std::array<Index, kTogether> pair = {p, std::min(p + 1, size - 1)};
      const std::array<const TapTable*, kTogether> tables = {
          &basis.steps[places[pair[0]].cell & 3], &basis.steps[places[pair[1]].cell & 3]};
      const std::array<double, kTogether> s = {places[pair[0]].s, places[pair[1]].s};
      const std::array<Vec*, kTogether> out = {taps[0].data(), taps[1].data()};
      TapTable::evaluate<kBand, kTogether>(tables.data(), s.data(), out.data());
      FASTTEM_UNROLL
      for (Index i = 0; i < kTogether; ++i) {
        const Vec weight = Vec::all(weights[pair[i]]);
        Vec* row = points_.row(first + pair[i]);
        row[0] = sides[pair[i]] * weight;
        for (Index v = 0; v < BorderedCholesky::kMostDense; ++v)
          row[1 + v] = owners[pair[i]]->column[v] * weight;
        for (Index v = 0; v < kBand; ++v) row[1 + dense + v] = taps[i][v] * weight;
      }
    }
    for (Index p = 0; p < size; ++p) {
      while (taken < places[p].cell >> 2) take_group(first + p);
    }
    if (first % 65536 == 0) task.workers->check();
  }
  while (taken < groups) take_group(count);
  if (!points_.solve(task.fit->coefficients, sides_.data())) return false;
  // Within a few kernel widths of the window's ends, modes as weak as λ leave rounding in the
  // residuals, which would pass for a fault. Those rows lie in the margins, and are not judged.
  const Index outer =
      std::min(kPointEndWidths * count * basis.kernel.width() / frame.cells, count / 8);
  std::fill_n(sides_.begin(), outer, zero());
  std::fill_n(sides_.end() - outer, outer, zero());
  return true;
}

}  // namespace fasttem
