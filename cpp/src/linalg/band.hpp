// Banded least squares in linear time, by either of two factorisations.
//
// Both leave the same factor, free of square roots: weights, and a unit upper triangle.
#pragma once

#include <array>
#include <optional>
#include <type_traits>
#include <vector>

#include "fasttem/math/buffer.hpp"
#include "fasttem/math/vec.hpp"
#include "math/noise.hpp"

namespace fasttem {

// Calls work(count), with a constant for the usual counts of vectors, so that its loops unroll.
template <class Work>
FASTTEM_INLINE void with_count(Index count, const Work& work) {
  if (count == 2) {
    work(std::integral_constant<Index, 2>());
  } else if (count == 3) {
    work(std::integral_constant<Index, 3>());
  } else if (count == 4) {
    work(std::integral_constant<Index, 4>());
  } else if (count == 5) {
    work(std::integral_constant<Index, 5>());
  } else if (count == 6) {
    work(std::integral_constant<Index, 6>());
  } else {
    work(count);
  }
}

// Columns come in groups of kLanes. Beside the band lies a dense border, whose last vector holds
// four right-hand sides.
class Band {
 public:
  // One vector a column, from the four right-hand sides. `known` holds the solution for the
  // border's other columns, or is null if that is zero.
  void solve(const Vec* known, Buffer<Vec>& solution);
  // The same for the groups from `first` up to `end` alone, as if all later unknowns were zero. It
  // uses `sides` in place of its own, unless that is null. They may be `solution` itself.
  void solve(const Vec* known, const Vec* sides, Index first, Index end, Vec* solution);
  // Turns four right-hand sides of the normal equations, such as Aᵀe, into `sides` for `solve`.
  void forward(Index first, Index end, Vec* sides);
  // Adds to `sides` what makes the solution four draws from its own error, under independent rows
  // whose variances are deviation² times those stated.
  void add_white(Noise& white, double deviation, Index first, Index end, Vec* sides);

  // A row of the triangle from its diagonal tile on, and its variance.
  void row(Index column, Vec* x);
  [[nodiscard]] double variance(Index column) {
    return lane(variances(column / kLanes), column % kLanes);
  }

  [[nodiscard]] Vec variances(Index g) { return *group(g); }
  // The kLanes rows of group g in vector v of the border. Those of the next lie `stride` further.
  [[nodiscard]] Vec* border(Index g, Index v) { return group(g) + 1 + kLanes * v; }
  [[nodiscard]] Index stride() const { return stride_; }
  [[nodiscard]] Index groups() const { return groups_; }
  [[nodiscard]] Index bytes() const { return size_of(factor_) * Index{sizeof(Vec)}; }

 private:
  friend class Givens;
  friend class Cholesky;

  // `width` and `border` are in vectors.
  void reset(Index groups, Index width, Index border);

  // A group: the inverse weights, then one tile of kLanes rows for each vector of its border,
  // then those of the band, the first of which is on the diagonal.
  [[nodiscard]] Vec* group(Index g) { return &factor_[g * stride_]; }

  Buffer<Vec> factor_;
  std::vector<Index> extent_;  // the tiles of each group's band that are in use
  Index groups_ = 0;
  Index border_ = 0;
  Index stride_ = 0;
};

// What is assumed of each unknown before any row: the ridge.
struct Prior {
  [[nodiscard]] const Vec& mean(Index column) const {
    return (*means)[column & (size_of(*means) - 1)];
  }

  double variance = 0;  // relative to a row of variance 1
  // One mean a column for each right-hand side, repeating; its length is a power of two.
  const std::vector<Vec>* means = nullptr;
  Vec gains = Vec::all(1);  // of those means
  // Before every `panel` groups of such unknowns lie `knots` groups of others, which have a mean of
  // 0 and a variance of 1.
  Index knots = 0;
  Index panel = 1;
};

// Rotates one row after another into the factor, by Gentleman's method (1973). It does not square
// the condition number, and so serves hard stretches.
//
// Finding a group's rotations is one long chain. So several rows are on their way at once, each a
// group behind the last, and their chains overlap. Long rows go abreast, to share each group while
// it is in the cache.
class Givens {
 public:
  struct Row {
    Vec* x;     // with room for kMaxFixedVectors beyond the band's width
    Vec* side;  // its border
    double variance;
    Index tag;    // the caller's
    Index group;  // that it meets next
    Index end;
  };

