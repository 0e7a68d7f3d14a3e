// A channel's errors have a tridiagonal covariance, which the recursion v[k] = r[k] − g[k]·v[k − 1]
// whitens. Carried on for ever, it would fill the band. So the jitter of every few spikes, the
// knots, is an unknown among the band's columns, and the recursion starts afresh there. That is
// exact for any ratio of the two noises.
#include "projection.hpp"

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>

#include "fasttem/math/noise.hpp"

namespace fasttem::calibration {
namespace {

// A channel's last whitened row, and what it says of the jitter of the spike that ended it.
struct Chain {
  std::vector<Vec> x;
  std::vector<Vec> side;
  Index count = 0;      // of vectors in x
  Index knot = -1;      // that spike's column, if it is a knot
  double gain = 0;      // its jitter is estimated as gain·v
  double variance = 0;  // of that estimate
};

// Σ side·sideᵀ/variance and Σ log variance, over the rows that have passed through the band.
class Gram {
 public:
  explicit Gram(Index vectors) : vectors_(vectors), sums_(vectors * vectors * kLanes, zero()) {}

  void add(const Vec* side, double variance) {
    for (Index i = 0; i <= (vectors_ - 1) * kLanes; ++i) {
      const Vec weighted = Vec::all(lanes(side)[i] / variance);
      Vec* row = &sums_[i * vectors_];
      for (Index v = 0; v <= i / kLanes; ++v) row[v] = mul_add(weighted, side[v], row[v]);
    }
    logarithms_ += std::log(variance);
  }

  // The border holds −J, and y in its last vector.
  [[nodiscard]] Quadratic quadratic(Index unknowns) const {
    const Index y = (vectors_ - 1) * kLanes;
    const auto at = [&](Index i, Index k) { return lanes(&sums_[i * vectors_])[k]; };
    Quadratic made{Eigen::MatrixXd(unknowns, unknowns), Eigen::VectorXd(unknowns), at(y, y),
                   logarithms_};
    for (Index i = 0; i < unknowns; ++i) {
      made.gradient[i] = -at(y, i);
      for (Index k = 0; k <= i; ++k) made.curvature(i, k) = made.curvature(k, i) = at(i, k);
    }
    return made;
  }

