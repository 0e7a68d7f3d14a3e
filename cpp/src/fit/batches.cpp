#include "fit/batches.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <vector>

#include "model/errors.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

// Calls emit(low, high) for four rows, of which `taken` has a bit each. It gives false if they lie
// too far apart for one batch, and each then gets its own.
template <class Emit>
FASTTEM_INLINE void emit_four(unsigned taken, const Emit& emit) {
  if ((taken & 15U) == 15U && emit(0, kLanes - 1)) return;
  for (Index p = 0; p < kLanes; ++p) {
    if ((taken >> p & 1U) != 0) emit(p, p);
  }
}

// For any rows and any measurements.
class PlainBatcher final : public Batcher {
 public:
  PlainBatcher(RowBuilder& rows, const Measurements& measurements, const Selection& selection)
      : Batcher(rows, measurements, selection), builder_(&rows), rows_(kLanes * width_) {}

  Batches::Mark make(Index row, Index end, const double* weights, Batches& out) override {
    const Batches::Mark had = out.end;
    for (Index k = row; k < end; k += kLanes) {
      std::array<Extent, kLanes> extents{};
      unsigned taken = 0;
      for (Index p = 0; p < std::min(kLanes, end - k); ++p) {
        const Measurement& m = measurements_->rows[k + p];
        if (!selection_.takes(m)) continue;
        extents[p] = builder_->write(m, &rows_[p * width_]);
        taken |= 1U << p;
      }
      emit_four(taken, [&](Index low, Index high) {
        Index first = extents[low].first;
        for (Index p = low; p <= high; ++p) first = std::min(first, extents[p].first);
        const Index count = extents[high].first + extents[high].count - first;
        if (count > width_) return false;
        out.reserve(1, count);
        Batch& batch = out.batches[out.end.batch++] = {k, {first, count}, {}, {-1, -1, -1, -1}};
        Vec* x = out.vectors.data() + out.end.vector;
        out.end.vector += kLanes * count;
        std::fill_n(x, kLanes * count, zero());
        for (Index p = low; p <= high; ++p) {
          const auto [start, length] = extents[p];
          const Vec weight = Vec::all(weights == nullptr ? 1 : weights[k - row + p]);
          for (Index v = 0; v < length; ++v)
            x[(start - first + v) * kLanes + p] = rows_[p * width_ + v] * weight;
          batch.firsts[p] = static_cast<std::int32_t>(start);
          batch.ends[p] = static_cast<std::int32_t>(start + length);
        }
        return true;
      });
    }
    return had;
  }

 private:
  RowBuilder* builder_;
  Buffer<Vec> rows_;
};

// For one signal, whose rows are all integrals or all `samples`: points, or primitives.
// The ends' slots form a ring, where a row finds its start if that is the end of an earlier one.
template <Index Vectors, bool Leaks>
class SlotBatcher final : public Batcher {
 public:
  SlotBatcher(const SeriesRows& rows, const Measurements& measurements, const Selection& selection,
              const TapTable& table, Index taps, bool samples)
      : Batcher(rows, measurements, selection),
        frame_(rows.frame),
        table_(&table),
        leak_of_(rows.leak_of.data()),
        shares_(rows.leaks.size() <= 1),
        taps_(static_cast<std::int32_t>(taps)),
        samples_(samples),
        chains_(measurements.chains),
        pitch_(rows.pitch()),
        past_((chains_ / kStage + 1) * kStage),
        // After the ring come the slots for a stage's starts, and one that has no taps.
        storage_(rows.slots(past_ + 2 * kStage + 1)) {
    ends_.times.fill(kNowhere);
  }

