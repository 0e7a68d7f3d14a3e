// Lengths are in Nyquist intervals unless they are said to be in seconds.
#include "fasttem/decode/plan.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "fasttem/decode/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

double row_length(const Sensors& sensors, const Options& options) {
  return std::min(sensors.row_length * 2 * options.fmax, kLongestUsualRow);
}

double full_margin(double row) { return kFullMargin + kRowsInFullMargin * row; }

// Enough for well-spread, exact spikes.
double easy_margin(double tol, double row) {
  return (tol < kFineTol ? kFineMargin : kCoarseMargin) + 2 * row;
}

// The same in seconds, within what the plan reads.
double easy_margin(const Plan& plan, const Survey& survey) {
  return std::min(easy_margin(plan.options.tol, survey.interval) * plan.nyquist(), plan.margin);
}

double longest_interval(const Sensors& sensors, const Options& options) {
  return std::max(kLeastGap, kIntervalsInGap * sensors.interval * 2 * options.fmax);
}

// Rounded down to 8 bits, so that its multiples are exact.
double short_float(double x) {
  int exponent = 0;
  const double mantissa = std::frexp(x, &exponent);
  return std::ldexp(std::floor(mantissa * 256) / 256, exponent);
}

double grid_for(double density) {
  return *std::find_if(kGrids.begin(), kGrids.end() - 1,
                       [&](double grid) { return density / kHeadroom >= grid; });
}

Setting givens(double grid, double aliasing, double margin) {
  const Basis& basis = Basis::get(grid, aliasing);
  const double error = std::max(kRidgeOverAliasing * basis.aliasing, kLeastRidge * basis.spread);
  return {&basis, margin, error, Method::kGivens};
}

Setting easy_setting(const Plan& plan, double grid, double margin) {
  const double tol = plan.options.tol;
  const bool closer = grid > kCloserGrid && tol >= kFineTol &&
                      Basis::width_for(kCloserGrid, tol) == Basis::width_for(grid, tol);
  const Setting rotated = givens(closer ? kCloserGrid : grid, tol, margin);
  if (tol < kCholeskyTol) return rotated;
  return {rotated.basis, margin, kCholeskyRidge * rotated.basis->spread, Method::kCholesky};
}

// The error under jitter j is proportional to j·drive/√density. This turns seconds of jitter into
// the Nyquist intervals that would give the same error in the case for which the tables are made.
double usual_per_second(const Plan& plan, const Survey& survey, double drive_over_rms) {
  return std::min(drive_over_rms / kUsualDrive, 1.0) *
         std::sqrt(std::min(2 / survey.mean_density, 1.0)) / plan.nyquist();
}

template <class Grids>
const Basis& first_for(const Grids& grids, double jitter) {
  const NoiseGrid& entry = *std::find_if(grids.begin(), grids.end() - 1,
                                         [&](const NoiseGrid& g) { return jitter >= g.jitter; });
  return Basis::of_width(entry.grid, entry.width);
}

}  // namespace

bool Survey::undetermined() const { return highest_density < kLeastDensity; }

