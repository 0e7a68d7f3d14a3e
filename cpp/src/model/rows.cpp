#include "model/rows.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <utility>

#include "math/noise.hpp"
#include "model/errors.hpp"

namespace fasttem {
namespace {

class BandedRows : public RowBuilder {
 public:
  BandedRows(const Sensors& sensors, const Basis& basis, const Frame& on, double longest)
      : RowBuilder(on), basis_(&basis), taps_(basis.kernel.width()) {
    per_cell = sensors.signals();
    columns = (frame.cells + taps_ + kLanes) * per_cell;
    // Even the shortest rows need room for the cells that a batch of four spans.
    width = vectors_for((std::max(frame.cells_apart(longest), kLanes) + taps_) * per_cell + kLanes);
    aliasing = basis.aliasing;
    spread = basis.spread;
    probes = &basis.probes;
  }

 protected:
  const Basis* basis_;
  Index taps_;
};

// For one signal: A[j] = Φ(b − j) − exp(−λ·(b − a))·Φ(a − j), where Φ is the primitive of φ under
// the leak λ, which is per grid step.
template <Index Vectors, bool Leaks>
class SingleRows final : public BandedRows {
 public:
  SingleRows(const Sensors& sensors, const Basis& basis, const Frame& on, Index chains,
             double longest)
      : BandedRows(sensors, basis, on, longest), sensors_(&sensors), ends_(chains) {
    per_cell = 1;
  }

  Extent write(const Measurement& m, Vec* x) override {
    const Place b = frame.locate(m.b);
    const Index end = (b.cell + taps_ + 3) >> 2;
    if (m.is_point()) {
      basis_->values[b.cell & 3].template evaluate<Vectors>(b.s, x);
      return {b.cell >> 2, end - (b.cell >> 2)};
    }
    if (Leaks && leak_of_.empty()) make_leaks();
    End& start = ends_[m.chain];
    if (start.t != m.a) {
      const Place a = frame.locate(m.a);
      start.group = a.cell >> 2;
      primitives(m, a, start.taps.data());
    }
    std::array<Vec, Vectors> at_b;
    Vec before = primitives(m, b, at_b.data());
    const Index first = start.group;
    const Index apart = (b.cell >> 2) - first;
    // Writing two vectors always saves short rows a mispredicted branch.
    x[0] = x[1] = before;
    Vec left = Vec::all(1);
    if constexpr (Leaks) {
      const Leak& leak = *leak_of_[m.channel];
      for (Index v = apart - 1; v >= 0; --v, before = before * leak.per_group) x[v] = before;
      left = Vec::all(1 - lost_share(leak.per_step * (m.b - m.a) * frame.rate));
    } else {
      for (Index v = 2; v < apart; ++v) x[v] = before;
    }
    for (Index v = 0; v < Vectors; ++v) x[apart + v] = at_b[v];
    for (Index v = 0; v < Vectors; ++v) x[v] = mul_sub(left, start.taps[v], x[v]);
    for (Index v = 0; v < Vectors; ++v) start.taps[v] = at_b[v];
    start.t = m.b;
    start.group = b.cell >> 2;
    return {first, end - first};
  }

 private:
  static_assert(kLanes == 4);

  // Where a chain's last row ended.
  struct End {
    std::array<Vec, Vectors> taps{};
    double t = kNowhere;
    Index group = 0;
  };

  struct Leak {
    // Beyond its kernel's end, Φ decays. So the taps start a whole vector early.
    void make(const Kernel& kernel, double leak) {
      per_step = leak;
      per_group = Vec::all(std::exp(-kLanes * leak));
      const Pieces pieces = kernel.leaky_pieces(leak, 2 * kLanes - 1);
      for (Index shift = 0; shift < kLanes; ++shift) {
        const Index count = kernel.width() + shift + kLanes;
        taps[shift] = TapTable(pieces.rightCols(count), 0, 0, Vectors + 1);
      }
    }

    std::array<TapTable, kLanes> taps;  // for each alignment
    double per_step = 0;
    Vec per_group = zero();
  };

