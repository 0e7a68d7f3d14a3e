#include "fasttem/decode/assess.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace fasttem {
namespace {

constexpr double kUnknown = Assessment::kUnknown;

// Squares of the four lanes, for each segment.
struct Sampled {
  std::vector<Vec> largest;
  std::vector<Vec> mean;
};

// Errors change slowly, so the centres of a few cells in each segment are enough.
Sampled sample(const Plan& plan, const Segments& segments, const Fit& fit) {
  const Kernel& kernel = fit.setting.basis->kernel;
  const Index taps = kernel.width();
  const Index signals = plan.sensors().signals();
  std::array<double, Basis::kMaxWidth + 1> centre{};
  for (Index m = 0; m < taps; ++m) centre[m] = kernel.pieces()(0, m);
  Sampled out{std::vector<Vec>(segments.count, zero()), std::vector<Vec>(segments.count, zero())};
  const Index stride = plan.is_dense ? 1 : fit.setting.method == Method::kCholesky ? 5 : 3;
  const Index last_cell = floor_index(fit.end * fit.rate);
  for (Index i = segments.of(fit.begin); i <= segments.of(fit.end); ++i) {
    const Index from =
        std::clamp(floor_index(segments.start(i) * fit.rate), fit.first_cell, last_cell);
    const Index to =
        std::clamp(floor_index(segments.start(i + 1) * fit.rate), from + 1, last_cell + 1);
    Vec largest = zero();
    Vec total = zero();
    double count = 0;
    for (Index cell = from; cell < to; cell += stride) {
      for (Index signal = 0; signal < signals; ++signal, ++count) {
        const Vec* c = &fit.coefficients[(cell - fit.first_cell) * signals + signal];
        Vec even = zero();
        Vec odd = taps % 2 == 0 ? zero() : Vec::all(centre[taps - 1]) * c[(taps - 1) * signals];
        for (Index m = 0; m + 1 < taps; m += 2) {
          even = mul_add(Vec::all(centre[m]), c[m * signals], even);
          odd = mul_add(Vec::all(centre[m + 1]), c[(m + 1) * signals], odd);
        }
        const Vec square = (even + odd) * (even + odd);
        largest = max(largest, square);
        total = total + square;
      }
    }
    out.largest[i] = largest;
    out.mean[i] = total / Vec::all(count);
  }
  return out;
}

double model_part(const Vec& squares) {
  return (lane(squares, kModelLane) + lane(squares, kModelLane + 1)) / 2;
}

// The squared size against which each segment's error counts. Where the fit is undetermined or
// wild it says nothing of the signal.
std::vector<double> reference_power(const Plan& plan, double drive, const Sampled& sampled,
                                    double& mean) {
  const double gain =
      plan.sensors().mixing.size() == 0 ? 1 : plan.sensors().mixing.cwiseAbs().maxCoeff();
  const double full = std::pow(drive / gain, 2);
  std::vector<double> power(sampled.mean.size());
  double total = 0;
  double count = 0;
  for (Index i = 0; i < size_of(power); ++i) {
    const double model = model_part(sampled.largest[i]);
    if (!(model > 0 && model < 0.1)) continue;
    const double found = lane(sampled.mean[i], kDataLane);
    power[i] = found < 4 * full ? found : 0;
    total += power[i];
    ++count;
  }
  mean = total / std::max(count, 1.0);
  const double least = std::max(mean, kQuietest * kQuietest * full);
  for (double& p : power) p = std::max(p / 4, least);
  return widened(power, 1);
}

}  // namespace

std::vector<double> widened(const std::vector<double>& values, Index reach) {
  std::vector<double> result = values;
  for (Index d = 1; d <= reach; ++d) {
    for (Index i = d; i < size_of(values); ++i) result[i] = std::max(result[i], values[i - d]);
    for (Index i = d; i < size_of(values); ++i) result[i - d] = std::max(result[i - d], values[i]);
  }
  return result;
}

Survey survey(const Plan& plan, const Measurements& measurements) {
  constexpr double kWindow = 24;        // Nyquist intervals
  constexpr double kCoincident = 1e-3;  // of the mean spacing
  const auto& rows = measurements.rows;
  const Index count = size_of(rows);
  if (rows.empty()) return {};
  Survey found;
  found.interval = measurements.mean_length / plan.nyquist();
  const double per = plan.nyquist() / static_cast<double>(plan.sensors().signals());
  const double span = std::max(rows.back().b - rows.front().b, plan.nyquist());
  found.mean_density = static_cast<double>(count) * per / span;
  found.lowest_density = found.mean_density;
  found.highest_density = found.mean_density;
  const auto step =
      static_cast<Index>(kWindow * static_cast<double>(count) * plan.nyquist() / span) + 2;
  const auto density = [&](Index k, Index length) {
    return static_cast<double>(length) * per / (rows[k].b - rows[k - length].b);
  };
  // Channels may fire in bunches, so the highest counts over many turns.
  const Index long_step = 4 * (step + plan.sensors().size());
  for (Index k = step; k < count; k += step / 2) {
    found.lowest_density = std::min(found.lowest_density, density(k, step));
    if (k >= long_step)
      found.highest_density = std::max(found.highest_density, density(k, long_step));
  }
  // Close channels stay close, so a few turns tell.
  const Index looked = std::min(count - 1, 2 * (step + plan.sensors().size()));
  const double per_spacing = static_cast<double>(count) / span;
  Index distinct = 0;
  for (Index k = (count - looked + 1) / 2, end = k + looked; k < end; ++k) {
    const double gap = (rows[k].b - rows[k - 1].b) * per_spacing;
    found.closest = std::min(found.closest, gap);
    distinct += static_cast<Index>(gap > kCoincident);
  }
  found.distinct_density =
      found.lowest_density * static_cast<double>(distinct + 1) / static_cast<double>(looked + 1);
  return found;
}

