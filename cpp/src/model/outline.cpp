#include "model/outline.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "linalg/dense.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// The size of the slope at the event between two arcs: that of a parabola through three events.
// An arc that turns back covers more ground than its rise, and ends more steeply.
double slope_between(const Arc& left, const Arc& right, bool turned) {
  const double coming = std::abs(left.rise) / left.span * (turned ? kTurnSteepness : 1);
  const double going = std::abs(right.rise) / right.span;
  return (coming * right.span + going * left.span) / (left.span + right.span);
}

void join(std::vector<Arc>& arcs) {
  for (Index i = 0; i + 1 < size_of(arcs); ++i) {
    Arc& left = arcs[i];
    Arc& right = arcs[i + 1];
    if (left.rise == 0) continue;
    const double slope = slope_between(left, right, i == 0 || arcs[i - 1].rise * left.rise < 0);
    left.steepness = slope * left.span / std::abs(left.rise);
    right.bulge = std::copysign(slope * right.span, left.rise);
  }
  for (Arc& arc : arcs) {
    arc.bulge -= arc.rise / std::sqrt(1 + kRiseDecay * std::max(arc.steepness - 1, 0.0));
  }
}

// A burst of events at one time means that the recording began there, away from the reference.
// The input before it was near where the burst ends.
void catch_up(std::vector<Arc>& arcs, double nyquist) {
  const auto slow = [&](const Arc& arc) { return arc.span > kCoincident * nyquist; };
  const auto after = std::find_if(arcs.begin() + 1, arcs.end(), slow);
  Silence& first = arcs[0].silence;
  if (after == arcs.begin() + 1 || after == arcs.end() || first.b - first.a < nyquist) return;
  const Silence& next = after->silence;
  first = {first.a, first.b, next.rest, next.low, next.high, next.rest, first.channel};
  for (auto arc = arcs.begin(); arc != after; ++arc) arc->rise = 0;
}

void count_lags(std::vector<Arc>& arcs) {
  const auto late = [](const Arc& arc) { return arc.silence.b <= arc.silence.a; };
  for (auto first = arcs.begin(); (first = std::find_if(first, arcs.end(), late)) != arcs.end();) {
    const auto end = std::find_if_not(first, arcs.end(), late);
    const auto lag = static_cast<double>(end - first);
    for (; first != end; ++first) first->lag = lag;
  }
}

// Weighted least squares, (GᵀWG)⁻¹GᵀW for the gains G and W = 1/step².
Eigen::MatrixXd unmixing(const Sensors& sensors, const std::vector<std::vector<Arc>>& arcs) {
  Eigen::MatrixXd weighted(sensors.signals(), sensors.size());
  Eigen::MatrixXd gram = Eigen::MatrixXd::Zero(sensors.signals(), sensors.signals());
  for (Index c = 0; c < sensors.size(); ++c) {
    const double weight = std::pow(arcs[0][0].step() / arcs[c][0].step(), 2);
    for (Index s = 0; s < sensors.signals(); ++s) {
      weighted(s, c) = weight * sensors.gain(c, s);
      for (Index k = 0; k < sensors.signals(); ++k)
        gram(s, k) += weighted(s, c) * sensors.gain(c, k);
    }
  }
  if (gram.size() == 1) return weighted / gram(0, 0);
  return DenseFactor(gram, Eigen::VectorXd::Constant(gram.rows(), 1e-300)).solve(weighted);
}

std::vector<Arc>::const_iterator arc_at(const std::vector<Arc>& arcs, double t) {
  return std::partition_point(arcs.begin(), arcs.end() - 1,
                              [t](const Arc& arc) { return arc.silence.b < t; });
}

}  // namespace

// With u = (t − begin)/T and v = (end − t)/T, the rise comes late if the end is steep, and a bulge
// carries on the slope at the start.
double Arc::at(double t) const {
  const double u = std::clamp((t - begin) / span, 0.0, 1.0);
  const double v = std::clamp((silence.b - t) / span, 0.0, 1.0);
  const double risen = steepness > 1 ? (1 - v) / std::sqrt(1 + kRiseDecay * (steepness - 1) * v)
                                     : (1 - v) * (1 + (1 - steepness) * v * (1 - v));
  const double fading = (1 - u) / (1 + std::abs(bulge) * u / step());
  return silence.rest + rise * risen + bulge * u * fading * fading;
}

