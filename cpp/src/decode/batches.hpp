// Rows in fours, aligned to a common first column, as the normal equations take them.
#pragma once

#include <algorithm>
#include <array>
#include <limits>
#include <vector>

#include "rows.hpp"

namespace fasttem {

// Row p belongs to measurements[p], and is to[p] − from[p] or, if it is not taken, zero.
struct Batch {
  const Measurement* measurements;
  std::array<const Vec*, kLanes> to;
  std::array<const Vec*, kLanes> from;
  Vec data;
  Extent extent;
};

// The plain version, for any rows and any measurements. A batch is no wider than the rows.
template <class Rows>
class PlainBatcher {
 public:
  PlainBatcher(Rows& rows, const Frame& frame, const Selection& selection, Index chains)
      : rows_(&rows),
        frame_(frame),
        selection_(selection),
        buffer_((kLanes + 1) * rows.width + kMaxFixedVectors, zero()),
        ends_(chains, kNowhere) {}

  // Calls take(batch) for the measurements from `m` up to `end`.
  template <class Take>
  void run(const Measurement* m, const Measurement* end, const Take& take) {
    while (m != end) {
      Batch batch{m, {}, {}, zero(), {}};
      batch.to.fill(buffer_.data());
      batch.from.fill(buffer_.data());
      std::array<Place, kLanes> a{};
      std::array<Place, kLanes> b{};
      Index count = 0;
      for (; count < kLanes && m + count != end; ++count) {
        if (!selection_.takes(m[count])) continue;
        a[count] = frame_.locate(m[count].a);
        b[count] = frame_.locate(m[count].b);
        const Extent own = rows_->extent(a[count], b[count]);
        const Index first =
            batch.extent.count == 0 ? own.first : std::min(batch.extent.first, own.first);
        if (own.first + own.count - first > rows_->width) break;
        batch.extent = {first, own.first + own.count - first};
      }
      for (Index p = 0; p < count; ++p, ++m) {
        if (!selection_.takes(*m)) continue;
        Vec* x = &buffer_[(p + 1) * rows_->width];
        std::fill_n(x, batch.extent.count, zero());
        const Index lead = rows_->extent(a[p], b[p]).first - batch.extent.first;
        rows_->interval(*m, a[p], b[p], ends_[m->chain] == m->a, x + lead);
        ends_[m->chain] = m->b;
        batch.to[p] = x;
        lanes(&batch.data)[p] = m->q * frame_.rate;
      }
      if (batch.extent.count > 0) take(batch);
    }
  }

 private:
  Rows* rows_;
  Frame frame_;
  Selection selection_;
  std::vector<Vec> buffer_;
  std::vector<double> ends_;
};

// Calls take(batch) for all of the selection.
template <class Rows, class Take>
void for_batches(Rows& rows, const Frame& frame, const Selection& selection, Index chains,
                 const Take& take) {
  PlainBatcher<Rows>(rows, frame, selection, chains).run(selection.first, selection.end, take);
}

// Whether four measurements are all sound, and each starts where the one `chains` before it ended.
FASTTEM_INLINE bool follow(const Measurement* m, Index chains) {
  const Measurement* before = m - chains;
  const Vec gaps = Vec::of(m[0].a, m[1].a, m[2].a, m[3].a) -
                   Vec::of(before[0].b, before[1].b, before[2].b, before[3].b);
  return all_less(abs(gaps), Vec::all(std::numeric_limits<double>::min())) &&
         !(m[0].rejected || m[1].rejected || m[2].rejected || m[3].rejected);
}

// The fast path, for channels that fire in turn: each measurement starts where the one `chains`
// before it ended. The primitives at each end go into a slot between ones and zeros, so that a row
// is the difference of two slots, read from any column without a branch.
template <Index Vectors, class Take>
void for_batches(IdealRows<Vectors>& rows, const Frame& frame, const Selection& selection,
                 Index chains, const Take& take) {
  // Measurements pass through each step this many at a time, so that no step waits for the last.
  constexpr Index kStage = 16;
  constexpr Index kTogether = Vectors <= 3 ? 4 : 2;
  const Index width = rows.width;
  const Index pitch = 2 * width + 1;
  const Index taps = rows.basis().kernel.width();
  const TapTable* tables = rows.basis().primitives.data();
  Index ring = kStage;
  while (ring < chains + kStage) ring *= 2;
  std::vector<Vec> storage(ring * pitch, zero());
  for (Index k = 0; k < ring; ++k) std::fill_n(&storage[k * pitch], width, Vec::all(1));
  Vec* slots = &storage[width];
  std::vector<std::int32_t> cell_of(ring);
  std::int32_t* cells = cell_of.data();
  // Where each slot would have the first group of all.
  std::vector<Index> origin_of(ring);
  Index* origins = origin_of.data();
  PlainBatcher<IdealRows<Vectors>> plain(rows, frame, selection, chains);

  const Measurement* m = selection.first;
  for (Index done = 0; selection.end - m >= kStage; done += kStage) {
    const Index base = done & (ring - 1);
    std::array<Vec, kStage / kLanes> s;
    for (Index k = 0; k < kStage; k += kLanes) {
      const Vec u = Vec::of(m[k].b, m[k + 1].b, m[k + 2].b, m[k + 3].b) * Vec::all(frame.rate);
      // An end before the frame is not taken, and goes to its first cell.
      const Vec cell = floor(u);
      store_whole(max(cell - Vec::all(static_cast<double>(frame.first_cell)), zero()),
                  cells + base + k);
      s[k / kLanes] = mul_add(u - cell, Vec::all(2), Vec::all(-1));
    }
    for (Index k = 0; k < kStage; k += kTogether) {
      std::array<const TapTable*, kTogether> chosen{};
      std::array<Vec*, kTogether> out{};
      for (Index p = 0; p < kTogether; ++p) {
        chosen[p] = tables + (cells[base + k + p] & 3);
        out[p] = slots + (base + k + p) * pitch;
        origins[base + k + p] = (base + k + p) * pitch - (cells[base + k + p] >> 2);
      }
      TapTable::evaluate<Vectors, kTogether>(chosen.data(), lanes(s.data()) + k, out.data());
    }
    for (Index k = base; k < base + kStage; k += kLanes, m += kLanes) {
      const Index first = cells[(k - chains) & (ring - 1)] >> 2;
      const Index count = ((cells[k + kLanes - 1] + taps + 3) >> 2) - first;
      if (m - selection.first < chains || count > width || m->a < selection.earliest ||
          !(selection.in_turn || follow(m, chains))) {
        plain.run(m, m + kLanes, take);
        continue;
      }
      const Vec data = Vec::of(m[0].q, m[1].q, m[2].q, m[3].q) * Vec::all(frame.rate);
      Batch batch{m, {}, {}, data, {first, count}};
      for (Index p = 0; p < kLanes; ++p) {
        batch.to[p] = slots + (origins[k + p] + first);
        batch.from[p] = slots + (origins[(k + p - chains) & (ring - 1)] + first);
      }
      take(batch);
    }
  }
  plain.run(m, selection.end, take);
}

}  // namespace fasttem
