#include "fasttem/decode/plan.hpp"

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <limits>

namespace fasttem {
namespace {

double knob(const char* name, double otherwise) {
  const char* v = std::getenv(name);
  return v ? std::atof(v) : otherwise;
}

// Lengths are in Nyquist intervals.
constexpr double kBlock = 2048;
constexpr double kFullMargin = 192;
constexpr double kSegment = 8;

// The longest mean interval of a measurement, from the machine alone.
double nominal_interval(const Bank& bank, const Options& options) {
  double longest = 0;
  for (const Channel& c : bank.channels) longest = std::max(longest, c.charge() / c.bias);
  return longest * 2 * options.fmax * (options.reading.use_delta ? 1 : 2);
}

double row_length(const Bank& bank, const Options& options) {
  const double sharing = options.reading.use_shifts ? static_cast<double>(bank.size()) : 1;
  return std::min(nominal_interval(bank, options) / sharing, 64.0);
}

double easy_margin(double tol, double interval) {
  return knob("EM", 8 * std::log10(1 / tol) - 16) + 2 * interval;
}

// Rounded down to 8 bits.
double short_float(double x) {
  int exponent = 0;
  const double mantissa = std::frexp(x, &exponent);
  return std::ldexp(std::floor(mantissa * 256) / 256, exponent);
}

double grid_below(double limit) {
  const auto above = std::upper_bound(kOversampling.begin(), kOversampling.end(), limit);
  return above == kOversampling.begin() ? kOversampling.front() : above[-1];
}

}  // namespace

double Plan::least_budget(const Bank& bank, const Options& options) {
  return 2.8 * easy_margin(options.tol, row_length(bank, options)) * 0.5 / options.fmax;
}

Plan Plan::banded(const Bank& bank, const Options& options, double budget) {
  Plan plan{bank, options};
  const double nyquist = plan.nyquist();
  const auto signals = static_cast<double>(bank.signals());
  const double full = knob("FM", kFullMargin) + 4 * row_length(bank, options);
  plan.margin = std::min(full * nyquist, budget / 2.8);
  const double block = knob("BL", kBlock) / std::sqrt(signals) * nyquist;
  plan.tiling = {0, short_float(std::min(block, budget - plan.margin))};
  plan.longest = std::min(std::max(16.0, 8 * nominal_interval(bank, options)), 256 / signals) * nyquist;
  plan.segment = kSegment * nyquist;
  plan.edge = (64 + full) * nyquist;
  return plan;
}

Plan Plan::dense(const Bank& bank, const Options& options, double begin, double end) {
  Plan plan{bank, options, true};
  const double nyquist = plan.nyquist();
  const double length = end - begin + 16 * nyquist;
  plan.tiling = {begin - 8 * nyquist, length};
  plan.longest = std::max(16.0, 8 * nominal_interval(bank, options)) * nyquist;
  plan.segment = std::min((end - begin) / 40 + 0.1 * nyquist, kSegment * nyquist);
  plan.edge = std::min((end - begin) / 2, 256 * nyquist);
  return plan;
}

std::vector<Setting> settings_for(const Plan& plan, const Survey& survey, double jitter) {
  const double tol = plan.options.tol;
  const double relative = jitter / plan.nyquist();
  if (plan.is_dense) {
    const Basis& basis = Basis::get(2, 0);
    const double rounding = knob("DR", 1e-16) * plan.tiling.length / plan.nyquist();
    return {{&basis, 0, 4 * std::max(relative, rounding), relative > rounding ? Method::kJittered : Method::kGivens}};
  }
  const auto make = [&](double oversampling, double aliasing, double margin) -> Setting {
    const Basis& basis = Basis::get(oversampling, aliasing);
    return {&basis, std::min(margin, plan.margin), basis.aliasing * knob("RG", 0.1)};
  };
  if (knob("SG", 0) > 0) {
    Setting s = make(knob("SG", 0), knob("AL", tol), knob("MG", 1000));
    if (relative > 0) { s.method = Method::kJittered; s.noise = relative * knob("RJ", 2); }
    if (knob("CH", 0) > 0) { s.method = Method::kCholesky; s.noise = std::sqrt(knob("CH", 0)) * s.basis->spread; }
    return {s};
  }
  return {make(grid_below(survey.lowest_density / 1.2), tol, easy_margin(tol, survey.interval) * plan.nyquist())};
}

}  // namespace fasttem
