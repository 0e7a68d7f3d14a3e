// The pulse-width modulator: a line that is high for the share (1 + x)/2 of each period. It fires
// +1 as it rises, and −1 as it falls. Each moving edge, or each period, is a sample of x.
//
// The carrier is found from the edges of each window: its anchors are whichever of the rises, the
// falls and the middles of the pulses or of the pauses come most evenly.
#include <cmath>

#include "linalg/dense.hpp"
#include "machines/bank_reader.hpp"
#include "math/legendre.hpp"
#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

// The encoder follows the carrier, and no threshold.
Course pwm_course(const Channel& /*c*/, const Tally& /*fired*/) { return {0, 0, -kNever, kNever}; }

double pwm_rate(const Channel& /*c*/, double /*x*/, double /*slope*/) { return 0; }

// One way to read the edges. A pulse begins at an edge of sign `level`. Its anchor lies at its
// start, or if it is `centred` at its middle.
struct Anchors {
  Anchors(const Buffer<double>& t, const std::vector<std::int8_t>& signs, int high, bool middle,
          double stated)
      : level(high), centred(middle) {
    for (Index k = 0; k + Index{centred} < size_of(t); ++k) {
      if (signs[k] != level) continue;
      edges.push_back(k);
      times.push_back(centred ? (t[k] + t[k + 1]) / 2 : t[k]);
    }
    std::vector<double> steps;
    std::vector<double> bends;
    for (Index k = 1; k < size_of(times); ++k) {
      steps.push_back(times[k] - times[k - 1]);
      if (k > 1) bends.push_back(std::abs(steps[k - 1] - steps[k - 2]));
    }
    if (bends.empty()) return;
    period = stated > 0 ? 1 / stated : median(steps);
    // Periods without edges make a few large steps, which must not decide.
    const double limit = 2 * quantile(bends, 0.75);
    unevenness = 0;
    for (const double bend : bends) unevenness += std::min(bend, limit);
  }

  int level;
  bool centred;
  std::vector<Index> edges;  // at which each pulse begins
  std::vector<double> times;
  double period = 0;
  double unevenness = HUGE_VAL;
};

// A pulse that begins in a period of the carrier.
struct Pulse {
  Index edge;
  double number;  // of the period
  double anchor;
  double period;
};

// Numbers the periods, and gives each the length between its anchor and those beside it.
std::vector<Pulse> count_periods(const Anchors& anchors, const Buffer<double>& t) {
  std::vector<Pulse> pulses;
  for (Index k = 0; k < size_of(anchors.times); ++k) {
    const Index edge = anchors.edges[k];
    const double time = anchors.times[k];
    // Pulses that have merged have no middle on the carrier.
    if (anchors.centred && t[edge + 1] - t[edge] > anchors.period * (1 + tuning::kApartShare))
      continue;
    if (pulses.empty()) {
      pulses.push_back({edge, 0, time, anchors.period});
      continue;
    }
    Pulse& last = pulses.back();
    const double passed = std::rint((time - last.anchor) / anchors.period);
    if (!(passed >= 1)) continue;
    const double period = (time - last.anchor) / passed;
    last.period = anchors.centred && pulses.size() > 1 ? (last.period + period) / 2 : period;
    pulses.push_back({edge, last.number + passed, time, period});
  }
  return pulses;
}

// Under natural sampling both edges of a centred pulse move, and so does its middle. But that
// motion has next to no low frequencies, so a polynomial through the middles gives the carrier. Its
// degree rises while that explains the middles' running mean better.
void smooth(std::vector<Pulse>& pulses) {
  constexpr Index kMostDegree = 24;
  constexpr Index kRun = 32;
  const Index count = size_of(pulses);
  const Index terms = 1 + std::clamp<Index>(count / kRun, 1, kMostDegree);
  const double periods = pulses.back().number;
  const Legendre legendre(terms - 1);
  const auto basis = [&](double number, double* out) {
    out[0] = 1;
    legendre(2 * number / periods - 1, 1, out + 1);
  };
  const double first = pulses[0].anchor;
  const double mean_period = (pulses.back().anchor - first) / periods;
  // Each column is a tapered mean over some pulses: the polynomials, and last the middles.
  const Index run = std::min(2 * kRun, count / 2);
  const Index hop = std::max<Index>(run / 4, 1);
  Eigen::MatrixXd each(terms + 1, count);
  for (Index k = 0; k < count; ++k) {
    basis(pulses[k].number, each.col(k).data());
    each(terms, k) = pulses[k].anchor - first - mean_period * pulses[k].number;
  }
  Eigen::MatrixXd means = Eigen::MatrixXd::Zero(terms + 1, (count - run) / hop + 1);
  for (Index j = 0; j < run; ++j) {
    const double weight =
        square(std::sin(kPi * static_cast<double>(j + 1) / static_cast<double>(run + 1)));
    for (Index i = 0; i < means.cols(); ++i) means.col(i) += weight * each.col(i * hop + j);
  }
  const Eigen::MatrixXd gram = outer(means, means);
  Eigen::VectorXd best;
  double least = HUGE_VAL;
  for (Index used = 2; used <= terms; ++used) {
    const DenseFactor factor(gram.topLeftCorner(used, used), Eigen::VectorXd::Zero(used));
    const Eigen::MatrixXd side = gram.block(0, terms, used, 1);
    const double left = gram(terms, terms) - factor.forward(side).squaredNorm();
    if (used > 2 && !(left < tuning::kExplained * least)) continue;
    least = std::max(left, 0.0);
    best = factor.solve(side);
  }
  Eigen::VectorXd values(terms);
  const auto anchor = [&](double number) {
    basis(number, values.data());
    return values.head(best.size()).dot(best);
  };
  for (Pulse& pulse : pulses) {
    pulse.anchor = first + mean_period * pulse.number + anchor(pulse.number);
    pulse.period = mean_period + anchor(pulse.number + 0.5) - anchor(pulse.number - 0.5);
  }
}

