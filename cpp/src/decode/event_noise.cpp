#include "event_noise.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "fasttem/decode/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

double found_square(const Vec& r) { return std::pow(lane(r, kDataLane), 2); }
double expected_square(const Vec& r) { return sum(r * r * Vec::of(0, 0.5, 0.5, 1)); }

}  // namespace

EventNoise::EventNoise(const Plan& plan, const std::vector<Measurement>& events,
                       const Outline& outline, double rounding, double floor, double rate)
    : jitter_(plan.options.jitter),
      share_(plan.options.noise),
      estimate_(plan.options.estimate_noise) {
  const Segments segments(plan);
  inflation_.assign(segments.count, 1);
  terms_.resize(events.size());
  // A slope is the mean since the event before, and after a long wait far below the true one.
  std::vector<double> next_slope(plan.sensors().size());
  // Times within a block are rounded to about 1e-16 of its length.
  const double timing = std::hypot(rounding, 1e-16 * plan.reach());
  double steps = 0;
  for (Index k = size_of(events) - 1; k >= 0; --k) {
    const Measurement& m = events[k];
    const bool point = m.a == m.b;
    const double unit = point ? 1 : rate;
    double slope = unit * std::max(std::abs(m.slope), next_slope[m.channel]);
    if (!point && k > 0) slope = std::max(slope, unit * std::abs(events[k - 1].slope));
    next_slope[m.channel] = std::abs(m.slope);
    const double per_jitter = (point ? 1 : 2) * slope * slope;
    const double length = point ? 1 : (m.b - m.a) * rate;
    terms_[k] = {std::pow(floor * std::min(length, 1.0), 2) + timing * timing * per_jitter,
                 per_jitter, std::pow(unit * outline.arcs()[m.channel][0].step(), 2),
                 segments.of(m.b)};
    steps += length;
  }
  // Rows shorter than a grid step each see less of the signal, but are as many more.
  steps = std::min(steps, static_cast<double>(events.size()));
  for (const Terms& terms : terms_) {
    typical_.floor += terms.floor / steps;
    typical_.per_jitter += terms.per_jitter / steps;
    typical_.per_share += terms.per_share / steps;
  }
}

bool EventNoise::negligible(double inflation) const {
  return inflation * typical() <= kNegligibleNoise * kNegligibleNoise * typical_.floor;
}

bool EventNoise::learn(const std::vector<Vec>& residuals) {
  std::vector<Sums> sums(inflation_.size());
  for (Index k = 0; k < size_of(terms_); ++k) {
    sums[terms_[k].segment].found += found_square(residuals[k]) / variance(k);
    sums[terms_[k].segment].expected += expected_square(residuals[k]) / variance(k);
  }
  return learn_levels(residuals, sums) || learn_inflation(sums);
}

void EventNoise::loosen(const std::vector<double>& marked) {
  std::vector<double> raised = inflation_;
  for (const Terms& t : terms_) {
    if (marked[t.segment] == 0) continue;
    const double least = kFirstLoosening * kFirstLoosening * t.per_share / base(t);
    const double most = t.per_share / base(t);
    raised[t.segment] =
        std::max(raised[t.segment],
                 std::clamp(inflation_[t.segment] * kLoosening * kLoosening, least, most));
  }
  inflation_ = std::move(raised);
}

// Segments join into groups with enough spare events to judge by, and the median group decides.
bool EventNoise::learn_levels(const std::vector<Vec>& residuals, const std::vector<Sums>& sums) {
  std::vector<double> ratios;
  std::vector<Index> group_of;
  Sums group;
  for (Index i = 0; i < size_of(sums); ++i) {
    group_of.push_back(size_of(ratios));
    group = {group.found + sums[i].found * inflation_[i], group.expected + sums[i].expected};
    if (group.expected < kGroupFreedom) continue;
    ratios.push_back(group.found / group.expected);
    group = {};
  }
  if (ratios.empty()) return false;
  std::vector<double> sorted = ratios;
  std::sort(sorted.begin(), sorted.end());
  const double median = sorted[(sorted.size() - 1) / 2];
  if (found_ ? median > 0.6 && median < 1.5 : median < kLocalNoise) return false;
  std::vector<bool> ordinary(sums.size());
  for (Index i = 0; i < size_of(sums); ++i) {
    ordinary[i] = group_of[i] < size_of(ratios) && ratios[group_of[i]] <= kLocalNoise * median;
  }
  split(residuals, ordinary);
  for (double& inflation : inflation_) inflation = std::max(inflation / std::max(median, 1.0), 1.0);
  found_ = true;
  return true;
}

// One step of Fisher scoring. A residual's expected square is p·(floor² + jitter²·a + share²·b),
// where the probes give p; the sums are weighted by a/σ⁴ and b/σ⁴.
void EventNoise::split(const std::vector<Vec>& residuals, const std::vector<bool>& ordinary) {
  double aa = 0;
  double ab = 0;
  double bb = 0;
  double ra = 0;
  double rb = 0;
  for (Index k = 0; k < size_of(terms_); ++k) {
    const Terms& t = terms_[k];
    if (!ordinary[t.segment]) continue;
    const double a = t.per_jitter / base(t);
    const double b = t.per_share / base(t);
    const double p = expected_square(residuals[k]) / variance(k);
    const double r = (found_square(residuals[k]) - p * t.floor) / base(t);
    aa += p * a * a;
    ab += p * a * b;
    bb += p * b * b;
    ra += r * a;
    rb += r * b;
  }
  const double determinant = aa * bb - ab * ab;
  double timing = (ra * bb - rb * ab) / determinant;
  double charge = (rb * aa - ra * ab) / determinant;
  if (!(timing > 0 && charge > 0 && determinant > 1e-6 * aa * bb)) {
    const bool by_timing = ra * ra * bb > rb * rb * aa;
    timing = by_timing ? ra / aa : 0;
    charge = by_timing ? 0 : rb / bb;
  }
  jitter_ = std::sqrt(std::max(timing, 0.0));
  share_ = std::sqrt(std::max(charge, 0.0));
}

bool EventNoise::learn_inflation(const std::vector<Sums>& sums) {
  bool changed = false;
  const std::vector<double> before = inflation_;
  for (Index i = 0; i < size_of(sums); ++i) {
    // Two imagined residuals of the usual size keep a stretch with no spare events as it is.
    Sums near{2 * before[i], 2};
    for (Index j = std::max<Index>(i - 1, 0); j <= std::min(i + 1, size_of(sums) - 1); ++j) {
      near = {near.found + sums[j].found * before[j], near.expected + sums[j].expected};
    }
    const double wanted = std::max(near.found / near.expected, 1.0);
    if (wanted < kLocalNoise * before[i] && before[i] < kLocalNoise * wanted) continue;
    inflation_[i] = wanted;
    changed = true;
  }
  return changed;
}

}  // namespace fasttem