 private:
  Index vectors_;
  std::vector<Vec> sums_;
  double logarithms_ = 0;
};

}  // namespace

Projection::Projection(const Record& record, const Readout& readout, const Series& x,
                       Linearised linearised, bool known, Band& band, Workers& workers)
    : record_(&record),
      band_(&band),
      workers_(&workers),
      linearised_(std::move(linearised)),
      known_(known),
      coefficients_(x.coefficients.size()),
      // With knots L columns apart, the band is (taps + L)·(1 + channels/L) wide.
      knot_spacing_(static_cast<Index>(
          std::sqrt(double(x.basis->kernel.width() * x.signals * record.channels())))),
      linked_(record.size() + 1, false) {
  Array total = linearised_.y + linearised_.slope + linearised_.slope_before;
  for (const Column& column : linearised_.columns) total += column.values;
  std::vector<Index> last(record.channels(), -2);
  double measured = 0;
  double weights = 0;
  rows_.reserve(readout.spikes.size());
  entries_.reserve(readout.spikes.size() * (2 + vectors_for(x.basis->kernel.width() * x.signals)));
  readout.for_each_row(x, [&](Index k, const Measurement& m, const Vec* row, Extent extent,
                              double unit) {
    if (!std::isfinite(total[k])) return;
    const double charge = record.charge[m.channel];
    linked_[k] = std::exchange(last[m.channel], k) == k - 1 && linearised_.slope_before[k] != 0;
    rows_.push_back({k, m.channel, size_of(entries_), extent, linked_[k]});
    Vec weight = zero();
    for (Index v = 0; v < extent.count; ++v) {
      entries_.push_back(row[v] * Vec::all(1 / (unit * charge)));
      weight = weight + abs(entries_.back());
    }
    const auto square = [](double value) { return value * value; };
    measured += square(linearised_.y[k] / charge);
    weights += square(sum(weight));
    slope_ += square(linearised_.slope[k] / charge) + square(linearised_.slope_before[k] / charge);
  });
  if (rows_.empty()) return;
  // A silent input still needs a prior, so it counts as a millionth of the charge.
  coefficient_ = x.basis->spread * std::sqrt((measured + 1e-12 * double(size())) / weights);
  slope_ = std::sqrt(slope_ / double(size()));
}

void Projection::lay_out(bool knots) {
  Layout& layout = layout_;
  layout.of_knot.assign(size(), -1);
  layout.first_group.resize(size());
  layout.of_coefficient.resize(coefficients_);
  // Each knot goes among the columns of the row that it ends, a fixed way from that row's end.
  std::vector<Index> since(record_->channels());
  Index placed = 0;
  Index columns = 0;
  const auto place_up_to = [&](Index end) {
    for (; placed < end; ++placed) layout.of_coefficient[placed] = columns++;
  };
  for (Index i = 0; knots && i < size(); ++i) {
    const Row& row = rows_[i];
    const Index end = (row.extent.first + row.extent.count) * kLanes;
    if (!row.linked) since[row.channel] = end;
    if (end - since[row.channel] < knot_spacing_ || !linked_[row.spike + 1]) continue;
    since[row.channel] = end;
    place_up_to(end - 1);
    layout.of_knot[i] = columns++;
  }
  place_up_to(coefficients_);
  layout.groups = vectors_for(columns);

  layout.width = 1;
  std::vector<Index> first(record_->channels());
  std::vector<Index> knot(record_->channels(), -1);
  for (Index i = 0; i < size(); ++i) {
    const auto& [spike, c, start, extent, linked] = rows_[i];
    const Index own = layout.of_coefficient[extent.first * kLanes];
    if (!knots || !linked) first[c] = own;
    if (linked && knot[c] >= 0) first[c] = std::min(own, knot[c]);
    knot[c] = layout.of_knot[i];
    layout.first_group[i] = first[c] / kLanes;
    const Index last = layout.of_coefficient[(extent.first + extent.count) * kLanes - 1];
    layout.width = std::max(layout.width, last / kLanes - first[c] / kLanes + 1);
  }
}

Quadratic Projection::reduce(const Weights& weights, Index unknowns) {
  const bool jittered = weights.jitter > 0;
  const Index border = vectors_for(unknowns) + 1;
  std::optional<Givens> givens;
  if (!known_) {
    lay_out(jittered);
    givens.emplace(*band_, layout_.groups, layout_.width, border,
                   Prior{weights.prior * weights.prior});
  }
  Gram gram(border);
  const auto done = [&](const Givens::Row& row) { gram.add(row.side, row.variance); };
  std::vector<Chain> chains(record_->channels(),
                            {std::vector<Vec>(layout_.width), std::vector<Vec>(border)});
  const double jitter_variance = weights.jitter * weights.jitter;
  // A knot's column is scaled so that it has the same prior as the coefficients.
  const double knot_unit = weights.jitter / weights.prior;

  for (Index i = 0; i < size(); ++i) {
    const Row& row = rows_[i];
    Chain& chain = chains[row.channel];
    const double per_charge = 1 / record_->charge[row.channel];
    const double slope = linearised_.slope[row.spike] * per_charge;
    const double before = linearised_.slope_before[row.spike] * per_charge;
    const Index knot_before = row.linked ? chain.knot : -1;
    const bool carries = jittered && row.linked && knot_before < 0;
    const Vec carried = Vec::all(-before * chain.gain);
    chain.knot = known_ ? -1 : layout_.of_knot[i];

    // The variance that the spike before and the noise leave, and then that with this spike's.
    const double unsure = knot_before >= 0 ? 0 : carries ? chain.variance : jitter_variance;
    const double own = before * before * unsure + weights.noise * weights.noise;
    const double variance = own + (chain.knot < 0 ? slope * slope * jitter_variance : 0);
    chain.gain = slope * jitter_variance / variance;
    chain.variance = jitter_variance * own / variance;

    for (Vec& v : chain.side) v = carries ? v * carried : zero();
    double* side = lanes(chain.side.data());
    for (const Column& column : linearised_.columns) {
      const Index unknown = column.unknown[row.channel];
      if (unknown >= 0 && unknown < unknowns)
        side[unknown] -= column.values[row.spike] * per_charge;
    }
    side[(border - 1) * kLanes] += linearised_.y[row.spike] * per_charge;
    if (i % 64 == 0) workers_->check();
    if (known_) {
      gram.add(chain.side.data(), variance);
      continue;
    }

    const Index* column = &layout_.of_coefficient[row.extent.first * kLanes];
    const Index entries = row.extent.count * kLanes;
    const Index first = layout_.first_group[i];
    const Index kept = carries ? chain.count : 0;
    chain.count = column[entries - 1] / kLanes - first + 1;
    for (Index v = 0; v < chain.count; ++v) chain.x[v] = v < kept ? chain.x[v] * carried : zero();
    const auto entry = [&](Index j) -> double& {
      return lanes(chain.x.data())[j - first * kLanes];
    };
    for (Index j = 0; j < entries; ++j) entry(column[j]) += lanes(&entries_[row.start])[j];
    if (knot_before >= 0) entry(knot_before) = before * knot_unit;
    if (chain.knot >= 0) entry(chain.knot) = slope * knot_unit;
    std::copy_n(chain.x.begin(), chain.count, givens->next().x);
    std::copy_n(chain.side.begin(), border, givens->next().side);
    givens->absorb(first, chain.count, variance, i, done);
  }
  if (givens) givens->finish(done);
  return gram.quadratic(unknowns);
}

void Projection::redraw(const Array& residuals, const Weights& weights, double size) {
  linearised_.y -= residuals;
  Noise draw(1);
  double before = 0;
  for (Index c = 0; c < record_->channels(); ++c) {
    for (Index k = record_->first[c]; k < record_->first[c + 1]; ++k) {
      const double own = weights.jitter * draw();
      linearised_.y[k] +=
          size * (linearised_.slope[k] * own + linearised_.slope_before[k] * before +
                  weights.noise * record_->charge[c] * draw());
      before = own;
    }
  }
}

void Projection::solve(const Eigen::VectorXd& z, Series& x) {
  std::vector<Vec> step(vectors_for(unknowns()) * kLanes, zero());
  for (Index i = 0; i < unknowns(); ++i) step[i] = Vec::of(z[i], 0, 0, 0);
  Buffer<Vec> solution;
  band_->solve(step.data(), solution);
  for (Index j = 0; j < coefficients_; ++j) {
    x.coefficients[j] = lane(solution[layout_.of_coefficient[j]], 0);
  }
}

}  // namespace fasttem::calibration
