#include "rows.hpp"

#include <algorithm>
#include <cmath>

namespace fasttem {
namespace {

// With its size known, a table's vectors are evaluated side by side.
void evaluate(const TapTable& table, double s, Vec* out) {
  if (table.vectors() < 2) {
    table.evaluate(s, out);
    return;
  }
  with_fixed_vectors(table.vectors(), [&](auto vectors) { table.evaluate<vectors>(s, out); });
}

}  // namespace

GeneralRows::GeneralRows(const Sensors& sensors, const Basis& basis, const Frame& frame,
                         Index chains, double longest, bool summed)
    : columns((frame.cells + basis.kernel.width() + 1) * sensors.signals()),
      width(vectors_for((frame.cells_apart(longest) + basis.kernel.width()) * sensors.signals()) +
            1),
      sensors_(&sensors),
      basis_(&basis),
      signals_(sensors.signals()),
      summed_(summed),
      ends_(chains),
      row_(frame.cells_apart(longest) + kMaxFixedVectors * kLanes) {
  for (const Sensor& channel : sensors.channels) {
    const auto [entry, fresh] = leaks_.try_emplace(channel.leak);
    Leak& leak = entry->second;
    leak_of_.push_back(&leak);
    if (!fresh) continue;
    leak.per_step = channel.leak / frame.rate;
    leak.decay = std::exp(-leak.per_step);
    leak.taps = channel.leak == 0 ? basis.kernel.primitives()
                                  : TapTable(basis.kernel.leaky_pieces(leak.per_step, leak.tail));
  }
}

// A[j] = Φ(b − j) − exp(−λ·(b − a))·Φ(a − j), where Φ is the leaky primitive of φ.
void GeneralRows::interval(const Measurement& m, const Place& a, const Place& b, bool follows,
                           Vec* x) {
  const Index taps = basis_->kernel.width();
  if (m.is_point()) {
    Taps values;
    if (sensors_->mixing.size() == 0) {
      evaluate(basis_->values[b.cell & 3], b.s, values.data());
      std::copy_n(values.begin(), extent_of(b.cell, taps).count, x);
      return;
    }
    evaluate(basis_->kernel.values(), b.s, values.data());
    std::copy_n(lanes(values.data()), taps, row_.begin());
    spread(m.channel, b.cell, taps, x);
    return;
  }
  const Leak& leak = *leak_of_[m.channel];
  const Index apart = b.cell - a.cell;
  Taps& known = ends_[m.chain];
  if (!follows) evaluate(leak.taps, a.s, known.data());
  Taps at_b;
  evaluate(leak.taps, b.s, at_b.data());

  double left = 1;
  double passed = leak.tail;
  if (leak.per_step > 0) {
    left = std::exp(-leak.per_step * (static_cast<double>(apart) + (b.s - a.s) / 2));
    passed *= std::exp(-leak.per_step * (b.s + 1) / 2);
  }
  for (Index j = apart - 1; j >= 0; --j, passed *= leak.decay) row_[j] = passed;
  for (Index v = 0; v < leak.taps.vectors(); ++v) at_b[v].store(&row_[apart + v * kLanes]);
  for (Index j = 0; j < taps; ++j) row_[j] -= left * lanes(known.data())[j];
  std::copy_n(at_b.begin(), leak.taps.vectors(), known.begin());
  if (summed_) {
    row_[apart + taps] = 0;
    for (Index j = apart + taps; j > 0; --j) row_[j] = row_[j - 1] - row_[j];
    row_[0] = -row_[0];
  }
  spread(m.channel, a.cell, apart + taps + static_cast<Index>(summed_), x);
}

// Lays `count` entries of row_ out over the signals' interleaved columns.
Extent GeneralRows::spread(Index channel, Index cell, Index count, Vec* x) const {
  const Index signals = signals_;
  const Index shift = cell * signals % kLanes;
  const Extent extent = extent_of(cell, count);
  x[0] = zero();
  x[extent.count - 1] = zero();
  if (sensors_->mixing.size() == 0) {
    std::copy_n(row_.begin(), count, lanes(x) + shift);
    return extent;
  }
  for (Index signal = 0; signal < signals; ++signal) {
    const double gain = sensors_->gain(channel, signal);
    for (Index j = 0; j < count; ++j) lanes(x)[shift + j * signals + signal] = gain * row_[j];
  }
  return extent;
}

}  // namespace fasttem