  Givens(Band& band, Index groups, Index width, Index border, const Prior& prior);

  // Where to write the `x` and `side` of the next row.
  [[nodiscard]] Row& next() { return rows_[entered_ % kSlots]; }
  // Takes that row: `count` vectors from group `first` on. No earlier row may reach further right.
  // Calls done(row), in order, for each row that has come through. Its `side` is then what the band
  // does not explain, and its `variance` the variance of that.
  template <class Done>
  void absorb(Index first, Index count, double variance, Index tag, const Done& done) {
    enter(first, count, variance, tag);
    if (abreast_ && entered_ - left_ < kSlots) return;
    do {
      step();
      hand_back(done);
    } while (entered_ - left_ == kSlots);
  }
  // Brings every row through. The factor is then whole up to group `opened`, and more may follow.
  template <class Done>
  void drain(const Done& done) {
    while (left_ < entered_) {
      step();
      hand_back(done);
    }
  }
  [[nodiscard]] Index opened() const { return opened_; }
  template <class Done>
  void finish(const Done& done) {
    drain(done);
    open_groups(band_->groups_);
  }

 private:
  static constexpr std::size_t kSlots = 8;

  void open_groups(Index end);
  void enter(Index first, Index count, double variance, Index tag);
  // Takes each row through one group, unless the row before it is still there.
  void step();
  // Unrolled for a border of so many vectors, or with 0 for any.
  template <Index FixedBorder, bool Abreast>
  void step();
  template <class Done>
  void hand_back(const Done& done) {
    for (; left_ < entered_ && rows_[left_ % kSlots].group == rows_[left_ % kSlots].end; ++left_) {
      done(rows_[left_ % kSlots]);
    }
  }

  Band* band_;
  Prior prior_;
  bool abreast_;
  // The groups that are open: all, those since the last knots began, and those that are no knots.
  Index opened_ = 0;
  Index in_period_ = 0;
  Index without_knots_ = 0;
  std::vector<Vec> storage_;
  std::array<Row, kSlots> rows_{};
  std::array<Vec*, kSlots> ahead_{};  // each row's vector for its next group
  std::size_t entered_ = 0;
  std::size_t left_ = 0;
};

// The normal equations, which are three times as fast and serve easy stretches.
//
// Until a group is eliminated, each column of its border is one vector, with the group's own
// columns in the lanes.
class Cholesky {
 public:
  // Errors that it makes up where only the first right-hand side is data, so that the others'
  // solutions are samples of their effect. The second and third share those of the prior, and of
  // the rounding of one entry of AᵀA·c. Each has its own white noise on the rows.
  struct Errors {
    double rounding;
    Vec noise;
  };

  Cholesky(Band& band, Index groups, Index width, Index border, const Prior& prior,
           const std::optional<Errors>& errors = std::nullopt);

  // Adds four rows of `count` vectors from group `first` on, with their right-hand sides. Vector v
  // of row p is rows[4·v + p]. No row may start more than `width` groups before the end of an
  // earlier one. Their products with the rest of the border are the caller's to add, before the
  // next rows.
  void add(const Vec* rows, Index first, Index count, const Vec* sides);
  // The same where only the first side is not zero. `data` has it for the four rows.
  void add(const Vec* rows, Index first, Index count, const double* data);
  // False if rounding has made a pivot vanish.
  [[nodiscard]] bool finish();

 private:
  // The factor of one diagonal tile.
  struct Pivots {
    void factor(const double* d);
    // Forward substitution on four rows.
    void forward(std::array<Vec, kLanes>& u) const;

    std::array<double, kLanes> inverse;
    double l01, l02, l03, l12, l13, l23;
  };

  void open_groups(Index end);
  void advance();
  template <Index Sides>
  void add_rows(const Vec* rows, Index first, Index count, const double* sides);
  template <Index Sides, class Count>
  void eliminate(Index g, Count count);

  Band* band_;
  Index width_;
  Prior prior_;
  std::optional<Errors> errors_;
  Vec least_pivot_;
  std::array<Vec, kLanes> ridge_;  // as a tile
  Index opened_ = 0;
  Index pivoted_ = 0;
  Pivots pivots_{};
  std::vector<Vec> spare_;
};

}  // namespace fasttem
