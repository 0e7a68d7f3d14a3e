// Rows in fours, aligned to a common first column, as both factorisations take them.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <memory>

#include "model/rows.hpp"

namespace fasttem {

// The rows of the measurements from `row` on lie tile by tile: vector v of row p is x[4·v + p]. One
// that is not in this batch is zero. No batch is wider than the builder's rows.
struct Batch {
  [[nodiscard]] bool has(Index p) const { return ends[p] >= 0; }

  Index row;
  Extent extent;
  // The groups that each row covers by itself.
  std::array<std::int32_t, kLanes> firsts;
  std::array<std::int32_t, kLanes> ends;
};

// Batches in the order of their rows.
class Batches {
 public:
  // A batch, and where its vectors start.
  struct Mark {
    Index batch = 0;
    Index vector = 0;
  };

  void clear() { end = {}; }
  // Makes room for so many more, of up to `width` vectors.
  FASTTEM_INLINE void reserve(Index count, Index width) {
    const Index needed = end.vector + count * kLanes * width;
    if (needed > size_of(vectors)) vectors.resize(needed + needed / 4);
    if (end.batch + count > size_of(batches)) batches.resize(end.batch + count + end.batch / 4);
  }

  // Calls work(batch, x) for each from a mark on.
  template <class Work>
  FASTTEM_INLINE void for_each(const Mark& from, const Work& work) const {
    const Vec* x = vectors.data() + from.vector;
    for (const Batch *batch = batches.data() + from.batch, *stop = batches.data() + end.batch;
         batch != stop; x += kLanes * batch++->extent.count) {
      work(*batch, x);
    }
  }

  // Takes A·c from the values of their rows, of which the first is that of row `first`.
  void subtract(const Vec* coefficients, Index first, Vec* values) const;
  // Adds Aᵀ·values to `products`.
  void add_products(const Vec* values, Index first, Vec* products) const;

  [[nodiscard]] Index bytes() const { return static_cast<Index>(vectors.capacity() * sizeof(Vec)); }

  Buffer<Batch> batches;
  Buffer<Vec> vectors;
  Mark end;
};

// So many rows are made before any is used, so that the processor has independent work while each
// polynomial completes.
inline constexpr Index kStage = 16;

// Makes the batches of some measurements. It is fastest if each call goes on where the last one
// stopped.
class Batcher {
 public:
  // With a basis's `steps`, a row is the primitive at its measurement's end, and the unknowns are
  // the running sums C of the coefficients, c[j] = C[j + 1] − C[j]. That makes a step a short bump.
  static std::unique_ptr<Batcher> of(RowBuilder& rows, const Measurements& measurements,
                                     const Selection& selection, const TapTable* steps = nullptr);

  Batcher(const RowBuilder& rows, const Measurements& measurements, const Selection& selection)
      : measurements_(&measurements), selection_(selection), width_(rows.width) {}
  Batcher(const Batcher&) = delete;
  Batcher& operator=(const Batcher&) = delete;
  virtual ~Batcher() = default;

  // Adds those that the selection takes of up to kStage rows, times their weights unless those are
  // null. Gives the mark of the first.
  virtual Batches::Mark make(Index row, Index end, const double* weights, Batches& out) = 0;

  // Calls take(first, end) for each stage of some rows, and lets the work be stopped.
  template <class Take>
  FASTTEM_INLINE void for_stages(Index first, Index end, Workers& workers, const Take& take) const {
    for (Index work = 0; first < end; first += kStage) {
      take(first, std::min(first + kStage, end));
      work += width_ * width_;
      if (work < (Index{1} << 16)) continue;
      work = 0;
      workers.check();
    }
  }

 protected:
  const Measurements* measurements_;
  Selection selection_;
  Index width_;
};

}  // namespace fasttem
