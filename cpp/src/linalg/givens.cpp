#include <algorithm>

#include "linalg/band.hpp"

namespace fasttem {
// Not anonymous, since a member function's own types hold these.
namespace givens {

// In vectors. For shorter rows, choosing between the two forms costs more than it saves.
constexpr Index kLongRow = 6;
// From here on, the groups of all rows in flight do not fit the first-level cache.
constexpr Index kFullRow = 40;

// The four rotations that clear one group of a row, one a lane.
struct Found {
  Vec pivot;
  Vec keep;
  Vec take;
};

// The same, each in all lanes.
struct Rotations {
  FASTTEM_INLINE explicit Rotations(const Found& found) {
    for (Index i = 0; i < kLanes; ++i) {
      pivot[i] = Vec::all(lane(found.pivot, i));
      keep[i] = Vec::all(lane(found.keep, i));
      take[i] = Vec::all(lane(found.take, i));
    }
  }

  // Applies them to `Rows` of one tile and the row's vector above it, and gives that vector.
  template <Index Rows = kLanes>
  FASTTEM_INLINE Vec apply(Vec* tile, Vec x) const {
    for (Index i = 0; i < Rows; ++i) {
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

  std::array<Vec, kLanes> pivot;
  std::array<Vec, kLanes> keep;
  std::array<Vec, kLanes> take;
};

// Finding the rotations is one long chain. It is cut in three, so that a processor can overlap the
// same part of several rows. First, what is left of `x` as each column of a group meets it.
FASTTEM_INLINE Vec pivots_of(const Vec* tile, const Vec* x) {
  const auto entry = [&](Index i, Index k) { return Vec::all(lanes(tile)[i * kLanes + k]); };
  const auto own = [&](Index k) { return Vec::all(lanes(x)[k]); };
  const Vec p0 = own(0);
  const Vec p1 = mul_sub(p0, entry(0, 1), own(1));
  const Vec p2 = mul_sub(p1, entry(1, 2), mul_sub(p0, entry(0, 2), own(2)));
  const Vec most = mul_sub(p1, entry(1, 3), mul_sub(p0, entry(0, 3), own(3)));
  return diagonal(p0, p1, p2, mul_sub(p2, entry(2, 3), most));
}

// What a moving row needs, where the stores of `rotate` cannot be thought to change it.
struct Move {
  // The row's variance after each column.
  FASTTEM_INLINE void add_up() {
    found.take = found.pivot * group[0];
    after = Vec::all(*variance) + running_sum(found.pivot * found.take);
  }

  // One division serves the four columns. It also updates the group's weights.
  FASTTEM_INLINE void divide() {
    const Vec inverse = Vec::all(1) / after;
    found.keep = shift_in(after, Vec::all(*variance)) * inverse;
    found.take = found.take * inverse;
    *variance = lane(after, kLanes - 1);
    group[0] = group[0] * found.keep;
  }

  Found found;
  Vec after;
  Vec* group;
  Vec* x;
  Vec* side;
  double* variance;
  Index length;
};

FASTTEM_INLINE void rotate(const Move& move, Index border) {
  Vec* const g = move.group;
  Vec* const tiles = g + 1 + kLanes * border;
  Vec* const x = move.x;
  Vec* const side = move.side;
  const Index length = move.length;
  const Rotations rotations(move.found);
  // What this leaves on and below the diagonal is never read.
  rotations.apply<kLanes - 1>(tiles, x[0]);
  if (length + border > kLongRow && all_less(Vec::all(0.25), move.found.keep)) {
    for (Index v = 1; v < length; ++v) x[v] = rotations.apply_gently(tiles + kLanes * v, x[v]);
    for (Index v = 0; v < border; ++v)
      side[v] = rotations.apply_gently(g + 1 + kLanes * v, side[v]);
  } else {
    for (Index v = 1; v < length; ++v) x[v] = rotations.apply(tiles + kLanes * v, x[v]);
    for (Index v = 0; v < border; ++v) side[v] = rotations.apply(g + 1 + kLanes * v, side[v]);
  }
}

}  // namespace givens

using namespace givens;

Givens::Givens(Band& band, Index groups, Index width, Index border, const Prior& prior)
    : band_(&band),
      prior_(prior),
      abreast_(width > kFullRow),
      storage_(kSlots * (border + width + kMaxFixedVectors), zero()) {
  band.reset(groups, width, border);
  for (std::size_t i = 0; i < kSlots; ++i) {
    rows_[i].side = &storage_[i * storage_.size() / kSlots];
    rows_[i].x = rows_[i].side + border;
  }
}

// Groups are cleared just before their first use, while they will stay in the cache.
void Givens::open_groups(Index end) {
  const Vec variance = Vec::all(prior_.variance);
  // Not a constant, which would become a slow call of memset.
  const Vec blank = if_less(zero(), variance, zero(), variance);
  for (; opened_ < end; ++opened_) {
    Vec* g = band_->group(opened_);
    for (Vec *tile = g + 1, *stop = g + band_->stride_; tile != stop; tile += kLanes)
      tile[0] = tile[1] = tile[2] = tile[3] = blank;
    if (in_period_ == prior_.knots + prior_.panel) in_period_ = 0;
    if (in_period_++ < prior_.knots) {
      g[0] = Vec::all(1);
      continue;
    }
    const Index own = without_knots_++;
    g[0] = variance;
    if (prior_.means == nullptr) continue;
    const Vec* means = &prior_.mean(own * kLanes);
    Vec* sides = g + 1 + kLanes * (band_->border_ - 1);
    FASTTEM_UNROLL
    for (Index i = 0; i < kLanes; ++i) sides[i] = means[i] * prior_.gains;
  }
}

void Givens::enter(Index first, Index count, double variance, Index tag) {
  Row& row = next();
  row = {row.x, row.side, variance, tag, first, first + count};
  if (opened_ < row.end) open_groups(row.end);
  ahead_[entered_++ % kSlots] = row.x;
}

void Givens::step() {
  if (abreast_) {
    step<0, true>();
  } else if (band_->border_ == 1) {
    step<1, false>();
  } else {
    step<0, false>();
  }
}

template <Index FixedBorder, bool Abreast>
void Givens::step() {
  const Index border = FixedBorder > 0 ? FixedBorder : band_->border_;
  const Index stride = band_->stride_;
  Vec* const factor = band_->group(0);
  Index* const extents = band_->extent_.data();
  std::array<Move, kSlots> moves;
  Move* end = moves.data();
  Index taken = band_->groups_;
  for (std::size_t k = left_, last = entered_; k < last; ++k) {
    const std::size_t slot = k % kSlots;
    Row& row = rows_[slot];
    if (row.group >= std::min(taken, row.end)) continue;
    taken = row.group++;
    Move& move = *end++;
    move.group = factor + taken * stride;
    move.x = ahead_[slot]++;
    move.side = row.side;
    move.length = extents[taken] = row.end - taken;
    move.variance = &row.variance;
    move.found.pivot = pivots_of(move.group + 1 + kLanes * border, move.x);
    if constexpr (Abreast) {
      move.add_up();
      move.divide();
      rotate(move, border);
      ++taken;
    }
  }
  if constexpr (!Abreast) {
    for (Move* move = moves.data(); move != end; ++move) move->add_up();
    for (Move* move = moves.data(); move != end; ++move) move->divide();
    for (const Move* move = moves.data(); move != end; ++move) rotate(*move, border);
  }
}

}  // namespace fasttem
