#include <algorithm>

#include "fasttem/decode/band.hpp"

namespace fasttem {
namespace {

// In vectors. For shorter rows, choosing between the two forms costs more than it saves.
constexpr Index kLongRow = 5;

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

  // The same in two operations for three, since keep = 1 − take·pivot. It cancels if keep is small.
  FASTTEM_INLINE Vec apply_gently(Vec* tile, Vec x) const {
    for (Index i = 0; i < kLanes; ++i) {
      const Vec r = tile[i];
      x = mul_sub(pivot[i], r, x);
      tile[i] = mul_add(take[i], x, r);
    }
    return x;
  }

  bool gentle;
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
  r.gentle = all_less(Vec::all(0.25), keep);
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

Givens::Givens(Band& band, Index groups, Index width, Index border, const Prior& prior)
    : band_(&band), prior_(prior) {
  band.reset(groups, width, border);
}

// Groups are cleared just before their first use, while they will stay in the cache.
void Givens::open_groups(Index end) {
  for (; opened_ < end; ++opened_) {
    Vec* g = band_->group(opened_);
    std::fill_n(g, band_->stride_, zero());
    g[0] = Vec::all(prior_.variance);
    if (prior_.means == nullptr) continue;
    const Index column = (opened_ * kLanes) & (size_of(*prior_.means) - 1);
    std::copy_n(&(*prior_.means)[column], kLanes, g + 1 + kLanes * (band_->border_ - 1));
  }
}

double Givens::absorb(Vec* x, Index first, Index count, Vec* side, double variance) {
  if (opened_ < first + count) open_groups(first + count);
  const Index border = band_->border_;
  const Index stride = band_->stride_;
  Index* extent = &band_->extent_[first];
  Vec* g = band_->group(first);
  Vec spread = Vec::all(variance);
  Vec lead = x[0];
  for (; count > 0; --count, ++x, g += stride) {
    *extent++ = count;
    Vec* tiles = g + 1 + kLanes * border;
    const Rotations rotations = rotate_diagonal(g[0], tiles, lead, spread);
    if (count > 1) lead = rotations.apply(tiles + kLanes, x[1]);
    if (count > kLongRow && rotations.gentle) {
      for (Index v = 2; v < count; ++v) x[v] = rotations.apply_gently(tiles + kLanes * v, x[v]);
    } else {
      for (Index v = 2; v < count; ++v) x[v] = rotations.apply(tiles + kLanes * v, x[v]);
    }
    for (Index v = 0; v < border; ++v) side[v] = rotations.apply(g + 1 + kLanes * v, side[v]);
  }
  return lane(spread, 0);
}

}  // namespace fasttem
