#include "causes.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>
#include <vector>

#include "fasttem/decode/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// Each channel's decoded input at the end of each equation, less its mean.
std::vector<double> inputs_at_ends(const Plan& plan, const NoiseScale& scale,
                                   const Buffer<NoisyFitter::Equation>& equations, const Fit& fit) {
  const Sensors& sensors = plan.sensors();
  Arena arena;
  const double half = plan.reach() + plan.nyquist();
  const Piecewise decoded({-half, 2 * half}, sensors.signals(),
                          {fit.patch(sensors.signals(), -half, half, arena)});
  std::vector<double> times;
  times.reserve(equations.size());
  for (const NoisyFitter::Equation& e : equations) {
    if (e.measurement != nullptr) times.push_back(e.measurement->b);
  }
  std::vector<double> inputs(equations.size(), -scale.mean);
  std::vector<double> values(times.size());
  for (Index signal = 0; signal < sensors.signals(); ++signal) {
    decoded.values(signal, times.data(), size_of(times), values.data());
    const double* value = values.data();
    for (Index k = 0; k < size_of(equations); ++k) {
      const Measurement* m = equations[k].measurement;
      if (m != nullptr) inputs[k] += sensors.gain(m->channel, signal) * *value++;
    }
  }
  return inputs;
}

// Four regressors' products with u under one window: for the data, and for a probe of its noise.
struct Sums {
  void add(const Sums& more, const Vec& share) {
    data = mul_add(more.data, share, data);
    probe = mul_add(more.probe, share, probe);
  }

  Vec data = zero();
  Vec probe = zero();
};

// For each lane, the χ² of one degree of freedom with which the data's total is not zero; 0 if it
// is within `bias`. This is Student's test, against the data's spread or the probe's. The second
// counts at most three times the first, so that one burst decides nothing. Windows overlap, which
// leaves two thirds of them as degrees of freedom.
Vec chi_squared(const Sums* sums, Index count, const Vec& bias) {
  Vec total = zero();
  Vec squares = zero();
  Vec probed = zero();
  for (Index g = 0; g < count; ++g) {
    total = total + sums[g].data;
    squares = mul_add(sums[g].data, sums[g].data, squares);
    probed = mul_add(sums[g].probe, sums[g].probe, probed);
  }
  const auto n = static_cast<double>(count);
  Vec found = zero();
  for (Index i = 0; i < kLanes; ++i) {
    if (!(std::abs(lane(total, i)) > lane(bias, i))) continue;
    const double explained = std::pow(lane(total, i), 2) / n;
    const auto against = [&](double spread) {
      return (2 * n / 3 - 1) * std::log1p(explained / std::max(spread, 0.0));
    };
    const double own = against(lane(squares, i) - explained);
    lanes(&found)[i] = std::clamp(against(lane(probed, i)), own, 3 * own);
  }
  return found;
}

bool significant(const Vec& chi_squared, Index freedom) {
  const double limit = std::sqrt(static_cast<double>(freedom)) + kCauseEvidence;
  return !all_less(chi_squared, Vec::all(limit * limit));
}

// A Hann window over the block.
double window_at(const Measurements& measurements, const Measurement& m) {
  const double begin = measurements.rows.front().a;
  const double span = measurements.rows.back().b - begin;
  return std::pow(std::sin(kPi * ((m.a + m.b) / 2 - begin) / span), 2);
}

}  // namespace

