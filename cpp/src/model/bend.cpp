#include "model/bend.hpp"

#include <cmath>
#include <limits>
#include <utility>

#include "math/refuse.hpp"
#include "math/statistics.hpp"
#include "model/errors.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// How far from zero, up to `far`, the curve keeps rising.
double rises_until(const Transfer& curve, double far) {
  constexpr int kSteps = 256;
  int k = 1;
  while (k <= kSteps && curve.slope(far * k / kSteps) > kLeastCurveSlope) ++k;
  return far * (k - 1) / kSteps;
}

// The x from `low` to `high` at which g(x) = y, or the nearer of those two.
Vec inverse(const BentRows& rows, const Vec& y, const Vec& low, const Vec& high) {
  Vec x = min(max(y, low), high);
  for (int round = 0; round < kMostRounds; ++round) {
    const Vec before =
        std::exchange(x, min(max(x + (y - x - rows.excess(x)) / rows.slope(x), low), high));
    const Vec least = Vec::all(std::numeric_limits<double>::min());
    if (all_less(abs(x - before), mul_add(Vec::all(std::sqrt(kFineTol)), abs(x), least))) break;
  }
  return x;
}

template <class Value>
Vec gathered(const std::array<Index, kLanes>& places, const Value& value) {
  return Vec::of(value(places[0]), value(places[1]), value(places[2]), value(places[3]));
}

// Between the rows from which a high quantile is taken.
Index sample_stride(const Measurements& measurements) {
  return (size_of(measurements.rows) / (4 * kSample)) | 1;
}

}  // namespace

BentRows::BentRows(const Sensors& sensors, Index degree,
                   const std::array<const Measurement*, kLanes>& rows)
    : rows_(rows), count_(degree - 1) {
  std::array<const double*, kLanes> terms{};
  for (Index p = 0; p < kLanes; ++p) {
    channels_[p] = rows[p]->channel;
    leaks_[p] = sensors.channels[channels_[p]].leak;
    terms[p] = sensors.channels[channels_[p]].curve.terms.data();
  }
  for (Index k = 0; k < count_; ++k)
    terms_[k] = Vec::of(terms[0][k], terms[1][k], terms[2][k], terms[3][k]);
}

Vec BentRows::excess(const Vec& x) const {
  Vec total = zero();
  for (Index k = count_ - 1; k >= 0; --k) total = mul_add(total, x, terms_[k]);
  return total * x * x;
}

Vec BentRows::slope(const Vec& x) const {
  Vec total = zero();
  for (Index k = count_ - 1; k >= 0; --k)
    total = mul_add(total, x, terms_[k] * Vec::all(static_cast<double>(k + 2)));
  return mul_add(total, x, Vec::all(1));
}

// By the Gauss-Legendre rule of four nodes, on pieces of the rows.
BentRows::Integrals BentRows::integrate(const Trace& signal, double scale, const Vec& limit) const {
  constexpr std::array<double, kLanes> kNodes = {0.0694318442029737, 0.3300094782075719,
                                                 0.6699905217924281, 0.9305681557970263};
  constexpr std::array<double, kLanes> kWeights = {0.1739274225687269, 0.3260725774312731,
                                                   0.3260725774312731, 0.1739274225687269};
  const Vec a = of(&Measurement::a);
  const Vec whole = of(&Measurement::b) - a;
  const double leak = *std::max_element(leaks_.begin(), leaks_.end());
  const double per_second = 1 / (kCurvePiece * scale) + std::min(leak, kNearby / scale);
  const Index pieces =
      floor_index(*std::max_element(lanes(&whole), lanes(&whole) + kLanes) * per_second) + 1;
  const Vec length = whole / Vec::all(static_cast<double>(pieces));
  // What the leak leaves after a share of a piece.
  const auto left = [&](double share) {
    return Vec::all(1) -
           (leak > 0 ? lost_share(Vec::load(leaks_.data()) * length * Vec::all(share)) : zero());
  };
  const Vec decay = left(1);
  Trace::Four weights;
  for (Index i = 0; i < kLanes; ++i)
    weights[i] = length * Vec::all(kWeights[i]) * left(1 - kNodes[i]);

  Integrals sums{zero(), zero(), zero(), {zero(), zero(), zero(), zero()}};
  Vec total = zero();
  for (Index piece = pieces - 1; piece >= 0; --piece) {
    Trace::Four t;
    for (Index i = 0; i < kLanes; ++i)
      t[i] = mul_add(Vec::all(kNodes[i] + static_cast<double>(piece)), length, a);
    const Trace::Four values = signal.values(channels_, t);
    for (Index i = 0; i < kLanes; ++i) {
      const Vec x = max(min(values[i], limit), zero() - limit);
      const Vec w = std::exchange(weights[i], weights[i] * decay);
      Vec power = x * w;
      total = total + w;
      sums.plain = sums.plain + power;
      sums.excess = mul_add(excess(x), w, sums.excess);
      sums.gain = mul_add(slope(x), w, sums.gain);
      for (Vec& moment : sums.powers) moment = moment + (power = power * x);
    }
  }
  sums.gain = max(sums.gain / total, Vec::all(kLeastCurveSlope));
  return sums;
}

