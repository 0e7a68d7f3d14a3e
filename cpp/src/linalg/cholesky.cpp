#include <algorithm>

#include "linalg/band.hpp"
#include "math/noise.hpp"

namespace fasttem {
// Not anonymous, since a member function's own types hold these.
namespace cholesky {

// Groups are opened several at a time, which makes the branch easy to predict.
constexpr Index kOpenAhead = 7;

// tile ± leftᵀ·right, for `Count` tiles that lie `pitch` apart. The four rows of `left` lie `Pitch`
// apart, and have `Columns` numbers that are not zero.
template <bool Subtract, Index Count, Index Columns = kLanes, Index Pitch = kLanes>
FASTTEM_INLINE void update(Vec* tiles, Index pitch, const double* left, const Vec* right) {
  FASTTEM_UNROLL
  for (Index i = 0; i < Columns; ++i) {
    std::array<Vec, Count> sums;
    for (Index k = 0; k < Count; ++k) sums[k] = tiles[k * pitch + i];
    for (Index p = 0; p < kLanes; ++p) {
      const Vec factor = Vec::all(left[p * Pitch + i]);
      for (Index k = 0; k < Count; ++k) {
        const Vec& x = right[k * kLanes + p];
        sums[k] = Subtract ? mul_sub(factor, x, sums[k]) : mul_add(factor, x, sums[k]);
      }
    }
    for (Index k = 0; k < Count; ++k) tiles[k * pitch + i] = sums[k];
  }
}

// Four rows' part of the groups from `band` on: ± leftᵀ·right for the upper triangle, and
// ± sidesᵀ·right for the last vector of their borders.
template <bool Subtract, Index Sides>
struct Update {
  // For the columns of `Count` groups from v on, whose part of `right` stays in registers. Three
  // fill them, and share each factor's broadcast.
  template <Index Count>
  FASTTEM_INLINE void columns(Index v) const {
    std::array<Vec, Count * kLanes> held;
    for (Index k = 0; k < Count * kLanes; ++k) held[k] = right[v * kLanes + k];
    Vec* tiles = band + v * kLanes;
    const Vec* factors = left;
    FASTTEM_UNROLL
    for (Index g = 0; g <= v; ++g, factors += kLanes, tiles += stride - kLanes)
      update<Subtract, Count>(tiles, kLanes, lanes(factors), held.data());
    if constexpr (Count > 1)
      update<Subtract, Count - 1>(tiles + kLanes, kLanes, lanes(factors), &held[kLanes]);
    if constexpr (Count > 2)
      update<Subtract, 1>(tiles + kLanes + stride, 0, lanes(factors + kLanes), &held[2 * kLanes]);
    update<Subtract, Count, Sides, Sides == 1 ? 1 : kLanes>(band + v * stride - kLanes, stride,
                                                            sides, held.data());
  }

  template <class Count>
  FASTTEM_INLINE void operator()(Count count) const {
    const Index end = count;
    if (end % 3 == 1) columns<1>(0);
    if (end % 3 == 2) columns<2>(0);
    for (Index v = end % 3; v < end; v += 3) columns<3>(v);
  }

