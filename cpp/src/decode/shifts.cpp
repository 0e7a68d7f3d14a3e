// Equal channels keep their shifts. A large bank's long intervals make a wide band, so learn the
// shifts from a short stretch, and read the rest as the short intervals from spike to spike.

#include "decode/shifts.hpp"

#include <algorithm>
#include <numeric>

#include "diagnose/assess.hpp"
#include "model/tuning.hpp"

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
  std::vector<double> shares(channels);
  const double span = within.rows.back().b - within.rows.front().a;
  for (Index k = 0; k < size_of(left); ++k) {
    found[(first + k) % channels] -= left[k] / (fit.rate * static_cast<double>(turns));
    shares[(first + k) % channels] += (within.rows[k].b - within.rows[k].a) / span;
  }
  // A whole turn is known exactly. What is over comes from an offset, and so goes by length.
  const double over = std::accumulate(found.begin(), found.end(), 0.0) - plan.sensors().charge;
  for (Index c = 0; c < channels; ++c) found[c] -= over * shares[c];
  return found;
}

}  // namespace

std::optional<double> learn_shifts(const Problem& problem, Fitter& fitter, Fit& fit,
                                   Measurements& steps) {
  const Plan& plan = *problem.plan;
  const Measurements& measurements = *problem.measurements;
  const std::optional<ShiftFit> how = shift_fit(problem);
  if (!measurements.in_turn || !how) return std::nullopt;
  const auto& [setting, half] = *how;
  const double radius = half + setting.margin;
  const double first = measurements.rows.front().b;
  const double last = measurements.rows.back().b;
  // The stretch must be a small part of the block, or nothing is saved.
  if (last - first < 6 * radius) return std::nullopt;

  const double middle = (first + last) / 2;
  fitter.fit(problem, setting, {middle - radius, middle + radius}, fit);
  if (fit.empty()) return std::nullopt;
  const Assessment assessment = assess(problem, fit, {});
  const Segments segments(plan);
  double of_fit = 0;
  double of_times = 0;
  for (Index i = segments.of(middle - half); i <= segments.of(middle + half); ++i) {
    of_fit = std::max(of_fit, assessment.peak[i]);
    of_times = std::max(of_times, assessment.peak_of_times[i]);
  }
  // The shifts are means over the stretch, so their errors are far below its peaks.
  const double error = std::hypot(of_fit, of_times) / tuning::kStandsOut;
  if (of_fit > tuning::kRetryRms || assessment.any_unfit()) return std::nullopt;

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