Assessment assess(const Plan& plan, const Measurements& measurements, const Fit& fit,
                  double jitter) {
  const Segments segments(plan);
  const Sampled sampled = sample(plan, segments, fit);
  Assessment out;
  out.power = reference_power(plan, measurements.drive, sampled, out.mean_power);
  const std::vector<double>& power = out.power;
  const double jitter_power = std::pow(jitter * fit.rate, 2);
  const double rounding_power = std::pow(measurements.rounding * fit.rate, 2);
  const double tol_power = std::pow(plan.options.tol, 2);
  // The peaks that jitter causes where the spikes are well spread.
  const double noise_power = std::pow(3 * measurements.drive * jitter / plan.nyquist(), 2);

  Vec per_row = zero();
  double rows = 0;
  for (Index i = 0; i < segments.count; ++i) {
    per_row = per_row + fit.squares[i];
    rows += static_cast<double>(fit.rows[i]);
  }
  per_row = per_row / Vec::all(std::max(rows, 1.0));

  out.own_excess.assign(segments.count, kUnknown);
  out.rounding_excess.assign(segments.count, 0);
  out.expected.assign(segments.count, kUnknown);
  out.misfit.assign(segments.count, 0);
  out.jitter_rules = noise_power > tol_power * power[segments.count / 2];
  const double least = std::pow(fit.setting.basis->aliasing / 100, 2);
  for (Index i = segments.of(fit.begin); i <= segments.of(fit.end); ++i) {
    const double aim = std::max(tol_power * power[i], noise_power);
    const double timing = lane(sampled.largest[i], kTimingLane) / aim;
    const double own = model_part(sampled.largest[i]) * power[i] / aim + timing * jitter_power;
    const bool covered = segments.start(i) >= fit.begin && segments.start(i + 1) <= fit.end;
    const double signal = lane(sampled.mean[i], kDataLane);
    if (covered && own < kUnknown && signal < std::numeric_limits<double>::infinity()) {
      out.own_excess[i] = std::sqrt(own) * fit.setting.doubt;
      out.rounding_excess[i] =
          std::sqrt(timing * rounding_power) * (kReportExcess / kRoundingExcess);
    }
    const Vec mean =
        fit.squares[i] / Vec::all(static_cast<double>(std::max<Index>(fit.rows[i], 1)));
    // Where the ridge decides, as at a record's ends, it also pulls the fit off the spikes.
    const Vec around = max(sampled.largest[std::max<Index>(i - 1, 0)],
                           sampled.largest[std::min(i + 1, segments.count - 1)]);
    const double strain =
        std::min(model_part(max(around, sampled.largest[i])) / 100, std::pow(fit.setting.noise, 2));
    const Vec usual = max(per_row, mean);
    out.expected[i] = std::sqrt((std::max(model_part(usual), least) + strain) * power[i] +
                                lane(usual, kTimingLane) * (jitter_power + rounding_power));
    out.misfit[i] = std::sqrt(lane(mean, kDataLane)) / out.expected[i];
  }
  return out;
}

bool Assessment::any_unfit() const {
  for (Index i = 0; i < size_of(misfit); ++i) {
    if (unfit(i, misfit[i])) return true;
  }
  return false;
}

double implied_jitter(const Fit& fit) {
  constexpr Index kRowsInGroup = 96;
  constexpr double kOutlier = 9;
  std::vector<Vec> groups;
  Index rows = kRowsInGroup;
  for (Index i = 0; i < size_of(fit.rows); ++i) {
    if (fit.rows[i] == 0) continue;
    if (rows >= kRowsInGroup) {
      groups.push_back(zero());
      rows = 0;
    }
    groups.back() = groups.back() + fit.squares[i];
    rows += fit.rows[i];
  }
  const auto variance = [](const Vec& g) { return lane(g, kDataLane) / lane(g, kTimingLane); };
  const auto idle = [&](const Vec& g) { return !std::isfinite(variance(g)); };
  groups.erase(std::remove_if(groups.begin(), groups.end(), idle), groups.end());
  if (groups.empty()) return 0;
  std::sort(groups.begin(), groups.end(),
            [&](const Vec& x, const Vec& y) { return variance(x) < variance(y); });
  const double limit = kOutlier * variance(groups[groups.size() / 3]);
  Vec total = zero();
  for (const Vec& group : groups) {
    if (variance(group) <= limit) total = total + group;
  }
  return std::sqrt(variance(total)) / fit.rate;
}

}  // namespace fasttem
