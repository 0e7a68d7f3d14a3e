// Signals with a closed form, and weighted sums of signals.
#pragma once

#include <Eigen/Core>
#include <memory>
#include <vector>

#include "fasttem/signals/signal.hpp"

namespace fasttem {

// Σ a·cos(2πft + φ).
class Tones final : public Signal {
 public:
  Tones(Eigen::VectorXd frequencies, Eigen::VectorXd amplitudes, const Eigen::VectorXd& phases);

  void values(const double* t, Index count, double* out) const override;
  void slopes(const double* t, Index count, double* out) const override;
  [[nodiscard]] double integral(double a, double b) const override;
  [[nodiscard]] Index cost() const override { return 16 * frequencies_.size(); }
  void cells(const Grid& grid, Index first, Index count, Cell* out) const override;

 private:
  // Sums over the tones with total = term(tone, the sine and cosine of its angle, total).
  template <class Term>
  void add_up(const double* t, Index count, const Term& term, double* out) const;
  // 2πft in half turns, reduced without rounding, so that a late time loses no digits.
  [[nodiscard]] double turned(Index tone, double t) const;
  [[nodiscard]] double angle(Index tone, double t) const {
    return turned(tone, t) + half_turns_[tone];
  }

  Eigen::VectorXd frequencies_;
  Eigen::VectorXd amplitudes_;
  Eigen::VectorXd half_turns_;
};

// Σ a[n]·sinc(rate·(t − start) − n), summed directly.
class Sincs final : public Signal {
 public:
  Sincs(const Eigen::VectorXd& amplitudes, const Grid& grid);

  void values(const double* t, Index count, double* out) const override;
  void slopes(const double* t, Index count, double* out) const override;
  [[nodiscard]] double integral(double a, double b) const override;
  [[nodiscard]] Index cost() const override { return 4 * size_of(alternated_); }

 private:
  std::vector<double> alternated_;  // (−1)^n·a[n], padded to whole vectors
  Grid grid_;
};

class Mixture final : public Signal {
 public:
  Mixture(std::vector<std::shared_ptr<const Signal>> parts, Eigen::VectorXd weights);

  void values(const double* t, Index count, double* out) const override;
  void slopes(const double* t, Index count, double* out) const override;
  [[nodiscard]] double integral(double a, double b) const override;
  [[nodiscard]] Index cost() const override;
  void cells(const Grid& grid, Index first, Index count, Cell* out) const override;
  [[nodiscard]] double sum_of_means(const Grid& grid, Index first, Index count) const override;

 private:
  using Evaluation = void (Signal::*)(const double*, Index, double*) const;
  void add_up(Evaluation each, const double* t, Index count, double* out) const;

  std::vector<std::shared_ptr<const Signal>> parts_;
  Eigen::VectorXd weights_;
};

}  // namespace fasttem
