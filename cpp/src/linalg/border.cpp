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

// For one group of the sums' rows, and `Count` vectors of their columns from v on.
template <Index Count>
FASTTEM_INLINE void Gram::add_run(Index group, Index v) {
  std::array<Vec, Count * kLanes> sums;
  Vec* const rows = &sums_[group * kLanes * vectors_ + v];
  for (Index k = 0; k < Count * kLanes; ++k) sums[k] = rows[k / Count * vectors_ + k % Count];
  const Vec* left = &run_[group];
  const Vec* right = &run_[vectors_ + v];
  for (Index row = 0; row < waiting_; ++row, left += 2 * vectors_, right += 2 * vectors_) {
    for (Index k = 0; k < Count * kLanes; ++k)
      sums[k] = mul_add(Vec::all(lane(*left, k / Count)), right[k % Count], sums[k]);
  }
  for (Index k = 0; k < Count * kLanes; ++k) rows[k / Count * vectors_ + k % Count] = sums[k];
}

void Gram::flush() {
  for (Index group = 0; group < vectors_ && waiting_ > 0; ++group) {
    const Index odd = (group + 1) % 3;
    if (odd == 1) add_run<1>(group, 0);
    if (odd == 2) add_run<2>(group, 0);
    for (Index v = odd; v <= group; v += 3) add_run<3>(group, v);
  }
  waiting_ = 0;
}

void Gram::subtract(Band& band) {
  for (Index g = 0; g < band.groups(); ++g) {
    const Vec weights = Vec::all(-1) / band.variances(g);
    for (Index i = 0; i < kLanes; ++i) add(band.border(g, 0) + i, lane(weights, i), kLanes);
  }
  flush();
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
