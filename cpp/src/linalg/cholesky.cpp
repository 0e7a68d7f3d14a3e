#include <algorithm>

#include "linalg/band.hpp"
#include "math/noise.hpp"

namespace fasttem {
namespace {

// Until a group is eliminated, its border holds two right-hand sides with the group's columns in
// the lanes: the data, and the probe for rounding and the ridge.
constexpr Index kData = 1;
constexpr Index kProbe = 2;
constexpr Index kBand = 1 + kLanes;

// Groups are opened several at a time, which makes the branch easy to predict.
constexpr Index kOpenAhead = 7;

using Four = std::array<const Vec*, kLanes>;

// Rows are held by column: the four rows' vectors for one group lie together, as a tile's do.

// tile ± leftᵀ·right, for `Count` tiles side by side.
template <bool Subtract, Index Count>
FASTTEM_INLINE void update(Vec* tiles, const Vec* left, const std::array<Vec, 2 * kLanes>& right,
                           Index from) {
  FASTTEM_UNROLL
  for (Index i = 0; i < kLanes; ++i) {
    std::array<Vec, Count> sums;
    for (Index k = 0; k < Count; ++k) sums[k] = tiles[k * kLanes + i];
    for (Index p = 0; p < kLanes; ++p) {
      const Vec factor = Vec::all(lanes(left + p)[i]);
      for (Index k = 0; k < Count; ++k) {
        const Vec& x = right[(from + k) * kLanes + p];
        sums[k] = Subtract ? mul_sub(factor, x, sums[k]) : mul_add(factor, x, sums[k]);
      }
    }
    for (Index k = 0; k < Count; ++k) tiles[k * kLanes + i] = sums[k];
  }
}

// Updates the tiles of groups v and v + 1, whose part of `right` stays in registers.
template <bool Subtract, Index Count>
FASTTEM_INLINE void update_columns(Vec* groups, Index stride, const Vec* left, const Vec* right,
                                   Index v) {
  std::array<Vec, 2 * kLanes> held;
  for (Index k = 0; k < Count * kLanes; ++k) held[k] = right[v * kLanes + k];
  Vec* tiles = groups + kBand + v * kLanes;
  FASTTEM_UNROLL
  for (Index g = 0; g <= v; ++g, left += kLanes, tiles += stride - kLanes) {
    update<Subtract, Count>(tiles, left, held, 0);
  }
  if constexpr (Count == 2) update<Subtract, 1>(tiles + kLanes, left, held, 1);
}

// The upper triangle of `count` groups, plus or minus leftᵀ·right.
template <bool Subtract>
FASTTEM_INLINE void update_triangle(Vec* groups, Index stride, const Vec* left, const Vec* right,
                                    Index count) {
  const Index odd = count % 2;
  if (odd != 0) update_columns<Subtract, 1>(groups, stride, left, right, 0);
  FASTTEM_UNROLL
  for (Index v = odd; v < count; v += 2)
    update_columns<Subtract, 2>(groups, stride, left, right, v);
}

FASTTEM_INLINE std::array<Vec, kLanes> spread_all(const Vec& x) {
  return {x.spread<0>(), x.spread<1>(), x.spread<2>(), x.spread<3>()};
}

}  // namespace

// Scalar chains are shorter than vector ones, and two pivots share each wait for a division.
FASTTEM_INLINE void Cholesky::Pivots::factor(const double* d) {
  inverse[0] = 1 / d[0];
  inverse[1] = d[0] / (d[0] * d[5] - d[1] * d[1]);
  l01 = d[1] * inverse[0];
  l02 = d[2] * inverse[0];
  l03 = d[3] * inverse[0];
  const double u12 = d[6] - l01 * d[2];
  const double u13 = d[7] - l01 * d[3];
  l12 = u12 * inverse[1];
  l13 = u13 * inverse[1];
  const double u22 = (d[10] - l02 * d[2]) - l12 * u12;
  const double u23 = (d[11] - l02 * d[3]) - l12 * u13;
  const double u33 = (d[15] - l03 * d[3]) - l13 * u13;
  inverse[2] = 1 / u22;
  inverse[3] = u22 / (u22 * u33 - u23 * u23);
  l23 = u23 * inverse[2];
}

FASTTEM_INLINE void Cholesky::Pivots::forward(std::array<Vec, kLanes>& u) const {
  u[1] = mul_sub(Vec::all(l01), u[0], u[1]);
  u[2] = mul_sub(Vec::all(l12), u[1], mul_sub(Vec::all(l02), u[0], u[2]));
  u[3] = mul_sub(Vec::all(l13), u[1], mul_sub(Vec::all(l03), u[0], u[3]));
  u[3] = mul_sub(Vec::all(l23), u[2], u[3]);
}

Cholesky::Cholesky(Band& band, Index groups, Index width, const Prior& prior, double rounding,
                   const Vec& noise)
    : band_(&band),
      width_(width),
      prior_(prior),
      rounding_(rounding),
      noise_(noise),
      least_pivot_(Vec::all(1)),
      spare_(kLanes * width) {
  band.reset(groups, width, 1);
  ridge_.fill(zero());
  for (Index i = 0; i < kLanes; ++i) lanes(&ridge_[i])[i] = 1 / prior.variance;
}

void Cholesky::open_groups(Index end) {
  const Vec ridge = ridge_[0].spread<0>();
  const Vec blank = ridge * zero();  // not a constant, which would become a slow call of memset
  for (; opened_ < end; ++opened_) {
    Vec* g = band_->group(opened_);
    g[kData] = zero();
    for (Vec *tile = g + kBand + kLanes, *stop = g + band_->stride_; tile != stop; tile += kLanes) {
      tile[0] = tile[1] = tile[2] = tile[3] = blank;
    }
    for (Index i = 0; i < kLanes; ++i) g[kBand + i] = ridge_[i];
    const Vec* means = &(*prior_.means)[(opened_ * kLanes) & (size_of(*prior_.means) - 1)];
    const Vec mean =
        Vec::of(lane(means[0], 1), lane(means[1], 1), lane(means[2], 1), lane(means[3], 1));
    // The outermost columns have next to no weight, and so next to no rounding.
    const bool outer = opened_ < width_ - 2 || opened_ >= band_->groups_ - width_ + 1;
    g[kProbe] =
        mul_add(ridge, mean, Vec::all(outer ? 0 : rounding_) * Vec::load(Noise::run(~opened_)));
  }
}

template <Index Fixed>
void Cholesky::add_rows(const Four& to, const Four& from, const Vec& data, Index first, Index any) {
  const Index count = Fixed > 0 ? Fixed : any;
  Vec* groups = band_->group(first);
  const Index stride = band_->stride_;
  Index* extent = &band_->extent_[first];
  std::array<Vec, kLanes * std::max<Index>(Fixed, 1)> local;
  Vec* rows = Fixed > 0 ? local.data() : spare_.data();
  const std::array<Vec, kLanes> q = spread_all(data);
  const Four minuends = to;
  const Four subtrahends = from;
  FASTTEM_UNROLL
  for (Index v = 0; v < count; ++v) {
    extent[v] = count - v;
    Vec side = groups[v * stride + kData];
    for (Index p = 0; p < kLanes; ++p) {
      const Vec x = minuends[p][v] - subtrahends[p][v];
      rows[v * kLanes + p] = x;
      side = mul_add(q[p], x, side);
    }
    groups[v * stride + kData] = side;
  }
  // Through a pointer that the compiler cannot follow, or it would shuffle registers for each
  // factor, where a broadcast from memory costs nothing.
  const Vec* volatile hidden = rows;
  update_triangle<false>(groups, stride, hidden, rows, count);
}

// Groups are eliminated as soon as they are complete, while they are in the first-level cache.
FASTTEM_INLINE void Cholesky::make_room(Index first, Index count) {
  if (opened_ < first + count) open_groups(std::min(first + count + kOpenAhead, band_->groups_));
  while (pivoted_ + width_ < first + count) advance();
}

void Cholesky::add(const Vec* rows, Index first, Index count) {
  make_room(first, count);
  Index* extent = &band_->extent_[first];
  const Vec* volatile hidden = rows;
  with_count(count, [&](auto fixed) {
    for (Index v = 0; v < fixed; ++v) extent[v] = fixed - v;
    update_triangle<false>(band_->group(first), band_->stride_, hidden, rows, fixed);
  });
}

void Cholesky::add(const Four& to, const Four& from, const Vec& data, Index first, Index count) {
  make_room(first, count);
  if (count == 3) {
    add_rows<3>(to, from, data, first, count);
  } else if (count == 4) {
    add_rows<4>(to, from, data, first, count);
  } else if (count == 5) {
    add_rows<5>(to, from, data, first, count);
  } else if (count == 6) {
    add_rows<6>(to, from, data, first, count);
  } else {
    add_rows<0>(to, from, data, first, count);
  }
}

// A group's pivots are a long chain. They are started a step early, and other work hides them.
void Cholesky::advance() {
  const Index count = pivoted_ > 0 ? band_->extent_[pivoted_ - 1] - 1 : -1;
  if (count == 2) {
    eliminate<2>(pivoted_ - 1, count);
  } else if (count == 3) {
    eliminate<3>(pivoted_ - 1, count);
  } else if (count == 4) {
    eliminate<4>(pivoted_ - 1, count);
  } else if (count == 5) {
    eliminate<5>(pivoted_ - 1, count);
  } else if (count >= 0) {
    eliminate<0>(pivoted_ - 1, count);
  }
  if (pivoted_ < band_->groups_) pivots_.factor(lanes(band_->group(pivoted_) + kBand));
  ++pivoted_;
}

template <Index Fixed>
void Cholesky::eliminate(Index g, Index any) {
  Vec* own = band_->group(g);
  const Index stride = band_->stride_;
  const Index count = Fixed > 0 ? Fixed : any;
  const Pivots& pivots = pivots_;
  const Vec inverse =
      Vec::of(pivots.inverse[0], pivots.inverse[1], pivots.inverse[2], pivots.inverse[3]);
  least_pivot_ = if_less(zero(), inverse, least_pivot_, zero());
  own[0] = inverse;
  own[kBand] = Vec::of(0, pivots.l01, pivots.l02, pivots.l03);
  own[kBand + 1] = Vec::of(0, 0, pivots.l12, pivots.l13);
  own[kBand + 2] = Vec::of(0, 0, 0, pivots.l23);

  std::array<Vec, kLanes> sides = {own[kData], own[kProbe], own[kProbe], zero()};
  transpose(sides[0], sides[1], sides[2], sides[3]);
  pivots.forward(sides);
  const double* draws = Noise::run(g);
  const std::array<Vec, kLanes> deviation = spread_all(sqrt(abs(inverse)));
  for (Index i = 0; i < kLanes; ++i) {
    const Vec draw = Vec::load(draws + i * kLanes) * noise_;
    own[1 + i] = mul_add(draw, deviation[i], sides[i] * Vec::all(pivots.inverse[i]));
  }

  Vec* scaled = own + kBand + kLanes;
  std::array<Vec, kLanes * std::max<Index>(Fixed, 1)> local;
  Vec* unscaled = Fixed > 0 ? local.data() : spare_.data();
  FASTTEM_UNROLL
  for (Index v = 0; v < count; ++v) {
    Vec* tile = scaled + v * kLanes;
    std::array<Vec, kLanes> u = {tile[0], tile[1], tile[2], tile[3]};
    pivots.forward(u);
    Vec* next = own + (v + 1) * stride;
    Vec data = next[kData];
    Vec probe = next[kProbe];
    for (Index p = 0; p < kLanes; ++p) {
      unscaled[v * kLanes + p] = u[p];
      const Vec row = tile[p] = u[p] * Vec::all(pivots.inverse[p]);
      data = mul_sub(Vec::all(lane(sides[p], 0)), row, data);
      probe = mul_sub(Vec::all(lane(sides[p], 1)), row, probe);
    }
    next[kData] = data;
    next[kProbe] = probe;
  }
  const Vec* volatile hidden = scaled;
  update_triangle<true>(own + stride, stride, hidden, unscaled, count);
}

bool Cholesky::finish() {
  open_groups(band_->groups_);
  while (pivoted_ <= band_->groups_) advance();
  return all_less(zero(), least_pivot_);
}

}  // namespace fasttem