// The time from a to b for which the line is at `level`.
double time_at(const Buffer<double>& t, const std::vector<std::int8_t>& signs, int level, double a,
               double b) {
  double total = 0;
  for (Index k = std::max<Index>(std::upper_bound(t.begin(), t.end(), a) - t.begin() - 1, 0);
       k + 1 < size_of(t) && t[k] < b; ++k) {
    if (signs[k] == level) total += std::min(t[k + 1], b) - std::max(t[k], a);
  }
  return total;
}

Sensors pwm_sensors(const Bank& bank) {
  Sensors sensors = sensors_of(bank);
  sensors.finds_scales = true;
  return sensors;
}

class PwmReader final : public BankReader {
 public:
  explicit PwmReader(const Bank& bank) : BankReader(bank, pwm_sensors(bank)) {}

 private:
  [[nodiscard]] Anchors evenest(const Buffer<double>& t,
                                const std::vector<std::int8_t>& signs) const {
    using Align = Carrier::Align;
    const Carrier& carrier = bank().carrier;
    Anchors best(t, signs, carrier.align == Align::kEnd ? -1 : 1, carrier.align == Align::kCentre,
                 carrier.frequency);
    if (carrier.align != Align::kUnknown) return best;
    for (const auto& [level, centred] : {std::pair(-1, false), {1, true}, {-1, true}}) {
      Anchors other(t, signs, level, centred, carrier.frequency);
      // A mean of two edges has less jitter than one, so it must be clearly more even.
      if (other.unevenness < (centred && !best.centred ? tuning::kExplained : 1) * best.unevenness)
        best = std::move(other);
    }
    return best;
  }

  void measure(const Window& window, TrainBuffers& spikes, Measurements& out) const override {
    const Buffer<double>& t = spikes.times[0];
    const std::vector<std::int8_t>& signs = spikes.signs[0];
    const Anchors anchors = evenest(t, signs);
    const bool natural = bank().carrier.natural;
    const double level = anchors.level;
    std::vector<Pulse> pulses =
        anchors.period > 0 ? count_periods(anchors, t) : std::vector<Pulse>();
    if (size_of(pulses) < kLanes) pulses.clear();
    out.unmatched = natural && anchors.centred && !pulses.empty();
    if (out.unmatched) smooth(pulses);
    // Periods without edges are samples too, but their number must not exhaust memory.
    const double most = tuning::kNearby * static_cast<double>(t.size());
    const bool fills = !pulses.empty() && pulses.back().number < most;
    out.rows.resize(t.size() + (fills ? static_cast<std::size_t>(pulses.back().number) : 0));
    Writer writer(out.rows.data(), window.longest);
    double last = -window.half;
    const auto add = [&](double time, double x, double slope) {
      if (!(time >= last && time <= window.half)) return;
      writer.add(time, time, level * x, slope, 0, 0);
      last = time;
    };
    for (Index k = 0; k + 1 < size_of(pulses); ++k) {
      const auto [edge, number, anchor, period] = pulses[k];
      const double begin = anchors.centred ? anchor - period / 2 : anchor;
      const double width = std::min(t[edge + 1] - t[edge], period);
      if (!natural || width >= period) {
        // A pulse that ends at its anchor is a pause that begins at the one before.
        const bool ends = !anchors.centred && level < 0;
        add(ends ? anchor + period : anchor, 2 * width / period - 1, 2 * std::sqrt(2.0) / period);
      } else if (anchors.centred) {
        add(t[edge], 4 * (anchor - t[edge]) / period - 1, -4 / period);
        add(t[edge + 1], 4 * (t[edge + 1] - anchor) / period - 1, 4 / period);
      } else {
        add(t[edge + 1], 2 * width / period - 1, 2 * std::sqrt(2.0) / period);
      }
      const double passed = pulses[k + 1].number - number;
      const double step = (pulses[k + 1].anchor - anchor) / passed;
      for (Index j = 1; fills && static_cast<double>(j) < passed; ++j) {
        const double from = begin + static_cast<double>(j) * step;
        const double duty = time_at(t, signs, anchors.level, from, from + step) / step;
        const double share = anchors.centred ? 0.5
                             : natural       ? duty
                                             : static_cast<double>(level < 0);
        add(from + share * step, 2 * duty - 1, 2 / step);
      }
    }
    writer.close(out);
    out.chains = 1;
    out.loose = true;
    out.drive = 1;
  }
};

std::shared_ptr<const Reader> pwm_reader(const Bank& bank, const Reading& /*reading*/) {
  if (bank.size() != 1) throw std::invalid_argument("a PWM has one channel");
  return std::make_shared<PwmReader>(bank);
}

}  // namespace

extern const Kind kPwm{"PWM",      "frequency", Signs::kAlternating, false, false,
                       pwm_course, pwm_rate,    pwm_reader};

}  // namespace fasttem
