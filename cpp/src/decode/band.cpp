#include "fasttem/decode/band.hpp"

namespace fasttem {

void Band::reset(Index groups, Index width, Index border) {
  groups_ = groups;
  border_ = border;
  stride_ = 1 + kLanes * (border + width);
  if (size_of(factor_) < groups * stride_) factor_.resize(groups * stride_);
  extent_.assign(groups, 1);
}

void Band::solve(const Vec* known, Buffer<Vec>& solution) {
  solution.resize(groups_ * kLanes);
  solve(known, 0, groups_, solution.data());
}

void Band::draw(Noise& white, Buffer<Vec>& solution) {
  for (Index g = 0; g < groups_; ++g) {
    Vec* own = group(g);
    const Vec deviations = sqrt(own[0]);
    for (Index i = 0; i < kLanes; ++i) own[1 + i] = white.four() * Vec::all(lane(deviations, i));
  }
  solve(nullptr, solution);
}

void Band::solve(const Vec* known, Index first, Index end, Vec* solution) {
  for (Index g = end - 1; g >= first; --g) {
    const Vec* border = group(g) + 1;
    const Vec* band = border + kLanes * border_;
    std::array<Vec, kLanes> c;
    for (Index i = 0; i < kLanes; ++i) c[i] = band[i - kLanes];
    const auto subtract = [&](const Vec* tile, const Vec* unknowns) {
      for (Index k = kLanes - 1; k >= 0; --k) {
        for (Index i = 0; i < kLanes; ++i) {
          c[i] = mul_sub(Vec::all(lanes(tile)[i * kLanes + k]), unknowns[k], c[i]);
        }
      }
    };
    for (Index v = 0; v + 1 < border_; ++v) subtract(border + kLanes * v, known + kLanes * v);
    Vec* own = &solution[(g - first) * kLanes];
    for (Index v = extent_[g] - 1; v > 0; --v) subtract(band + kLanes * v, own + kLanes * v);
    for (Index k = kLanes - 1; k >= 0; --k) {
      own[k] = c[k];
      for (Index i = 0; i < k; ++i)
        c[i] = mul_sub(Vec::all(lanes(band)[i * kLanes + k]), c[k], c[i]);
    }
  }
}

}  // namespace fasttem
