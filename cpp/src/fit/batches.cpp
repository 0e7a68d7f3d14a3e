#include "fit/batches.hpp"

#include <algorithm>
#include <cstdint>
#include <limits>
#include <vector>

namespace fasttem {
namespace {

using Take = std::function<void(const Batch&)>;

// For any rows and any measurements.
class PlainBatcher {
 public:
  PlainBatcher(const System& system, const Take& take)
      : system_(&system),
        take_(&take),
        width_(system.rows->width),
        pitch_(2 * width_ + kMaxFixedVectors),
        buffer_(kLanes * pitch_, zero()) {}

  void run(Index first, Index end) {
    for (; first < end; first += kLanes) {
      std::array<Extent, kLanes> extents{};
      for (Index p = 0; p < std::min(kLanes, end - first); ++p) {
        const Measurement& m = system_->measurements->rows[first + p];
        if (system_->selection.takes(m)) extents[p] = system_->rows->write(m, row(p));
      }
      emit(first, extents);
    }
  }

 private:
  // Each row lies between zeros, so it can be read from any earlier column.
  [[nodiscard]] Vec* row(Index p) { return &buffer_[p * pitch_ + width_]; }

  // Rows that lie too far apart for one batch each get their own.
  void emit(Index first, const std::array<Extent, kLanes>& extents) {
    Index low = std::numeric_limits<Index>::max();
    Index high = 0;
    for (const Extent& extent : extents) {
      if (extent.count == 0) continue;
      low = std::min(low, extent.first);
      high = extent.first + extent.count;
    }
    if (high == 0) return;
    for (Index p = 0; high - low > width_ && p < kLanes; ++p) {
      std::array<Extent, kLanes> alone{};
      alone[p] = extents[p];
      emit(first, alone);
    }
    if (high - low > width_) return;
    Batch batch{{}, {}, first, {low, high - low}};
    batch.from.fill(buffer_.data());
    batch.to = batch.from;
    for (Index p = 0; p < kLanes; ++p) {
      if (extents[p].count == 0) continue;
      for (Index v = extents[p].count; v < high - extents[p].first; ++v) row(p)[v] = buffer_[0];
      batch.to[p] = row(p) - (extents[p].first - low);
    }
    (*take_)(batch);
  }

