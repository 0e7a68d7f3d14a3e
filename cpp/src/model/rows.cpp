#include "model/rows.hpp"

#include <algorithm>
#include <cmath>

#include "math/noise.hpp"
#include "model/errors.hpp"

namespace fasttem {
namespace {

void lay_out(const Basis& basis, Index signals, double longest, RowBuilder& rows) {
  const Index taps = basis.kernel.width();
  rows.per_cell = signals;
  rows.columns = (rows.frame.cells + taps + kLanes) * signals;
  // Even the shortest rows need room for the cells that a batch of four spans.
  rows.width =
      vectors_for((std::max(rows.frame.cells_apart(longest), kLanes) + taps) * signals + kLanes);
  rows.aliasing = basis.aliasing;
  rows.spread = basis.spread;
  rows.probes = &basis.probes;
}

// Lays one signal's rows out over several, as each channel mixes them.
class MixedRows final : public RowBuilder {
 public:
  MixedRows(const Sensors& sensors, const Basis& basis, const Frame& on, double longest)
      : RowBuilder(on),
        sensors_(&sensors),
        single_(sensors, basis, on, longest),
        row_(single_.width) {
    lay_out(basis, sensors.signals(), longest, *this);
  }

  Extent write(const Measurement& m, Vec* x) override {
    const Index first = frame.locate(m.a).cell;
    const Index count = frame.locate(m.b).cell + single_.kernel->width() - first;
    single_.write(m, row_.data());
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
  SeriesRows single_;
  std::vector<Vec> row_;
};

}  // namespace

SeriesRows::SeriesRows(const Sensors& sensors, const Basis& basis, const Frame& on, double longest)
    : RowBuilder(on), kernel(&basis.kernel) {
  lay_out(basis, 1, longest, *this);
  for (Index c = 0, count = sensors.leaks() ? sensors.size() : 0; c < count; ++c) {
    const double leak = sensors.channels[c].leak / frame.rate;
    const auto [entry, fresh] = leaks.try_emplace(leak);
    if (fresh) {
      entry->second = {TapTable(kernel->leaky_pieces(leak, kLanes)), leak * frame.rate,
                       std::exp(-kLanes * leak)};
    }
    leak_of.push_back(&entry->second);
  }
  slots_ = slots(3);
}

std::vector<Vec> SeriesRows::slots(Index count) const {
  std::vector<Vec> made(count * pitch());
  for (Index k = 0; k < count; ++k) std::fill_n(&made[k * pitch()], width, Vec::all(1));
  return made;
}

Extent SeriesRows::write(const Measurement& m, Vec* x) {
  const Place a = frame.locate(m.a);
  const Place b = frame.locate(m.b);
  const Extent extent{a.cell >> 2, vectors_for(b.cell + kernel->width()) - (a.cell >> 2)};
  const Leak* leak = m.is_point() || leaks.empty() ? nullptr : leak_of[m.channel];
  // Gives the slot's place for the row's first column.
  const auto fill = [&](Index slot, const Place& at) {
    Vec* taps = &slots_[slot * pitch() + width];
    if (m.is_point()) {
      kernel->values().evaluate(at.s, taps);
    } else if (leak == nullptr) {
      kernel->primitives().evaluate(at.s, taps);
    } else {
      leak->table.evaluate(at.s, taps - 1);
      leak->decay(taps - 1, extent.count - kernel->values().vectors());
    }
    return lanes(taps) + (extent.first * kLanes - at.cell);
  };
  if (m.is_point()) {
    const double* taps = fill(2, b);
    for (Index v = 0; v < extent.count; ++v) x[v] = Vec::load(taps + v * kLanes);
    std::fill_n(lanes(x), b.cell & 3, 0.0);
    return extent;
  }
  const double* from = fill(0, a);
  const double* to = fill(1, b);
  const Vec left = Vec::all(leak == nullptr ? 1 : 1 - lost_share(leak->per_second * (m.b - m.a)));
  for (Index v = 0; v < extent.count; ++v)
    x[v] = mul_sub(left, Vec::load(from + v * kLanes), Vec::load(to + v * kLanes));
  return extent;
}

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
                                        const Frame& frame, double longest) {
  if (sensors.mixing.size() == 0)
    return std::make_unique<SeriesRows>(sensors, basis, frame, longest);
  return std::make_unique<MixedRows>(sensors, basis, frame, longest);
}

std::vector<Vec> white_probes(Index columns) {
  std::vector<Vec> probes(kLanes);
  while (size_of(probes) < columns) probes.resize(2 * probes.size());
  Noise noise(2);
  for (Vec& probe : probes) probe = noise.four() * Vec::of(0, 1, 1, 0);
  return probes;
}

}  // namespace fasttem
