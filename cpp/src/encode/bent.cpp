#include "encode/bent.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "math/polynomial.hpp"
#include "math/refuse.hpp"

namespace fasttem {

Bent::Bent(const CellSource& input, const Transfer& curve, const EncodeJob& job)
    : input_(&input), curve_(curve), grid_(job.grid), job_(job) {
  // With a power of two, the cells' boundaries stay exact.
  while (parts_ < curve.degree()) parts_ *= 2;
  const auto parts = static_cast<double>(parts_);
  const double begin = (job.enter + 1) / 2 * parts;
  const double end = (job.leave + 1) / 2 * parts;
  const double first = std::min(std::floor(begin), parts - 1);
  const double last = std::max(std::ceil(end) - 1, job.cells == 1 ? first : 0);
  job_.grid.rate *= parts;
  job_.first = job.first * parts_ + static_cast<Index>(first);
  job_.cells = (job.cells - 1) * parts_ + static_cast<Index>(last - first) + 1;
  job_.enter = 2 * (begin - first) - 1;
  job_.leave = 2 * (end - last) - 1;
}

Index Bent::cost() const { return input_->cost() + 4 * Cell::kTerms; }

void Bent::bend(const Cell& whole, Index part, Cell& out) const {
  constexpr double kLargest = 1e60;
  const Interpolator& interpolator = Interpolator::of(Cell::kTerms);
  const auto centre = static_cast<double>(2 * part + 1 - parts_);
  std::array<double, Cell::kTerms> values{};
  for (Index i = 0; i < Cell::kTerms; ++i) {
    const double s = (centre + interpolator.node(i)) / static_cast<double>(parts_);
    values[i] = horner(whole.terms(), Cell::kTerms, s);
  }
  for (double& x : values) {
    const double excess = curve_.excess(x);
    if (!(curve_.slope(x) > 0)) {
      refuse("`curve=` is not monotonic over the signal's range: it falls where the input is ", x,
             "; scale the signal down, or give a curve that rises throughout");
    }
    if (!(std::abs(excess) <= kLargest)) {
      refuse("`curve=` turns an input of ", x, " into one beyond ±", kLargest,
             "; scale the signal down");
    }
    x += excess;
  }
  interpolator.fit(values.data(), out.terms());
}

void Bent::cells(const Grid& /*grid*/, Index first, Index count, Cell* out) const {
  const Index skipped = (first % parts_ + parts_) % parts_;
  std::vector<Cell> whole((skipped + count + parts_ - 1) / parts_);
  input_->cells(grid_, (first - skipped) / parts_, size_of(whole), whole.data());
  for (Index k = 0; k < count; ++k) {
    bend(whole[(skipped + k) / parts_], (skipped + k) % parts_, out[k]);
  }
}

double Bent::sum_of_means(const Grid& grid, Index first, Index count) const {
  return add_up_cells(grid, first, count);
}

}  // namespace fasttem
