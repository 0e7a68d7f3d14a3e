// What a channel with a curve integrates, as a signal that the encoders take like any other.
#pragma once

#include <vector>

#include "encode/job.hpp"

namespace fasttem {

// g(x) has `degree` times the bandwidth of x, so each cell of x is cut into as many parts or more.
// It is known by those cells alone, and `job()` covers the same time with them.
class Bent final : public CellSource {
 public:
  // Borrows `input`, whose cells `job` has.
  Bent(const CellSource& input, const Transfer& curve, const EncodeJob& job);

  [[nodiscard]] const EncodeJob& job() const { return job_; }

  [[nodiscard]] Index cost() const override;
  // Both throw where the curve does not rise.
  void cells(const Grid& grid, Index first, Index count, Cell* out) const override;
  [[nodiscard]] double sum_of_means(const Grid& grid, Index first, Index count) const override;

 private:
  void bend(const Cell& whole, Index part, Cell& out) const;

  const CellSource* input_;
  Transfer curve_;
  Grid grid_;  // the input's
  Index parts_ = 1;
  EncodeJob job_;
};

}  // namespace fasttem
