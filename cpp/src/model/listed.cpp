#include "model/listed.hpp"

#include <algorithm>
#include <cmath>

#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

constexpr std::int16_t kIntegralChain = 0;
constexpr std::int16_t kPointChain = 1;

Sensors sensors_of(const MeasurementList& list) {
  double longest = 0;
  double total = 0;
  for (Index k = 0; list.a != list.b && k < list.count; ++k) {
    longest = std::max(longest, list.b[k] - list.a[k]);
    total += list.b[k] - list.a[k];
  }
  Sensors sensors;
  sensors.channels.emplace_back();
  sensors.row_length = total / static_cast<double>(std::max<Index>(list.count, 1));
  // The plan keeps measurements of up to eight times this length.
  sensors.interval = std::max(sensors.row_length, longest / 7);
  return sensors;
}

// The size of the signal, and how fast a measurement changes as its end moves.
void describe(double nyquist, Measurements& out) {
  double peak = 0;
  double integrals = 0;
  // Sums of squares: for integrals of q and of their lengths, and for points of their differences.
  double charges = 0;
  double lengths = 0;
  double rises = 0;
  double runs = 0;
  double covered = 0;
  double longest = 0;
  const Measurement* last = nullptr;
  for (const Measurement& m : out.rows) {
    if (m.is_point()) {
      peak = std::max(peak, std::abs(m.q));
      if (last != nullptr) {
        rises += (m.q - last->q) * (m.q - last->q);
        runs += (m.b - last->b) * (m.b - last->b);
      }
      last = &m;
      continue;
    }
    const double length = m.b - m.a;
    // Over more than a Nyquist interval, the signal may cancel itself.
    peak = std::max(peak, std::abs(m.q) / std::min(length, nyquist));
    charges += m.q * m.q;
    lengths += length * length;
    covered += length;
    longest = std::max(longest, length);
    ++integrals;
  }
  out.longest = longest;
  out.mean_length = covered / std::max(integrals, 1.0);
  out.drive = peak > 0 ? peak : 1;
  const double value = charges > 0 ? std::sqrt(charges / lengths) : out.drive;
  const double steepest = kPi * out.drive / nyquist;
  const double slope = rises > 0 ? std::min(std::sqrt(rises / runs), steepest) : steepest;
  for (Measurement& m : out.rows) m.slope = m.is_point() ? slope : value;
}

// A simulator crowds its points where the waveform is steep. With the trapezoid rule's weights,
// 1/σ² ∝ Δt, the fit minimises ∫(x − fit)² dt, and so is the waveform's part within the band.
void weigh_by_spacing(double nyquist, Measurements& out) {
  const Index count = size_of(out.rows);
  if (count < 2 || out.longest > 0) return;
  const double spacing = (out.rows.back().b - out.rows.front().b) / static_cast<double>(count);
  if (!(spacing > 0) || spacing * kTraceDensity > nyquist) return;
  out.sigma.resize(count);
  out.sigma_relative = true;
  for (Index k = 0; k < count; ++k) {
    const double around =
        out.rows[std::min(k + 1, count - 1)].b - out.rows[std::max<Index>(k - 1, 0)].b;
    out.sigma[k] = std::sqrt(spacing / std::clamp(around / 2, 1e-6 * spacing, nyquist));
  }
}

// No value counts as more exact than `tol` needs. If none is less so, they need no weights.
void limit_sigma(double tol, Measurements& out) {
  bool noisy = false;
  for (Index k = 0; k < size_of(out.rows); ++k) {
    const Measurement& m = out.rows[k];
    const double least = kNegligible * tol * out.drive * (m.is_point() ? 1 : m.b - m.a);
    noisy = noisy || out.sigma[k] > least;
    out.sigma[k] = std::max(out.sigma[k], least);
  }
  if (!noisy) out.sigma.clear();
}

class ListReader final : public Reader {
 public:
  ListReader(const MeasurementList& list, const Options& options)
      : Reader(sensors_of(list)), list_(list), nyquist_(0.5 / options.fmax), tol_(options.tol) {}

  void read(const std::vector<Chunk>& chunks, const Window& window, TrainBuffers& buffers,
            Measurements& out) const override;

 private:
  MeasurementList list_;
  double nyquist_;
  double tol_;
};

void ListReader::read(const std::vector<Chunk>& /*chunks*/, const Window& window,
                      TrainBuffers& /*buffers*/, Measurements& out) const {
  const auto local = [&](double t) { return (t - window.centre.high) - window.centre.low; };
  const double* stop = list_.b + list_.count;
  const double* first =
      std::partition_point(list_.b, stop, [&](double t) { return local(t) < -window.half; });
  stop = std::partition_point(first, stop, [&](double t) { return local(t) <= window.half; });

  out.rows.resize(stop - first);
  out.sigma.resize(list_.sigma == nullptr ? 0 : stop - first);
  Index count = 0;
  for (Index k = first - list_.b; k < stop - list_.b; ++k) {
    const bool point = list_.a[k] == list_.b[k];
    const double a = local(list_.a[k]);
    const double b = local(list_.b[k]);
    // An integral so short that its ends round to one time would pass for a point.
    if (a < -window.half || b - a > window.longest || (a == b && !point)) continue;
    if (list_.sigma != nullptr) out.sigma[count] = list_.sigma[k];
    out.rows[count++] = {a, b, list_.values[k], 0, 0, point ? kPointChain : kIntegralChain, false};
  }
  out.rows.resize(count);
  if (list_.sigma != nullptr) out.sigma.resize(count);
  out.sigma_relative = false;
  out.loose = true;
  out.in_turn = false;
  out.chains = 2;
  const double latest = first == stop ? 0 : std::max(std::abs(*first), std::abs(stop[-1]));
  out.rounding = rounding_error(std::nextafter(latest, HUGE_VAL) - latest);
  describe(nyquist_, out);
  if (list_.sigma != nullptr) limit_sigma(tol_, out);
  if (list_.sigma == nullptr) weigh_by_spacing(nyquist_, out);
}

}  // namespace

std::shared_ptr<const Reader> make_reader(const MeasurementList& list, const Options& options) {
  return std::make_shared<ListReader>(list, options);
}

}  // namespace fasttem
