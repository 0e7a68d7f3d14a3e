#include "fit/filter.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

namespace fasttem {

constexpr Index kLongestFade = 32;
constexpr double kRoughDecibels = 50;

// A Kaiser-windowed sinc, by Kaiser's formula for β.
BandFilter::Grade::Grade(const Basis& basis, double decibels, Index half, double cutoff) {
  const auto length = static_cast<double>(half);
  const double beta = 0.1102 * (decibels - 8.7);
  taps.assign(half + 1, 2 * cutoff);
  for (Index j = 1; j <= half; ++j) {
    const auto n = static_cast<double>(j);
    const auto window = static_cast<double>((1 + kaiser(beta, n / length)) / (1 + kaiser(beta, 0)));
    taps[j] = window * std::sin(2 * kPi * cutoff * n) / (kPi * n);
  }
  with_kernel.assign(2 * half + basis.kernel.width(), 0);
  for (Index j = -half; j <= half; ++j) {
    for (Index m = 0; m < basis.kernel.width(); ++m) {
      with_kernel[j + half + m] += taps[std::abs(j)] * basis.middle[m];
    }
  }
}

void BandFilter::design(const Basis& basis, double ripple, Index half) {
  // In steps of 6 dB, so that most blocks share their taps.
  const double decibels = 6 * std::ceil(std::max(-20 * std::log10(ripple), 54.0) / 6);
  used_ = true;
  // A noise level at the edge of a step makes two designs take turns.
  for (int tried = 0; tried < 2; ++tried) {
    std::swap(design_, other_);
    if (&basis == design_.basis && decibels == design_.decibels && half == design_.grades[0].half())
      return;
  }
  other_ = std::exchange(design_, {&basis, decibels, {}, {}});
  // The transition starts at fmax.
  const auto cutoff = [&](Index length) {
    const double transition = (decibels - 7.95) / (14.36 * 2 * static_cast<double>(length));
    return std::min(0.5 / basis.oversampling + transition / 2, 0.5);
  };
  design_.rough.emplace(basis, kRoughDecibels, half / 4, cutoff(half));
  for (; half > 2 * kLanes; half /= 2)
    design_.grades.emplace_back(basis, decibels, half, cutoff(half));
  design_.grades.emplace_back(basis, decibels, 0, 0.5);
}

// The outermost kernel's width of coefficients is barely fitted, and up to two groups are spare.
// Coefficients hold much that the kernel hides, and a sudden change of filter would uncover it.
BandFilter::Blend BandFilter::blend(Index place, Index size) const {
  const Index room = std::min(place, size - 2 * kLanes - place) - design_.basis->kernel.width();
  const Grade* grade = design_.grades.data();
  while (grade != &design_.grades.back() && grade->half() > room) ++grade;
  const Index fading = std::min(grade->half(), kLongestFade);
  if (grade == &design_.grades.back() || room >= grade->half() + fading) return {grade, 1};
  const double way = static_cast<double>(room - grade->half()) / static_cast<double>(fading);
  return {grade, way * way * (3 - 2 * way)};
}

void BandFilter::apply(const Buffer<Vec>& coefficients, Index first, Index count, double* out,
                       Index of_lane) const {
  std::vector<double> shares;
  std::vector<double> shorter;
  for (Index start = 0, end = 0; start < count; start = end) {
    const Blend own = blend(first + start, size_of(coefficients));
    shares.clear();
    const auto is_whole = [&](Index j) {
      const Blend there = blend(first + j, size_of(coefficients));
      return there.grade == design_.grades.data() && there.share == 1;
    };
    while (end + kLongestFade < count && is_whole(end) && is_whole(end + kLongestFade))
      end += kLongestFade;
    for (; end < count; ++end) {
      const Blend next = blend(first + end, size_of(coefficients));
      if (next.grade != own.grade || (next.share < 1) != (own.share < 1)) break;
      if (own.share < 1) shares.push_back(next.share);
    }
    own.grade->apply(&coefficients[first + start], end - start, of_lane, out + start);
    if (shares.empty()) continue;
    shorter.resize(shares.size());
    own.grade[1].apply(&coefficients[first + start], end - start, of_lane, shorter.data());
    for (Index j = 0; j < size_of(shares); ++j)
      out[start + j] = shorter[j] + shares[j] * (out[start + j] - shorter[j]);
  }
}

Vec BandFilter::at(const Buffer<Vec>& coefficients, Index first) const {
  const Blend own = blend(first + design_.basis->kernel.width() / 2, size_of(coefficients));
  const Vec value = own.grade->at(&coefficients[first]);
  if (own.share == 1) return value;
  const Vec shorter = own.grade[1].at(&coefficients[first]);
  return mul_add(Vec::all(own.share), value - shorter, shorter);
}

Vec BandFilter::roughly_at(const Buffer<Vec>& coefficients, Index first) const {
  const Blend own = blend(first + design_.basis->kernel.width() / 2, size_of(coefficients));
  const bool whole = own.grade == design_.grades.data() && own.share == 1;
  return whole && design_.rough ? design_.rough->at(&coefficients[first]) : at(coefficients, first);
}

// Two taps that lie a vector apart share their loads.
void BandFilter::Grade::apply(const Vec* coefficients, Index count, Index of_lane,
                              double* out) const {
  constexpr Index kVectors = 8;
  constexpr Index kRun = kVectors * kLanes;
  const Index reach = half();
  const Index padding = 2 * kLanes;
  std::vector<double> h = taps;
  h.resize(reach + padding);
  std::vector<double> c(count + 2 * (reach + padding) + kRun);
  for (Index j = 0; j < count + 2 * reach; ++j)
    c[padding + j] = lane(coefficients[j - reach], of_lane);
  for (Index start = 0; start < count; start += kRun) {
    const double* middle = &c[start + reach + padding];
    std::array<Vec, kVectors> sums;
    for (Index v = 0; v < kVectors; ++v) sums[v] = Vec::load(middle + v * kLanes) * Vec::all(h[0]);
    for (Index j = 1; j <= reach; j += j % kLanes == 0 ? kLanes + 1 : 1) {
      const Vec near = Vec::all(h[j]);
      const Vec far = Vec::all(h[j + kLanes]);
      Vec right = Vec::load(middle + j);
      Vec left = Vec::load(middle - j - kLanes);
      FASTTEM_UNROLL
      for (Index v = 0; v < kVectors; ++v) {
        const Vec next_right = Vec::load(middle + (v + 1) * kLanes + j);
        const Vec next_left = Vec::load(middle + v * kLanes - j);
        sums[v] = mul_add(right + next_left, near, mul_add(next_right + left, far, sums[v]));
        right = next_right;
        left = next_left;
      }
    }
    std::copy_n(lanes(sums.data()), std::min(kRun, count - start), out + start);
  }
}

// The kernel is symmetric about a cell's middle, as the filter is.
Vec BandFilter::Grade::at(const Vec* coefficients) const {
  const Index count = size_of(with_kernel);
  const Vec* low = coefficients - half();
  const Vec* high = low + count - 1;
  const double* h = with_kernel.data();
  std::array<Vec, kLanes> sums = {zero(), zero(), zero(), zero()};
  Index j = 0;
  for (; j + kLanes <= count / 2; j += kLanes) {
    for (Index i = 0; i < kLanes; ++i)
      sums[i] = mul_add(Vec::all(h[j + i]), low[j + i] + high[-j - i], sums[i]);
  }
  for (Index k = j; k < count - j; ++k) sums[0] = mul_add(Vec::all(h[k]), low[k], sums[0]);
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

}  // namespace fasttem