// The score test: under a wrong parameter the rows' errors are a multiple of some h, and hᵀ·u is
// not zero. To first order, h is the slope's sign for a threshold, x at the ends for a bias or a
// rest, and x(b) − x(a) for a leak or a delay. With short intervals nearly all of such an h looks
// like a signal of the band, and what shows is its product with the interval's varying length. The
// variance of hᵀ·u is found from its parts under triangular windows.
bool shows_wrong_machine(const Plan& plan, const NoiseScale& scale, const NoisyFitter& fitter,
                         const Measurements& measurements, const Solution& solution) {
  const Fit& fit = *solution.fit;
  const NoiseLevel& level = solution.level;
  const double span = fit.end - fit.begin;
  const double least = kLeastCauseGroup * std::max(plan.nyquist(), measurements.mean_length);
  const auto steps = static_cast<Index>(std::min(kCauseGroups, span / least));
  // Rows that join different channels say nothing of any one.
  if (measurements.loose || measurements.chains < plan.sensors().size() || steps < 4) return false;
  const Buffer<NoisyFitter::Equation>& equations = fitter.equations();
  const std::vector<double> inputs = inputs_at_ends(plan, scale, equations, fit);
  // Runs of windows: for each channel, for all together, and for the products.
  const Index channels = plan.sensors().size();
  const Index together = channels;
  const Index products = channels + 1;
  const Index windows = steps + 1;
  std::vector<Sums> sums((products + 1) * windows);
  std::vector<Vec> sizes(products + 1, zero());
  // Of a chain's last row.
  struct Before {
    double input = 0;
    double mean = 0;
    double data = 0;
    double probe = 0;
  };
  std::vector<Before> befores(measurements.chains);
  const double per_second = static_cast<double>(steps) / span;
  const bool long_rows = measurements.mean_length > kNearBlindInterval * plan.nyquist();
  const double per_length = 1 / measurements.mean_length;
  const double jitter = level.jitter * fit.rate;
  const double noise = level.noise;
  const double mean = scale.mean;
  const double begin = fit.begin;
  const Vec* weighted = fitter.weighted().data();
  const double* input = inputs.data();
  Sums* const windowed = sums.data();
  Vec* const size = sizes.data();
  for (const NoisyFitter::Equation& equation : equations) {
    const double* u = lanes(weighted++);
    const double at_end = *input++;
    const Measurement* m = equation.measurement;
    if (m == nullptr) continue;
    const double length = m->b - m->a;
    const Before now{at_end, m->q / length - mean, u[kDataLane],
                     u[kJitterLane] * jitter + u[kNoiseLane] * noise};
    Before& last = befores[m->chain];
    const Vec input_before = Vec::all(std::exchange(last.input, now.input));
    const Vec mean_before = Vec::all(std::exchange(last.mean, now.mean));
    const Sums before{Vec::all(std::exchange(last.data, now.data)),
                      Vec::all(std::exchange(last.probe, now.probe))};
    if (equation.start == 0) continue;
    const double place = (m->b - begin) * per_second;
    const Index g = std::min(static_cast<Index>(place), steps - 1);
    const Vec later = Vec::all(place - static_cast<double>(g));
    const auto add = [&](Index run, const Sums& term) {
      windowed[run * windows + g].add(term, Vec::all(1) - later);
      windowed[run * windows + g + 1].add(term, later);
      size[run] = size[run] + abs(term.data);
    };
    const auto times_u = [&](const Vec& h) {
      return Sums{h * Vec::all(now.data), h * Vec::all(now.probe)};
    };
    const Vec of_input =
        mul_add(input_before, Vec::of(0, 1, 1, -1), Vec::all(now.input) * Vec::of(0, 0, 1, 1));
    // The product with the sign would be the length itself, which holds the noise.
    add(products, times_u(of_input * Vec::all(length * per_length - 1)));
    const Vec h = diagonal(Vec::all(std::copysign(1.0, m->slope)), of_input, of_input, of_input);
    // In long intervals, a leak leaves about the next interval's mean less the last one's.
    Sums term = times_u(long_rows ? diagonal(h, h, zero() - mean_before, h) : h);
    if (long_rows) term.add(before, diagonal(zero(), zero(), Vec::all(now.mean), zero()));
    add(m->channel, term);
  }
  for (Index c = 0; c < channels; ++c) {
    for (Index g = 0; g < windows; ++g)
      sums[together * windows + g].add(sums[c * windows + g], Vec::all(1));
    sizes[together] = sizes[together] + sizes[c];
  }
  // Noise biases each term by its share of what h is found from, the drive or the decoded signal,
  // and the prior by the share of the signal that the fit leaves out.
  const double error = 2 * scale.row_error(level) * per_length;
  std::vector<double> errors;
  for (const Energy& energy : solution.assessment.energies) {
    if (energy.error > 0) errors.push_back(energy.error);
  }
  if (errors.empty()) return false;
  std::nth_element(errors.begin(), errors.begin() + size_of(errors) / 2, errors.end());
  const double left_out =
      std::min(2 * std::sqrt(errors[errors.size() / 2]) / scale.deviation, kMostLeftOut);
  const double of_signal = std::max(error / scale.deviation, left_out);
  const Vec bias =
      Vec::of(std::max(error / measurements.drive, left_out), of_signal, of_signal, of_signal);
  Vec of_channels = zero();
  for (Index run = 0; run <= products; ++run) {
    // The two outer windows are half ones.
    const Vec found = chi_squared(&sums[run * windows + 1], windows - 2, sizes[run] * bias);
    if (significant(found, 1)) return true;
    if (run < channels) of_channels = of_channels + found;
  }
  // All channels' windows have more degrees of freedom than their sums, but up to half the
  // variance.
  const Vec pooled = chi_squared(sums.data(), channels * windows, sizes[together] * bias);
  return significant(of_channels, channels) ||
         (long_rows && significant(pooled * Vec::all(0.5), 1));
}