Outline::Outline(const Sensors& sensors, const std::vector<Silence>& silences, double horizon,
                 double nyquist)
    : sensors_(&sensors), nyquist_(nyquist), channels_(sensors.size()) {
  for (std::vector<Arc>& arcs : channels_) arcs.reserve(silences.size() / channels_.size());
  for (const Silence& silence : silences) {
    std::vector<Arc>& arcs = channels_[silence.channel];
    const double begin = arcs.empty() ? silence.a : arcs.back().silence.b;
    const bool open = std::isnan(silence.reached);
    const double length = open || arcs.empty() ? horizon : silence.b - begin;
    arcs.push_back({silence, begin, std::clamp(length, 1e-9 * nyquist, horizon),
                    open ? 0 : silence.reached - silence.rest});
  }
  for (std::vector<Arc>& arcs : channels_) {
    if (!sensors.watches_integral) catch_up(arcs, nyquist);
    join(arcs);
    count_lags(arcs);
  }
  unmixing_ = unmixing(sensors, channels_);
}

// The integrator y follows y' = x − leak·y, so x is the change of y plus what has leaked.
Outline::Guess Outline::from_integral(Index channel, double t, double width) const {
  const std::vector<Arc>& arcs = channels_[channel];
  const double leak = sensors_->channels[channel].leak;
  double total = 0;
  for (auto arc = arc_at(arcs, t - width / 2); arc != arcs.end(); ++arc) {
    if (arc->begin > t + width / 2) break;
    const double from = std::max(arc->begin, t - width / 2);
    const double to = std::min(arc->silence.b, t + width / 2);
    const double first = from > arc->begin ? arc->at(from) : 0;
    const double last = to < arc->silence.b ? arc->at(to) : arc->rise;
    // The input goes on through the dead time, where it adds nothing to y.
    const double awake = std::max(1 - (arc->silence.a - arc->begin) / arc->span, 1e-3);
    total += (last - first) / awake + leak * (to - from) * (first + last) / 2;
  }
  // White noise of this size moves y by the same share of a step over an arc of any length.
  const Arc& arc = *arc_at(arcs, t);
  const double intervals = arc.span / nyquist_;
  const double rate = 1 / (nyquist_ * std::min(intervals, std::sqrt(intervals)));
  // But y may also swing between its thresholds as quickly as the band allows.
  const double size = kOutlineDeviation * arc.step();
  return {total / width, size * (rate + leak), size * std::max(kJitterGain / nyquist_ - rate, 0.0)};
}

Outline::Guess Outline::from_value(Index channel, double t) const {
  const Arc& arc = *arc_at(channels_[channel], t);
  return {arc.at(t), arc.step() * (kOutlineDeviation + arc.lag)};
}

// How far the input may be from the outline beyond an open end: it may go on as it was going.
double Outline::unwatched(Index channel, double t) const {
  const std::vector<Arc>& arcs = channels_[channel];
  const double before = arcs.front().silence.b - t;
  const double distance = std::max(before, t - arcs.back().begin);
  if (distance <= 0 || distance >= kDensityWindow * nyquist_) return 0;
  const double least = nyquist_ / kTraceDensity;
  double rate = 0;
  double risen = 0;
  double time = 0;
  for (Index i = 1; i + 1 < size_of(arcs); ++i) {
    const Arc& arc = arcs[before > 0 ? i : size_of(arcs) - 1 - i];
    // Jitter may bring two events together, but the input cannot hurry.
    risen += std::abs(arc.rise);
    time += arc.span;
    if (time < least && i + 2 < size_of(arcs)) continue;
    rate = std::max(rate, std::exchange(risen, 0) / std::max(std::exchange(time, 0), least));
    if (std::abs(arc.begin - t) > distance + 2 * nyquist_) break;
  }
  return sensors_->watches_integral ? rate : rate * std::min(distance, 2 * nyquist_);
}

bool Outline::near_open_end(double t) const {
  for (Index c = 0; c < size_of(channels_); ++c) {
    if (unwatched(c, t) > 0) return true;
  }
  return false;
}

// The channels' errors are far from independent, so their deviations add.
void Outline::at(double t, double width, std::vector<Guess>& signals) const {
  signals.assign(unmixing_.rows(), {0, 0});
  for (Index c = 0; c < size_of(channels_); ++c) {
    const Guess one = sensors_->watches_integral ? from_integral(c, t, width) : from_value(c, t);
    const double more = std::max(one.unwatched, unwatched(c, t));
    for (Index s = 0; s < size_of(signals); ++s) {
      signals[s].mean += unmixing_(s, c) * one.mean;
      signals[s].deviation += std::abs(unmixing_(s, c)) * one.deviation;
      signals[s].unwatched += std::abs(unmixing_(s, c)) * more;
    }
  }
}

std::vector<double> Outline::at_rest() const {
  std::vector<double> levels(unmixing_.rows());
  for (Index c = 0; c < size_of(channels_); ++c) {
    for (Index s = 0; s < size_of(levels); ++s) {
      levels[s] += unmixing_(s, c) * channels_[c].back().silence.rest;
    }
  }
  return levels;
}

}  // namespace fasttem
