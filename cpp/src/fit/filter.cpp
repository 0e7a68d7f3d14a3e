#include "fit/filter.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "model/tuning.hpp"

namespace fasttem {

namespace {

using tuning::kFilterHalves;

double bessel_i0(double x) {
  double total = 1;
  double term = 1;
  for (int k = 1; term > 1e-17 * total; ++k) {
    term *= x * x / static_cast<double>(4 * k * k);
    total += term;
  }
  return total;
}

}  // namespace

// A Kaiser-windowed sinc, by Kaiser's formulas for β and the transition, which starts at fmax.
const BandFilter::Taps& BandFilter::taps_of(Index choice) {
  Taps& taps = taps_[choice];
  if (!taps.plain.empty()) return taps;
  const auto length = static_cast<double>(kFilterHalves[choice]);
  const double transition = (decibels_ - 7.95) / (14.36 * 2 * length);
  const double cutoff = 0.5 / basis_->oversampling + transition / 2;
  taps.half = cutoff + transition / 2 < 0.5 ? kFilterHalves[choice] : 0;
  taps.plain.assign(2 * taps.half + 1, 1);
  const double beta = 0.1102 * (decibels_ - 8.7);
  for (Index j = 0; j <= taps.half && taps.half > 0; ++j) {
    const auto n = static_cast<double>(j);
    const double window =
        bessel_i0(beta * std::sqrt(1 - n * n / (length * length))) / bessel_i0(beta);
    taps.plain[taps.half + j] = taps.plain[taps.half - j] =
        window * (j == 0 ? 2 * cutoff : std::sin(2 * kPi * cutoff * n) / (kPi * n));
  }
  const Pieces& pieces = basis_->kernel.pieces();
  taps.with_kernel.assign(taps.plain.size() + pieces.cols() - 1, 0);
  for (Index j = 0; j < size_of(taps.plain); ++j) {
    for (Index m = 0; m < pieces.cols(); ++m)
      taps.with_kernel[j + m] += taps.plain[j] * pieces(0, m);
  }
  return taps;
}

void BandFilter::design(const Basis& basis, double ripple, Index count,
                        const std::vector<Index>& poor) {
  // In steps of 6 dB, so that most blocks share their taps.
  const double decibels = 6 * std::ceil(std::max(-20 * std::log10(ripple), 54.0) / 6);
  if (&basis != basis_ || decibels != decibels_) taps_.assign(kFilterHalves.size(), {});
  basis_ = &basis;
  decibels_ = decibels;
  count_ = count;
  choices_.resize((count + kRun - 1) / kRun);
  const Index width = basis.kernel.width();
  for (Index run = 0; run < size_of(choices_); ++run) {
    const Index first = run * kRun;
    const auto next = std::lower_bound(poor.begin(), poor.end(), first);
    const Index before = std::max(next == poor.begin() ? 0 : next[-1], width);
    const Index after = std::min(next == poor.end() ? count : *next, count - width);
    const Index room = std::max<Index>(std::min(first - before, after - first - kRun), 0);
    choices_[run] = std::upper_bound(kFilterHalves.begin(), kFilterHalves.end(), room) -
                    kFilterHalves.begin() - 1;
    taps_of(choices_[run]);
  }
}

void BandFilter::apply(const Vec* coefficients, Index first, Index end, double* out) const {
  constexpr Index kVectors = kRun / kLanes;
  const Index from = std::max<Index>(first / kRun * kRun - kFilterHalves.back(), 0);
  const Index to = std::min(end + kRun + kFilterHalves.back(), count_);
  std::vector<double> c(to - from + kRun);
  for (Index j = from; j < to; ++j) c[j - from] = lane(coefficients[j], 0);
  for (Index start = first / kRun * kRun; start < end; start += kRun) {
    const Taps& taps = taps_[choices_[start / kRun]];
    const double* middle = &c[start - from];
    const double* h = &taps.plain[taps.half];
    std::array<Vec, kVectors> sums;
    for (Index v = 0; v < kVectors; ++v) sums[v] = Vec::load(middle + v * kLanes) * Vec::all(h[0]);
    for (Index j = 1; j <= taps.half; ++j) {
      for (Index v = 0; v < kVectors; ++v) {
        const Vec pair = Vec::load(middle + v * kLanes + j) + Vec::load(middle + v * kLanes - j);
        sums[v] = mul_add(pair, Vec::all(h[j]), sums[v]);
      }
    }
    for (Index j = std::max(start, first); j < std::min(start + kRun, end); ++j) {
      out[j - first] = lanes(sums.data())[j - start];
    }
  }
}

Vec BandFilter::at(const Vec* coefficients, Index cell) const {
  const Taps& taps = taps_[choices_[(cell + basis_->kernel.width() / 2) / kRun]];
  const Vec* c = coefficients + cell - taps.half;
  const double* h = taps.with_kernel.data();
  const Index count = size_of(taps.with_kernel);
  std::array<Vec, 2 * kLanes> sums;
  sums.fill(zero());
  Index j = 0;
  for (; j + size_of(sums) <= count; j += size_of(sums)) {
    FASTTEM_UNROLL
    for (Index i = 0; i < size_of(sums); ++i)
      sums[i] = mul_add(Vec::all(h[j + i]), c[j + i], sums[i]);
  }
  Vec total = zero();
  for (; j < count; ++j) total = mul_add(Vec::all(h[j]), c[j], total);
  for (const Vec& part : sums) total = total + part;
  return total;
}

}  // namespace fasttem