Survey survey(const Plan& plan, const Measurements& measurements) {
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
      static_cast<Index>(kDensityWindow * static_cast<double>(count) * plan.nyquist() / span) + 2;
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

double Plan::least_budget(const Sensors& sensors, const Options& options) {
  const double margins = options.tol < kFineTol ? kFineLeastBudget : kCoarseLeastBudget;
  return margins * easy_margin(options.tol, row_length(sensors, options)) * 0.5 / options.fmax;
}

Plan Plan::banded(std::shared_ptr<const Reader> reader, const Options& options, double budget) {
  Plan plan{std::move(reader), options};
  const double nyquist = plan.nyquist();
  const auto signals = static_cast<double>(plan.sensors().signals());
  const double row = row_length(plan.sensors(), options);
  plan.edge = full_margin(row) * nyquist;
  plan.margin =
      std::clamp(budget / kFineLeastBudget, easy_margin(options.tol, row) * nyquist, plan.edge);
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
  Plan plan{std::move(reader), options, true};
  const double nyquist = plan.nyquist();
  const double beyond = 2 * kDenseOverhang * nyquist;
  plan.tiling = {begin - beyond, end - begin + 2 * beyond};
  plan.longest = longest_interval(plan.sensors(), options) * nyquist;
  plan.segment = std::min((end - begin) / kDenseSegments + nyquist / 10, kSegment * nyquist);
  plan.edge =
      std::min((end - begin) / 2, full_margin(row_length(plan.sensors(), options)) * nyquist);
  return plan;
}

std::vector<Setting> exact_settings(const Plan& plan, const Survey& survey) {
  if (plan.is_dense) {
    const double rounding = 1e-16 * plan.tiling.length / plan.nyquist();
    return {{&Basis::get(2, 0), 0, kDenseRidgeOverRounding * rounding, Method::kGivens}};
  }
  if (survey.undetermined()) {
    const Basis& basis = Basis::get(kUndetermined.grid, kUndetermined.aliasing);
    return {{&basis, plan.margin, kUndeterminedRidge, Method::kGivens}};
  }
  const double tol = plan.options.tol;
  std::vector<Setting> ladder;
  const auto add = [&](Setting next) {
    const auto same = [&](const Setting& s) {
      return s.basis == next.basis && s.method == next.method;
    };
    if (next.basis->oversampling * kLeastRowsPerUnknown > survey.highest_density) {
      if (next.basis->oversampling > kClosest.grid) return;
      next.safety = kScarceSafety;
    }
    if (std::none_of(ladder.begin(), ladder.end(), same)) ladder.push_back(next);
  };
  const auto retry = [&](const Retry& r) { add(givens(r.grid, tol * r.aliasing, plan.margin)); };
  const double grid = grid_for(survey.lowest_density);
  const double margin = easy_margin(plan, survey);
  if (survey.distinct_density < 1 && survey.lowest_density > kCareful.grid * kHeadroom) {
    // The signal depends on the differences between close spikes, which magnify aliasing.
    retry(kCareful);
    if (survey.closest < kRoundingDecides) return ladder;
  } else if (grid >= kCholeskyGrid && survey.interval <= kCholeskyInterval) {
    add(easy_setting(plan, grid, margin));
  } else {
    // Long intervals magnify aliasing in proportion: 64 channels lose 30 dB.
    add(givens(std::min(grid, kCareful.grid), tol / std::max(1.0, survey.interval / 2), margin));
  }
  retry(kCareful);
  retry(kClose);
  const bool near_blind =
      plan.sensors().blind_spot && survey.interval > kNearBlindInterval && survey.interval < 2;
  if (near_blind || survey.lowest_density < kScarceDensity) retry(kCloser);
  if (near_blind || survey.mean_density < kScarceDensity) retry(kClosest);
  return ladder;
}

const Basis& noisy_basis(const Plan& plan, const Survey& survey, double jitter, double of_noise,
                         double drive_over_rms) {
  if (plan.is_dense) return Basis::get(2, 0);
  const double to_usual = usual_per_second(plan, survey, drive_over_rms);
  const bool blind = plan.sensors().blind_spot && survey.interval > kNearBlindInterval &&
                     2 * of_noise > jitter && of_noise * to_usual >= kBlindGrids.back().jitter;
  return blind ? first_for(kBlindGrids, of_noise * to_usual)
               : first_for(kNoiseGrids, jitter * to_usual);
}

const Basis* jitter_basis(const Plan& plan, const Survey& survey, double jitter,
                          double drive_over_rms) {
  const double usual = jitter * usual_per_second(plan, survey, drive_over_rms);
  if (usual < kPointGrids.back().jitter || survey.interval > kPointInterval ||
      survey.distinct_density < kPointDensity)
    return nullptr;
  return &first_for(kPointGrids, usual);
}

std::optional<ShiftFit> shift_fit(const Plan& plan, const Survey& survey) {
  if (plan.is_dense || survey.interval < kLearnShiftsFrom ||
      grid_for(survey.distinct_density) < kCholeskyGrid) {
    return std::nullopt;
  }
  const double aliasing = plan.options.tol / (kShiftAliasing * survey.interval);
  return ShiftFit{givens(kCareful.grid, aliasing, easy_margin(plan, survey)),
                  (kShiftStretch + 2 * survey.interval) * plan.nyquist()};
}

Setting checking_setting(const Plan& plan, const Survey& survey, double aliasing, double jitter) {
  const double grid = survey.mean_density > kCheckDensity ? kCheckGrid : kScarceCheckGrid;
  Setting setting = givens(grid, aliasing, plan.margin);
  setting.row_error = std::max(setting.basis->aliasing, 2 * jitter / plan.nyquist());
  return setting;
}

}  // namespace fasttem
