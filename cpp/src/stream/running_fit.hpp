// The fit that a stream of low latency carries forward.
#pragma once

#include <memory>

#include "fit/rotated.hpp"

namespace fasttem::running {

class RunningFit {
 public:
  // Begins again, with row `first`. No row will end after `until`. The measurements may grow.
  void start(const Plan& plan, const Setting& setting, const NoiseScale& scale,
             const Measurements& measurements, Index first, double until, Workers& workers);

  // Takes the rows up to `end` that are not rejected.
  void extend(Index end, Workers& workers);

  // Solves for the cells from that of time `from` to the newest row's.
  void solve(double from);

  [[nodiscard]] const System& system() const { return *system_; }
  [[nodiscard]] const Basis& basis() const { return *system_->setting.basis; }
  [[nodiscard]] Probing probing() const {
    return {system_->setting.noisy, system_->rows->frame.rate};
  }
  [[nodiscard]] Index first() const { return system_->selection.first; }
  // The time that the rows cover.
  [[nodiscard]] double begin() const { return begin_; }
  [[nodiscard]] double end() const { return end_; }

  // The sum of the squared innovations of some rows.
  [[nodiscard]] Vec innovations(Index first, Index end) const;

  // After `solve`: a cell's coefficients, the signals interleaved.
  [[nodiscard]] const Vec* coefficients(Index cell) const {
    const RowBuilder& rows = *system_->rows;
    return &solution_[(cell - rows.frame.first_cell) * rows.per_cell - solved_from_];
  }

 private:
  Band band_;
  std::unique_ptr<System> system_;
  std::unique_ptr<RotatedFit> rotated_;
  Index next_ = 0;
  double begin_ = 0;
  double end_ = 0;
  Buffer<Vec> solution_;
  Index solved_from_ = 0;
};

}  // namespace fasttem::running
