// The scores S_j and S_n of the data have the expectations
//
//   E[S] = jitter²·S(jitter probe) + noise²·S(noise probe),
//
// two linear equations for the two variances. Solving them is one step of Fisher's scoring for the
// restricted likelihood (Rao's MINQUE), and is unbiased whatever level the fit was weighted for.
#include "noise_estimate.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "fasttem/decode/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// Sums over neighbouring segments.
struct Group {
  void add(const Group& more) {
    rows += more.rows;
    squares = squares + more.squares;
    by_jitter = by_jitter + more.by_jitter;
    by_noise = by_noise + more.by_noise;
  }

  Index rows = 0;
  Vec squares = zero();
  Vec by_jitter = zero();
  Vec by_noise = zero();
};

// Groups of at least `least` rows, without those that hold a fault. segment(i) gives one segment's.
template <class Segment>
std::vector<Group> sound_groups(const Fit& fit, const NoiseLevel& level, Index least,
                                const Segment& segment) {
  std::vector<Group> groups(1);
  for (Index i = 0; i < size_of(fit.rows); ++i) {
    if (fit.rows[i] == 0) continue;
    if (groups.back().rows >= least) groups.emplace_back();
    groups.back().add(segment(i));
  }
  if (groups.size() > 1 && 2 * groups.back().rows < least) {
    groups[groups.size() - 2].add(groups.back());
    groups.pop_back();
  }
  const auto variance = [&](const Group& g) {
    return lane(g.squares, kDataLane) / fit.noise_part(g.squares, level);
  };
  const auto idle = [&](const Group& g) { return !std::isfinite(variance(g)); };
  groups.erase(std::remove_if(groups.begin(), groups.end(), idle), groups.end());
  if (groups.empty()) return groups;
  std::sort(groups.begin(), groups.end(),
            [&](const Group& x, const Group& y) { return variance(x) < variance(y); });
  const double limit = kOutlierGroup * variance(groups[groups.size() / 3]);
  while (variance(groups.back()) > limit) groups.pop_back();
  return groups;
}

Group total_of(const std::vector<Group>& groups) {
  Group total;
  for (const Group& group : groups) total.add(group);
  return total;
}

NoiseLevel scaled(const NoiseLevel& level, double factor) {
  return {level.jitter * factor, level.noise * factor};
}

}  // namespace

double implied_jitter(const Fit& fit) {
  const auto segment = [&](Index i) { return Group{fit.rows[i], fit.squares[i]}; };
  const Group total = total_of(sound_groups(fit, {1, 0}, kRowsInGroup, segment));
  if (total.rows == 0) return 0;
  return std::sqrt(lane(total.squares, kDataLane) / fit.noise_part(total.squares, {1, 0}));
}

NoiseEstimate estimate_noise(const Plan& plan, const NoiseScale& scale, const NoisyFitter& fitter,
                             const Fit& fit, const NoiseLevel& assumed, Belief belief) {
  const auto segment = [&](Index i) {
    return Group{fit.rows[i], fit.squares[i], fitter.jitter_scores()[i], fitter.noise_scores()[i]};
  };
  const Index least = belief == Belief::kUneven ? size_of(fitter.equations()) : kRowsInGroup;
  const Group total = total_of(sound_groups(fit, assumed, least, segment));
  if (total.rows == 0) return {assumed, assumed};
  // The residuals' degrees of freedom are the sum of their squares under the assumed noise. The
  // prior's pull leaves about one, even if no measurement is spare.
  const double unit = scale.row_error(assumed) * fit.rate;
  const double spare = fit.noise_part(total.squares, assumed) / (unit * unit);
  const double freedom = std::max(spare, 1.0);
  // The level of this shape that gives the whitened residuals their size.
  const auto fitted = [&](const NoiseLevel& shape) {
    const double expected = fit.noise_part(total.squares, shape) * freedom / spare;
    return scaled(shape, std::sqrt(lane(total.squares, kDataLane) / expected));
  };

  // log(S_n/S_j) tells the shape. Its standard error follows from how it varies among the segments'
  // probes; the data and the probe each add that variance.
  const auto balance = [&](const NoiseLevel& shape) {
    return fit.noise_part(total.by_noise, shape) / fit.noise_part(total.by_jitter, shape);
  };
  // The prior's pull and the aliasing are no noise, but cannot be most of a score.
  const auto of_noise = [&](const Vec& score) {
    const double data = lane(score, kDataLane);
    return std::max(data - fit.model_part(score) * scale.deviation * scale.deviation, data / 2);
  };
  const double found = of_noise(total.by_noise) / of_noise(total.by_jitter);
  const auto evidence_against = [&](const NoiseLevel& shape) {
    const double ratio = balance(shape);
    double variance = 0;
    double sum = 0;
    for (Index i = 0; i < size_of(fit.rows); ++i) {
      const double by_noise = fit.noise_part(fitter.noise_scores()[i], shape);
      variance += std::pow(by_noise - ratio * fit.noise_part(fitter.jitter_scores()[i], shape), 2);
      sum += by_noise;
    }
    const double error = std::max(std::sqrt(2 * variance) / sum, 2 / freedom);
    return std::abs(std::log(found / ratio)) / error;
  };
  const NoiseLevel jitter_alone{plan.nyquist(), 0};
  const NoiseLevel noise_alone{0, 1};
  NoiseLevel shape = assumed;
  // Without shared spikes, jitter and noise cannot be told apart.
  const auto linked = [](const NoisyFitter::Equation& e) { return e.start != 0; };
  const bool separable = std::any_of(fitter.equations().begin(), fitter.equations().end(), linked);
  const double needed = belief == Belief::kStated ? kEvidence : kLatticeEvidence;
  const bool reshape = separable && (is_guess(belief) || evidence_against(assumed) > needed);
  if (reshape) {
    // S_n − found·S_j = 0 for the sum of the two parts.
    const auto excess = [&](const NoiseLevel& part) {
      return fit.noise_part(total.by_noise, part) - found * fit.noise_part(total.by_jitter, part);
    };
    const double against_jitter = evidence_against(jitter_alone);
    const double against_noise = evidence_against(noise_alone);
    const double share = -excess(jitter_alone) / excess(noise_alone);
    shape = against_jitter < against_noise ? jitter_alone : noise_alone;
    if (share > 0 && std::min(against_jitter, against_noise) > kEvidence / 2)
      shape = {jitter_alone.jitter, std::sqrt(share)};
  }
  const NoiseLevel best = fitted(shape);
  if (!std::isfinite(best.jitter + best.noise)) return {assumed, assumed};
  // The logarithm of a ratio of two χ² has the standard deviation 2/√freedom.
  const double growth = scale.row_error(fitted(assumed)) / scale.row_error(assumed);
  const bool larger = growth > kContradicted * std::exp(kEvidence / std::sqrt(freedom));
  const bool worse =
      reshape && scale.equivalent_jitter(best) > 0 &&
      (assumed.noise == 0 ? best.noise > 2 * kLeastShare * scale.noise_like(best.jitter)
                          : best.jitter > 2 * assumed.jitter || best.noise > 2 * assumed.noise);
  const bool contradicted = larger || (worse && growth * kUnderstated * kUnderstated > 1);
  return {contradicted ? best : assumed, best, contradicted,
          growth > std::max(kUnexplained, std::exp(kEvidence / 2 / std::sqrt(freedom)))};
}

}  // namespace fasttem
