// Cuts the band of a wide fit to fmax, by an FIR filter on its coefficients. The result is again a
// series of the same kernel.
//
// Towards the ends of the coefficients, ever shorter filters take over. All pass the band, so they
// differ only in how much noise they let in beyond it.
#pragma once

#include <optional>
#include <vector>

#include "fasttem/math/buffer.hpp"
#include "model/basis.hpp"

namespace fasttem {

class BandFilter {
 public:
  // Of up to 2·half + 1 taps. `ripple` is the relative error allowed in the band.
  void design(const Basis& basis, double ripple, Index half);
  void clear() { used_ = false; }
  [[nodiscard]] bool empty() const { return !used_; }

  // One lane of `count` filtered coefficients, from `first` on.
  void apply(const Buffer<Vec>& coefficients, Index first, Index count, double* out,
             Index of_lane = 0) const;
  // The filtered series at the middle of the cell whose coefficients start at `first`.
  [[nodiscard]] Vec at(const Buffer<Vec>& coefficients, Index first) const;
  // The same through a much shorter filter, which passes as much of a smooth spectrum of noise.
  [[nodiscard]] Vec roughly_at(const Buffer<Vec>& coefficients, Index first) const;

 private:
  struct Grade {
    Grade(const Basis& basis, double decibels, Index half, double cutoff);
    void apply(const Vec* coefficients, Index count, Index of_lane, double* out) const;
    [[nodiscard]] Vec at(const Vec* coefficients) const;
    [[nodiscard]] Index half() const { return size_of(taps) - 1; }

    std::vector<double> taps;         // from the middle one on
    std::vector<double> with_kernel;  // all, convolved with the kernel's values at a cell's middle
  };

  struct Design {
    const Basis* basis = nullptr;
    double decibels = 0;
    std::vector<Grade> grades;  // each half as long as the one before
    std::optional<Grade> rough;
  };

  // The longest grade that has room at some place, and its share. The next one has the rest.
  struct Blend {
    const Grade* grade;
    double share;
  };

  [[nodiscard]] Blend blend(Index place, Index size) const;

  bool used_ = false;
  Design design_;
  Design other_;
};

}  // namespace fasttem
