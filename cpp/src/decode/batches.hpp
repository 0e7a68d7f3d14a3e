// Rows in fours, aligned to a common first column, as the normal equations take them.
#pragma once

#include <algorithm>
#include <array>
#include <limits>
#include <vector>

#include "rows.hpp"

namespace fasttem {

// Row p is to[p] − from[p], and belongs to measurements[p]. It is zero if that one is not taken.
struct Batch {
  Vec data;  // the right-hand sides
  std::array<const Vec*, kLanes> to;
  std::array<const Vec*, kLanes> from;
  const Measurement* measurements;
  Extent extent;
};

// For any rows and any measurements. A batch ends early if it would be wider than `rows.width`.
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
      Batch batch{zero(), {}, {}, m, {}};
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
        lanes(&batch.data)[p] = frame_.scaled(*m, m->q);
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

// The fast paths evaluate this many measurements before they use any, so that the processor has
// independent work while each polynomial completes.
inline constexpr Index kStage = 16;

// Room for Φ(t − j) over all columns j, for each of `count` times t. A slot holds the taps between
// a run of ones and a run of zeros, so it can be read from any nearby column without a branch.
template <Index Vectors>
class Slots {
 public:
  Slots(const Frame& frame, Index count, Index width)
      : frame_(frame),
        width_(width),
        pitch_(2 * width + 1),
        storage_((count + 1) * pitch_, zero()),
        cells_(count),
        origins_(count) {
    for (Index k = 0; k <= count; ++k) std::fill_n(&storage_[k * pitch_], width, Vec::all(1));
  }

  // Fills kStage slots from `base` on, at the given end of each measurement. tables(k) gives the
  // four alignments of measurement k's polynomials.
  template <double Measurement::* End, class Tables>
  FASTTEM_INLINE void fill(Index base, const Measurement* m, const Tables& tables) {
    constexpr Index kTogether = Vectors <= 3 ? 4 : 2;
    const Index pitch = pitch_;
    Vec* slots = &storage_[width_];
    std::int32_t* cells = &cells_[base];
    Index* origins = &origins_[base];
    std::array<Vec, kStage / kLanes> s;
    for (Index k = 0; k < kStage; k += kLanes) {
      const Vec u =
          Vec::of(m[k].*End, m[k + 1].*End, m[k + 2].*End, m[k + 3].*End) * Vec::all(frame_.rate);
      // A time before the frame belongs to no row that is taken, and goes to the first cell.
      const Vec cell = floor(u);
      store_whole(max(cell - Vec::all(static_cast<double>(frame_.first_cell)), zero()), cells + k);
      s[k / kLanes] = mul_add(u - cell, Vec::all(2), Vec::all(-1));
    }
    for (Index k = 0; k < kStage; k += kTogether) {
      std::array<const TapTable*, kTogether> chosen{};
      std::array<Vec*, kTogether> out{};
      for (Index p = 0; p < kTogether; ++p) {
        chosen[p] = tables(k + p) + (cells[k + p] & 3);
        out[p] = slots + (base + k + p) * pitch;
        origins[k + p] = width_ + (base + k + p) * pitch - (cells[k + p] >> 2);
      }
      TapTable::evaluate<Vectors, kTogether>(chosen.data(), lanes(s.data()) + k, out.data());
    }
  }

  [[nodiscard]] FASTTEM_INLINE Index cell(Index k) const { return cells_[k]; }
  // Slot k from the group of columns `first` on.
  [[nodiscard]] FASTTEM_INLINE const Vec* read(Index k, Index first) const {
    return storage_.data() + (origins_[k] + first);
  }
  // The same with zeros for its taps. Subtracted from a slot, it leaves the taps alone.
  [[nodiscard]] FASTTEM_INLINE const Vec* ones(Index k, Index first) const {
    return read(k, first) + (size_of(cells_) - k) * pitch_;
  }

