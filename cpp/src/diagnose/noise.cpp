// With u = C⁻¹·r, each noise has the score S = uᵀ·(∂C/∂variance)·u. The probes pass through the
// same fit as the data, so the data's two scores have the expectations
//
//   E[S] = jitter²·S(jitter probe) + noise²·S(noise probe),
//
// two linear equations for the two variances. Solving them is one step of Fisher's scoring for the
// restricted likelihood (Rao's MINQUE), and is unbiased whatever the fit's weights and C are.
#include "diagnose/noise.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>
#include <vector>

#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// Sums over neighbouring rows.
struct Sums {
  void add(const Sums& more) {
    rows += more.rows;
    squares = squares + more.squares;
    by_jitter = by_jitter + more.by_jitter;
    by_noise = by_noise + more.by_noise;
    largest = std::max(largest, more.largest);
  }

  double rows = 0;
  Vec squares = zero();  // of the whitened residuals
  Vec by_jitter = zero();
  Vec by_noise = zero();
  double largest = 0;  // of the data's squares
};

// The interval noise of a level, in units of its jitter; limited to where it changes a fit.
double share_of(const NoiseScale& scale, const NoiseLevel& level) {
  if (level.jitter == 0) return kMostShare;
  return std::clamp(level.noise / scale.noise_like(level.jitter), kLeastShare, kMostShare);
}

bool far_from_one(double ratio) { return ratio > kRefit || ratio * kRefit < 1; }

class Scores {
 public:
  // Under the covariance of `weights`, for which a usual row's error is 1.
  Scores(const Measurements& measurements, const Residuals& residuals, const NoiseLevel& weights,
         double per_own, Index run) {
    struct Whitened {
      Vec weighted;  // z/D
      double carry;
      double start;  // the slope at a spike that the row shares
    };
    const Index count = size_of(residuals.values);
    const Measurement* rows = measurements.rows.data() + residuals.first;
    const RowError* errors = measurements.errors.data() + residuals.first;
    const auto linked = [&](Index i) {
      const Index before = errors[i].before - residuals.first;
      return errors[i].before >= 0 && before >= 0 && residuals.has(before);
    };
    // Noise in the rows and their weights leaves a fit a small mean residual, which would add up.
    Vec mean = zero();
    double counted = 0;
    for (Index i = 0; i < count && !measurements.loose; ++i) {
      if (!residuals.has(i)) continue;
      mean = mean + residuals.values[i];
      ++counted;
    }
    mean = mean / Vec::all(std::max(counted, 1.0));
    Buffer<Whitened> all(count);
    Whitener whitener(weights, measurements.chains);
    std::vector<Vec> running(measurements.chains, zero());
    std::array<Vec, kLags> recent{};
    const double step = 1 / residuals.rate;
    parts.resize(count / run + 1);
    for (Index i = 0, part = 0; i < count; ++part) {
      Sums own;
      for (const Index end = std::min(i + run, count); i < end; ++i) {
        if (!residuals.has(i)) continue;
        const bool shared = linked(i);
        const Whitener::Step found =
            whitener.next(errors[i], square(errors[i].own * per_own), rows[i].chain,
                          shared ? Whitener::Spike::kShared : Whitener::Spike::kFresh);
        Vec& z = running[rows[i].chain];
        z = mul_add(z, Vec::all(found.carry),
                    (residuals.values[i] - mean) * Vec::all(rows[i].is_point() ? 1 : step));
        const Vec weighted = z * Vec::all(1 / found.variance);
        all[i] = {weighted, found.carry, shared ? errors[i].start : 0};
        ++own.rows;
        own.squares = mul_add(z, weighted, own.squares);
        own.largest = std::max(own.largest, lane(z * weighted, kDataLane));
        any_linked = any_linked || shared;
        const Vec sample = weighted * Vec::all(errors[i].charge);
        products[0] = mul_add(sample, sample, products[0]);
        for (Index lag = kLags; lag > 0; --lag) {
          products[lag] = mul_add(sample, recent[lag - 1], products[lag]);
          recent[lag - 1] = lag > 1 ? recent[lag - 2] : sample;
        }
      }
      parts[part] = own;
    }

    // From the last row back, u[k] = z[k]/D[k] + carry[k + 1]·u[k + 1].
    struct Next {
      Vec carried = zero();
      Vec at_start = zero();
    };
    std::vector<Next> nexts(measurements.chains);
    for (Index part = size_of(parts) - 1; part >= 0; --part) {
      Vec by_jitter = zero();
      Vec by_noise = zero();
      for (Index i = std::min((part + 1) * run, count) - 1; i >= part * run; --i) {
        if (!residuals.has(i)) continue;
        Next& next = nexts[rows[i].chain];
        const Vec u = all[i].weighted + next.carried;
        const Vec of_spike = mul_add(Vec::all(errors[i].end), u, next.at_start);
        const Vec of_interval = Vec::all(errors[i].charge) * u;
        next = {Vec::all(all[i].carry) * u, Vec::all(-all[i].start) * u};
        by_jitter = mul_add(of_spike, of_spike, by_jitter);
        by_noise = mul_add(of_interval, of_interval, by_noise);
      }
      parts[part].by_jitter = by_jitter;
      parts[part].by_noise = by_noise;
    }
  }