void Straightener::start(const Sensors& sensors, const Measurements& measurements) {
  const auto& rows = measurements.rows;
  const auto response = [&](Index k) { return response_to_constant(sensors, rows[k]); };
  std::vector<double> sizes;
  for (Index k = 0; k < size_of(rows); k += sample_stride(measurements))
    sizes.push_back(std::abs(rows[k].q / response(k)));
  limit_ = 2 * (quantile(sizes, 1 - kBeyondCurve) + measurements.drive);
  std::vector<std::pair<double, double>> ranges;
  ranges.reserve(sensors.channels.size());
  for (const Sensor& sensor : sensors.channels)
    ranges.emplace_back(rises_until(sensor.curve, -limit_), rises_until(sensor.curve, limit_));

  std::vector<double> beyond;
  as_read_.resize(rows.size());
  const auto take = [&](const BentRows& four, const std::array<Index, kLanes>& places,
                        Index count) {
    const Vec low = gathered(places, [&](Index k) { return ranges[rows[k].channel].first; });
    const Vec high = gathered(places, [&](Index k) { return ranges[rows[k].channel].second; });
    const Vec responses = gathered(places, response);
    const Vec q = four.of(&Measurement::q);
    const Vec slope = four.of(&Measurement::slope);
    const Vec x = inverse(four, q / responses, low, high);
    const Vec per_gain = Vec::all(1) / max(four.slope(x), Vec::all(kLeastCurveSlope));
    const Vec straight_q =
        mul_add(mul_sub(x + four.excess(x), responses, q), per_gain, x * responses);
    const Vec straight_slope = slope * per_gain;
    for (Index p = 0; p < count; ++p) {
      as_read_[places[p]] = {lane(q, p), lane(slope, p), lane(straight_q, p),
                             lane(straight_slope, p)};
      const double own = lane(x, p);
      if ((own == lane(low, p) || own == lane(high, p)) && std::abs(own) < limit_)
        beyond.push_back(own);
    }
  };
  for_bent_rows(sensors, measurements, [](Index) { return true; }, take);
  if (static_cast<double>(beyond.size()) >
      kBeyondCurve * static_cast<double>(as_read_.size()) + kLanes) {
    refuse("the curve is not monotonic over this signal's range: it stops rising near an input of ",
           median(beyond), "; correct `curve=`, or use a smaller input");
  }
}

void Straightener::restart(Measurements& measurements) const {
  for (Index k = 0; k < size_of(as_read_); ++k) {
    measurements.rows[k].q = as_read_[k].straight_q;
    measurements.rows[k].slope = as_read_[k].straight_slope;
  }
}

double Straightener::step(const Sensors& sensors, const Trace& signal, double scale,
                          Measurements& measurements) const {
  std::vector<double> changes;
  const Index stride = sample_stride(measurements);
  Index sampled = 0;
  const auto take = [&](const BentRows& four, const std::array<Index, kLanes>& places,
                        Index count) {
    const BentRows::Integrals found = four.integrate(signal, scale, Vec::all(limit_));
    const Vec read = gathered(places, [&](Index k) { return as_read_[k].q; });
    const Vec per_gain = Vec::all(1) / found.gain;
    const Vec q = mul_add(read - found.plain - found.excess, per_gain, found.plain);
    for (Index p = 0; p < count; ++p) {
      Measurement& m = measurements.rows[places[p]];
      if (!std::isfinite(lane(q, p))) continue;
      if (places[p] >= sampled) {
        changes.push_back(std::abs(lane(q, p) - m.q) / (m.b - m.a));
        sampled = places[p] + stride;
      }
      m.q = lane(q, p);
      m.slope = as_read_[places[p]].slope * lane(per_gain, p);
    }
  };
  for_bent_rows(
      sensors, measurements, [&](Index k) { return signal.covers(measurements.rows[k]); }, take);
  return quantile(changes, 1 - kWildShare);
}

}  // namespace fasttem
