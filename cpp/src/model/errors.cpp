#include "model/errors.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "math/noise.hpp"
#include "math/statistics.hpp"
#include "model/trace.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// The amount of which `noise` is a share, in the unit of q, where that is not the row's own charge.
FASTTEM_INLINE double charge_of(const Sensors& sensors, const Measurements& measurements,
                                double sigma_share, Index k) {
  const Measurement& m = measurements.rows[k];
  if (sensors.falls_silent) return sensors.channels[m.channel].step;
  // A bare rate's noise gathers with time. Under other weights, heavy noise would lower its mean.
  if (sensors.counts_variation)
    return std::abs(m.slope) * (m.b - m.a) * std::sqrt((m.b - m.a) / measurements.mean_length);
  if (!measurements.sigma.empty()) return measurements.sigma[k] / sigma_share;
  return measurements.drive * (m.is_point() ? 1 : m.b - m.a);
}

// `Plain` rows are the intervals of integrators that only ever rise. That leaves out most tests.
template <bool Plain>
void describe(const Sensors& sensors, const NoiseScale& scale, Measurements& measurements) {
  const Index first = size_of(measurements.errors);
  const Index count = size_of(measurements.rows);
  measurements.errors.resize(count);
  std::int32_t* of_chain = measurements.last_rows.data();
  std::int32_t* of_channel = of_chain + measurements.chains;
  const Measurement* rows = measurements.rows.data();
  RowError* errors = measurements.errors.data();
  const double tolerance = 1e-6 * scale.nyquist;
  const double per_nyquist = 1 / scale.nyquist;
  const double still = scale.nyquist / kDensityWindow;
  const bool paired = !Plain && sensors.paired;
  const bool loose = !Plain && measurements.loose;
  const bool smooths = Plain || (!loose && !sensors.switches);
  // A fault may make one slope absurd.
  const double least = !loose && !sensors.falls_silent ? measurements.drive / kWeightRange : 0;
  const double most = loose ? HUGE_VAL : measurements.drive * kWeightRange;
  const bool plain_charge = !loose && !sensors.falls_silent && !sensors.counts_variation;
  const Sensor* channels = sensors.channels.data();

  double newest = first > 0 ? errors[first - 1].end : 0;

  for (Index k = first; k < count; ++k) {
    const Measurement& m = rows[k];
    const Sensor& sensor = channels[m.channel];
    const std::int32_t before = std::exchange(of_chain[m.chain], static_cast<std::int32_t>(k));
    const double length = m.b - m.a;
    double slope = std::min(std::max(std::abs(m.slope), least), most);
    if constexpr (!Plain) slope = std::copysign(slope, m.slope);
    // Loading what was just stored would lengthen a lone chain's wait from row to row.
    const double earlier = before == k - 1 ? newest : before >= 0 ? errors[before].end : 0;
    if (smooths && length < 8 * still && (Plain ? before >= 0 : slope * earlier > 0)) {
      // The slope of a short interval is mostly its jitter, and the signal has barely moved.
      const double kept = still / (length + still);
      slope = earlier * kept + slope * (1 - kept);
    }
    RowError& error = errors[k];
    error.start = !Plain && m.is_point() ? 0 : slope;
    error.end = slope;
    error.charge = plain_charge ? std::abs(m.slope) * length
                                : charge_of(sensors, measurements, scale.sigma_share, k);
    error.own = 0;
    error.before = error.inner = -1;
    double doubt = sensor.leak * length + sensor.rest * per_nyquist;
    if (paired) {
      // The slopes are x ∓ bias at the two ends, and the bias turns at the spike between them.
      const double x = m.q / length;
      error = {x - slope / 2, x + slope / 2, -slope, error.charge / 4, 0, -1, -1};
      error.inner = std::exchange(of_channel[m.channel], static_cast<std::int32_t>(k));
    } else if (loose && sensors.falls_silent) {
      // A slope is the mean since the event before, and after a long wait far below the true one.
      const std::int32_t last = std::exchange(of_channel[m.channel], static_cast<std::int32_t>(k));
      if (last >= 0 && std::abs(slope) > std::abs(errors[last].end)) errors[last].end = slope;
    }
    if (!loose && before >= 0 && std::abs(m.a - sensor.rest - rows[before].b) <= tolerance) {
      // A slope is x + bias. At a shared spike both rows take x to be the earlier one's mean.
      const Measurement& last = rows[before];
      error.before = before;
      if (!Plain && m.slope * last.slope < 0) {
        error.start = slope + last.q / (last.b - last.a) - m.q / length;
        doubt = 1;
      } else if (!paired) {
        error.start = earlier;
      }
    }
    newest = error.end;
    if (!paired)
      error.stray = std::abs(slope) * (kLeastStray + kUnknownStray * std::min(doubt, 1.0));
  }
}

}  // namespace

