// Whitening would fill the band. So it starts afresh wherever the rows would grow wider than a
// panel, which is cheaper than the knots of Rotations.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <utility>
#include <vector>

#include "fit/system.hpp"
#include "model/tuning.hpp"

namespace fasttem {

class Panels {
 public:
  explicit Panels(const System& system)
      : system_(&system),
        width_(width_of(system)),
        whitener_(system.level, system.measurements->chains),
        lasts_(system.measurements->chains, -2),
        rows_(size_of(lasts_) * width_) {}

  static Index width_of(const System& system) { return system.rows->width + tuning::kPanelGroups; }

  // Adds the whitened batch to `out`, and gives its rows' weights and carries.
  FASTTEM_INLINE void whiten(const Batch& batch, const Vec* x, double* weights, double* carries,
                             Batches& out) {
    const System& system = *system_;
    const Index end = batch.extent.first + batch.extent.count;
    if (batch.extent.first < first_ || end > first_ + width_) {
      first_ = batch.extent.first;
      std::fill(lasts_.begin(), lasts_.end(), -2);
      std::fill(rows_.begin(), rows_.end(), zero());
    }
    const Index count = end - first_;
    const Index lead = batch.extent.first - first_;
    const Index width = width_;
    out.reserve(1, width);
    (out.batches[out.end.batch++] = batch).extent = {first_, count};
    Vec* z = &out.vectors[out.end.vector];
    out.end.vector += kLanes * count;
    std::array<Vec*, kLanes> own{};
    std::array<double, kLanes> variances{};
    for (Index p = 0, k = batch.row; p < kLanes; ++p, ++k) {
      // A row that is not in the batch is zero, and leaves the first chain as it is.
      own[p] = rows_.data();
      variances[p] = HUGE_VAL;
      if (!batch.has(p)) continue;
      const RowError& error = system.measurements->errors[k];
      const Index chain = system.measurements->rows[k].chain;
      const bool linked = std::exchange(lasts_[chain], k) == error.before;
      const Whitener::Step step =
          whitener_.next(error, system.floor_of(k), chain,
                         linked ? Whitener::Spike::kShared : Whitener::Spike::kFresh);
      own[p] += chain * width;
      variances[p] = step.variance;
      carries[p] = step.carry;
    }
    const Vec gains = Vec::all(system.unit * system.step) / sqrt(Vec::load(variances.data()));
    std::array<Vec, kLanes> carry;
    std::array<Vec, kLanes> gain;
    for (Index p = 0; p < kLanes; ++p) {
      carry[p] = Vec::all(batch.has(p) ? carries[p] : 1);
      gain[p] = Vec::all(lane(gains, p));
      if (batch.has(p)) weights[p] = lane(gains, p);
    }
    for (Index v = 0; v < count; ++v, z += kLanes) {
      const Vec* given = v < lead ? blank_.data() : x + (v - lead) * kLanes;
      for (Index p = 0; p < kLanes; ++p)
        z[p] = (own[p][v] = mul_add(own[p][v], carry[p], given[p])) * gain[p];
    }
  }

 private:
  const System* system_;
  Index width_;
  Whitener whitener_;
  std::vector<Index> lasts_;  // of each chain: its last row in the panel
  std::vector<Vec> rows_;     // and that row, whitened
  std::array<Vec, kLanes> blank_{};
  Index first_ = std::numeric_limits<Index>::max() / 2;
};

}  // namespace fasttem