  Batches::Mark make(Index row, Index end, const double* weights, Batches& out) override {
    const Measurement* m = &measurements_->rows[row];
    const Index count = end - row;
    std::array<Measurement, kStage> padded;
    if (count < kStage) {
      for (Index k = 0; k < kStage; ++k) padded[k] = m[std::min(k, count - 1)];
      m = padded.data();
    }
    Stage stage;
    const unsigned taken = locate(m, count, stage);
    for (Index k = 0; Leaks && k < count; k += kLanes) {
      const auto lost = [&](Index p) {
        return leak_of_[m[k + p].channel]->per_second * (m[k + p].b - m[k + p].a);
      };
      (Vec::all(1) - lost_share(Vec::of(lost(0), lost(1), lost(2), lost(3))))
          .store(&stage.lefts[k]);
    }

    const Batches::Mark had = out.end;
    out.reserve(kStage, width_);
    Batch* batch = out.batches.data() + had.batch;
    Vec* x = out.vectors.data() + had.vector;
    const double* slots = lanes(storage_.data());
    const Index width = width_;
    const auto emit = [&](Index k, Index low, Index high,
                          const double* gains) FASTTEM_INLINE_LAMBDA {
      std::int32_t first = stage.firsts[k + low];
      for (Index p = low + 1; p <= high; ++p) first = std::min(first, stage.firsts[k + p]);
      const Index vectors = stage.ends[k + high] - first;
      if (vectors > width) return false;
      batch->row = row + k;
      batch->extent = {first, vectors};
      std::copy_n(&stage.firsts[k], kLanes, batch->firsts.begin());
      std::copy_n(&stage.ends[k], kLanes, batch->ends.begin());
      std::array<const double*, kLanes> to;
      std::array<const double*, kLanes> from;
      for (Index p = 0; p < kLanes; ++p) {
        const bool has = p >= low && p <= high;
        if (!has) batch->ends[p] = -1;
        to[p] = has ? slots + (stage.to[k + p] + first * kLanes) : nullptr;
        from[p] = has ? slots + (stage.from[k + p] + first * kLanes) : nullptr;
      }
      const auto write = [&](Index v) FASTTEM_INLINE_LAMBDA {
        for (Index p = 0; p < kLanes; ++p) {
          Vec own = zero();
          if (p >= low && p <= high) {
            const Vec at_b = Vec::load(to[p] + v * kLanes);
            const Vec at_a = Vec::load(from[p] + v * kLanes);
            own = Leaks ? mul_sub(Vec::all(stage.lefts[k + p]), at_a, at_b) : at_b - at_a;
          }
          x[v * kLanes + p] = gains == nullptr ? own : own * Vec::all(gains[k + p]);
        }
      };
      // Always writing the usual number saves a mispredicted branch.
      for (Index v = 0; v <= Vectors; ++v) write(v);
      for (Index v = Vectors + 1; v < vectors; ++v) write(v);
      ++batch;
      x += kLanes * vectors;
      return true;
    };
    for (Index k = 0; k < count; k += kLanes) {
      emit_four(taken >> k, [&](Index low, Index high) FASTTEM_INLINE_LAMBDA {
        return high > low && weights == nullptr ? emit(k, low, high, nullptr)
                                                : emit(k, low, high, weights);
      });
    }
    out.end = {batch - out.batches.data(), x - out.vectors.data()};
    return had;
  }

 private:
  // For each slot in use: its time and cell, and where in the storage it would have column 0.
  template <Index Count>
  struct Slots {
    std::array<double, Count> times;
    std::array<std::int32_t, Count> cells;
    std::array<std::int32_t, Count> origins;
  };

  // For each row: the origins of its two slots, its groups, and what its leak leaves of the start.
  struct Stage {
    std::array<std::int32_t, kStage> to, from, firsts, ends;
    std::array<double, kStage> lefts;
  };