  std::vector<Sums> parts;  // of `run` rows each
  std::array<Vec, kLags + 1> products{};
  bool any_linked = false;
};

// The total over groups of rows, without those whose variance marks a fault.
Sums sound_total(const std::vector<Sums>& parts, const Probing& probing, const NoiseLevel& weights,
                 double least_freedom) {
  std::vector<Sums> groups(1);
  const auto freedom = [&](const Sums& g) { return probing.noise_part(g.squares, weights); };
  for (const Sums& part : parts) {
    if (freedom(groups.back()) >= least_freedom) groups.emplace_back();
    groups.back().add(part);
  }
  if (groups.size() > 1 && 2 * freedom(groups.back()) < least_freedom) {
    groups[groups.size() - 2].add(groups.back());
    groups.pop_back();
  }
  std::vector<double> variances;
  variances.reserve(groups.size());
  for (const Sums& g : groups) {
    const double variance = lane(g.squares, kDataLane) / freedom(g);
    variances.push_back(std::isfinite(variance) ? variance : HUGE_VAL);
  }
  const double limit = kOutlierGroup * quantile(variances, 1.0 / 3);
  Sums total;
  for (Index i = 0; i < size_of(groups); ++i) {
    if (variances[i] <= limit && variances[i] < HUGE_VAL) total.add(groups[i]);
    total.largest = std::max(total.largest, groups[i].largest);
  }
  return total;
}

// The levels that some scores allow.
class Evidence {
 public:
  Evidence(const Scores& scores, const Sums& total, const Probing& probing, double power,
           double freedom)
      : scores_(&scores), total_(total), probing_(probing), power_(power), freedom_(freedom) {}

  // The level of this shape that gives the residuals their size. The prior's pull leaves about one
  // degree of freedom, even if no measurement is spare.
  [[nodiscard]] NoiseLevel fitted(const NoiseLevel& shape) const {
    return shape.times(std::sqrt(of_noise(total_.squares) * std::min(freedom_, 1.0) /
                                 probing_.noise_part(total_.squares, shape)));
  }

  // In standard errors. log(S_n/S_j) tells the shape, and its standard error follows from how it
  // varies among the parts' probes; the data and the probe each add that variance.
  [[nodiscard]] double against(const NoiseLevel& shape) const {
    const double sum = probing_.noise_part(total_.by_noise, shape);
    const double ratio = sum / probing_.noise_part(total_.by_jitter, shape);
    double variance = 0;
    for (const Sums& part : scores_->parts) {
      variance += square((probing_.noise_part(part.by_noise, shape) -
                          ratio * probing_.noise_part(part.by_jitter, shape)) /
                         sum);
    }
    return apart(shape) / std::max(std::sqrt(2 * variance), 2 / std::max(freedom_, 1.0));
  }

  // By how many standard errors the two noises differ; 0 if no mixture of them comes near.
  [[nodiscard]] double tells(double nyquist) const {
    const double both = against({nyquist, 0}) + against({0, 1});
    return against(best_shape(nyquist)) < std::max(kEvidence, both / kStandsOut) ? both : 0;
  }