  const System* system_;
  const Take* take_;
  Index width_;
  Index pitch_;
  std::vector<Vec> buffer_;
};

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

// The fast path for points and primitives, and for integrals that need not share their ends.
template <Index Vectors>
void for_loose_batches(const System& system, const Take& take) {
  const Basis& basis = *system.setting.basis;
  const Selection& selection = system.selection;
  const bool primitive = system.setting.method == Method::kPrimitive;
  const TapTable* primitives = basis.primitives.data();
  const TapTable* values = primitive ? basis.steps.data() : basis.values.data();
  const Index taps = basis.kernel.width() + static_cast<Index>(primitive);
  const Index width = system.rows->width;
  const auto at_end = [primitive](const Measurement& m) { return primitive || m.is_point(); };
  Slots<Vectors> starts(system.rows->frame, kStage, width);
  Slots<Vectors> ends(system.rows->frame, kStage, width);
  std::array<Measurement, kStage> last;
  for (Index row = selection.first; row < selection.end;) {
    const Measurement* m = &system.measurements->rows[row];
    if (selection.end - row < kStage) {
      for (Index k = 0; k < kStage; ++k) {
        last[k] = m[std::min(k, selection.end - row - 1)];
        last[k].rejected = last[k].rejected || row + k >= selection.end;
      }
      m = last.data();
    }
    ends.template fill<&Measurement::b>(
        0, m, [&](Index k) { return at_end(m[k]) ? values : primitives; });
    const bool integrals = !primitive && !std::all_of(m, m + kStage, at_end);
    if (integrals) starts.template fill<&Measurement::a>(0, m, [&](Index) { return primitives; });
    const Slots<Vectors>& first_ends = integrals ? starts : ends;
    for (Index k = 0; k < kStage; k += kLanes, m += kLanes, row += kLanes) {
      // Takes the rows from `low` to `high` of the four, unless they lie too far apart.
      const auto together = [&](Index low, Index high) {
        Index first = first_ends.cell(k + low);
        for (Index p = low + 1; p <= high; ++p) first = std::min(first, first_ends.cell(k + p));
        first >>= 2;
        const Index count = ((ends.cell(k + high) + taps + 3) >> 2) - first;
        if (count > width) return false;
        Batch batch{{}, {}, row, {first, count}};
        batch.to.fill(ends.read(k + low, first));
        batch.from = batch.to;
        for (Index p = low; p <= high; ++p) {
          batch.to[p] = ends.read(k + p, first);
          batch.from[p] = at_end(m[p]) ? ends.ones(k + p, first) : starts.read(k + p, first);
        }
        take(batch);
        return true;
      };
      const auto taken = [&](const Measurement& one) { return selection.takes(one); };
      if (std::all_of(m, m + kLanes, taken) && together(0, kLanes - 1)) continue;
      for (Index p = 0; p < kLanes; ++p) {
        if (taken(m[p])) together(p, p);
      }
    }
  }
}

// The fast path for channels that fire in turn: each measurement starts where the one `chains`
// before it ended, so a row is the difference of two slots in a ring.
template <Index Vectors>
Index for_chained_batches(const System& system, PlainBatcher& plain, const Take& take) {
  const Selection selection = system.selection;
  const Index chains = system.measurements->chains;
  const bool in_turn = system.measurements->in_turn;
  const Index width = system.rows->width;
  const Index taps = system.setting.basis->kernel.width();
  const TapTable* primitives = system.setting.basis->primitives.data();
  Index ring = kStage;
  while (ring < chains + kStage) ring *= 2;
  Slots<Vectors> slots(system.rows->frame, ring, width);
  Index row = selection.first;
  for (Index done = 0; selection.end - row >= kStage; done += kStage) {
    const Measurement* m = &system.measurements->rows[row];
    const Index base = done & (ring - 1);
    slots.template fill<&Measurement::b>(base, m, [&](Index) { return primitives; });
    for (Index k = base; k < base + kStage; k += kLanes, m += kLanes, row += kLanes) {
      const Index first = slots.cell((k - chains) & (ring - 1)) >> 2;
      const Index count = ((slots.cell(k + kLanes - 1) + taps + 3) >> 2) - first;
      if (row - selection.first < chains || count > width || m->a < selection.earliest ||
          !(in_turn || follow(m, chains))) {
        plain.run(row, row + kLanes);
        continue;
      }
      const auto to = [&](Index p) { return slots.read(k + p, first); };
      const auto from = [&](Index p) { return slots.read((k + p - chains) & (ring - 1), first); };
      take({{to(0), to(1), to(2), to(3)},
            {from(0), from(1), from(2), from(3)},
            row,
            {first, count}});
    }
  }
  return row;
}

}  // namespace

void for_batches(const System& system, const Take& take) {
  const Basis& basis = *system.setting.basis;
  const Sensors& sensors = *system.sensors;
  const bool primitive = system.setting.method == Method::kPrimitive;
  const bool fast = !sensors.leaks() && sensors.mixing.size() == 0;
  const Index vectors = (primitive ? basis.steps : basis.primitives)[0].vectors();
  if (fast && (primitive || system.measurements->loose || !sensors.lossless())) {
    with_fixed_vectors(vectors, [&](auto fixed) { for_loose_batches<fixed>(system, take); });
    return;
  }
  PlainBatcher plain(system, take);
  Index done = system.selection.first;
  if (fast)
    with_fixed_vectors(vectors,
                       [&](auto fixed) { done = for_chained_batches<fixed>(system, plain, take); });
  plain.run(done, system.selection.end);
}

}  // namespace fasttem
