// The asynchronous sigma-delta modulator: z' = x + bias up to reach, where it fires +1, and then
// z' = x − bias down to −reach, where it fires −1.
#include <cmath>
#include <memory>

#include "machines/bank_reader.hpp"

namespace fasttem {
namespace {

Course asdm_course(const Channel& c, const Tally& fired) {
  if (fired.next_sign() > 0) return {-c.reach, c.bias, -kNever, c.reach};
  return {c.reach, -c.bias, -c.reach, kNever};
}

// Two spikes take 2·reach/(bias + x) + 2·reach/(bias − x).
double asdm_rate(const Channel& c, double x, double /*slope*/) {
  return std::abs(x) < c.bias ? (c.bias - x * (x / c.bias)) / c.charge() : 0;
}

Sensors asdm_sensors(const Bank& bank, bool use_delta) {
  Sensors sensors = biased_sensors(bank, use_delta ? 1 : 2);
  sensors.switches = true;
  sensors.paired = !use_delta;
  return sensors;
}

class AsdmReader final : public BankReader {
 public:
  AsdmReader(const Bank& bank, bool use_delta)
      : BankReader(bank, asdm_sensors(bank, use_delta)), use_delta_(use_delta) {}

 private:
  void measure(const Window& window, TrainBuffers& spikes, Measurements& out) const override {
    const Channel* channels = bank().channels.data();
    Writer writer(out.rows.data(), window.longest);
    if (use_delta_) {
      in_order(spikes.times, [&](Index c, const double* t, Index k) {
        if (k > 0) writer.add_interval(channels[c], t[k - 1], t[k], spikes.signs[c][k], c, c);
      });
    } else {
      // Over a rise and a fall the integrator's own charge cancels: q = ±bias·(first − second),
      // for the two intervals' lengths.
      out.chains = 2 * bank().size();
      in_order(spikes.times, [&](Index c, const double* t, Index k) {
        if (k < 2 || !(t[k] > t[k - 2])) return;
        const double bias = spikes.signs[c][k] * channels[c].bias;
        const double q = bias * ((t[k - 1] - t[k - 2]) - (t[k] - t[k - 1]));
        writer.add(t[k - 2], t[k], q, 2 * bias, c, 2 * c + k % 2);
      });
    }
    writer.close(out);
  }

  bool use_delta_;
};

std::shared_ptr<const Reader> asdm_reader(const Bank& bank, const Reading& reading) {
  return std::make_shared<AsdmReader>(bank, reading.use_delta);
}

}  // namespace

extern const Kind kAsdm{"ASDM", "delta",     Signs::kAlternating, true,
                        false,  asdm_course, asdm_rate,           asdm_reader};

}  // namespace fasttem