  // One noise alone, unless the scores contradict both.
  [[nodiscard]] NoiseLevel best_shape(double nyquist) const {
    const NoiseLevel jitter{nyquist, 0};
    const NoiseLevel noise{0, 1};
    // S_n − found·S_j = 0 for the sum of the two parts.
    const auto excess = [&](const NoiseLevel& part) {
      return probing_.noise_part(total_.by_noise, part) -
             found() * probing_.noise_part(total_.by_jitter, part);
    };
    const double share = -excess(jitter) / excess(noise);
    if (share > 0 && std::min(against(jitter), against(noise)) > kFlawEvidence) {
      return {jitter.jitter, std::sqrt(share)};
    }
    // Beyond both, the nearer one fits best.
    if (!(share > 0)) return apart(jitter) < apart(noise) || against(jitter) < 1 ? jitter : noise;
    return against(jitter) < std::max(against(noise), 1.0) ? jitter : noise;
  }

 private:
  // The prior's pull and the aliasing are no noise, but cannot be most of a score.
  [[nodiscard]] double of_noise(const Vec& score) const {
    const double data = lane(score, kDataLane);
    return std::max(data - probing_.model_part(score) * power_, data / 2);
  }
  [[nodiscard]] double apart(const NoiseLevel& shape) const {
    return std::abs(std::log(found() * probing_.noise_part(total_.by_jitter, shape) /
                             probing_.noise_part(total_.by_noise, shape)));
  }
  [[nodiscard]] double found() const {
    return of_noise(total_.by_noise) / of_noise(total_.by_jitter);
  }

  const Scores* scores_;
  Sums total_;
  Probing probing_;
  double power_;
  double freedom_;
};

double colour_of(const Scores& scores, const Probing& probing, const NoiseLevel& level,
                 double freedom) {
  const Vec& power = scores.products[0];
  double largest = 0;
  for (Index lag = 1; lag <= kLags; ++lag) {
    const Vec& product = scores.products[lag];
    largest = std::max(
        largest, std::abs(lane(product, kDataLane) / lane(power, kDataLane) -
                          probing.noise_part(product, level) / probing.noise_part(power, level)));
  }
  return largest / std::max(kLeastCorrelation, kEvidence * 2 / std::sqrt(freedom));
}

}  // namespace

// The logarithm of a ratio of two χ² has the standard deviation 2/√freedom.
bool contradicts(double growth, double freedom) {
  return growth > kContradicted * std::exp(kEvidence / std::sqrt(std::max(freedom, 1.0)));
}

bool matters(const Problem& problem, const NoiseLevel& level) {
  const Plan& plan = *problem.plan;
  const double least = plan.form == Form::kBanded
                           ? kIgnoredJitter * plan.options.tol * plan.nyquist()
                           : 1e-16 * plan.tiling.length;
  return problem.scale.equivalent_jitter(level) > least;
}

