// The errors of a periodic fit's rows. Let δ be each spike's timing error, and n each row's own:
//
//   e[k] = end[k]·δ[k] − start[k]·δ[k − 1] + charge[k]·n[k].
//
// Rows that share a spike are correlated, so a chain's covariance is tridiagonal.
#pragma once

#include <cstdint>
#include <vector>

#include "fasttem/decode/decoder.hpp"

namespace fasttem {

struct RowError {
  [[nodiscard]] double variance(const NoiseLevel& level) const;

  double start = 0;
  double end = 0;
  double charge = 0;
  double floor = 0;     // the variance that rounding gives
  double residual = 0;  // under the last fit
  Index chain = 0;
  bool linked = false;  // whether it starts at the spike that ended the last row of its chain
};

// Factors the covariance as L·D·Lᵀ, a row at a time. Row k becomes independent of the others, with
// unit variance, as weight·z[k], where z[k] = row[k] + carry·z[k − 1].
class Whitener {
 public:
  Whitener(const NoiseLevel& level, Index chains) : level_(level), lasts_(chains) {}

  struct Step {
    double carry;
    double weight;
  };
  Step next(const RowError& row);

 private:
  struct Last {
    double end = 0;
    double pivot = 1;
  };

  NoiseLevel level_;
  std::vector<Last> lasts_;
};

// Some rows of a fit, in order of time, without those whose residuals stand far out.
class ResidualSample {
 public:
  // `spare` is the share of the fit's rows that its unknowns have not used up.
  ResidualSample(std::vector<RowError> rows, double spare, const NoiseLevel& assumed);

  [[nodiscard]] double freedom() const { return spare_ * static_cast<double>(rows_.size()); }
  // The variance found over the one that this level gives.
  [[nodiscard]] double variance_ratio(const NoiseLevel& level) const;
  // The level of greatest likelihood, with one noise alone unless both are clearly needed.
  [[nodiscard]] NoiseLevel likeliest() const;
  // Whether the residuals are unlike noise of this level: they grow along the record, as under a
  // period that is slightly off, or neighbours are correlated.
  [[nodiscard]] bool has_structure(const NoiseLevel& level) const;

 private:
  // Also gives Σ log D.
  std::vector<double> whitened(const NoiseLevel& level, double& logarithms) const;

  std::vector<RowError> rows_;
  double spare_;
  Index chains_ = 1;
};

}  // namespace fasttem
