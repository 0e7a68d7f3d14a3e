#include "machines/bank_reader.hpp"

#include <stdexcept>

#include "model/errors.hpp"

namespace fasttem {

// Gives the coarsest resolution among the channel's spikes.
double BankReader::gather(const std::vector<Chunk>& chunks, const Window& window, Index channel,
                          TrainBuffers& buffers) const {
  Buffer<double>& times = buffers.times[channel];
  times.clear();
  buffers.signs[channel].clear();
  buffers.before[channel] = {};
  const double delay = bank_.channels[channel].delay;
  const double half = window.half;
  // The last train that begins before the window, or else the first, and its spikes up to there.
  const Train* earlier = nullptr;
  Index passed = 0;
  bool reached = false;
  double resolution = 0;
  for (const Chunk& chunk : chunks) {
    const Train& train = chunk.trains[channel];
    Wide shift = chunk.origin - window.centre;
    if (delay != 0) shift = shift - Wide{delay};
    const auto local = [shift](double t) { return add_rounded(shift, t); };
    const double* end = train.times + train.count;
    const double* from = end;
    if (train.count > 0 && local(end[-1]) >= -half) {
      from = std::partition_point(train.times, end, [&](double t) { return local(t) < -half; });
    }
    if (!reached) {
      earlier = &train;
      passed = from - train.times;
      reached = from != end;
    }
    if (from == end || local(*from) > half) continue;
    end = std::partition_point(from, end, [&](double t) { return local(t) <= half; });
    const Index had = size_of(times);
    times.resize(had + (end - from));
    std::transform(from, end, times.begin() + had, local);
    if (bank_.signs() == Signs::kFree && train.signs == nullptr) {
      throw std::invalid_argument("each spike of this machine needs its sign");
    }
    for (Index k = from - train.times; bank_.signs() != Signs::kNone && k < end - train.times;
         ++k) {
      buffers.signs[channel].push_back(static_cast<std::int8_t>(train.sign(k)));
    }
    const double largest = std::max(std::abs(*from), std::abs(end[-1]));
    resolution =
        std::max({resolution, chunk.resolution, std::nextafter(largest, kNever) - largest});
  }
  if (earlier != nullptr && bank_.signs() != Signs::kNone) {
    buffers.before[channel] = passed == 0 ? earlier->before : earlier->tally(passed);
  }
  // Chunks under different origins may disagree by a rounding, and all that follows needs order.
  if (chunks.size() > 1 && !std::is_sorted(times.begin(), times.end())) {
    std::sort(times.begin(), times.end());
  }
  return resolution;
}

void BankReader::read(const std::vector<Chunk>& chunks, const Window& window, TrainBuffers& buffers,
                      Measurements& out) const {
  const Index trains = sensors().one_sequence ? 1 : bank_.size();
  for (const Chunk& chunk : chunks) {
    if (size_of(chunk.trains) != trains) {
      throw std::invalid_argument("a chunk needs one train a channel");
    }
  }
  buffers.times.resize(trains);
  buffers.signs.resize(trains);
  buffers.before.resize(trains);
  double resolution = 0;
  Index spikes = 0;
  for (Index c = 0; c < trains; ++c) {
    resolution = std::max(resolution, gather(chunks, window, c, buffers));
    spikes += size_of(buffers.times[c]);
  }
  out.reset();
  out.rounding = rounding_error(resolution);
  out.chains = bank_.size();
  out.in_turn = false;
  out.rows.resize(spikes);
  measure(window, buffers, out);
}

void BankReader::add_silences(const Window& window, const TrainBuffers& spikes,
                              Measurements& out) const {
  for (Index c = 0; c < bank_.size(); ++c) {
    const Channel& channel = bank_.channels[c];
    const Buffer<double>& times = spikes.times[c];
    Tally fired = spikes.before[c];
    double a = -window.half;
    const auto add = [&](double b, int sign) {
      const Course course = bank_.kind->course(channel, fired);
      const double threshold = sign > 0 ? course.high : course.low;
      out.silences.push_back({std::min(a, b), b, course.start, course.low, course.high,
                              sign == 0 ? std::nan("") : threshold, static_cast<std::int32_t>(c)});
    };
    for (Index k = 0; k < size_of(times); ++k) {
      add(times[k], spikes.signs[c][k]);
      fired.add(spikes.signs[c][k]);
      a = times[k] + channel.refractory;
    }
    add(window.half, 0);
  }
}

Sensors sensors_of(const Bank& bank) {
  Sensors sensors;
  sensors.mixing = bank.mixing;
  sensors.distortion = bank.distortion;
  for (const Channel& c : bank.channels) {
    Sensor& sensor = sensors.channels.emplace_back();
    sensor.leak = c.leak;
    sensor.rest = c.refractory;
    sensor.delay = c.delay;
    sensor.curve = c.curve;
    sensor.step = c.down > 0 ? (c.reach + c.down) / 2 : c.reach;
  }
  return sensors;
}

Sensors biased_sensors(const Bank& bank, double intervals) {
  Sensors sensors = sensors_of(bank);
  for (const Channel& c : bank.channels) {
    sensors.interval = std::max(sensors.interval, c.charge() / c.bias * intervals);
  }
  sensors.row_length = sensors.interval;
  sensors.blind_spot = bank.size() > 1;
  sensors.charge = bank.channels[0].charge();
  sensors.bias = bank.channels[0].bias;
  return sensors;
}

// The way takes ln(1 + leak·(reach − from)/net)/leak, where net is the drive left at the threshold.
double integrator_rate(const Channel& channel, double from, double drive) {
  const double net = drive - channel.leak * channel.reach;
  if (!(net > 0)) return 0;
  const double lossless = (channel.reach - from) / net;
  const double way =
      channel.leak > 0 ? std::log1p(channel.leak * lossless) / channel.leak : lossless;
  return 1 / (way + channel.refractory);
}

}  // namespace fasttem
