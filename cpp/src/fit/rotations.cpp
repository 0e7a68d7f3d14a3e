#include "fit/rotations.hpp"

#include <algorithm>
#include <cmath>

namespace fasttem {
namespace {

// A whitened row is (usual + panel/2)·(1 + knots/panel) wide, which is least near this.
Index panel_for(const Rotations::Shape& shape, Index knots) {
  if (knots == 0) return std::max<Index>(shape.groups, 1);
  return static_cast<Index>(std::sqrt(static_cast<double>(shape.usual * knots))) + 1;
}

Prior with_knots(Prior prior, Index knots, Index panel) {
  prior.knots = knots;
  prior.panel = panel;
  return prior;
}

}  // namespace

Rotations::Rotations(Band& band, const Shape& shape, const Prior& prior, const NoiseLevel& level)
    : gram(std::max<Index>(shape.unknowns, 0)),
      band_(&band),
      knots_(shape.usual > 0 ? vectors_for(shape.chains) : 0),
      panel_(panel_for(shape, knots_)),
      per_panel_(1 / static_cast<double>(panel_)),
      width_(knots_ > 0 ? place_of(shape.width + panel_) + knots_ : shape.width),
      border_(gram.vectors()),
      sums_(shape.unknowns >= 0),
      whitens_(shape.chains > 0),
      jitter_(level.jitter),
      givens_(band, place_of(shape.groups - 1) + 1, width_, border_,
              with_knots(prior, knots_, panel_)),
      whitener_(level, shape.chains),
      chains_(shape.chains, {std::vector<Vec>(width_), std::vector<Vec>(border_)}) {}

// Adds `row` to one that starts at the factor's group `first`.
void Rotations::add_placed(const Row& row, Vec* to, Index first) const {
  const Extent extent = row.extent;
  to += place_of(extent.first) - first;
  for (Index v = 0, left = (panel_of(extent.first) + 1) * panel_ - extent.first; v < extent.count;
       ++v, ++to, --left) {
    if (left == 0) {
      to += knots_;
      left = panel_;
    }
    *to = *to + row.x[v * row.pitch];
  }
}

Extent Rotations::spread(const Row& row) {
  const Extent extent = row.extent;
  const Index first = place_of(extent.first);
  const Index count = place_of(extent.first + extent.count - 1) + 1 - first;
  std::fill_n(givens_.next().x, count, zero());
  add_placed(row, givens_.next().x, first);
  return {first, count};
}

void Rotations::add(const Row& row, const RowError& error, const Link& link, Index tag) {
  const Extent extent = row.extent;
  using Spike = Whitener::Spike;
  const double scale = link.unit * link.unit;
  if (!whitens_) {
    add(row, whitener_.variance(error, link.floor) * scale, tag);
    return;
  }
  Chain& chain = chains_[link.chain];
  const Index period = panel_ + knots_;
  const Index end = extent.count == 0 ? 0 : place_of(extent.first + extent.count - 1) + 1;
  const bool linked = link.linked && end - chain.panel * period <= width_;
  const Spike start = !linked ? Spike::kFresh : chain.at_knot ? Spike::kUnknown : Spike::kShared;
  if (!linked) chain.panel = panel_of(extent.first);
  const Index first = chain.panel * period;
  const Index next = panel_of(link.next);
  chain.at_knot = knots_ > 0 && next > chain.panel;
  const Whitener::Step step = whitener_.next(error, link.floor, link.chain, start, chain.at_knot);

  const Vec carry = Vec::all(step.carry);
  const Index kept = start == Spike::kShared ? chain.count : 0;
  Vec* z = chain.x.data();
  chain.count = end - first;
  for (Index v = 0; v < chain.count; ++v) z[v] = v < kept ? z[v] * carry : zero();
  add_placed(row, z, first);
  // A knot's unknown is its jitter over the standard deviation.
  if (start == Spike::kUnknown) lanes(z)[link.chain] = -error.start * jitter_ * link.unit;
  if (chain.at_knot) {
    lanes(z + (next * period - first))[link.chain] = error.end * jitter_ * link.unit;
    chain.panel = next;
  }
  Givens::Row& made = givens_.next();
  for (Index v = 0; v < chain.count; ++v) made.x[v] = z[v];
  for (Index v = 0; v < border_; ++v) {
    if (start == Spike::kShared) made.side[v] = mul_add(carry, chain.sides[v], made.side[v]);
    chain.sides[v] = made.side[v];
  }
  absorb({first, chain.count}, step.variance * scale, tag);
}

void Rotations::drain() {
  givens_.drain([&](const auto& row) { done(row); });
  gram.flush();
}

void Rotations::finish() {
  givens_.finish([&](const auto& row) { done(row); });
  gram.flush();
}

// For a solution that starts at a panel's knots, or if there are none at any group.
Index Rotations::without_knots(Index first, Buffer<Vec>& solution) const {
  if (knots_ == 0) return first;
  const Index period = (panel_ + knots_) * kLanes;
  Index kept = 0;
  for (Index start = 0; start < size_of(solution); start += period) {
    for (Index j = start + knots_ * kLanes; j < std::min(start + period, size_of(solution)); ++j) {
      solution[kept++] = solution[j];
    }
  }
  solution.resize(kept);
  return first / (panel_ + knots_) * panel_;
}

Index Rotations::solve(const Vec* theta, Index first, Buffer<Vec>& solution) {
  if (knots_ > 0) first = first / panel_ * (panel_ + knots_);
  solution.resize((givens_.opened() - first) * kLanes);
  band_->solve(theta, nullptr, first, givens_.opened(), solution.data());
  return without_knots(first, solution);
}

void Rotations::vary(const Vec* theta, Noise& white, double deviation, Buffer<Vec>& solution) {
  solution.assign(band_->groups() * kLanes, zero());
  band_->add_white(white, deviation, 0, band_->groups(), solution.data());
  band_->solve(theta, solution.data(), 0, band_->groups(), solution.data());
  without_knots(0, solution);
}

}  // namespace fasttem
