#include "model/basis.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <memory>

#include "math/noise.hpp"
#include "math/polynomial.hpp"

namespace fasttem {
namespace {

constexpr Index kProbeLength = 1024;

// The kernel's spectrum ends just short of the band's first alias.
double beta(double oversampling, Index width) {
  return kPi * static_cast<double>(width) *
         (1 - 0.5 / oversampling - 0.014 * (1 - 1 / oversampling));
}

// About the spectrum where it ends, over its value at the band's edge.
double predicted_aliasing(double oversampling, Index width) {
  const double decay = kPi * static_cast<double>(width) * std::sqrt(1 - 1 / oversampling);
  return 0.3 * decay * std::exp(-decay);
}

// Its value at the centre over that at the band's edge. Rounding is magnified by as much.
double droop(double oversampling, Index width) {
  const double at_edge = kPi * static_cast<double>(width) * std::sqrt(1 - 1 / oversampling);
  return std::exp(beta(oversampling, width) - at_edge);
}

double predicted_rounding(double oversampling, Index width) {
  return 3e-16 * droop(oversampling, width);
}

// Enough terms for a tone at the band's edge, whose Chebyshev series falls as Bessel functions do.
Index terms_for(double oversampling, double error) {
  Index terms = 0;
  for (double dropped = 2; dropped > error && terms + 1 < Interpolator::kMaxTerms;) {
    dropped *= kPi / (4 * oversampling) / static_cast<double>(++terms);
  }
  return std::max<Index>(terms, 3);
}

// Random phases at every frequency of the band that repeats after kProbeLength steps.
std::vector<Vec> make_probes(const Kernel& kernel, double oversampling) {
  std::vector<double> cosine(kProbeLength);
  for (Index j = 0; j < kProbeLength; ++j) {
    cosine[j] = std::cos(2 * kPi * static_cast<double>(j) / kProbeLength);
  }
  const auto tones = static_cast<Index>(kProbeLength / (2 * oversampling));
  std::vector<Vec> probes(kProbeLength, zero());
  Noise noise(1);
  double amplitude = 0;
  for (Index k = tones; k >= 0; --k) {
    // The gain changes slowly; each run of tones takes that of its highest.
    if ((tones - k) % 16 == 0) {
      const double gain = kernel.response(static_cast<double>(k) / kProbeLength).gain;
      amplitude = std::sqrt(2 / static_cast<double>(tones)) / gain;
    }
    for (Index probe = 1; probe <= 2; ++probe) {
      const auto phase = static_cast<Index>((noise() + 2) * 16 * kProbeLength);
      for (Index j = 0; j < kProbeLength; ++j) {
        lanes(&probes[j])[probe] += amplitude * cosine[(k * j + phase) % kProbeLength];
      }
    }
  }
  return probes;
}

}  // namespace

Basis::Basis(double steps_per_interval, Index width)
    : oversampling(steps_per_interval),
      kernel(Kernel::sinh_window(width, beta(oversampling, width),
                                 terms_for(oversampling, predicted_aliasing(oversampling, width)))),
      aliasing(predicted_rounding(oversampling, width)),
      spread(1 / kernel.response(0.5 / oversampling).gain),
      probes(make_probes(kernel, oversampling)) {
  for (const double share : {1.0, 0.99, 0.97, 0.94}) {
    aliasing = std::max(aliasing, kernel.response(share * 0.5 / oversampling).aliasing);
  }
  for (Index m = 0; m < width; ++m) middle[m] = kernel.pieces()(0, m);
  const Pieces& rising = kernel.primitive_pieces();
  Pieces differences = Pieces::Zero(rising.rows(), width + 1);
  differences(0, 0) = 1;
  differences.rightCols(width) += rising;
  differences.leftCols(width) -= rising;
  steps = TapTable(differences);
}

const Basis& Basis::closest(double aliasing, Index most_width) {
  const auto suits = [&](double grid) {
    const Index width = width_for(grid, aliasing);
    return width <= most_width && predicted_aliasing(grid, width) <= aliasing;
  };
  const auto* last = std::find(kOversampling.begin(), kOversampling.end(), 1.25);
  return get(*std::find_if(kOversampling.begin(), last, suits), aliasing);
}

Index Basis::width_for(double oversampling, double aliasing) {
  Index width = kMinWidth;
  while (width < kMaxWidth && predicted_aliasing(oversampling, width) >
                                  std::max(aliasing, 3 * predicted_rounding(oversampling, width))) {
    ++width;
  }
  return width;
}

// Kernels live as long as the process. No lock guards them, so a fork cannot find one held.
const Basis& Basis::of_width(double oversampling, Index width) {
  static std::array<std::array<std::atomic<const Basis*>, kMaxWidth + 1>, kOversampling.size()>
      made;
  const auto row = std::find(kOversampling.begin(), kOversampling.end(), oversampling);
  std::atomic<const Basis*>& slot = made.at(row - kOversampling.begin())[width];
  const Basis* known = slot.load();
  if (known != nullptr) return *known;
  auto fresh = std::make_unique<Basis>(oversampling, width);
  return slot.compare_exchange_strong(known, fresh.get()) ? *fresh.release() : *known;
}

}  // namespace fasttem
