// All that the solver knows: linear measurements of the signal, and the channels that took them.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cstdint>
#include <utility>
#include <vector>

#include "fasttem/bank.hpp"
#include "fasttem/trains.hpp"

namespace fasttem {

// q = ∫ x(t)·exp(−leak·(b − t)) dt from a to b, where x is the channel's input. With a = b it is a
// point measurement, q = x(b).
struct Measurement {
  [[nodiscard]] bool is_point() const { return a == b; }

  double a;
  double b;
  double q;
  // The rate at which the quantity that fired was changing, x + bias for an integrator, as a mean
  // over the interval. An error δ in b makes an error slope·δ in q.
  double slope;
  std::int32_t channel;
  std::int16_t chain;  // measurements of a chain follow one another, and may share a spike
  bool rejected;
};

// How the errors of errors.hpp reach one row. Slopes are in the unit of q, per second.
struct RowError {
  double start;
  double end;
  double stray;   // a slope for a further error of timing, which no neighbour in the chain shares
  double charge;  // the amount of which `noise` is a share
  double own;     // a further standard error, whatever the noise
  std::int32_t before;  // the row that ends at the spike where this one starts, or −1
  std::int32_t inner;   // for a pair of intervals, the row that ends between them, or −1
};

// From a to b a channel did not fire, so what it watches stayed between `low` and `high`.
struct Silence {
  double a;
  double b;
  double rest;  // its value just after the event before
  double low;
  double high;
  double reached;  // the threshold that ended the silence, or NaN if the window did
  std::int32_t channel;
};

struct Measurements {
  Buffer<Measurement> rows;             // in order of b
  Buffer<RowError> errors;              // of the rows, once they are described
  std::vector<std::int32_t> last_rows;  // that were described: of each chain, and each channel
  Buffer<double> sigma;         // the stated standard error of each q; empty if none is stated
  bool sigma_relative = false;  // whether `sigma` holds only up to a common, unknown factor
  // Whether the rows need not follow one another. They may then be points, which have a chain of
  // their own, and their errors are independent.
  bool loose = false;
  // Of a machine that falls silent: all that meet the window, each channel's in order of time.
  std::vector<Silence> silences;
  Index chains = 0;
  // Whether the channels are equal and ideal, and each row is sound and starts where the one
  // `chains` before it ended.
  bool in_turn = false;
  bool unmatched = false;  // whether the scales of `Sensors::finds_scales` are only rough
  double rounding = 0;     // standard deviation of the times' rounding, in seconds
  double longest = 0;
  double mean_length = 0;  // of the integrals
  double drive = 0;        // the mean size of the slopes: about that of x + bias

  // Forgets what only some readers give, before the buffers serve another.
  void reset() {
    sigma.clear();
    errors.clear();
    silences.clear();
    sigma_relative = loose = unmatched = false;
  }
  [[nodiscard]] const Measurement* end() const { return rows.data() + rows.size(); }
  // The first row that ends at `t` or later, or else `end()`.
  [[nodiscard]] const Measurement* ending_from(double t) const {
    return std::partition_point(rows.data(), end(), [t](const Measurement& m) { return m.b < t; });
  }
};

struct Sensor {
  double leak = 0;  // 1/τ
  // Seconds from the end of one measurement to the start of the next, where one spike sets both.
  double rest = 0;
  double delay = 0;  // from a true event to its recorded time
  double step = 0;   // from rest to a threshold, for a machine that falls silent
  Transfer curve{};  // its measurements are of g(x), until they are straightened
};

// What holds for all measurements of a record. Times are in seconds.
struct Sensors {
  [[nodiscard]] Index size() const { return size_of(channels); }
  [[nodiscard]] Index signals() const { return mixing.size() == 0 ? 1 : mixing.cols(); }
  // After the real channels comes one for each signal, which sees it alone.
  [[nodiscard]] double gain(Index channel, Index signal) const {
    if (mixing.size() == 0) return 1;
    return channel < size() ? mixing(channel, signal)
                            : static_cast<double>(channel - size() == signal);
  }
  // Whether the integrators neither leak nor rest.
  [[nodiscard]] bool lossless() const {
    return std::all_of(channels.begin(), channels.end(),
                       [](const Sensor& s) { return s.leak == 0 && s.rest == 0; });
  }
  [[nodiscard]] bool leaks() const {
    return std::any_of(channels.begin(), channels.end(),
                       [](const Sensor& s) { return s.leak > 0; });
  }

  // The highest of the curves'.
  [[nodiscard]] Index degree() const {
    Index highest = 1;
    for (const Sensor& s : channels) highest = std::max(highest, s.curve.degree());
    return highest;
  }
  [[nodiscard]] bool bent() const { return degree() > 1; }
  // Whether each measurement is one rise or one fall of a switching machine.
  [[nodiscard]] bool has_half_cycles() const { return switches && !paired; }

  std::vector<Sensor> channels;
  // One row a channel, one column a signal. Empty for one signal that all channels see.
  Eigen::MatrixXd mixing;
  double interval = 0;    // the usual time between spikes of the slowest channel
  double row_length = 0;  // the usual length of a measurement
  // Several channels whose measurements overlap: a tone at their firing rate integrates to zero
  // over every one of them.
  bool blind_spot = false;
  bool one_sequence = false;  // a lost spike spoils every measurement across it: no labels
  // Whether the bias changes sign at each spike, so that a lost one inverts all later measurements
  // of its channel; and whether each of those spans a rise and a fall.
  bool switches = false;
  bool paired = false;
  bool falls_silent = false;  // no spikes come while the signal is still
  // Whether a Silence bounds the integral of x from its start, and not x itself.
  bool watches_integral = false;
  // Whether the channels' scales, or a carrier's phase, are left to be found in each block.
  bool finds_scales = false;
  bool counts_variation = false;  // whether the signal's mean is no part of its SNR
  Distortion distortion;
  // Where measurements are `in_turn`: q = charge − bias·(b − a).
  double charge = 0;
  double bias = 0;
};

// Scratch memory for the spikes of one window, kept from block to block.
struct TrainBuffers {
  std::vector<Buffer<double>> times;
  Buffer<double> merged;
  std::vector<std::vector<std::int8_t>> signs;
  std::vector<Tally> before;  // the spikes before the window
};

// The stretch to read: within `half` seconds of `centre`, from which the rows' times count.
struct Window {
  Wide centre;
  double half = 0;
  double longest = 0;  // longer measurements are left out
  bool noisy = false;  // whether noise may have changed the order in which channels fire
};

// Turns spikes into measurements, a block at a time. Any thread may call it.
class Reader {
 public:
  explicit Reader(Sensors sensors) : sensors_(std::move(sensors)) {}
  Reader(const Reader&) = delete;
  Reader& operator=(const Reader&) = delete;
  virtual ~Reader() = default;

  [[nodiscard]] const Sensors& sensors() const { return sensors_; }
  // The result depends on the spikes' exact times, not on their chunks.
  virtual void read(const std::vector<Chunk>& chunks, const Window& window, TrainBuffers& buffers,
                    Measurements& out) const = 0;

 private:
  Sensors sensors_;
};

}  // namespace fasttem