NoiseBelief::Change NoiseBelief::learn(const Sensors& sensors, const Measurements& measurements,
                                       const NoiseScale& scale, const Residuals& residuals) {
  const NoiseLevel assumed = level;
  const bool listed = measurements.loose && !sensors.falls_silent;
  // Interval noise matters from about ω·(a row's length) times the jitter on. Weights for less
  // would only magnify the residuals' rounding and the prior's pull.
  const double least_share = measurements.loose
                                 ? kLeastCorrelation
                                 : std::clamp(measurements.mean_length / scale.nyquist,
                                              kLeastShare / 3, kLeastCorrelation);
  const auto weights_for = [&](const NoiseLevel& shape) {
    NoiseLevel made{listed ? 0 : scale.nyquist, scale.noise_like(scale.nyquist) / 2};
    if (shape.any())
      made = {shape.jitter, std::max(shape.noise, least_share * scale.noise_like(shape.jitter))};
    return made.times(1 / scale.row_error(made));
  };

  // The scores tell most under the right weights, so they are found again if those were far off.
  NoiseLevel weights = weights_for(assumed);
  double told = 0;
  for (int round = 0;; ++round) {
    const Scores scores(measurements, residuals, weights,
                        1 / scale.row_error(scale.with_rounding(assumed)),
                        static_cast<Index>(2 / least_share) + measurements.chains);
    const Sums total = sound_total(scores.parts, residuals, weights,
                                   source == Source::kUneven ? HUGE_VAL : kGroupFreedom);
    const double spare = std::min(residuals.noise_part(total.squares, weights), total.rows);
    const double squares = lane(total.squares, kDataLane);
    const double power = scale.signal_variance(assumed);
    const Evidence evidence(scores, total, residuals, power, spare);
    // A fit under the wrong weights may leave a few large modes, which only those weights undo.
    const double tells = evidence.tells(scale.nyquist);
    if (round > 0 && tells < told) break;
    told = tells;
    freedom = spare;
    const double unavoidable = residuals.model_part(total.squares) * power +
                               residuals.noise_part(total.squares, {scale.timing, 0});
    const double per_row = std::max(squares, kMisfitRatio * unavoidable) / total.rows;
    outliers = total.largest > square(kMisfitRatio) * per_row;
    colour = 0;
    undecided = false;
    as_stated = !is_guess();
    growth = doubt = 1;
    if (!(total.rows > 0) || (squares < kMisfitRatio * unavoidable && !assumed.any())) return {};
    const NoiseLevel own = assumed.any() ? assumed
                           : listed      ? weights
                                         : NoiseLevel{scale.nyquist, 0};
    const double needed = is_guess() ? kEvidence / 3 : kEvidence;
    // Without shared spikes or differing slopes, jitter and noise cannot be told apart.
    const bool reshape = (scores.any_linked || sensors.falls_silent) &&
                         (!assumed.any() || evidence.against(assumed) > needed);
    NoiseLevel best = evidence.fitted(reshape ? evidence.best_shape(scale.nyquist) : own);
    if (scale.scatter > kRandomScatter && is_guess())
      best = {0, std::max(evidence.fitted({0, 1}).noise, scale.scatter)};
    if (!std::isfinite(best.jitter + best.noise)) return {};
    if (!is_guess()) {
      growth = scale.row_error(evidence.fitted(assumed)) / scale.row_error(assumed);
      const bool more = assumed.noise == 0 ? share_of(scale, best) > 2 * kLeastShare
                                           : best.jitter > kUnderstated * assumed.jitter ||
                                                 best.noise > kUnderstated * assumed.noise;
      if (!contradicts(growth, freedom) &&
          !(reshape && more && growth * square(kUnderstated) > 1)) {
        as_stated = growth < std::max(std::sqrt(kContradicted),
                                      std::exp(kEvidence / 2 / std::sqrt(freedom)));
        if (!as_stated) colour = colour_of(scores, residuals, level, freedom);
        return {};
      }
      source = Source::kGuess;
      as_stated = false;
    }
    level = scale.equivalent_jitter(best) < kExactEnough * scale.nyquist ? NoiseLevel{} : best;
    if (level.any()) colour = colour_of(scores, residuals, level, freedom);
    if (scores.any_linked && level.any()) {
      undecided =
          std::max(evidence.against({scale.nyquist, 0}), evidence.against({0, 1})) < kEvidence;
      // Few residuals may misjudge the noise's size, and its kind.
      for (const double share : {0.0, kMostShare / 2, kMostShare, kWeightRange}) {
        const NoiseLevel other{scale.nyquist, share * scale.noise_like(scale.nyquist)};
        // The evidence is itself an estimate, and so counts half.
        const double odds = std::exp(-square(evidence.against(other) / 2) / 2);
        const double times = scale.signal_error(evidence.fitted(other)) / scale.signal_error(level);
        doubt = std::max(doubt, kExplained * odds * square(times));
      }
    }
    doubt *= level.any() ? 1 + kFewResiduals / std::max(freedom, kGroupFreedom) : 1;
    const NoiseLevel used = std::exchange(weights, weights_for(level));
    if (round == 1 || !level.any() ||
        !far_from_one(share_of(scale, used) / share_of(scale, weights)))
      break;
  }
  if (!assumed.any() || !level.any()) return {assumed.any() != level.any(), false};
  return {far_from_one(scale.row_error(level) / scale.row_error(assumed)),
          far_from_one(share_of(scale, level) / share_of(scale, assumed))};
}

}  // namespace fasttem