  Vec* band;
  Index stride;
  const Vec* left;
  const Vec* right;
  const double* sides;
};

// A pointer that the compiler cannot follow. It would shuffle registers for each factor, where a
// broadcast from memory costs nothing.
FASTTEM_INLINE const Vec* hidden(const Vec* pointer) {
  const Vec* volatile copy = pointer;
  return copy;
}

FASTTEM_INLINE std::array<Vec, kLanes> spread_all(const Vec& x) {
  return {x.spread<0>(), x.spread<1>(), x.spread<2>(), x.spread<3>()};
}

}  // namespace cholesky

using namespace cholesky;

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

Cholesky::Cholesky(Band& band, Index groups, Index width, Index border, const Prior& prior,
                   const std::optional<Errors>& errors)
    : band_(&band),
      width_(width),
      prior_(prior),
      errors_(errors),
      least_pivot_(Vec::all(1)),
      spare_(kLanes * width) {
  band.reset(groups, width, border);
  ridge_.fill(zero());
  for (Index i = 0; i < kLanes; ++i) lanes(&ridge_[i])[i] = 1 / prior.variance;
  prior_.gains = prior.gains / Vec::all(prior.variance);
}

void Cholesky::open_groups(Index end) {
  // Not a constant, which would become a slow call of memset.
  const Vec blank = ridge_[0].spread<1>();
  const std::array<Vec, kLanes> ridge = ridge_;
  const Index stride = band_->stride_;
  const Vec gains = prior_.gains;
  const Index diagonal = 1 + kLanes * band_->border_;
  for (; opened_ < end; ++opened_) {
    Vec* g = band_->group(opened_);
    const Vec* mean = &prior_.mean(opened_ * kLanes);
    std::array<Vec, kLanes> sides = {mean[0] * gains, mean[1] * gains, mean[2] * gains,
                                     mean[3] * gains};
    transpose(sides[0], sides[1], sides[2], sides[3]);
    // The outermost columns have next to no weight, and so next to no rounding.
    if (errors_ && opened_ >= width_ - 2 && opened_ <= band_->groups_ - width_)
      sides[1] = mul_add(Vec::load(Noise::run(~opened_)), Vec::all(errors_->rounding), sides[1]);
    for (Vec *tile = g + 1, *stop = g + stride; tile != stop; tile += kLanes)
      tile[0] = tile[1] = tile[2] = tile[3] = blank;
    for (Index i = 0; i < kLanes; ++i) {
      g[diagonal - kLanes + i] = sides[i];
      g[diagonal + i] = ridge[i];
    }
  }
}

// Groups are eliminated as soon as they are complete, while they are in the first-level cache.
template <Index Sides>
FASTTEM_INLINE void Cholesky::add_rows(const Vec* rows, Index first, Index count,
                                       const double* sides) {
  if (opened_ < first + count) open_groups(std::min(first + count + kOpenAhead, band_->groups_));
  while (pivoted_ + width_ < first + count) advance();
  Index* extent = &band_->extent_[first];
  const Update<false, Sides> update{band_->border(first, band_->border_), band_->stride_,
                                    hidden(rows), rows, sides};
  with_count(count, [&](auto fixed) FASTTEM_INLINE_LAMBDA {
    for (Index v = 0; v < fixed; ++v) extent[v] = fixed - v;
    update(fixed);
  });
}

void Cholesky::add(const Vec* rows, Index first, Index count, const Vec* sides) {
  add_rows<kLanes>(rows, first, count, lanes(sides));
}

void Cholesky::add(const Vec* rows, Index first, Index count, const double* data) {
  add_rows<1>(rows, first, count, data);
}

template <Index Sides, class Count>
void Cholesky::eliminate(Index g, Count count) {
  const Index stride = band_->stride_;
  Vec* const weights = band_->group(g);
  Vec* const own = band_->border(g, band_->border_);
  Vec* const sides = own - kLanes;
  const Pivots pivots = pivots_;
  const Vec inverse =
      Vec::of(pivots.inverse[0], pivots.inverse[1], pivots.inverse[2], pivots.inverse[3]);
  least_pivot_ = if_less(zero(), inverse, least_pivot_, zero());
  const auto bring_forward = [&](std::array<Vec, kLanes>& u, Vec* tile) FASTTEM_INLINE_LAMBDA {
    pivots.forward(u);
    for (Index p = 0; p < kLanes; ++p) tile[p] = u[p] * Vec::all(pivots.inverse[p]);
  };
  const auto columns_of = [](const Vec* tile) FASTTEM_INLINE_LAMBDA {
    std::array<Vec, kLanes> u = {tile[0], tile[1], tile[2], tile[3]};
    transpose(u[0], u[1], u[2], u[3]);
    return u;
  };

  if constexpr (Sides == 2) {
    sides[2] = sides[1];
    sides[3] = zero();
  }
  std::array<Vec, kLanes> z = columns_of(sides);
  bring_forward(z, sides);
  Vec* const unscaled = spare_.data();
  const Index tiles = count;
  FASTTEM_UNROLL
  for (Index v = 0; v < tiles; ++v) {
    Vec* tile = own + (v + 1) * kLanes;
    std::array<Vec, kLanes> u = {tile[0], tile[1], tile[2], tile[3]};
    bring_forward(u, tile);
    for (Index p = 0; p < kLanes; ++p) unscaled[v * kLanes + p] = u[p];
  }
  for (Vec* tile = weights + 1; tile != sides; tile += kLanes) {
    std::array<Vec, kLanes> u = columns_of(tile);
    bring_forward(u, tile);
  }
  *weights = inverse;
  own[0] = Vec::of(0, pivots.l01, pivots.l02, pivots.l03);
  own[1] = Vec::of(0, 0, pivots.l12, pivots.l13);
  own[2] = Vec::of(0, 0, 0, pivots.l23);

  const Update<true, Sides> update{own + stride, stride, hidden(own + kLanes), unscaled,
                                   lanes(hidden(sides))};
  update(count);
  for (Vec* tile = weights + 1; tile != sides; tile += kLanes) {
    const double* left = lanes(hidden(tile));
    Index v = 0;
    for (; v + 2 <= tiles; v += 2)
      cholesky::update<true, 2>(tile + (v + 1) * stride, stride, left, unscaled + v * kLanes);
    if (v < tiles) cholesky::update<true, 1>(tile + tiles * stride, 0, left, unscaled + v * kLanes);
  }
  if (!errors_) return;
  const double* draws = Noise::run(g);
  const std::array<Vec, kLanes> deviation = spread_all(sqrt(abs(inverse)));
  for (Index i = 0; i < kLanes; ++i)
    sides[i] = mul_add(Vec::load(draws + i * kLanes) * errors_->noise, deviation[i], sides[i]);
}

// A group's pivots are a long chain. They are started a step early, and other work hides them.
void Cholesky::advance() {
  if (pivoted_ > 0) {
    with_count(band_->extent_[pivoted_ - 1] - 1, [&](auto count) FASTTEM_INLINE_LAMBDA {
      errors_ ? eliminate<2>(pivoted_ - 1, count) : eliminate<kLanes>(pivoted_ - 1, count);
    });
  }
  if (pivoted_ < band_->groups_) pivots_.factor(lanes(band_->border(pivoted_, band_->border_)));
  ++pivoted_;
}

bool Cholesky::finish() {
  open_groups(band_->groups_);
  while (pivoted_ <= band_->groups_) advance();
  return all_less(zero(), least_pivot_);
}

}  // namespace fasttem
