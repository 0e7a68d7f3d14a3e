// A fit by rotations, which grows with its rows and can be solved near its newest end at any time.
//
// The rotations keep the factor R of all rows so far, so R·c = z gives the exact fit to them.
// Back-substitution starts at the newest unknown, and may stop after a few. So a solution for the
// last stretch knows the whole past, and costs only as much as that stretch.
#pragma once

#include <memory>
#include <vector>

#include "fit/rotations.hpp"
#include "fit/system.hpp"

namespace fasttem {

class RotatedFit {
 public:
  // The system must outlive the fit. `kept` takes a few megabytes of noisy rows, which saves making
  // them again for the residuals.
  RotatedFit(const System& system, Band& band, Batches* kept = nullptr);

  // Takes the rows from the last that it took up to `end`.
  void extend(Index end);
  // Takes all of the selection, and the rest of the priors.
  void finish();

  // Zero for a row that was not taken.
  [[nodiscard]] const Vec& innovation(Index k) const {
    return rotations.innovations[k - system_->selection.first];
  }

  // Of noisy rows, under a solution.
  void residuals(const Vec* coefficients, const Vec* theta, Residuals& out) const;

  Rotations rotations;

 private:
  template <class Sides, class Take>
  void in_stages(Index end, const Sides& write_sides, const Take& take);
  void take_exact(Index end);
  void take_noisy(Index end);
  void take_priors(double until);
  void take_stopband(const Extent& after);
  Vec& clear_sides();

  const System* system_;
  Index next_;
  ExactProbes exact_;
  std::vector<Index> last_taken_;  // of each chain
  // Copies of the fit share these, which hold nothing that it needs later.
  std::shared_ptr<Batcher> batcher_;
  std::shared_ptr<Batches> stage_ = std::make_shared<Batches>();  // for rows that are not kept
  Batches* kept_;
  Buffer<Vec> of_prior_;
  Index next_prior_ = 0;
  Index next_confined_ = 0;
};

}  // namespace fasttem
