#include "bordered.hpp"

#include <algorithm>
#include <array>
#include <cmath>

namespace fasttem {
namespace {

constexpr Index kBand = BorderedCholesky::kBand;

// What changes AᵀA at one group: its rows of A, less the factor's rows of the group before.
struct Update {
  const Vec* rows;
  Index count;
  const Vec* eliminated;
};

// Updates `Count` tiles in the four rows of AᵀA at `target`, which belong to vector `Own` of a row.
// Counting the border's vectors and then the band's from `Own` on, they are those from `First` on.
template <Index Border, Index Own, Index First, Index Count>
FASTTEM_INLINE void update_tiles(const Update& update, Vec* target) {
  constexpr Index kPitch = Border + kBand;
  constexpr auto in_row = [](Index v) { return v < Border ? v : v + Own - Border; };
  // The band of the group before starts one vector earlier.
  constexpr auto before = [](Index v) { return v < Border ? v : v + 1; };
  std::array<std::array<Vec, Count>, kLanes> sums;
  for (Index i = 0; i < kLanes; ++i) {
    for (Index c = 0; c < Count; ++c) sums[i][c] = target[i * (kPitch + 1) + First + c];
  }
  const Vec* row = update.rows;
  for (Index k = 0; k < update.count; ++k, row += kPitch) {
    for (Index i = 0; i < kLanes; ++i) {
      const Vec factor = Vec::all(lanes(row + Own)[i]);
      for (Index c = 0; c < Count; ++c)
        sums[i][c] = mul_add(factor, row[in_row(First + c)], sums[i][c]);
    }
  }
  row = update.eliminated;
  for (Index k = 0; k < kLanes && before(Own) < kPitch; ++k, row += kPitch + 1) {
    for (Index i = 0; i < kLanes; ++i) {
      const Vec factor = Vec::all(lanes(row + before(Own))[i]);
      for (Index c = 0; c < Count; ++c)
        sums[i][c] = mul_sub(factor, row[before(in_row(First + c))], sums[i][c]);
    }
  }
  for (Index i = 0; i < kLanes; ++i) {
    for (Index c = 0; c < Count; ++c) target[i * (kPitch + 1) + First + c] = sums[i][c];
  }
}

// The same for the tiles from `First` up to `End`, as many at a time as the registers hold.
template <Index Border, Index Own, Index First, Index End>
FASTTEM_INLINE void update_rows(const Update& update, Vec* target) {
  constexpr Index kCount = End - First == 4 ? 2 : std::min<Index>(End - First, 3);
  update_tiles<Border, Own, First, kCount>(update, target);
  if constexpr (First + kCount < End) update_rows<Border, Own, First + kCount, End>(update, target);
}

template <Index Border, Index Ahead>
FASTTEM_INLINE void update_ahead(const Update& update, Vec* own) {
  update_rows<Border, Border + Ahead, 0, Border + kBand - Ahead>(
      update, own + Ahead * kLanes * (Border + kBand + 1));
  if constexpr (Ahead + 1 < kBand) update_ahead<Border, Ahead + 1>(update, own);
}

// A diagonal tile as L·D·Lᵀ, whose Cholesky factor is U = √D·Lᵀ. Its rows are `pitch` vectors
// apart.
struct Pivots {
  FASTTEM_INLINE Pivots(const Vec* tile, Index pitch) {
    const Vec one = Vec::all(1);
    const Vec row0 = tile[0];
    const Vec inverse0 = one / row0.spread<0>();
    l10 = row0.spread<1>() * inverse0;
    l20 = row0.spread<2>() * inverse0;
    l30 = row0.spread<3>() * inverse0;
    const Vec row1 = mul_sub(l10, row0, tile[pitch]);
    const Vec inverse1 = one / row1.spread<1>();
    l21 = row1.spread<2>() * inverse1;
    l31 = row1.spread<3>() * inverse1;
    const Vec row2 = mul_sub(l21, row1, mul_sub(l20, row0, tile[2 * pitch]));
    l32 = row2.spread<3>() / row2.spread<2>();
    const Vec row3 = mul_sub(l32, row2, mul_sub(l31, row1, mul_sub(l30, row0, tile[3 * pitch])));
    d = diagonal(row0, row1, row2, row3);
    scale = one / sqrt(abs(d));
  }