// With w the window, Σ w·q/Σ w·(b − a) is the input's mean for every channel. If
// the input is slow, Σ w·q²/(b − a) gives its variance likewise.
bool equalise_channels(const Plan& plan, bool gains, Measurements& measurements) {
  const Index channels = plan.sensors().size();
  if (channels == 1 || measurements.chains != channels || plan.sensors().one_sequence ||
      plan.sensors().mixing.size() != 0)
    return false;
  std::vector<Vec> sums(channels, zero());
  Vec total = zero();
  for (const Measurement& m : measurements.rows) {
    if (m.rejected) continue;
    const double weight = window_at(measurements, m);
    const Vec term = Vec::all(weight) * Vec::of(m.q, m.b - m.a, m.q * m.q / (m.b - m.a), 0);
    sums[m.channel] = sums[m.channel] + term;
    total = total + term;
  }
  const auto mean = [](const Vec& sum) { return lane(sum, 0) / lane(sum, 1); };
  const auto deviation = [&](const Vec& sum) {
    return gains ? std::sqrt(lane(sum, 2) / lane(sum, 1) - mean(sum) * mean(sum)) : 1;
  };
  double common = 0;
  for (const Vec& own : sums) {
    // A channel with a gap has seen another stretch of the input.
    if (!(lane(own, 1) * static_cast<double>(channels) > kEqualCover * lane(total, 1) &&
          deviation(own) > 0))
      return false;
    common += deviation(own) / static_cast<double>(channels);
  }
  for (Measurement& m : measurements.rows) {
    const Vec& own = sums[m.channel];
    m.q = (m.q - mean(own) * (m.b - m.a)) * (common / deviation(own)) + mean(total) * (m.b - m.a);
  }
  return true;
}

// A threshold that is off by e adds ±e to q, by the slope's sign. A slow input has the same mean
// over the rises and the falls, so e = Σ w·sign·q/(b − a) / Σ w/(b − a).
void equalise_slopes(const Plan& plan, Measurements& measurements) {
  std::vector<Vec> sums(plan.sensors().size(), zero());
  for (const Measurement& m : measurements.rows) {
    if (m.rejected) continue;
    const double weight = window_at(measurements, m) / (m.b - m.a);
    sums[m.channel] = sums[m.channel] + Vec::of(std::copysign(weight, m.slope) * m.q, weight, 0, 0);
  }
  for (Measurement& m : measurements.rows) {
    const Vec& own = sums[m.channel];
    if (lane(own, 1) > 0) m.q -= std::copysign(1.0, m.slope) * lane(own, 0) / lane(own, 1);
  }
}

bool follows_loudness(const Assessment& assessment) {
  std::vector<std::pair<double, double>> segments;  // the signal's power, and the misfit
  for (Index i = 0; i < size_of(assessment.misfit); ++i) {
    if (assessment.energies[i].error > 0 && assessment.misfit[i] > 0)
      segments.emplace_back(assessment.energies[i].signal, assessment.misfit[i]);
  }
  const Index half = size_of(segments) / 2;
  if (half < 2 * kLoudSegments) return false;
  std::sort(segments.begin(), segments.end());
  const auto median = [](auto begin, auto end) {
    std::vector<double> misfits;
    for (; begin != end; ++begin) misfits.push_back(begin->second);
    std::nth_element(misfits.begin(), misfits.begin() + size_of(misfits) / 2, misfits.end());
    return misfits[misfits.size() / 2];
  };
  const double quiet = median(segments.begin(), segments.begin() + half);
  const auto exceeds = [&](Index count, double ratio) {
    const auto loud = segments.end() - count;
    return loud->first > kLoudPower * segments[half / 2].first &&
           median(loud, segments.end()) > ratio * quiet;
  };
  return exceeds(kLoudSegments, kLoudMisfit) || exceeds(kClickSegments, kMisfitRatio);
}

bool is_coloured(const NoisyFitter& fitter, const Fit& fit, const NoiseLevel& level) {
  std::array<Vec, kLags + 1> recent;
  std::array<Vec, kLags + 1> products;
  recent.fill(zero());
  products.fill(zero());
  double count = 0;
  for (Index k = 0; k < size_of(fitter.equations()); ++k) {
    if (fitter.equations()[k].measurement == nullptr) continue;
    for (Index lag = kLags; lag > 0; --lag) recent[lag] = recent[lag - 1];
    recent[0] = fitter.whitened()[k];
    for (Index lag = 0; lag <= kLags; ++lag)
      products[lag] = mul_add(recent[0], recent[lag], products[lag]);
    ++count;
  }
  const double limit = std::max(kColoured, kEvidence * 2 / std::sqrt(count));
  return std::any_of(products.begin() + 1, products.end(), [&](const Vec& product) {
    const double found = lane(product, kDataLane) / lane(products[0], kDataLane);
    return std::abs(found - fit.noise_part(product, level) / fit.noise_part(products[0], level)) >
           limit;
  });
}

}  // namespace fasttem
