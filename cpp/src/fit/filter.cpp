#include "fit/filter.hpp"

#include <algorithm>
#include <array>
#include <cmath>

namespace fasttem {

// A Kaiser-windowed sinc, by Kaiser's formulas for β and the transition, which starts at fmax.
void BandFilter::design(const Basis& basis, double ripple, Index half) {
  // In steps of 6 dB, so that most blocks share their taps.
  const double decibels = 6 * std::ceil(std::max(-20 * std::log10(ripple), 54.0) / 6);
  used_ = true;
  if (&basis == basis_ && decibels == decibels_ && half == this->half()) return;
  basis_ = &basis;
  decibels_ = decibels;
  const auto length = static_cast<double>(half);
  const double transition = (decibels - 7.95) / (14.36 * 2 * length);
  const double cutoff = std::min(0.5 / basis.oversampling + transition / 2, 0.5);
  const double beta = 0.1102 * (decibels - 8.7);
  taps_.assign(half + 1, 2 * cutoff);
  for (Index j = 1; j <= half; ++j) {
    const auto n = static_cast<double>(j);
    const auto window = static_cast<double>((1 + kaiser(beta, n / length)) / (1 + kaiser(beta, 0)));
    taps_[j] = window * std::sin(2 * kPi * cutoff * n) / (kPi * n);
  }
  with_kernel_.assign(2 * half + basis.kernel.width(), 0);
  for (Index j = -half; j <= half; ++j) {
    for (Index m = 0; m < basis.kernel.width(); ++m) {
      with_kernel_[j + half + m] += taps_[std::abs(j)] * basis.middle[m];
    }
  }
}

void BandFilter::apply(const Vec* coefficients, Index count, double* out) const {
  constexpr Index kVectors = 8;
  constexpr Index kRun = kVectors * kLanes;
  const Index reach = half();
  std::vector<double> c(count + 2 * reach + kRun);
  for (Index j = 0; j < count + 2 * reach; ++j) c[j] = lane(coefficients[j - reach], 0);
  for (Index start = 0; start < count; start += kRun) {
    const double* middle = &c[start + reach];
    std::array<Vec, kVectors> sums;
    for (Index v = 0; v < kVectors; ++v)
      sums[v] = Vec::load(middle + v * kLanes) * Vec::all(taps_[0]);
    for (Index j = 1; j <= reach; ++j) {
      const Vec tap = Vec::all(taps_[j]);
      FASTTEM_UNROLL
      for (Index v = 0; v < kVectors; ++v) {
        const Vec pair = Vec::load(middle + v * kLanes + j) + Vec::load(middle + v * kLanes - j);
        sums[v] = mul_add(pair, tap, sums[v]);
      }
    }
    std::copy_n(lanes(sums.data()), std::min(kRun, count - start), out + start);
  }
}

Vec BandFilter::at(const Vec* coefficients) const {
  const Vec* c = coefficients - half();
  const double* h = with_kernel_.data();
  const Index count = size_of(with_kernel_);
  std::array<Vec, kLanes> sums = {zero(), zero(), zero(), zero()};
  Index j = 0;
  for (; j + kLanes <= count; j += kLanes) {
    for (Index i = 0; i < kLanes; ++i) sums[i] = mul_add(Vec::all(h[j + i]), c[j + i], sums[i]);
  }
  for (; j < count; ++j) sums[0] = mul_add(Vec::all(h[j]), c[j], sums[0]);
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

}  // namespace fasttem