  // Fills the slots. Gives a bit for each row that is taken.
  FASTTEM_INLINE unsigned locate(const Measurement* m, Index count, Stage& stage) {
    const Index past = past_;
    for (Index k = 0; k < past; k += kStage) {
      std::memcpy(&ends_.times[k], &ends_.times[k + kStage], kStage * sizeof(double));
      std::memcpy(&ends_.cells[k], &ends_.cells[k + kStage], kStage * sizeof(std::int32_t));
      std::memcpy(&ends_.origins[k], &ends_.origins[k + kStage], kStage * sizeof(std::int32_t));
    }
    next_ = next_ == past ? 0 : next_ + kStage;
    fill<&Measurement::b>(m, count, next_, ends_, past);

    // Where channels fire in turn, each row starts at the end of the one `chains` before it.
    Index back = past - chains_;
    Vec apart = zero();
    Vec earliest = Vec::all(HUGE_VAL);
    bool rejected = count < kStage;
    for (Index k = 0; k < kStage; k += kLanes) {
      const Vec a = Vec::of(m[k].a, m[k + 1].a, m[k + 2].a, m[k + 3].a);
      apart = apart + abs(a - Vec::load(&ends_.times[back + k]));
      earliest = min(earliest, a);
      for (Index p = 0; p < kLanes; ++p) rejected |= m[k + p].rejected;
    }
    const std::int32_t* cells = starts_.cells.data();
    const std::int32_t* origins = starts_.origins.data();
    if (samples_) {
      cells = &ends_.cells[past];
      const auto blank =
          static_cast<std::int32_t>(((past + 2 * kStage) * pitch_ + width_) * kLanes);
      for (Index k = 0; k < kStage; ++k) starts_.origins[k] = blank - cells[k];
    } else if (shares_ && all_less(apart, Vec::all(std::numeric_limits<double>::min()))) {
      cells = &ends_.cells[back];
      origins = &ends_.origins[back];
    } else if (!shares_ || !find_starts(m, count)) {
      fill<&Measurement::a>(m, count, past + kStage, starts_, 0);
    }
    const std::int32_t beyond = taps_ + kLanes - 1;
    for (Index k = 0; k < kStage; ++k) {
      stage.to[k] = ends_.origins[past + k];
      stage.ends[k] = (ends_.cells[past + k] + beyond) >> 2;
      stage.from[k] = origins[k];
      stage.firsts[k] = cells[k] >> 2;
    }

    if (!rejected && all_less(Vec::all(selection_.earliest), earliest)) return ~0U;
    unsigned taken = 0;
    for (Index k = 0; k < count; ++k) taken |= static_cast<unsigned>(selection_.takes(m[k])) << k;
    return taken;
  }

  // Channels that overtake one another start one place from the usual. False if any row does not.
  bool find_starts(const Measurement* m, Index count) {
    const double* times = ends_.times.data();
    for (Index k = 0, usual = past_ - chains_; k < count; ++k, ++usual) {
      const Index found =
          usual + Index{times[usual + 1] == m[k].a} - Index{times[usual - 1] == m[k].a};
      if (times[found] != m[k].a) return false;
      starts_.cells[k] = ends_.cells[found];
      starts_.origins[k] = ends_.origins[found];
    }
    return true;
  }

  // Fills the slots from `base` on at one end of each measurement, and notes them from `place` on.
  template <double Measurement::* End, class Noted>
  FASTTEM_INLINE void fill(const Measurement* m, Index count, Index base, Noted& noted,
                           Index place) {
    constexpr Index kAll = Leaks ? Vectors + 1 : Vectors;
    constexpr Index kTogether = kAll <= 3 ? 4 : 2;
    const Index pitch = pitch_;
    const Index first = base * pitch + width_;
    Vec* slots = &storage_[first - (kAll - Vectors)];
    const Vec rate = Vec::all(frame_.rate);
    const Vec first_cell = Vec::all(static_cast<double>(frame_.first_cell));
    const Vec step = Vec::all(static_cast<double>(pitch * kLanes));
    Vec origin = mul_add(step, Vec::of(0, 1, 2, 3), Vec::all(static_cast<double>(first * kLanes)));
    std::array<Vec, kStage / kLanes> s;
    for (Index k = 0; k < kStage; k += kLanes, origin = mul_add(step, Vec::all(kLanes), origin)) {
      const Vec t = Vec::of(m[k].*End, m[k + 1].*End, m[k + 2].*End, m[k + 3].*End);
      (k < count ? t : Vec::all(kNowhere)).store(&noted.times[place + k]);
      const Vec u = t * rate;
      // A time before the frame belongs to no row that is taken, and goes to the first cell.
      const Vec whole = floor(u);
      const Vec cell = max(whole - first_cell, zero());
      store_whole(cell, &noted.cells[place + k]);
      store_whole(origin - cell, &noted.origins[place + k]);
      s[k / kLanes] = mul_add(u - whole, Vec::all(2), Vec::all(-1));
    }
    const TapTable* common = table_;
    for (Index k = 0; k < kLanes * vectors_for(count); k += kTogether) {
      std::array<const TapTable*, kTogether> tables{};
      std::array<Vec*, kTogether> out{};
      for (Index p = 0; p < kTogether; ++p) {
        tables[p] = Leaks ? &leak_of_[m[k + p].channel]->table : common;
        out[p] = slots + (k + p) * pitch;
      }
      TapTable::evaluate<kAll, kTogether>(tables.data(), lanes(s.data()) + k, out.data());
      for (Index p = 0; Leaks && p < kTogether; ++p)
        leak_of_[m[k + p].channel]->decay(out[p], width_ - Vectors);
    }
  }

