// Cuts the band of a wide fit to fmax, by an FIR filter on its coefficients. The result is again a
// series of the same kernel.
#pragma once

#include <vector>

#include "model/basis.hpp"

namespace fasttem {

class BandFilter {
 public:
  // Of 2·half + 1 taps. `ripple` is the relative error allowed in the band.
  void design(const Basis& basis, double ripple, Index half);
  void clear() { used_ = false; }
  [[nodiscard]] bool empty() const { return !used_; }
  // So many coefficients beyond each end of a range must exist, and be sound.
  [[nodiscard]] Index half() const { return used_ ? size_of(taps_) - 1 : 0; }

  // The first lane of `count` filtered coefficients.
  void apply(const Vec* coefficients, Index count, double* out) const;
  // The filtered series at the middle of the cell whose coefficients start here.
  [[nodiscard]] Vec at(const Vec* coefficients) const;

 private:
  bool used_ = false;
  const Basis* basis_ = nullptr;
  double decibels_ = 0;
  std::vector<double> taps_;         // from the middle one on
  std::vector<double> with_kernel_;  // all, convolved with the kernel's values at a cell's middle
};

}  // namespace fasttem
