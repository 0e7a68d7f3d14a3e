#include "calibrate/record.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

#include "diagnose/lattice.hpp"
#include "fit/batches.hpp"
#include "machines/reading.hpp"
#include "math/statistics.hpp"
#include "model/bend.hpp"

namespace fasttem::calibration {
namespace {

double positive_median(std::vector<double> values, double otherwise) {
  const double found = median(std::move(values));
  return found > 0 ? found : otherwise;
}

}  // namespace

// Rows are read in whole vectors, so a few zeros follow the last coefficient.
Series::Series(const Basis& on, double nyquist, double begin, double end, Index count)
    : basis(&on),
      frame(on.oversampling / nyquist, begin, end),
      signals(count),
      coefficients(
          Array::Zero(kLanes * vectors_for((frame.cells + on.kernel.width() + kLanes) * count))) {}

bool Readout::same_rows(const Readout& other) const {
  const auto& rows = measurements.rows;
  const auto same_span = [](const Measurement& x, const Measurement& y) {
    return x.a == y.a && x.b == y.b;
  };
  const auto same_leak = [](const Sensor& x, const Sensor& y) { return x.leak == y.leak; };
  return spikes == other.spikes && sensors.mixing == other.sensors.mixing &&
         std::equal(sensors.channels.begin(), sensors.channels.end(),
                    other.sensors.channels.begin(), same_leak) &&
         std::equal(rows.begin(), rows.end(), other.measurements.rows.begin(), same_span);
}

Array Readout::predict(const Series& x) const {
  Array result = Array::Constant(q.size(), kNowhere);
  const auto within = [&](const Measurement& m) {
    return x.frame.locate(m.b).cell < x.frame.cells;
  };
  const Measurement* rows = measurements.rows.data();
  const Index end = std::partition_point(rows, measurements.end(), within) - rows;
  const auto builder = banded_rows(sensors, *x.basis, x.frame, measurements.longest);
  const auto batcher =
      Batcher::of(*builder, measurements, {0, end, double(x.frame.first_cell) / x.frame.rate});
  const auto take = [&](const Batch& batch, const Vec* row) {
    const double* c = x.coefficients.data() + batch.extent.first * kLanes;
    std::array<Vec, kLanes> sums = {zero(), zero(), zero(), zero()};
    for (Index v = 0; v < batch.extent.count; ++v, c += kLanes) {
      for (Vec& total : sums) total = mul_add(*row++, Vec::load(c), total);
    }
    transpose(sums[0], sums[1], sums[2], sums[3]);
    const Vec totals = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    const Vec integrals = totals / Vec::all(x.frame.rate);
    for (Index p = 0, k = batch.row; p < kLanes; ++p, ++k) {
      if (batch.has(p) && spikes[k] >= 0)
        result[spikes[k]] = lane(rows[k].is_point() ? totals : integrals, p);
    }
  };
  Batches made;
  for (Index k = 0; k < end; k += kStage, made.clear())
    made.for_each(batcher->make(k, std::min(k + kStage, end), nullptr, made), take);
  return result;
}

Bends Readout::bends(const Series& x, double nyquist, bool all) const {
  Bends made{Array::Zero(q.size()), Array::Ones(q.size()), {}};
  if (!all && !sensors.bent()) return made;
  made.powers.setZero(q.size(), kLanes);
  const auto time = [&](double cell) { return (double(x.frame.first_cell) + cell) / x.frame.rate; };
  const std::unique_ptr<Trace> signal =
      trace_series(sensors, x.basis->kernel, x.frame.rate, x.coefficients.data(), 0, time(0.5),
                   time(double(x.frame.cells) - 0.5));
  const auto wanted = [&](Index k) { return counts(x, k) && !measurements.rows[k].is_point(); };
  const auto take = [&](const BentRows& four, const std::array<Index, kLanes>& places,
                        Index count) {
    const Vec mean =
        four.of(&Measurement::q) / (four.of(&Measurement::b) - four.of(&Measurement::a));
    const BentRows::Integrals found =
        four.integrate(*signal, nyquist, Vec::all(2) * (abs(mean) + Vec::all(measurements.drive)));
    for (Index p = 0; p < count; ++p) {
      const Index spike = spikes[places[p]];
      made.excess[spike] = lane(found.excess, p);
      made.gain[spike] = lane(found.gain, p);
      for (Index i = 0; i < kLanes; ++i) made.powers(spike, i) = lane(found.powers[i], p);
    }
  };
  for_bent_rows(sensors, measurements, wanted, take);
  return made;
}

Record::Record(const Bank& nominal, const Chunk& chunk, const CalibrateOptions& options,
               Workers& workers)
    : nyquist(0.5 / options.fmax), signals(nominal.signals()), first{0}, trains_(chunk.trains) {
  for (const Train& train : trains_) first.push_back(first.back() + train.count);
  times.resize(first.back());
  for (Index c = 0; c < channels(); ++c) {
    std::copy_n(trains_[c].times, count(c), times.data() + first[c]);
  }
  if (size() > 0) centre = (times.minCoeff() + times.maxCoeff()) / 2;
  const double largest = size() > 0 ? times.abs().maxCoeff() : 0;
  resolution_ = std::max(chunk.resolution, std::nextafter(largest, HUGE_VAL) - largest);
  times -= centre;

  std::vector<double> values;
  for (Index c = 0; c < channels(); ++c) {
    values.clear();
    for (Index k = first[c] + 1; k < first[c + 1]; ++k) values.push_back(times[k] - times[k - 1]);
    interval.push_back(positive_median(values, nyquist));
  }
  // Longer intervals are gaps. The band's width grows with the longest that is kept.
  const double slowest = *std::max_element(interval.begin(), interval.end());
  longest_ = std::min(std::max(8 * nyquist, 4 * slowest), 256 / double(signals) * nyquist);

  begin_ = -std::numeric_limits<double>::max();
  end_ = -begin_;
  Readout read_out = read(nominal, times);
  std::vector<std::vector<double>> charges(channels());
  double earliest = end_;
  double latest = begin_;
  double covered = 0;
  for (Index k = 0; k < size_of(read_out.spikes); ++k) {
    const Measurement& m = read_out.measurements.rows[k];
    const Index spike = read_out.spikes[k];
    const double since = spike > first[m.channel] ? times[spike] - times[spike - 1] : 0;
    charges[m.channel].push_back(std::abs(m.slope) * (m.b > m.a ? m.b - m.a : since));
    covered += m.b - latest > longest_ ? m.b - m.a : m.b - latest;
    earliest = std::min(earliest, m.a);
    latest = m.b;
  }
  for (Index c = 0; c < channels(); ++c) {
    charge.push_back(positive_median(std::move(charges[c]), nominal.channels[c].reach));
  }
  double squares = 0;
  for (const Measurement& m : read_out.measurements.rows)
    squares += std::pow(m.q / charge[m.channel], 2);
  swing = std::sqrt(std::max(1.0, squares / double(size() + 1)));
  // There is room for the delays to change.
  begin_ = covered > 0 ? earliest - longest_ : 0;
  end_ = covered > 0 ? latest + longest_ : 0;
  if (covered > 0) density = double(size_of(read_out.spikes)) * nyquist / covered / double(signals);
  if (!(density > 0)) return;
  const Plan plan = Plan::banded(read_out.reader, {options.fmax}, HUGE_VAL);
  const Problem problem(plan, 0, read_out.measurements, workers);
  falls_silent = problem.sensors().falls_silent;
  mean = problem.scale.mean;
  deviation = problem.scale.deviation;
  tick = std::max(StatedNoise(problem, true).step, options.clock > 0 ? 1 / options.clock : 0);
  if (tick > 0) repeats = count_repeats(problem, tick);
}

Readout Record::read(const Bank& bank, const Array& moved) const {
  Chunk chunk{{}, trains_, resolution_};
  for (Index c = 0; c < channels(); ++c) chunk.trains[c].times = moved.data() + first[c];
  const auto reader = make_reader(bank, {});
  Readout out{reader->sensors(),   {},    {}, Array::Constant(size(), kNowhere),
              Array::Ones(size()), reader};
  TrainBuffers buffers;
  reader->read({chunk}, {{}, farthest(), longest_}, buffers, out.measurements);

  std::vector<Index> next(first);
  out.spikes.reserve(out.measurements.rows.size());
  out.measurements.chains = channels();
  for (Measurement& m : out.measurements.rows) {
    m.chain = static_cast<std::int16_t>(m.channel);
    const double recorded = m.b + bank.channels[m.channel].delay;
    Index& k = next[m.channel];
    while (k + 1 < first[m.channel + 1] && moved[k + 1] - recorded < recorded - moved[k]) ++k;
    const bool taken = !std::isnan(out.q[k]);
    out.spikes.push_back(taken ? -1 : k);
    if (taken) continue;
    out.q[k] = m.q;
    out.signs[k] = std::copysign(1, m.slope);
  }
  return out;
}

Series Record::series(const Basis& basis) const { return {basis, nyquist, begin_, end_, signals}; }

}  // namespace fasttem::calibration
