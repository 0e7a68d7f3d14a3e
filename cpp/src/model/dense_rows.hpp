// For short records: cosines and sines at the nodes of a quadrature over the band, scaled so that
// A·Aᵀ is the paper's H̃ to rounding. Solving with A itself keeps the digits that H̃ would lose.
#pragma once

#include <vector>

#include "model/rows.hpp"

namespace fasttem {

class DenseRows final : public RowBuilder {
 public:
  DenseRows(const Sensors& sensors, const Basis& basis, const Frame& on);

  Extent write(const Measurement& m, Vec* x) override;

  // Turns each of `count` solutions into the same signals as coefficients of the kernel.
  void to_series(Buffer<Vec>* solutions, Index count, Workers& workers) const;

  // The size of a column's coefficient in a tone of unit RMS at the band's edge.
  [[nodiscard]] double of_edge(Index column) const {
    const Index own = column % (2 * kLanes * size_of(scales_));
    return own == 0 || own == kLanes ? 1 / lane(scales_[0], 0) : 0;
  }

 private:
  const Sensors* sensors_;
  const Basis* basis_;
  Index centre_;
  std::vector<Vec> half_turns_;  // each node's frequency ω/π, in half turns a grid step
  std::vector<Vec> scales_;      // the square root of each node's weight
  std::vector<Vec> white_;
};

}  // namespace fasttem
