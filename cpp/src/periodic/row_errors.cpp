#include "row_errors.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "fasttem/decode/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

double sum_of_squares(std::vector<double>::const_iterator first,
                      std::vector<double>::const_iterator end) {
  return std::inner_product(first, end, first, 0.0);
}

}  // namespace

double RowError::variance(const NoiseLevel& level) const {
  const double slopes =
      (start * start + end * end) * (1 + kPeriodicSlopeError * kPeriodicSlopeError);
  return floor + level.jitter * level.jitter * slopes + std::pow(level.noise * charge, 2);
}

Whitener::Step Whitener::next(const RowError& row) {
  Last& last = lasts_[row.chain];
  const double shared = row.linked ? level_.jitter * level_.jitter * row.start * last.end : 0;
  const double carry = shared / last.pivot;
  last = {row.end, row.variance(level_) - carry * shared};
  return {carry, 1 / std::sqrt(last.pivot)};
}

ResidualSample::ResidualSample(std::vector<RowError> rows, double spare, const NoiseLevel& assumed)
    : spare_(spare) {
  const auto size = [&](const RowError& row) {
    return std::abs(row.residual) / std::sqrt(row.variance(assumed));
  };
  std::vector<double> sizes(rows.size());
  std::transform(rows.begin(), rows.end(), sizes.begin(), size);
  std::sort(sizes.begin(), sizes.end());
  // Of normal residuals, three quarters lie within 1.15 standard deviations.
  const bool enough = spare * static_cast<double>(rows.size()) >= kPeriodicFewRows;
  const double limit =
      enough ? kPeriodicOutlier * std::max(sizes[sizes.size() * 3 / 4] / 1.15, 1e-3) : HUGE_VAL;
  for (const RowError& row : rows) chains_ = std::max(chains_, row.chain + 1);
  std::vector<bool> broken(chains_);
  for (RowError& row : rows) {
    row.linked = row.linked && !broken[row.chain];
    broken[row.chain] = size(row) > limit;
    if (!broken[row.chain]) rows_.push_back(row);
  }
}

std::vector<double> ResidualSample::whitened(const NoiseLevel& level, double& logarithms) const {
  Whitener whitener(level, chains_);
  std::vector<double> running(chains_);
  std::vector<double> white;
  white.reserve(rows_.size());
  logarithms = 0;
  for (const RowError& row : rows_) {
    const Whitener::Step step = whitener.next(row);
    running[row.chain] = row.residual + step.carry * running[row.chain];
    white.push_back(step.weight * running[row.chain]);
    logarithms -= 2 * std::log(step.weight);
  }
  return white;
}

double ResidualSample::variance_ratio(const NoiseLevel& level) const {
  double logarithms = 0;
  const std::vector<double> white = whitened(level, logarithms);
  return sum_of_squares(white.begin(), white.end()) / freedom();
}

// For each share of the variance that is not jitter, the scale has a closed form, and
// −2·log likelihood = rows·log Σz² + Σ log D.
NoiseLevel ResidualSample::likeliest() const {
  double squares = 0;
  double per_jitter = 0;
  double per_noise = 0;
  for (const RowError& row : rows_) {
    squares += row.residual * row.residual;
    per_jitter += row.start * row.start + row.end * row.end;
    per_noise += row.charge * row.charge;
  }
  NoiseLevel best;
  double least = HUGE_VAL;
  for (const double share : {1.0, 0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 0.6, 0.9}) {
    if (!(squares > 0 && per_noise > 0) || (share < 1 && !(per_jitter > 0))) break;
    const NoiseLevel level{share < 1 ? std::sqrt((1 - share) * squares / per_jitter) : 0,
                           std::sqrt(share * squares / per_noise)};
    double logarithms = 0;
    const std::vector<double> white = whitened(level, logarithms);
    const double total = sum_of_squares(white.begin(), white.end());
    const double cost = static_cast<double>(white.size()) * std::log(total) + logarithms +
                        (share > 0 && share < 1 ? kPeriodicBothNoises : 0);
    if (cost < least) {
      least = cost;
      const double scale = std::sqrt(total / freedom());
      best = {scale * level.jitter, scale * level.noise};
    }
    if (freedom() < kPeriodicFewRows) break;
  }
  return best;
}

bool ResidualSample::has_structure(const NoiseLevel& level) const {
  constexpr Index kStretches = 7;
  if (freedom() < kStretches * kPeriodicFewRows) return false;
  double logarithms = 0;
  const std::vector<double> white = whitened(level, logarithms);
  double quietest = HUGE_VAL;
  double loudest = 0;
  for (Index i = 0; i < kStretches; ++i) {
    const double squares = sum_of_squares(white.begin() + size_of(white) * i / kStretches,
                                          white.begin() + size_of(white) * (i + 1) / kStretches);
    quietest = std::min(quietest, squares);
    loudest = std::max(loudest, squares);
  }
  const double correlation =
      std::inner_product(white.begin() + 1, white.end(), white.begin(), 0.0) /
      sum_of_squares(white.begin(), white.end());
  // The fit itself correlates the residuals, by up to the share of the rows that it used up.
  const double chance = 4 / std::sqrt(freedom()) + (1 - spare_) / spare_;
  return loudest > kPeriodicDrift * (1 + 4 * chance) * quietest ||
         std::abs(correlation) > kPeriodicCorrelation + chance;
}

}  // namespace fasttem
