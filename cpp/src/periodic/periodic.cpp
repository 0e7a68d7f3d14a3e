#include "fasttem/stream/periodic.hpp"

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>

#include "../stream/refuse.hpp"
#include "fasttem/decode/tuning.hpp"
#include "series_fit.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// A fit takes 2·columns² operations a row, and some 200 MB at this size.
constexpr Index kMostColumns = 2100;

// A harmonic that lies at fmax but for rounding is included.
Index harmonics_up_to(double fmax, double period, Index signals) {
  if (!(period >= 1e-60 && period <= 1e60)) refuse("period must be positive, not ", period);
  const double count = std::floor(fmax * period * (1 + 1e-9));
  const double columns = (2 * count + 1) * static_cast<double>(signals);
  if (columns > kMostColumns) {
    refuse("period=", period, " s at fmax=", fmax, " Hz means ", columns,
           " Fourier coefficients, and at most ", kMostColumns,
           " can be fitted; check the units, or leave out `period=`, which decodes any length");
  }
  return static_cast<Index>(count);
}

// An interval of any length tells of the harmonics, so only a gap in the record is left out.
Plan reading_plan(std::shared_ptr<const Reader> reader, const Options& options, double period) {
  Plan plan = Plan::banded(std::move(reader), options, HUGE_VAL);
  const Sensors& sensors = plan.sensors();
  const double wait = sensors.falls_silent ? 2 * period : kPeriodicGap * sensors.interval;
  plan.longest = std::max(plan.longest, wait);
  plan.margin = 2 * plan.longest;
  plan.tiling.length =
      std::exp2(std::ceil(std::log2(std::max(plan.tiling.length, 32 * plan.margin))));
  return plan;
}

bool is_exact(const NoiseLevel& level) { return level.jitter == 0 && level.noise == 0; }

// The most by which the variance found may exceed that of the stated level.
double allowed_ratio(const NoiseLevel& stated, double freedom) {
  return is_exact(stated) ? kPeriodicExactRatio : 1.5 + 6 / std::sqrt(freedom) + 6 / freedom;
}

struct Outcome {
  SeriesFit fit;
  bool learnt = false;  // whether its level was estimated
  bool structured = false;
};

// Fits under the stated noise. If the residuals contradict that, faults are left out and the noise
// is estimated, in turns.
Outcome fit_and_learn(const SeriesFitter& fitter) {
  const NoiseLevel stated = fitter.stated();
  Outcome out{fitter.fit(stated, nullptr, false)};
  SeriesFit& fit = out.fit;
  if (stated.jitter > 0) fit = fitter.fit(stated, &fit, false);
  for (int round = 0; round < kPeriodicRounds && fit.freedom() > 0.5; ++round) {
    const double freedom = fit.freedom();
    if (!out.learnt && fit.squares <= allowed_ratio(stated, freedom) * freedom) break;
    const ResidualSample sample = fitter.residuals(fit);
    const bool learnt = sample.variance_ratio(stated) > allowed_ratio(stated, sample.freedom());
    const NoiseLevel level = learnt ? sample.likeliest() : stated;
    out.structured = learnt && sample.has_structure(level);
    const bool settled =
        round > 0 && learnt == out.learnt &&
        std::abs(sample.variance_ratio(fit.level) / sample.variance_ratio(level) - 1) < 0.1;
    if (settled) break;
    out.learnt = learnt;
    fit = fitter.fit(level, &fit, freedom >= kPeriodicFewRows);
  }
  return out;
}

// What is wrong with the whole result, if anything. `worst` is the largest error of any signal,
// and `power` their mean; both are mean squares.
std::optional<Reason> judge(const Options& options, const SeriesFitter& fitter,
                            const Outcome& outcome, double worst, double power) {
  const SeriesFit& fit = outcome.fit;
  const double limit = kPeriodicReportRatio * kPeriodicReportRatio;
  const double target =
      options.tol * options.tol * std::max(power, std::pow(1e-3 * fitter.amplitude(), 2));
  const double of_a_row = fit.signal_variance / std::max(fit.rows, 1.0);
  const bool inexact = worst > limit * target;
  const bool many_faults =
      static_cast<double>(fit.fault_count) > kPeriodicFaultShare * fit.rows + 2;
  const bool swamped = outcome.learnt && fit.variance > kPeriodicNoiseShare * fit.energy;
  if (swamped || many_faults || (outcome.structured && of_a_row > limit * target)) {
    return Reason::kNotPeriodic;
  }
  if (fit.open > 0.5 || (inexact && worst > limit * of_a_row)) return Reason::kTooFew;
  if (outcome.learnt && !options.estimate_noise && std::max(worst, of_a_row) > limit * target) {
    return Reason::kUnstatedNoise;
  }
  if (inexact && is_exact(fit.level)) return Reason::kCoarseTimes;
  return std::nullopt;
}

}  // namespace

PeriodicReconstruction decode_periodic(std::shared_ptr<const Reader> reader, const Options& options,
                                       double period, const std::vector<Chunk>& chunks,
                                       Workers& workers) {
  const Sensors& sensors = reader->sensors();
  PeriodicReconstruction out;
  out.coverage = checked_coverage(sensors, options, chunks);
  const Index signals = sensors.signals();
  const Harmonics harmonics(sensors, period, harmonics_up_to(options.fmax, period, signals));
  const Plan plan = reading_plan(std::move(reader), options, period);
  const SeriesFitter fitter(plan, harmonics, chunks, out.coverage, workers);
  const Outcome outcome = fit_and_learn(fitter);
  const SeriesFit& fit = outcome.fit;

  const Index terms = harmonics.terms();
  out.signal = Eigen::MatrixXd::Map(fit.c.data(), terms, signals);
  out.variance.resize(2 * terms - 1, signals);
  Energies energies;
  for (Index s = 0; s < signals; ++s) {
    const auto root = fit.root.middleRows(s * terms, terms);
    out.variance.col(s) = variance_series(root * root.transpose());
    energies += {mean_square(out.signal.col(s)), out.variance(0, s)};
  }

  Report& report = out.report;
  report.level = fit.level;
  report.repaired = options.repair ? fit.fault_count : 0;
  const std::optional<Reason> reason =
      judge(options, fitter, outcome, out.variance.row(0).maxCoeff(),
            energies.signal / static_cast<double>(signals));
  if (reason) {
    // The result repeats, so its fault is everywhere; the span covers at least a period.
    const double first = std::min(out.coverage.first, 0.0);
    const Finding whole{first, std::max(out.coverage.last, out.coverage.first + period), *reason};
    report.spans.push_back({whole, fit.level, {}, energies});
  } else if (!options.repair) {
    for (const Finding& fault : fit.faults) report.spans.push_back({fault, fit.level, {}, {}});
  }
  if (!reason || fitted_as_noise(*reason)) report.trusted = energies;
  return out;
}

}  // namespace fasttem