NoiseScale::NoiseScale(const Sensors& sensors, const Measurements& measurements,
                       double nyquist_interval, double half)
    : nyquist(nyquist_interval),
      // Times within a window are rounded again, to its size.
      timing(std::hypot(measurements.rounding, 2e-16 * half)),
      drive_(measurements.drive > 0 ? measurements.drive : 1),
      length_(measurements.mean_length > 0 ? measurements.mean_length : nyquist),
      slopes_(std::sqrt(2.0) * drive_),
      charge_(drive_ * length_),
      loose_(measurements.loose),
      switches_(sensors.switches),
      sigma_stated_(!measurements.sigma.empty() && !measurements.sigma_relative) {
  const auto& rows = measurements.rows;
  if (rows.empty()) return;
  const Index stride = (2 * size_of(rows) / kSample + 1) | 1;
  std::vector<double> inputs;
  std::vector<double> shares;
  std::vector<double> slopes;
  std::vector<double> steps;
  std::vector<double> responses;
  inputs.reserve(size_of(rows) / stride + 1);
  responses.reserve(inputs.capacity());
  // Evenly spaced rows might all meet a tone at one phase.
  Noise place(0);
  for (Index first = 0; first < size_of(rows); first += stride) {
    const double share = (1 + place() / std::sqrt(3.0)) / 2;
    const Index k =
        first +
        static_cast<Index>(share * static_cast<double>(std::min(stride, size_of(rows) - first)));
    const Measurement& m = rows[k];
    const double response = response_to_constant(sensors, m);
    inputs.push_back(m.q / response);
    responses.push_back(sensors.counts_variation ? response : 1);
    if (sensors.counts_variation && k > 0)
      steps.push_back(std::abs(response - (rows[k - 1].b - rows[k - 1].a)));
    if (loose_) slopes.push_back(std::abs(m.slope) * (m.is_point() ? length_ : std::sqrt(2.0)));
    if (!measurements.sigma.empty()) shares.push_back(measurements.sigma[k] / (drive_ * response));
  }
  scatter = median(steps) / length_;
  if (loose_) slopes_ = std::max(median(slopes), 1e-30 * drive_);
  if (loose_ && sensors.falls_silent) charge_ = sensors.channels[0].step * length_;
  if (!shares.empty()) {
    const double span = (rows.back().b - rows.front().b) / nyquist;
    const double decisive = kScarceDensity * span / static_cast<double>(rows.size());
    sigma_share = quantile(shares, measurements.sigma_relative ? 0.5 : std::min(decisive, 0.75));
  }

  // A fault gives a mean that no input could.
  const double middle = median(inputs);
  const double farthest = wildest(sensors);
  for (double& x : inputs) x = std::clamp(x, middle - farthest, middle + farthest);
  if (sensors.mixing.size() == 0) {
    mean = std::inner_product(inputs.begin(), inputs.end(), responses.begin(), 0.0) /
           std::accumulate(responses.begin(), responses.end(), 0.0);
  }
  double variance = 0;
  for (const double x : inputs) variance += square(x - mean) / static_cast<double>(inputs.size());
  deviation = deviation_for(sensors, measurements, variance);
}

double NoiseScale::wildest(const Sensors& sensors) const {
  return (sensors.falls_silent ? kWeightRange : 2) * drive_;
}

// The mean over L Nyquist intervals of a signal that fills the band has about 1/(L + ¼) of its
// variance, and over a short interval all of it.
double NoiseScale::deviation_for(const Sensors& sensors, const Measurements& measurements,
                                 double variance) const {
  const double gain = sensors.mixing.size() == 0
                          ? 1
                          : sensors.mixing.squaredNorm() / static_cast<double>(sensors.size());
  variance *= std::max(measurements.mean_length / nyquist + 0.25, 1.0);
  return std::max(std::sqrt(variance), kQuietest * drive_) / std::sqrt(gain);
}