 private:
  Frame frame_;
  Index width_;
  Index pitch_;
  std::vector<Vec> storage_;
  std::vector<std::int32_t> cells_;
  std::vector<Index> origins_;  // where each slot would have column 0
};

// The fast path for points, and for integrals that need not share their ends.
template <Index Vectors, class Take>
void for_loose_batches(IdealRows<Vectors>& rows, const Frame& frame, const Selection& selection,
                       Index chains, const Take& take) {
  const TapTable* primitives = rows.basis().primitives.data();
  const TapTable* values = rows.basis().values.data();
  const Index taps = rows.basis().kernel.width();
  Slots<Vectors> starts(frame, kStage, rows.width);
  Slots<Vectors> ends(frame, kStage, rows.width);
  PlainBatcher<IdealRows<Vectors>> plain(rows, frame, selection, chains);

  const Measurement* m = selection.first;
  while (selection.end - m >= kStage) {
    ends.template fill<&Measurement::b>(
        0, m, [&](Index k) { return m[k].is_point() ? values : primitives; });
    const bool integrals = std::any_of(m, m + kStage, [](const auto& x) { return !x.is_point(); });
    if (integrals) starts.template fill<&Measurement::a>(0, m, [&](Index) { return primitives; });
    const Slots<Vectors>& first_ends = integrals ? starts : ends;
    for (Index k = 0; k < kStage; k += kLanes, m += kLanes) {
      Index first = first_ends.cell(k);
      bool sound = true;
      for (Index p = 0; p < kLanes; ++p) {
        first = std::min(first, first_ends.cell(k + p));
        sound = sound && selection.takes(m[p]);
      }
      first >>= 2;
      const Index count = ((ends.cell(k + kLanes - 1) + taps + 3) >> 2) - first;
      if (!sound || count > rows.width) {
        plain.run(m, m + kLanes, take);
        continue;
      }
      const auto side = [&](Index p) { return frame.scaled(m[p], m[p].q); };
      Batch batch{Vec::of(side(0), side(1), side(2), side(3)), {}, {}, m, {first, count}};
      for (Index p = 0; p < kLanes; ++p) {
        batch.to[p] = ends.read(k + p, first);
        batch.from[p] = m[p].is_point() ? ends.ones(k + p, first) : starts.read(k + p, first);
      }
      take(batch);
    }
  }
  plain.run(m, selection.end, take);
}

// The fast path for channels that fire in turn: each measurement starts where the one `chains`
// before it ended, so a row is the difference of two slots in a ring.
template <Index Vectors, class Take>
void for_batches(IdealRows<Vectors>& rows, const Frame& frame, const Selection& selection,
                 Index chains, const Take& take) {
  if (selection.loose) {
    for_loose_batches(rows, frame, selection, chains, take);
    return;
  }
  const Index width = rows.width;
  const Index taps = rows.basis().kernel.width();
  const TapTable* primitives = rows.basis().primitives.data();
  Index ring = kStage;
  while (ring < chains + kStage) ring *= 2;
  Slots<Vectors> slots(frame, ring, width);
  PlainBatcher<IdealRows<Vectors>> plain(rows, frame, selection, chains);

  const Measurement* m = selection.first;
  for (Index done = 0; selection.end - m >= kStage; done += kStage) {
    const Index base = done & (ring - 1);
    slots.template fill<&Measurement::b>(base, m, [&](Index) { return primitives; });
    for (Index k = base; k < base + kStage; k += kLanes, m += kLanes) {
      const Index first = slots.cell((k - chains) & (ring - 1)) >> 2;
      const Index count = ((slots.cell(k + kLanes - 1) + taps + 3) >> 2) - first;
      if (m - selection.first < chains || count > width || m->a < selection.earliest ||
          !(selection.in_turn || follow(m, chains))) {
        plain.run(m, m + kLanes, take);
        continue;
      }
      const Vec data = Vec::of(m[0].q, m[1].q, m[2].q, m[3].q) * Vec::all(frame.rate);
      const auto to = [&](Index p) { return slots.read(k + p, first); };
      const auto from = [&](Index p) { return slots.read((k + p - chains) & (ring - 1), first); };
      take(Batch{data,
                 {to(0), to(1), to(2), to(3)},
                 {from(0), from(1), from(2), from(3)},
                 m,
                 {first, count}});
    }
  }
  plain.run(m, selection.end, take);
}

}  // namespace fasttem
