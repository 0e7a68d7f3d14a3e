#include "linalg/border.hpp"

#include <algorithm>
#include <array>

namespace fasttem {
namespace {

std::vector<Vec> as_vectors(const Eigen::MatrixXd& rows) {
  std::vector<Vec> made(vectors_for(rows.rows()) * kLanes, zero());
  for (Index i = 0; i < rows.rows(); ++i) {
    made[i] = Vec::of(rows(i, 0), rows(i, 1), rows(i, 2), rows(i, 3));
  }
  return made;
}

}  // namespace

template <class Count>
FASTTEM_INLINE void Gram::add(Count count, const Vec* side, double weight) {
  const Index vectors = count;
  Vec* const sums = sums_.data();
  FASTTEM_UNROLL
  for (Index group = 0; group < vectors; ++group) {
    const Vec weighted = side[group] * Vec::all(weight);
    const std::array<Vec, kLanes> by = {weighted.spread<0>(), weighted.spread<1>(),
                                        weighted.spread<2>(), weighted.spread<3>()};
    Vec* rows = sums + group * kLanes * vectors;
    for (Index v = 0; v <= group; ++v) {
      const Vec own = side[v];
      for (Index i = 0; i < kLanes; ++i)
        rows[i * vectors + v] = mul_add(by[i], own, rows[i * vectors + v]);
    }
  }
}

void Gram::add(const Vec* side, double weight) {
  with_count(vectors_, [&](auto vectors) { add(vectors, side, weight); });
}

// A run of groups stays in the cache while each pair of the border's vectors takes its turn.
void Gram::subtract(Band& band) {
  constexpr Index kRun = 16;
  const Index stride = band.stride();
  std::array<Vec, kRun> weights;
  for (Index first = 0; first < band.groups(); first += kRun) {
    const Index count = std::min(kRun, band.groups() - first);
    for (Index g = 0; g < count; ++g) weights[g] = Vec::all(-1) / band.variances(first + g);
    for (Index group = 0; group < vectors_; ++group) {
      for (Index v = 0; v <= group; ++v) {
        // Even and odd rows have their own sums, so that no addition waits for the last.
        std::array<Vec, 2 * kLanes> sums;
        sums.fill(zero());
        const Vec* left = band.border(first, group);
        const Vec* right = band.border(first, v);
        for (Index g = 0; g < count; ++g, left += stride, right += stride) {
          for (Index k = 0; k < kLanes; ++k) {
            const Vec weighted = right[k] * Vec::all(lane(weights[g], k));
            for (Index i = 0, at = k % 2 * kLanes; i < kLanes; ++i, ++at)
              sums[at] = mul_add(Vec::all(lane(left[k], i)), weighted, sums[at]);
          }
        }
        for (Index i = 0; i < kLanes; ++i) {
          Vec& total = sums_[(group * kLanes + i) * vectors_ + v];
          total = total + sums[i] + sums[kLanes + i];
        }
      }
    }
  }
}

void Gram::add_scores(Index i, const Vec& sums) {
  for (Index p = 0; p < kLanes; ++p) at((vectors_ - 1) * kLanes + p, i) += lane(sums, p);
}

void Gram::set_squares(const Vec& squares) {
  const Index y = (vectors_ - 1) * kLanes;
  for (Index p = 0; p < kLanes; ++p) at(y + p, y + p) = lane(squares, p);
}

Eigen::MatrixXd Gram::curvature() const {
  Eigen::MatrixXd made(unknowns_, unknowns_);
  for (Index i = 0; i < unknowns_; ++i) {
    for (Index k = 0; k <= i; ++k) made(i, k) = made(k, i) = at(i, k);
  }
  return made;
}

Eigen::MatrixXd Gram::scores() const {
  Eigen::MatrixXd made(unknowns_, kLanes);
  for (Index i = 0; i < unknowns_; ++i) {
    for (Index p = 0; p < kLanes; ++p) made(i, p) = at((vectors_ - 1) * kLanes + p, i);
  }
  return made;
}

Vec Gram::squares() const {
  const Index y = (vectors_ - 1) * kLanes;
  return Vec::of(at(y, y), at(y + 1, y + 1), at(y + 2, y + 2), at(y + 3, y + 3));
}

BorderSolution::BorderSolution(const Gram& gram, const Eigen::VectorXd& precision)
    : explained(zero()), factor_(gram.curvature(), precision) {
  const Eigen::MatrixXd whitened = factor_.forward(gram.scores());
  for (const Vec& part : as_vectors(whitened)) explained = mul_add(part, part, explained);
  values = as_vectors(factor_.backward(whitened));
}

std::vector<Vec> BorderSolution::draw(Noise& white, double deviation) const {
  Eigen::MatrixXd drawn(factor_.lower().rows(), kLanes);
  for (Index i = 0; i < drawn.size(); ++i) drawn.data()[i] = deviation * white();
  return as_vectors(factor_.backward(drawn));
}

}  // namespace fasttem
