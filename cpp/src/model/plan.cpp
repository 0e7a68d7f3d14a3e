// Lengths are in Nyquist intervals unless they are said to be in seconds.
#include "model/plan.hpp"

#include <cmath>
#include <utility>

#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// A bare rate has no usual interval, but decodes only if each channel fires at least this often.
double at_most(const Sensors& sensors, double length) {
  return sensors.counts_variation ? static_cast<double>(sensors.size()) : length;
}

double row_length(const Sensors& sensors, const Options& options) {
  return std::min(at_most(sensors, sensors.row_length * 2 * options.fmax), kLongestUsualRow);
}

double full_margin(double row) { return kFullMargin + kRowsInFullMargin * row; }

// Enough for well-spread, exact spikes.
double easy_margin(double tol, double row) {
  return (tol < kFineTol ? kFineMargin : kCoarseMargin) + 2 * row;
}

double longest_interval(const Sensors& sensors, const Options& options) {
  return std::max(kLeastGap,
                  kIntervalsInGap * at_most(sensors, sensors.interval * 2 * options.fmax));
}

// Rounded down to 8 bits, so that its multiples are exact.
double short_float(double x) {
  int exponent = 0;
  const double mantissa = std::frexp(x, &exponent);
  return std::ldexp(std::floor(mantissa * 256) / 256, exponent);
}

}  // namespace

bool Survey::undetermined() const { return highest_density < 1 / kEnoughDensity; }

Survey::Survey(const Sensors& sensors, const Measurements& measurements, double nyquist) {
  const auto& rows = measurements.rows;
  const Index count = size_of(rows);
  if (rows.empty()) return;
  interval = measurements.mean_length / nyquist;
  blind = sensors.blind_spot && interval > kBlindInterval;
  const double per = nyquist / static_cast<double>(sensors.signals());
  const double span = std::max(rows.back().b - rows.front().b, nyquist);
  mean_density = static_cast<double>(count) * per / span;
  lowest_density = mean_density;
  highest_density = mean_density;
  const auto step =
      static_cast<Index>(kDensityWindow * static_cast<double>(count) * nyquist / span) + 2;
  const auto density = [&](Index k, Index length) {
    return static_cast<double>(length) * per / (rows[k].b - rows[k - length].b);
  };
  // Channels may fire in bunches, so the highest counts over many turns.
  const Index long_step = 4 * (step + sensors.size());
  for (Index k = step; k < count; k += step / 2) {
    lowest_density = std::min(lowest_density, density(k, step));
    if (k >= long_step) highest_density = std::max(highest_density, density(k, long_step));
  }
  // Close channels stay close, so a few turns tell.
  const Index looked = std::min(count - 1, 2 * (step + sensors.size()));
  const double per_spacing = static_cast<double>(count) / span;
  Index distinct = 0;
  for (Index k = (count - looked + 1) / 2, end = k + looked; k < end; ++k) {
    const double gap = (rows[k].b - rows[k - 1].b) * per_spacing;
    closest = std::min(closest, gap);
    distinct += static_cast<Index>(gap > kCoincident);
  }
  distinct_density =
      lowest_density * static_cast<double>(distinct + 1) / static_cast<double>(looked + 1);
}

double Plan::least_budget(const Sensors& sensors, const Options& options) {
  const double margins = options.tol < kFineTol ? kFineLeastBudget : kCoarseLeastBudget;
  return margins * fasttem::easy_margin(options.tol, row_length(sensors, options)) * 0.5 /
         options.fmax;
}

Plan Plan::banded(std::shared_ptr<const Reader> reader, const Options& options, double budget) {
  Plan plan{std::move(reader), options};
  const double nyquist = plan.nyquist();
  const auto signals = static_cast<double>(plan.sensors().signals());
  const double row = row_length(plan.sensors(), options);
  plan.edge = full_margin(row) * nyquist;
  plan.margin = std::clamp(budget / kFineLeastBudget,
                           fasttem::easy_margin(options.tol, row) * nyquist, plan.edge);
  if (plan.sensors().falls_silent)
    plan.margin = std::clamp(budget / 3, plan.margin, kSilenceHorizon * nyquist);
  plan.tiling.length =
      short_float(std::min(kBlock / std::sqrt(signals) * nyquist, budget - plan.margin));
  plan.longest =
      std::min(longest_interval(plan.sensors(), options), kLongestRow / signals) * nyquist;
  plan.segment = kSegment * nyquist;
  return plan;
}

Plan Plan::dense(std::shared_ptr<const Reader> reader, const Options& options, double begin,
                 double end) {
  Plan plan{std::move(reader), options, Form::kDense};
  const double nyquist = plan.nyquist();
  const double beyond = 2 * kDenseOverhang * nyquist;
  plan.tiling = {begin - beyond, end - begin + 2 * beyond};
  plan.longest = longest_interval(plan.sensors(), options) * nyquist;
  plan.segment = std::min((end - begin) / kDenseSegments + nyquist / 10, kSegment * nyquist);
  plan.edge =
      std::min((end - begin) / 2, full_margin(row_length(plan.sensors(), options)) * nyquist);
  return plan;
}

double Plan::easy_margin(double row) const {
  return std::min(fasttem::easy_margin(options.tol, row) * nyquist(), margin);
}

// Segments of a block start at its start.
Segments::Segments(const Plan& plan) {
  const double own = std::ceil(plan.tiling.length / plan.segment);
  per_second = own / plan.tiling.length;
  first_own = static_cast<Index>(std::ceil(plan.margin * per_second));
  end_own = first_own + static_cast<Index>(own);
  count = end_own + first_own;
  begin = -static_cast<double>(count) / (2 * per_second);
}

std::vector<Stretch> gaps_of(const Problem& problem) {
  const Measurements& measurements = *problem.measurements;
  const double allowed = 2 * (measurements.mean_length + problem.plan->nyquist());
  const double half = problem.plan->half_window();
  std::vector<Stretch> gaps;
  double last = -half;
  const auto stride = static_cast<Index>(problem.survey.mean_density * 2);
  const bool unbroken = measurements.in_turn && measurements.longest <= allowed;
  for (Index k = 0, count = size_of(measurements.rows); k < count; ++k) {
    if (unbroken && k > 0) {
      last = measurements.rows.back().b;
      break;
    }
    const Measurement& ahead = measurements.rows[std::min(k + stride, count - 1)];
    if (!ahead.rejected && ahead.b <= last + allowed) k = std::min(k + stride, count - 1);
    const Measurement& m = measurements.rows[k];
    if (m.rejected) continue;
    if (m.b > last + allowed) gaps.push_back({last, m.b});
    last = m.b;
  }
  if (half > last + allowed) gaps.push_back({last, half});
  return gaps;
}

}  // namespace fasttem
