#include "model/bend.hpp"

#include <cmath>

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
double inverse(const Transfer& curve, double y, double low, double high) {
  double x = std::clamp(y, low, high);
  for (int round = 0; round < kMostRounds; ++round) {
    const double before =
        std::exchange(x, std::clamp(x + (y - x - curve.excess(x)) / curve.slope(x), low, high));
    if (std::abs(x - before) <= std::sqrt(kFineTol) * std::abs(x)) break;
  }
  return x;
}

// Between the rows from which a high quantile is taken.
Index sample_stride(const Measurements& measurements) {
  return (size_of(measurements.rows) / (4 * kScaleSample)) | 1;
}

}  // namespace

// By the Gauss-Legendre rule of four nodes, on pieces of the row.
Bending::Bending(const Sensor& sensor, const Trace& signal, const Measurement& m, double scale,
                 double limit) {
  const Vec nodes =
      Vec::of(0.0694318442029737, 0.3300094782075719, 0.6699905217924281, 0.9305681557970263);
  const Vec weights =
      Vec::of(0.1739274225687269, 0.3260725774312731, 0.3260725774312731, 0.1739274225687269);
  const double per_second = 1 / (kCurvePiece * scale) + std::min(sensor.leak, kNearby / scale);
  const Index pieces = floor_index((m.b - m.a) * per_second) + 1;
  const double length = (m.b - m.a) / static_cast<double>(pieces);
  Vec w = weights * Vec::all(length);
  for (Index p = 0; p < kLanes && sensor.leak > 0; ++p)
    lanes(&w)[p] *= std::exp(-sensor.leak * length * (1 - lane(nodes, p)));
  const Vec decay = Vec::all(sensor.leak > 0 ? std::exp(-sensor.leak * length) : 1);
  const Index terms = sensor.curve.degree() - 1;
  std::array<Vec, kLanes> sums = {zero(), zero(), zero(), zero()};
  std::array<Vec, kLanes> moments = sums;
  for (Index i = pieces - 1; i >= 0; --i, w = w * decay) {
    const Vec t =
        mul_add(nodes + Vec::all(static_cast<double>(i)), Vec::all(length), Vec::all(m.a));
    const Vec x = max(min(signal.values(m.channel, t), Vec::all(limit)), Vec::all(-limit));
    Vec bent = zero();
    Vec slope = zero();
    for (Index k = terms - 1; k >= 0; --k) {
      const double term = sensor.curve.terms[k];
      bent = mul_add(bent, x, Vec::all(term));
      slope = mul_add(slope, x, Vec::all(term * static_cast<double>(k + 2)));
    }
    Vec power = x * w;
    sums = {sums[0] + w, sums[1] + power, mul_add(bent * x, power, sums[2]),
            mul_add(slope, power, sums[3])};
    for (Vec& moment : moments) {
      power = power * x;
      moment = moment + power;
    }
  }
  plain = sum(sums[1]);
  excess = sum(sums[2]);
  gain = std::max(kLeastCurveSlope, 1 + sum(sums[3]) / sum(sums[0]));
  transpose(moments[0], moments[1], moments[2], moments[3]);
  powers = (moments[0] + moments[1]) + (moments[2] + moments[3]);
}

void Straightener::start(const Sensors& sensors, const Measurements& measurements) {
  as_read_.clear();
  std::vector<double> sizes;
  const Index stride = sample_stride(measurements);
  for (const Measurement& m : measurements.rows) {
    as_read_.push_back({m.q, m.slope, m.q / response_to_constant(sensors, m)});
    if (size_of(as_read_) % stride == 0) sizes.push_back(std::abs(as_read_.back().input));
  }
  limit_ = 2 * (quantile(sizes, 1 - kBeyondCurve) + measurements.drive);
  std::vector<std::pair<double, double>> ranges;
  ranges.reserve(sensors.channels.size());
  for (const Sensor& sensor : sensors.channels)
    ranges.emplace_back(rises_until(sensor.curve, -limit_), rises_until(sensor.curve, limit_));
  std::vector<double> beyond;
  for (Index k = 0; k < size_of(as_read_); ++k) {
    const Index channel = measurements.rows[k].channel;
    const auto [low, high] = ranges[channel];
    double& x = as_read_[k].input;
    x = inverse(sensors.channels[channel].curve, x, low, high);
    if ((x == low || x == high) && std::abs(x) < limit_) beyond.push_back(x);
  }
  if (static_cast<double>(beyond.size()) >
      kBeyondCurve * static_cast<double>(as_read_.size()) + kLanes) {
    refuse("the curve is not monotonic over this signal's range: it stops rising near an input of ",
           median(beyond), "; correct `curve=`, or use a smaller input");
  }
}

void Straightener::restart(const Sensors& sensors, Measurements& measurements) const {
  for (Index k = 0; k < size_of(as_read_); ++k) {
    Measurement& m = measurements.rows[k];
    const Row& row = as_read_[k];
    const Transfer& curve = sensors.channels[m.channel].curve;
    const double response = response_to_constant(sensors, m);
    const double gain = std::max(curve.slope(row.input), kLeastCurveSlope);
    m.q = row.input * response + (row.q - (row.input + curve.excess(row.input)) * response) / gain;
    m.slope = row.slope / gain;
  }
}

double Straightener::step(const Sensors& sensors, const Trace& signal, double scale,
                          Measurements& measurements) const {
  std::vector<double> changes;
  const Index stride = sample_stride(measurements);
  for (Index k = 0; k < size_of(as_read_); ++k) {
    Measurement& m = measurements.rows[k];
    if (!signal.covers(m)) continue;
    const Bending bending(sensors.channels[m.channel], signal, m, scale, limit_);
    const double q =
        bending.plain + (as_read_[k].q - bending.plain - bending.excess) / bending.gain;
    if (!std::isfinite(q)) continue;
    if (k % stride == 0) changes.push_back(std::abs(q - m.q) / (m.b - m.a));
    m.q = q;
    m.slope = as_read_[k].slope / bending.gain;
  }
  return quantile(changes, kSettledRows);
}

}  // namespace fasttem
