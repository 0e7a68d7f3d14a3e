#include "fasttem/signals/samples.hpp"

#include <algorithm>
#include <utility>

namespace fasttem {
namespace {

constexpr Index kSumEvery = 256;

double add_up(const double* x, Index count) {
  Vec total = zero();
  const Index whole = count - count % kLanes;
  for (Index i = 0; i < whole; i += kLanes) total = total + Vec::load(x + i);
  double result = sum(total);
  for (Index i = 0; i < count % kLanes; ++i) result += x[whole + i];
  return result;
}

// Three cells share each load of a tap, and fill the twelve accumulators that AVX2 has room for.
template <Index Together>
FASTTEM_INLINE void convolve(const std::vector<Cell>& taps, const double* x, Cell* out) {
  std::array<Cell, Together> sums;
  for (Cell& cell : sums) cell.vectors.fill(zero());
  for (Index m = 0; m < size_of(taps); ++m) {
    std::array<Vec, Together> sample;
    for (Index k = 0; k < Together; ++k) sample[k] = Vec::all(x[m + k]);
    for (Index v = 0; v < Cell::kTerms / kLanes; ++v) {
      const Vec tap = taps[m].vectors[v];
      for (Index k = 0; k < Together; ++k) {
        sums[k].vectors[v] = mul_add(sample[k], tap, sums[k].vectors[v]);
      }
    }
  }
  for (Index k = 0; k < Together; ++k) {
    for (Index v = 0; v < Cell::kTerms / kLanes; ++v) out[k].vectors[v] = sums[k].vectors[v];
  }
}

}  // namespace

Interpolation::Interpolation(Kernel source) : kernel(std::move(source)), taps(kernel.width()) {
  for (Index m = 0; m < kernel.width(); ++m) {
    std::copy_n(&kernel.pieces()(0, m), Cell::kTerms, taps[m].terms());
  }
}

// Beyond its band this kernel is 220 dB down, and the next 270 dB.
const Interpolation& Interpolation::full_band() {
  static const Interpolation shared(
      Kernel::windowed_sinc(kFullBandTaps, kFullBandCycles - 0.5, Cell::kTerms));
  return shared;
}

const Interpolation& Interpolation::half_band() {
  static const Interpolation shared(Kernel::windowed_sinc(kHalfBandTaps, 0.25, Cell::kTerms));
  return shared;
}

Samples::Samples(const double* samples, Index count, Index first, const Grid& grid,
                 const Interpolation& interpolation)
    : samples_(samples),
      count_(count),
      lead_(first + interpolation.kernel.width() / 2 - 1),
      grid_(grid),
      interpolation_(&interpolation),
      partial_sums_(count / kSumEvery + 1) {
  for (Index i = 1; i < size_of(partial_sums_); ++i) {
    const double part = add_up(samples + (i - 1) * kSumEvery, kSumEvery);
    partial_sums_[i] = partial_sums_[i - 1] + Wide{part};
  }
}

Samples::Place Samples::locate(double t) const {
  const auto lowest = static_cast<double>(lead_ - kernel().width() - 1);
  const auto highest = static_cast<double>(lead_ + count_ + 1);
  const double u = std::min(highest, std::max(lowest, (t - grid_.start) * grid_.rate));
  const Index cell = floor_index(u);
  return {cell, 2 * (u - static_cast<double>(cell)) - 1};
}

const double* Samples::window(Index cell, Index count, std::vector<double>& scratch) const {
  const Index first = cell - lead_;
  if (first >= 0 && first + count <= count_) return samples_ + first;
  scratch.assign(count, 0);
  for (Index i = std::max<Index>(first, 0); i < std::min(first + count, count_); ++i) {
    scratch[i - first] = samples_[i];
  }
  return scratch.data();
}

void Samples::values(const double* t, Index count, double* out) const {
  std::vector<double> scratch;
  for (Index i = 0; i < count; ++i) {
    const Place at = locate(t[i]);
    out[i] = kernel().values().dot(at.s, window(at.cell, kernel().width(), scratch));
  }
}

void Samples::slopes(const double* t, Index count, double* out) const {
  std::vector<double> scratch;
  for (Index i = 0; i < count; ++i) {
    const Place at = locate(t[i]);
    out[i] = grid_.rate * kernel().slopes().dot(at.s, window(at.cell, kernel().width(), scratch));
  }
}

Wide Samples::sum_before(Index cell) const {
  const Index end = std::clamp<Index>(cell - lead_, 0, count_);
  const Index whole = end / kSumEvery;
  return partial_sums_[whole] + Wide{add_up(samples_ + whole * kSumEvery, end % kSumEvery)};
}

// A short run is summed by itself, so that it does not depend on where the samples begin.
double Samples::between(const Place& a, const Place& b) const {
  std::vector<double> scratch;
  const auto taps = [&](const Place& at) {
    return kernel().primitives().dot(at.s, window(at.cell, kernel().width(), scratch));
  };
  const Index run = b.cell - a.cell;
  const double passed = run >= 0 && run <= 4 * kSumEvery
                            ? add_up(window(a.cell, run, scratch), run)
                            : (sum_before(b.cell) - sum_before(a.cell)).rounded();
  const double at_end = taps(b);
  return passed + (at_end - taps(a));
}

double Samples::integral(double a, double b) const {
  return between(locate(a), locate(b)) / grid_.rate;
}

double Samples::sum_of_means(const Grid& grid, Index first, Index count) const {
  if (grid == grid_) return between({first, -1}, {first + count, -1});
  return Signal::sum_of_means(grid, first, count);
}

void Samples::cells(const Grid& grid, Index first, Index count, Cell* out) const {
  if (!(grid == grid_)) {
    Signal::cells(grid, first, count, out);
    return;
  }
  std::vector<double> scratch;
  const double* x = window(first, count + kernel().width(), scratch);
  Index k = 0;
  for (; k + 3 <= count; k += 3) convolve<3>(interpolation_->taps, x + k, out + k);
  for (; k < count; ++k) convolve<1>(interpolation_->taps, x + k, out + k);
}

}  // namespace fasttem
