// Equal channels keep their shifts. A large bank's long intervals make a wide band, so learn the
// shifts from a short stretch, and read the rest as the short intervals from spike to spike.
#include "shifts.hpp"

#include <algorithm>
#include <numeric>

#include "fasttem/decode/tuning.hpp"

namespace fasttem {
namespace {

// From each spike to the next of any channel, with the charge between them left out.
void shorten(const Measurements& measurements, double bias, Measurements& out) {
  const auto& rows = measurements.rows;
  const Index channels = measurements.chains;
  out.rows.resize(size_of(rows) + channels - 1);
  out.longest = 0;
  double a = rows[0].a;
  for (Index k = 1; k <= size_of(out.rows); ++k) {
    const Measurement& m = rows[k < channels ? k : k - channels];
    const double b = k < channels ? m.a : m.b;
    out.rows[k - 1] = {a, b, -bias * (b - a), m.slope, m.channel, 0, false};
    out.longest = std::max(out.longest, b - a);
    a = b;
  }
  out.chains = 1;
  out.in_turn = true;
  out.rounding = measurements.rounding;
  out.drive = measurements.drive;
  out.mean_length = (a - rows[0].a) / static_cast<double>(out.rows.size());
}

// For each place in a turn, the mean charge that the fit finds in the intervals within a stretch.
std::vector<double> charges(const Plan& plan, const Measurements& steps, const Fit& fit,
                            double begin, double end) {
  const Index channels = plan.sensors().size();
  const Measurement* from = steps.ending_from(begin);
  const Index first = from - steps.rows.data();
  const Index turns = (steps.ending_from(end) - from) / channels;
  if (turns < 2) return {};
  Measurements within;
  within.rows.assign(from, from + turns * channels);
  within.chains = 1;
  within.longest = steps.longest;
  const std::vector<double> left = residuals(plan, within, fit);
  std::vector<double> found(channels);
  for (Index k = 0; k < size_of(left); ++k)
    found[(first + k) % channels] -= left[k] / (fit.rate * static_cast<double>(turns));
  // A whole turn is known exactly.
  const double over = std::accumulate(found.begin(), found.end(), 0.0) - plan.sensors().charge;
  for (double& charge : found) charge -= over / static_cast<double>(channels);
  return found;
}

}  // namespace

std::optional<ShiftError> learn_shifts(const Plan& plan, const Survey& surveyed, Fitter& fitter,
                                       const Measurements& measurements, Workers& workers, Fit& fit,
                                       Measurements& steps) {
  const std::optional<ShiftFit> how = shift_fit(plan, surveyed);
  if (!measurements.in_turn || !how) return std::nullopt;
  const auto& [setting, half] = *how;
  const double radius = half + setting.margin;
  const double first = measurements.rows.front().b;
  const double last = measurements.rows.back().b;
  // The stretch must be a small part of the block, or nothing is saved.
  if (last - first < 6 * radius) return std::nullopt;

  const double middle = (first + last) / 2;
  fitter.fit(plan, setting, measurements, middle - radius, middle + radius, workers, fit);
  if (fit.empty()) return std::nullopt;
  const Assessment assessment = assess(plan, measurements, fit, {}, 0);
  const Segments segments(plan);
  ShiftError error;
  for (Index i = segments.of(middle - half); i <= segments.of(middle + half); ++i) {
    error.fit_ratio = std::max(error.fit_ratio, assessment.fit_ratio[i]);
    error.rounding_ratio = std::max(error.rounding_ratio, assessment.rounding_ratio[i]);
  }
  if (error.fit_ratio > tuning::kRetryRms || assessment.any_unfit()) return std::nullopt;

  shorten(measurements, plan.sensors().bias, steps);
  const std::vector<double> found = charges(plan, steps, fit, middle - half, middle + half);
  if (found.empty()) return std::nullopt;
  for (Index k = 0, place = 0; k < size_of(steps.rows); ++k) {
    steps.rows[k].q += found[place];
    if (++place == size_of(found)) place = 0;
  }
  return error;
}

}  // namespace fasttem