  Frame frame_;
  const TapTable* table_;
  const SeriesRows::Leak* const* leak_of_;
  bool shares_;  // whether the channels leak alike or not at all, and so can share slots
  std::int32_t taps_;
  bool samples_;
  Index chains_;
  Index pitch_;
  Index past_;  // the ring's slots beside the newest stage's
  Index next_ = 0;
  std::vector<Vec> storage_;
  Slots<tuning::kMostChains + 2 * kStage> ends_{};  // oldest first
  Slots<kStage> starts_{};
};

}  // namespace

void Batches::subtract(const Vec* coefficients, Index first, Vec* values) const {
  for_each({}, [&](const Batch& batch, const Vec* x) {
    const Vec* c = coefficients + batch.extent.first * kLanes;
    std::array<Vec, 2 * kLanes> sums;
    sums.fill(zero());
    for (Index v = 0; v < batch.extent.count; ++v, x += kLanes, c += kLanes) {
      for (Index i = 0; i < kLanes; ++i) {
        for (Index p = 0, k = i % 2 * kLanes; p < kLanes; ++p, ++k)
          sums[k] = mul_add(Vec::all(lanes(x + p)[i]), c[i], sums[k]);
      }
    }
    Vec* own = values + (batch.row - first);
    for (Index p = 0; p < kLanes; ++p) {
      if (batch.has(p)) own[p] = own[p] - (sums[p] + sums[kLanes + p]);
    }
  });
}

void Batches::add_products(const Vec* values, Index first, Vec* products) const {
  for_each({}, [&](const Batch& batch, const Vec* x) {
    const Vec* own = values + (batch.row - first);
    const std::array<Vec, kLanes> y = {own[0], own[1], own[2], own[3]};
    Vec* out = products + batch.extent.first * kLanes;
    for (Index v = 0; v < batch.extent.count; ++v, x += kLanes, out += kLanes) {
      for (Index i = 0; i < kLanes; ++i) {
        Vec total = out[i];
        for (Index p = 0; p < kLanes; ++p) total = mul_add(Vec::all(lanes(x + p)[i]), y[p], total);
        out[i] = total;
      }
    }
  });
}

std::unique_ptr<Batcher> Batcher::of(RowBuilder& rows, const Measurements& measurements,
                                     const Selection& selection, const TapTable* steps) {
  const auto* series = dynamic_cast<const SeriesRows*>(&rows);
  const bool points = selection.has_points(measurements);
  const bool mixed = points && measurements.mean_length > 0;
  // Slots for long rows or many chains would not fit the cache.
  if (series == nullptr || mixed || rows.width > 2 * kMaxFixedVectors ||
      measurements.chains > tuning::kMostChains)
    return std::make_unique<PlainBatcher>(rows, measurements, selection);
  const Kernel& kernel = *series->kernel;
  const bool samples = points || steps != nullptr;
  const TapTable& table = steps != nullptr ? *steps
                          : points         ? kernel.values()
                                           : kernel.primitives();
  const Index taps = kernel.width() + Index{steps != nullptr};
  std::unique_ptr<Batcher> made;
  with_fixed_vectors(table.vectors(), [&](auto vectors) {
    if (samples || series->leaks.empty()) {
      made = std::make_unique<SlotBatcher<vectors, false>>(*series, measurements, selection, table,
                                                           taps, samples);
    } else {
      made = std::make_unique<SlotBatcher<vectors, true>>(*series, measurements, selection, table,
                                                          taps, false);
    }
  });
  return made;
}

}  // namespace fasttem
