// The decoder's kernels, each with what a fit needs of it. Made once, and shared.
#pragma once

#include <array>
#include <vector>

#include "fasttem/math/kernel.hpp"

namespace fasttem {

// Grid steps a Nyquist interval.
inline constexpr std::array<double, 17> kOversampling = {1.01, 1.015, 1.02, 1.03, 1.04, 1.05,
                                                         1.06, 1.07,  1.08, 1.1,  1.15, 1.25,
                                                         1.35, 1.42,  1.5,  1.75, 2};

struct Basis {
  static constexpr Index kMinWidth = 5;
  static constexpr Index kMaxWidth = 25;

  // The narrowest kernel on this grid whose aliasing is about `aliasing` or less, or the widest
  // that rounding allows.
  static const Basis& get(double oversampling, double aliasing) {
    return of_width(oversampling, width_for(oversampling, aliasing));
  }
  // The closest grid on which a kernel of at most this width does so.
  static const Basis& closest(double aliasing, Index most_width);
  static const Basis& of_width(double oversampling, Index width);
  static Index width_for(double oversampling, double aliasing);

  Basis(double steps_per_interval, Index width);

  // The series at the middle of a cell, whose coefficients lie `pitch` apart.
  [[nodiscard]] FASTTEM_INLINE Vec at_middle(const Vec* c, Index pitch) const {
    const Index taps = kernel.width();
    Vec even = zero();
    Vec odd = taps % 2 == 0 ? zero() : Vec::all(middle[taps - 1]) * c[(taps - 1) * pitch];
    for (Index m = 0; m + 1 < taps; m += 2) {
      even = mul_add(Vec::all(middle[m]), c[m * pitch], even);
      odd = mul_add(Vec::all(middle[m + 1]), c[(m + 1) * pitch], odd);
    }
    return even + odd;
  }

  double oversampling;
  Kernel kernel;
  std::array<double, kMaxWidth> middle{};  // its taps there
  double aliasing;  // relative error with which it holds a tone near the band's edge
  double spread;    // RMS coefficient for a unit tone at the band's edge
  // The primitives' differences, with which a series holds the primitive of x in place of x.
  TapTable steps;
  // In lanes 1 and 2, the coefficients of two noises of unit RMS that fill the band.
  std::vector<Vec> probes;
};

}  // namespace fasttem
