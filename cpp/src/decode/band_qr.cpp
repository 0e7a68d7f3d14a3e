#include "fasttem/decode/band_qr.hpp"

#include <algorithm>

namespace fasttem {
namespace {

// The rotations that clear one group of a row, each in all lanes.
struct Rotations {
  std::array<Vec, kLanes> pivot;
  std::array<Vec, kLanes> keep;
  std::array<Vec, kLanes> take;

  // Applies them to one tile and the row's vector above it, and gives that vector.
  FASTTEM_INLINE Vec apply(Vec* tile, Vec x) const {
    for (Index i = 0; i < kLanes; ++i) {
      const Vec r = tile[i];
      tile[i] = mul_add(take[i], x, keep[i] * r);
      x = mul_sub(pivot[i], r, x);
    }
    return x;
  }
};

// Finds the rotations for `x`, and updates the group's weights and its diagonal tile.
FASTTEM_INLINE Rotations rotate_diagonal(Vec& inverse_weights, Vec* tile, const Vec& x,
                                         Vec& variance) {
  const auto entry = [&](Index i, Index k) { return Vec::all(lanes(tile)[i * kLanes + k]); };
  Rotations r;
  std::array<Vec, kLanes>& p = r.pivot;
  p[0] = x.spread<0>();
  p[1] = mul_sub(p[0], entry(0, 1), x.spread<1>());
  p[2] = mul_sub(p[1], entry(1, 2), mul_sub(p[0], entry(0, 2), x.spread<2>()));
  p[3] = mul_sub(p[1], entry(1, 3), mul_sub(p[0], entry(0, 3), x.spread<3>()));
  p[3] = mul_sub(p[2], entry(2, 3), p[3]);

  // One division serves the four columns.
  const Vec pivots = diagonal(p[0], p[1], p[2], p[3]);
  const Vec scaled = pivots * inverse_weights;
  const Vec after = variance + running_sum(pivots * scaled);
  const Vec inverse = Vec::all(1) / after;
  const Vec keep = shift_in(after, variance) * inverse;
  const Vec take = scaled * inverse;
  variance = after.spread<3>();
  inverse_weights = inverse_weights * keep;
  r.keep = {keep.spread<0>(), keep.spread<1>(), keep.spread<2>(), keep.spread<3>()};
  r.take = {take.spread<0>(), take.spread<1>(), take.spread<2>(), take.spread<3>()};

  // What this leaves on and below the diagonal is never read.
  Vec rest = x;
  for (Index i = 0; i + 1 < kLanes; ++i) {
    const Vec row = tile[i];
    tile[i] = mul_add(r.take[i], rest, r.keep[i] * row);
    rest = mul_sub(p[i], row, rest);
  }
  return r;
}

}  // namespace

void BandQR::reset(Index groups, Index width, Index border, double prior_variance,
                   const std::vector<Vec>* prior_means) {
  groups_ = groups;
  opened_ = 0;
  border_ = border;
  stride_ = 1 + kLanes * (border + width);
  prior_variance_ = prior_variance;
  prior_means_ = prior_means;
  if (size_of(factor_) < groups * stride_) factor_.resize(groups * stride_);
  extent_.assign(groups, 1);
}

// Groups are cleared just before their first use, while they will stay in the cache.
void BandQR::open_groups(Index end) {
  for (; opened_ < end; ++opened_) {
    Vec* g = group(opened_);
    std::fill_n(g, stride_, zero());
    g[0] = Vec::all(prior_variance_);
    if (prior_means_ == nullptr) continue;
    const Index column = (opened_ * kLanes) & (size_of(*prior_means_) - 1);
    std::copy_n(&(*prior_means_)[column], kLanes, g + 1 + kLanes * (border_ - 1));
  }
}

double BandQR::absorb(Vec* x, Index first, Index count, Vec* side, double variance) {
  if (opened_ < first + count) open_groups(first + count);
  const Index border = border_;
  const Index stride = stride_;
  Index* extent = &extent_[first];
  Vec* g = group(first);
  Vec spread = Vec::all(variance);
  Vec lead = x[0];
  for (; count > 0; --count, ++x, g += stride) {
    *extent++ = count;
    Vec* tiles = g + 1 + kLanes * border;
    const Rotations rotations = rotate_diagonal(g[0], tiles, lead, spread);
    if (count > 1) lead = rotations.apply(tiles + kLanes, x[1]);
    for (Index v = 2; v < count; ++v) x[v] = rotations.apply(tiles + kLanes * v, x[v]);
    for (Index v = 0; v < border; ++v) side[v] = rotations.apply(g + 1 + kLanes * v, side[v]);
  }
  return lane(spread, 0);
}

void BandQR::solve(const Vec* known, std::vector<Vec>& solution) {
  open_groups(groups_);
  solution.resize(groups_ * kLanes);
  for (Index g = groups_ - 1; g >= 0; --g) {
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
    Vec* own = &solution[g * kLanes];
    for (Index v = extent_[g] - 1; v > 0; --v) subtract(band + kLanes * v, own + kLanes * v);
    for (Index k = kLanes - 1; k >= 0; --k) {
      own[k] = c[k];
      for (Index i = 0; i < k; ++i) c[i] = mul_sub(Vec::all(lanes(band)[i * kLanes + k]), c[k], c[i]);
    }
  }
}

}  // namespace fasttem