void NoiseScale::look_throughout(const Sensors& sensors, const Measurements& measurements,
                                 double density) {
  const Index stride = static_cast<Index>(density / 2) | 1;
  const double farthest = wildest(sensors);
  double count = 0;
  double weights = 0;
  double weighted = 0;
  double squares = 0;
  for (Index k = 0; k < size_of(measurements.rows); k += stride) {
    const Measurement& m = measurements.rows[k];
    if (m.rejected) continue;
    const double response = response_to_constant(sensors, m);
    const double x = std::clamp(m.q / response - mean, -farthest, farthest);
    const double weight = sensors.counts_variation ? response : 1;
    ++count;
    weights += weight;
    weighted += weight * x;
    squares += x * x;
  }
  if (!(weights > 0)) return;
  const double shift = sensors.mixing.size() == 0 ? weighted / weights : 0;
  mean += shift;
  deviation = deviation_for(sensors, measurements, std::max(squares / count - square(shift), 0.0));
}

// A chain's jitter is an error of the primitive, and so comes out differentiated.
// Where the bias changes sign, it is an independent error of twice the bias.
double NoiseScale::jitter_gain() const {
  return drive_ * (switches_ ? 2 * independent_gain() : 1 / nyquist);
}

double NoiseScale::independent_gain() const {
  return std::max(1 / length_, kLongRowGain / nyquist) / kJitterGain;
}

double NoiseScale::signal_error(const NoiseLevel& level) const {
  const double independent = independent_gain();
  if (loose_) return row_error(level) * independent;
  return std::hypot(level.jitter * jitter_gain(), level.noise * charge_ * independent);
}

// The correlation of neighbours is −j²/(2j² + n²).
bool NoiseScale::correlates(const NoiseLevel& level) const {
  return !loose_ && level.jitter > 0 &&
         std::pow(row_error({level.jitter, 0}) / row_error(level), 2) / 2 > kLeastCorrelation;
}

double NoiseScale::signal_variance(const NoiseLevel& level) const {
  const double added = square(row_error(level) / length_) * std::max(length_ / nyquist, 1.0);
  return loose_ ? square(deviation)
                : std::max(square(deviation) - added, square(deviation / kStandsOut));
}

NoiseLevel NoiseScale::stated(const Options& options) const {
  return {options.jitter, sigma_stated_ ? std::hypot(options.noise, sigma_share) : options.noise};
}

void describe_errors(const Sensors& sensors, const NoiseScale& scale, Measurements& measurements) {
  if (measurements.errors.empty())
    measurements.last_rows.assign(measurements.chains + sensors.size(), -1);
  if (measurements.loose || sensors.switches || sensors.falls_silent) {
    describe<false>(sensors, scale, measurements);
  } else {
    describe<true>(sensors, scale, measurements);
  }
}

bool has_rough_slopes(const Sensors& sensors) {
  return sensors.falls_silent || (sensors.blind_spot && !sensors.switches && !sensors.lossless());
}

void refine_slopes(const Sensors& sensors, const Trace& signal, Measurements& measurements) {
  for (Index k = 0; k < size_of(measurements.errors); ++k) {
    const Measurement& m = measurements.rows[k];
    if (m.rejected || !signal.covers(m)) continue;
    RowError& error = measurements.errors[k];
    const Vec at_b = signal.at(m.channel, m.b);
    error.stray = kLeastStray * std::min(std::abs(m.slope), std::abs(error.end));
    if (m.is_point()) {
      error.end = lane(at_b, Trace::kSlope);
      continue;
    }
    // An integrator's slope is x + bias − leak·y, where y runs from −reach, or from rest, to reach.
    const double response = response_to_constant(sensors, m);
    const double leak = sensors.channels[m.channel].leak;
    const double left = 1 - leak * response;
    const double bias = m.slope - m.q / response + signal.mean(m.channel);
    const double leaking = leak * m.slope * response / (sensors.falls_silent ? 1 : 1 + left);
    const double at_a = lane(signal.at(m.channel, m.a), Trace::kValue);
    error.start = left * (at_a + bias + (sensors.falls_silent ? 0 : leaking));
    error.end = lane(at_b, Trace::kValue) + bias - leaking;
  }
}

}  // namespace fasttem
