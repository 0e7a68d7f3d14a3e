// Cuts the band of a wide fit to fmax, by an FIR filter on its coefficients.
//
// The result is again a series of the same kernel. A filter must not reach coefficients that the
// spikes leave open, so near a record's ends and gaps it is shorter, and cuts higher.
#pragma once

#include <vector>

#include "model/basis.hpp"

namespace fasttem {

class BandFilter {
 public:
  // For so many coefficients, of which those at the rising places `poor` may be wild. `ripple` is
  // the relative error allowed in the band.
  void design(const Basis& basis, double ripple, Index count, const std::vector<Index>& poor);
  void clear() { choices_.clear(); }
  [[nodiscard]] bool empty() const { return choices_.empty(); }

  // The first lane of the filtered coefficients from `first` up to `end`.
  void apply(const Vec* coefficients, Index first, Index end, double* out) const;

  // The filtered series at the middle of a cell.
  [[nodiscard]] Vec at(const Vec* coefficients, Index cell) const;

 private:
  // Coefficients in a row that share one length.
  static constexpr Index kRun = 16;

  struct Taps {
    Index half = 0;
    std::vector<double> plain;
    std::vector<double> with_kernel;  // convolved with the kernel's values at a cell's middle
  };

  const Taps& taps_of(Index choice);

  const Basis* basis_ = nullptr;
  double decibels_ = 0;
  Index count_ = 0;
  std::vector<Taps> taps_;      // for each length, once it is needed
  std::vector<Index> choices_;  // for each run
};

}  // namespace fasttem
