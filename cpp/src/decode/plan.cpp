// Figures here are from the signals of tests/cases.py, over at least five seeds. Lengths are in
// Nyquist intervals, and densities in measurements a Nyquist interval and signal.
#include "fasttem/decode/plan.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "silence_tuning.hpp"

namespace fasttem {
namespace {

// Speed is flat from 1024 to 4096.
constexpr double kBlock = 2048;
// At density 1.01 a block's edge shows 48 intervals in; the rest is for timing noise, whose
// channel offsets gain from every spike.
constexpr double kFullMargin = 128;
constexpr double kSegment = 8;
constexpr double kFineTol = 0.99e-6;

// The grid stays this far below the lowest local density.
constexpr double kHeadroom = 1.12;
// The normal equations give 171 dB at best with a grid of 1.35 or more and intervals up to 3, and
// 110 to 150 dB beyond either. Their ridge is as small as rounding allows.
constexpr double kCholeskyTol = 3e-9;
constexpr double kCholeskyGrid = 1.35;
constexpr double kCloserGrid = 1.42;
constexpr double kCholeskyInterval = 3;
constexpr double kCholeskyRidge = 1e-8;
// Between spikes closer than this share of their spacing, the rounding of the times decides.
constexpr double kClosest = 1e-6;
// For Givens, a ridge of the aliasing's size loses close pairs of channels (35 dB for 74), and one
// below rounding lets a stretch with too few spikes overflow.
constexpr double kRidgeOverAliasing = 0.03;
constexpr double kLeastRidge = 1e-15;

// Under jitter, every percent of spare band lets in 0.13 dB of noise and more near a blind spot,
// but closer grids alias. For each least jitter, the grid and width at which the two together cost
// under 0.5 dB on average.
struct JitterGrid {
  double jitter;
  double oversampling;
  Index width;
};
constexpr std::array<JitterGrid, 9> kJitterGrids = {{{7e-4, 1.01, 24},
                                                     {4e-4, 1.015, 21},
                                                     {4e-5, 1.02, 21},
                                                     {4e-6, 1.03, 23},
                                                     {6e-7, 1.04, 23},
                                                     {1e-7, 1.05, 23},
                                                     {3e-9, 1.1, 23},
                                                     {1e-10, 1.15, 23},
                                                     {0, 1.25, 21}}};

double row_length(const Sensors& sensors, const Options& options) {
  return std::min(sensors.row_length * 2 * options.fmax, 64.0);
}

// At density 2 a block's edge is out of sight 24 intervals in, or 60 under the ridge that the
// normal equations need at the default tol.
double easy_margin(double tol, double interval) {
  return (tol < kFineTol ? 64 : 26) + 2 * interval;
}

// The same in seconds, within what the plan reads.
double easy_margin(const Plan& plan, const Survey& survey) {
  return std::min(easy_margin(plan.options.tol, survey.interval) * plan.nyquist(), plan.margin);
}

// Anything longer is a gap in the record, or a channel that fell silent.
double longest_interval(const Sensors& sensors, const Options& options) {
  return std::max(16.0, 16 * sensors.interval * options.fmax);
}

// Rounded down to 8 bits.
double short_float(double x) {
  int exponent = 0;
  const double mantissa = std::frexp(x, &exponent);
  return std::ldexp(std::floor(mantissa * 256) / 256, exponent);
}

double grid_for(double density) {
  const double limit = density / kHeadroom;
  return limit >= 1.5 ? 1.5 : limit >= 1.35 ? 1.35 : limit >= 1.25 ? 1.25 : 1.15;
}

Setting givens(double oversampling, double aliasing, double margin) {
  const Basis& basis = Basis::get(oversampling, aliasing);
  const double noise = std::max(kRidgeOverAliasing * basis.aliasing, kLeastRidge * basis.spread);
  return {&basis, margin, noise, Method::kGivens};
}

std::vector<Setting> exact_settings(const Plan& plan, const Survey& survey) {
  const double tol = plan.options.tol;
  // The signal is not determined, and a firm ridge at least keeps the answer to its size.
  if (survey.hopeless()) {
    const Basis& basis = Basis::get(1.5, 1e-3);
    return {{&basis, plan.margin, 0.3, Method::kGivens}};
  }
  std::vector<Setting> ladder;
  const auto add = [&](Setting next) {
    const auto same = [&](const Setting& s) {
      return s.basis == next.basis && s.method == next.method;
    };
    // More unknowns than spikes throughout leave modes that the probes barely see. Only the closest
    // grid is taken so, as a last resort.
    if (next.basis->oversampling * 1.02 > survey.highest_density) {
      if (next.basis->oversampling > 1.05) return;
      next.doubt = 50;
    }
    if (std::none_of(ladder.begin(), ladder.end(), same)) ladder.push_back(next);
  };
  const double grid = grid_for(survey.lowest_density);
  const double margin = easy_margin(plan, survey);
  if (survey.distinct_density < 1 && survey.lowest_density > 1.25 * kHeadroom) {
    // The signal hangs on the differences between close spikes, which magnify aliasing.
    add(givens(1.25, tol / 100, plan.margin));
    if (survey.closest < kClosest) return ladder;
  } else if (grid >= kCholeskyGrid && survey.interval <= kCholeskyInterval) {
    // A closer grid has fewer unknowns, and is the better buy if it needs no wider a kernel.
    const bool closer = grid > kCloserGrid && tol >= kFineTol &&
                        Basis::width_for(kCloserGrid, tol) == Basis::width_for(grid, tol);
    Setting easy = givens(closer ? kCloserGrid : grid, tol, margin);
    if (tol >= kCholeskyTol)
      easy = {easy.basis, margin, kCholeskyRidge * easy.basis->spread, Method::kCholesky};
    add(easy);
  } else {
    // Long intervals magnify aliasing: 64 channels lose 30 dB.
    add(givens(std::min(grid, 1.25), tol / std::max(1.0, survey.interval / 2), margin));
  }
  add(givens(1.25, tol / 100, plan.margin));
  add(givens(1.15, tol / 30, plan.margin));
  // Closer grids serve where spikes are scarce, or a blind spot lies just above the band.
  const bool near_blind = plan.sensors().blind_spot && survey.interval > 1.5 && survey.interval < 2;
  if (near_blind || survey.lowest_density < 1.2) add(givens(1.1, tol / 30, plan.margin));
  if (near_blind || survey.mean_density < 1.2) add(givens(1.05, tol / 30, plan.margin));
  return ladder;
}

}  // namespace

// Shorter blocks would spend more on their margins than on themselves. Below tol 1e-6 they would
// also see too little to fix the shifts of channels that fire near fmax.
double Plan::least_budget(const Sensors& sensors, const Options& options) {
  const double blocks = options.tol < kFineTol ? 6 : 3.5;
  return blocks * easy_margin(options.tol, row_length(sensors, options)) * 0.5 / options.fmax;
}

Plan Plan::banded(std::shared_ptr<const Reader> reader, const Options& options, double budget) {
  Plan plan{std::move(reader), options};
  const Sensors& sensors = plan.sensors();
  const double nyquist = plan.nyquist();
  const auto signals = static_cast<double>(sensors.signals());
  const double row = row_length(sensors, options);
  const double full = kFullMargin + 4 * row;
  plan.margin = std::clamp(budget / 6, easy_margin(options.tol, row) * nyquist, full * nyquist);
  if (sensors.falls_silent) {
    plan.margin = std::clamp(budget / 3, plan.margin, tuning::kSilenceHorizon * nyquist);
  }
  plan.tiling.length =
      short_float(std::min(kBlock / std::sqrt(signals) * nyquist, budget - plan.margin));
  // The band's width, and so the memory of a block, grows with the longest interval.
  plan.longest = std::min(longest_interval(sensors, options), 256 / signals) * nyquist;
  plan.segment = kSegment * nyquist;
  plan.edge = full * nyquist;
  return plan;
}

Plan Plan::dense(std::shared_ptr<const Reader> reader, const Options& options, double begin,
                 double end) {
  Plan plan{std::move(reader), options, true};
  const Sensors& sensors = plan.sensors();
  const double nyquist = plan.nyquist();
  plan.tiling = {begin - 8 * nyquist, end - begin + 16 * nyquist};
  plan.longest = longest_interval(sensors, options) * nyquist;
  plan.segment = std::min((end - begin) / 40 + 0.1 * nyquist, kSegment * nyquist);
  plan.edge =
      std::min((end - begin) / 2, (kFullMargin + 4 * row_length(sensors, options)) * nyquist);
  return plan;
}

std::vector<Setting> settings_for(const Plan& plan, const Survey& survey, double jitter) {
  const double relative = jitter / plan.nyquist();
  if (plan.is_dense) {
    const double rounding = 1e-16 * plan.tiling.length / plan.nyquist();
    const Method method = relative > rounding ? Method::kJittered : Method::kGivens;
    // On the paper's records, exact spikes do best with a ridge well above their rounding.
    return {{&Basis::get(2, 0), 0, std::max(4 * relative, 40 * rounding), method}};
  }
  // Jitter j makes a relative error of about 10·j.
  if (relative < plan.options.tol / 100 || survey.hopeless()) {
    return exact_settings(plan, survey);
  }
  const auto suits = [&](const JitterGrid& entry) { return relative >= entry.jitter; };
  const JitterGrid& grid = *std::find_if(kJitterGrids.begin(), kJitterGrids.end(), suits);
  const Basis& basis = Basis::of_width(grid.oversampling, grid.width);
  return {{&basis, plan.margin, 4 * relative, Method::kJittered}};
}

// With shorter intervals, or too few spikes for the normal equations, the second fit saves less
// than the first costs. The shifts' errors reach the whole block, so their fit aliases 20 dB less.
std::optional<Lesson> lesson_for(const Plan& plan, const Survey& survey) {
  if (plan.is_dense || survey.interval < 5 || grid_for(survey.distinct_density) < kCholeskyGrid)
    return std::nullopt;
  return Lesson{givens(1.25, plan.options.tol / (5 * survey.interval), easy_margin(plan, survey)),
                (64 + 2 * survey.interval) * plan.nyquist()};
}

// A close grid leaves the most spikes to spare, with which to check one another.
Setting checking_setting(const Plan& plan, const Survey& survey, double aliasing, double jitter) {
  if (plan.is_dense) {
    Setting setting =
        settings_for(plan, survey, std::max(jitter, aliasing * plan.nyquist())).front();
    setting.method = Method::kGivens;
    return setting;
  }
  Setting setting = givens(survey.mean_density > 1.3 ? 1.15 : 1.05, aliasing, plan.margin);
  setting.noise = std::max(setting.basis->aliasing, 2 * jitter / plan.nyquist());
  return setting;
}

}  // namespace fasttem
