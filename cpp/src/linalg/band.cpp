#include "linalg/band.hpp"

#include <algorithm>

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
  solve(known, nullptr, 0, groups_, solution.data());
}

void Band::solve(const Vec* known, const Vec* sides, Index first, Index end, Vec* solution) {
  const Index columns = known == nullptr ? 0 : border_ - 1;
  for (Index g = end - 1; g >= first; --g) {
    const Vec* border = group(g) + 1;
    const Vec* band = border + kLanes * border_;
    const Vec* given = sides == nullptr ? band - kLanes : sides + (g - first) * kLanes;
    std::array<Vec, kLanes> c = {given[0], given[1], given[2], given[3]};
    const auto subtract = [&](const Vec* tile, const Vec* unknowns) {
      for (Index k = kLanes - 1; k >= 0; --k) {
        for (Index i = 0; i < kLanes; ++i) {
          c[i] = mul_sub(Vec::all(lanes(tile)[i * kLanes + k]), unknowns[k], c[i]);
        }
      }
    };
    for (Index v = 0; v < columns; ++v) subtract(border + kLanes * v, known + kLanes * v);
    Vec* own = &solution[(g - first) * kLanes];
    for (Index v = std::min(extent_[g], end - g) - 1; v > 0; --v) {
      subtract(band + kLanes * v, own + kLanes * v);
    }
    for (Index k = kLanes - 1; k >= 0; --k) {
      own[k] = c[k];
      for (Index i = 0; i < k; ++i)
        c[i] = mul_sub(Vec::all(lanes(band)[i * kLanes + k]), c[k], c[i]);
    }
  }
}

void Band::forward(Index first, Index end, Vec* sides) {
  for (Index g = first; g < end; ++g, sides += kLanes) {
    const Vec* band = group(g) + 1 + kLanes * border_;
    std::array<Vec, kLanes> z = {sides[0], sides[1], sides[2], sides[3]};
    for (Index i = 0; i < kLanes; ++i) {
      for (Index k = i + 1; k < kLanes; ++k)
        z[k] = mul_sub(Vec::all(lanes(band)[i * kLanes + k]), z[i], z[k]);
      sides[i] = z[i] * Vec::all(variance(g * kLanes + i));
    }
    for (Index v = 1, count = std::min(extent_[g], end - g); v < count; ++v) {
      const double* tile = lanes(band + kLanes * v);
      for (Index k = 0; k < kLanes; ++k) {
        Vec left = sides[v * kLanes + k];
        for (Index i = 0; i < kLanes; ++i)
          left = mul_sub(Vec::all(tile[i * kLanes + k]), z[i], left);
        sides[v * kLanes + k] = left;
      }
    }
  }
}

void Band::add_white(Noise& white, double deviation, Index first, Index end, Vec* sides) {
  for (Index g = first; g < end; ++g, sides += kLanes) {
    const Vec deviations = sqrt(group(g)[0]) * Vec::all(deviation);
    for (Index i = 0; i < kLanes; ++i) {
      sides[i] = mul_add(white.four(), Vec::all(lane(deviations, i)), sides[i]);
    }
  }
}

void Band::row(Index column, Vec* x) {
  const Index g = column / kLanes;
  const Index i = column % kLanes;
  const Vec* band = group(g) + 1 + kLanes * border_;
  for (Index v = 0; v < groups_ - g; ++v) x[v] = v < extent_[g] ? band[kLanes * v + i] : zero();
  std::fill_n(lanes(x), i, 0.0);
  lanes(x)[i] = 1;
}

}  // namespace fasttem