  // Multiplies `count` vectors of the four rows by U⁻ᵀ.
  FASTTEM_INLINE void forward(Vec* rows, Index pitch, Index count) const {
    const std::array<Vec, kLanes> by = {scale.spread<0>(), scale.spread<1>(), scale.spread<2>(),
                                        scale.spread<3>()};
    for (Index v = 0; v < count; ++v) {
      std::array<Vec, kLanes> u = {rows[v], rows[pitch + v], rows[2 * pitch + v],
                                   rows[3 * pitch + v]};
      u[1] = mul_sub(l10, u[0], u[1]);
      u[2] = mul_sub(l21, u[1], mul_sub(l20, u[0], u[2]));
      u[3] = mul_sub(l32, u[2], mul_sub(l31, u[1], mul_sub(l30, u[0], u[3])));
      for (Index i = 0; i < kLanes; ++i) rows[i * pitch + v] = u[i] * by[i];
    }
  }

  Vec l10, l20, l30, l21, l31, l32;
  Vec d;
  Vec scale;
};

}  // namespace

void BorderedCholesky::reset(Index rows, Index groups, Index dense) {
  groups_ = groups;
  border_ = 1 + dense;
  pitch_ = border_ + kBand;
  sound_ = true;
  rows_.resize(rows * pitch_);
  factor_.resize((1 + groups + kBand + dense) * kLanes * (pitch_ + 1));
  std::fill(group(-1), group(kBand - 1), zero());
  std::fill(group(groups + kBand), factor_.data() + factor_.size(), zero());
  ends_.clear();
}

template <Index Border>
void BorderedCholesky::take(Index end) {
  constexpr Index kPitch = Border + kBand + 1;
  const Index g = size_of(ends_);
  const Index first = g == 0 ? 0 : ends_.back();
  ends_.push_back(end);
  Vec* own = group(g);
  // Not a constant, which would become a slow call of memset.
  const Vec blank = own[kPitch - 1];
  Vec* opened = own + (kBand - 1) * kLanes * kPitch;
  for (Index i = 0; i < kLanes; ++i) {
    FASTTEM_UNROLL
    for (Index v = 0; v < kPitch; ++v) opened[i * kPitch + v] = blank;
  }
  const Update update{rows_.data() + first * pitch_, end - first, group(g - 1)};
  update_rows<Border, Border, 0, Border + kBand>(update, own);
  // The pivots are one long chain, which runs while the other tiles are updated.
  const Pivots pivots(own + Border, kPitch);
  update_ahead<Border, 1>(update, own);
  Vec* dense = group(groups_ + kBand);
  if constexpr (Border > 1) update_rows<Border, 1, 0, Border>(update, dense);
  if constexpr (Border > 2) update_rows<Border, 2, 0, Border>(update, dense + kLanes * kPitch);
  pivots.forward(own, kPitch, Border + kBand);
  sound_ = sound_ && all_less(zero(), pivots.d);
}

void BorderedCholesky::take(Index end, double ridge, const Vec* sides) {
  Vec* own = group(size_of(ends_));
  for (Index i = 0; i < kLanes; ++i, own += pitch_ + 1) {
    own[0] = own[0] + sides[i];
    const Vec apart = abs(Vec::of(0, 1, 2, 3) - Vec::all(static_cast<double>(i)));
    own[border_] = own[border_] + if_less(apart, Vec::all(0.5), Vec::all(ridge), zero());
  }
  static_assert(kMostDense == 2);
  if (border_ == 1) {
    take<1>(end);
  } else if (border_ == 2) {
    take<2>(end);
  } else {
    take<3>(end);
  }
}

void BorderedCholesky::back_substitute(Noise* white, Buffer<Vec>& solution) {
  const Index pitch = pitch_ + 1;
  const auto side = [&](const Vec* row) { return white == nullptr ? row[0] : white->four(); };
  const Index columns = kLanes * (border_ - 1);
  dense_solution_.resize(columns);
  for (Index i = columns - 1; i >= 0; --i) {
    const Vec* row = group(groups_ + kBand) + i * pitch;
    Vec c = side(row);
    for (Index j = i + 1; j < columns; ++j)
      c = mul_sub(Vec::all(lanes(row + 1)[j]), dense_solution_[j], c);
    dense_solution_[i] = c / Vec::all(lanes(row + 1)[i]);
  }
  solution.resize((groups_ + kBand) * kLanes);
  std::fill(solution.begin() + groups_ * kLanes, solution.end(), zero());
  for (Index g = groups_ - 1; g >= 0; --g) {
    const Vec* own = group(g);
    Vec* found = &solution[g * kLanes];
    std::array<Vec, kLanes> c;
    std::array<Vec, kLanes> inverse;
    for (Index i = 0; i < kLanes; ++i) {
      c[i] = side(own + i * pitch);
      inverse[i] = Vec::all(1 / lanes(own + i * pitch + border_)[i]);
    }
    const auto subtract = [&](Index column, const Vec& unknown) {
      for (Index i = 0; i < kLanes; ++i)
        c[i] = mul_sub(Vec::all(lanes(own + i * pitch)[column]), unknown, c[i]);
    };
    for (Index j = 0; j < columns; ++j) subtract(kLanes + j, dense_solution_[j]);
    for (Index j = kBand * kLanes - 1; j >= kLanes; --j) subtract(kLanes * border_ + j, found[j]);
    for (Index k = kLanes - 1; k >= 0; --k) {
      found[k] = c[k] * inverse[k];
      for (Index i = 0; i < k; ++i)
        c[i] = mul_sub(Vec::all(lanes(own + i * pitch + border_)[k]), found[k], c[i]);
    }
  }
}

bool BorderedCholesky::solve(Buffer<Vec>& solution, Vec* residuals) {
  const Index pitch = pitch_ + 1;
  const Index columns = kLanes * (border_ - 1);
  // What is left of the dense columns, less the last group's part, is a small dense system.
  Vec* dense = group(groups_ + kBand);
  const auto subtract = [&](Index i, const Vec* from) {
    for (Index v = 0; v < border_; ++v)
      dense[i * pitch + v] = mul_sub(Vec::all(lanes(from + 1)[i]), from[v], dense[i * pitch + v]);
  };
  for (Index i = 0; i < columns; ++i) {
    for (Index k = 0; k < kLanes; ++k) subtract(i, group(groups_ - 1) + k * pitch);
    for (Index k = 0; k < i; ++k) subtract(i, dense + k * pitch);
    double& pivot = lanes(dense + i * pitch + 1)[i];
    if (pivot == 0) pivot = 1;  // a column that no row uses
    sound_ = sound_ && pivot > 0;
    const Vec scale = Vec::all(1 / std::sqrt(std::abs(pivot)));
    for (Index v = 0; v < border_; ++v) dense[i * pitch + v] = dense[i * pitch + v] * scale;
  }
  if (!sound_) return false;
  back_substitute(nullptr, solution);
  for (Index g = 0, k = 0; g < groups_; ++g) {
    const Vec* c = &solution[g * kLanes];
    for (; k < ends_[g]; ++k) {
      const Vec* own = row(k);
      std::array<Vec, kLanes> left = {own[0], zero(), zero(), zero()};
      for (Index j = 0; j < columns; j += kLanes) {
        for (Index i = 0; i < kLanes; ++i)
          left[i] = mul_sub(Vec::all(lanes(own + 1)[j + i]), dense_solution_[j + i], left[i]);
      }
      const double* band = lanes(own + border_);
      FASTTEM_UNROLL
      for (Index j = 0; j < kBand * kLanes; j += kLanes) {
        for (Index i = 0; i < kLanes; ++i)
          left[i] = mul_sub(Vec::all(band[j + i]), c[j + i], left[i]);
      }
      residuals[k] = (left[0] + left[1]) + (left[2] + left[3]);
    }
  }
  return true;
}

void BorderedCholesky::draw(Noise& white, Buffer<Vec>& solution) {
  back_substitute(&white, solution);
}

}  // namespace fasttem
