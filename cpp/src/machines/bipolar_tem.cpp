// The bipolar integrate-and-fire machine: z' = x − leak·z, with no bias, fires +1 at reach and −1
// at −reach, and restarts at 0. So the leak-weighted integral between two spikes is ±reach.
#include <cmath>
#include <memory>

#include "machines/bank_reader.hpp"

namespace fasttem {
namespace {

Course bipolar_course(const Channel& c, const Tally& /*fired*/) {
  return {0, 0, -c.reach, c.reach};
}

double bipolar_rate(const Channel& c, double x, double /*slope*/) {
  return integrator_rate(c, 0, std::abs(x));
}

Sensors bipolar_sensors(const Bank& bank) {
  Sensors sensors = sensors_of(bank);
  sensors.falls_silent = true;
  sensors.watches_integral = true;
  return sensors;
}

class BipolarReader final : public BankReader {
 public:
  explicit BipolarReader(const Bank& bank) : BankReader(bank, bipolar_sensors(bank)) {}

 private:
  void measure(const Window& window, TrainBuffers& spikes, Measurements& out) const override {
    Writer writer(out.rows.data(), window.longest);
    in_order(spikes.times, [&](Index c, const double* t, Index k) {
      const Channel& channel = bank().channels[c];
      if (k == 0 || !(t[k] > t[k - 1] + channel.refractory)) return;
      const double a = t[k - 1] + channel.refractory;
      const double weight =
          channel.leak > 0 ? -std::expm1(-channel.leak * (t[k] - a)) / channel.leak : t[k] - a;
      const double q = spikes.signs[c][k] * channel.reach;
      writer.add(a, t[k], q, q / weight, c, c);
    });
    writer.close(out);
    add_silences(window, spikes, out);
  }
};

std::shared_ptr<const Reader> bipolar_reader(const Bank& bank, const Reading& /*reading*/) {
  return std::make_shared<BipolarReader>(bank);
}

}  // namespace

extern const Kind kBipolarTem{"BipolarTEM", "delta",        Signs::kFree, true,
                              false,        bipolar_course, bipolar_rate, bipolar_reader};

}  // namespace fasttem