  void make_leaks() {
    for (const Sensor& sensor : sensors_->channels) {
      const double leak = sensor.leak / frame.rate;
      const auto [entry, fresh] = leaks_.try_emplace(leak);
      if (fresh) entry->second.make(basis_->kernel, leak);
      leak_of_.push_back(&entry->second);
    }
  }

  // Also gives the vector before them.
  FASTTEM_INLINE Vec primitives(const Measurement& m, const Place& at, Vec* out) const {
    if constexpr (Leaks) {
      std::array<Vec, Vectors + 1> all;
      leak_of_[m.channel]->taps[at.cell & 3].template evaluate<Vectors + 1>(at.s, all.data());
      for (Index v = 0; v < Vectors; ++v) out[v] = all[v + 1];
      return all[0];
    } else {
      basis_->primitives[at.cell & 3].template evaluate<Vectors>(at.s, out);
      return Vec::all(1);
    }
  }

  const Sensors* sensors_;
  std::vector<End> ends_;
  std::map<double, Leak> leaks_;
  std::vector<const Leak*> leak_of_;
};

// Lays one signal's rows out over several, as each channel mixes them.
class MixedRows final : public BandedRows {
 public:
  MixedRows(const Sensors& sensors, const Basis& basis, const Frame& on, double longest,
            std::unique_ptr<RowBuilder> single)
      : BandedRows(sensors, basis, on, longest),
        sensors_(&sensors),
        single_(std::move(single)),
        row_(single_->width + kMaxFixedVectors) {}

  Extent write(const Measurement& m, Vec* x) override {
    const Index first = frame.locate(m.a).cell;
    const Index count = frame.locate(m.b).cell + taps_ - first;
    single_->write(m, row_.data());
    const double* from = lanes(row_.data()) + first % kLanes;
    const Index signals = per_cell;
    const Index shift = first * signals % kLanes;
    const Extent extent{first * signals / kLanes, vectors_for(shift + count * signals)};
    x[0] = x[extent.count - 1] = zero();
    for (Index signal = 0; signal < signals; ++signal) {
      const double gain = sensors_->gain(m.channel, signal);
      for (Index j = 0; j < count; ++j) lanes(x)[shift + j * signals + signal] = gain * from[j];
    }
    return extent;
  }

 private:
  const Sensors* sensors_;
  std::unique_ptr<RowBuilder> single_;
  std::vector<Vec> row_;
};

}  // namespace

Selection select(const Measurements& measurements, double begin, double end) {
  const Measurement* rows = measurements.rows.data();
  Selection chosen{measurements.ending_from(begin) - rows,
                   measurements.ending_from(std::nextafter(end, HUGE_VAL)) - rows, begin};
  while (chosen.first < chosen.end && !chosen.takes(rows[chosen.end - 1])) --chosen.end;
  double earliest = end;
  for (Index k = chosen.first; k < chosen.end && rows[k].b <= earliest + measurements.longest;
       ++k) {
    if (chosen.takes(rows[k])) earliest = std::min(earliest, rows[k].a);
  }
  chosen.earliest = earliest;
  return chosen;
}

std::unique_ptr<RowBuilder> banded_rows(const Sensors& sensors, const Basis& basis,
                                        const Frame& frame, Index chains, double longest) {
  std::unique_ptr<RowBuilder> rows;
  with_fixed_vectors(basis.primitives[0].vectors(), [&](auto vectors) {
    if (sensors.leaks()) {
      rows = std::make_unique<SingleRows<vectors, true>>(sensors, basis, frame, chains, longest);
    } else {
      rows = std::make_unique<SingleRows<vectors, false>>(sensors, basis, frame, chains, longest);
    }
  });
  if (sensors.mixing.size() == 0) return rows;
  return std::make_unique<MixedRows>(sensors, basis, frame, longest, std::move(rows));
}

std::vector<Vec> white_probes(Index columns) {
  std::vector<Vec> probes(kLanes);
  while (size_of(probes) < columns) probes.resize(2 * probes.size());
  Noise noise(2);
  for (Vec& probe : probes) probe = noise.four() * Vec::of(0, 1, 1, 0);
  return probes;
}

}  // namespace fasttem
