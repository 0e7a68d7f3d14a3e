// The spikes under calibration, and what any machine and signal make of them.
//
// Arrays have one entry a spike, channel after channel. A measurement belongs to the spike that
// ends it, and a spike that ends none has NaN.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <vector>

#include "fasttem/bank.hpp"
#include "fasttem/calibrate.hpp"
#include "fasttem/math/parallel.hpp"
#include "model/rows.hpp"

namespace fasttem::calibration {

using Array = Eigen::ArrayXd;

// x(t) = Σ c[j]·φ(t·rate − j), with the signals' coefficients interleaved.
struct Series {
  // All zero, from `begin` to `end`.
  Series(const Basis& on, double nyquist, double begin, double end, Index count);

  const Basis* basis;
  Frame frame;
  Index signals;
  Array coefficients;
};

// As in BentRows::Integrals.
struct Bends {
  Array excess;
  Array gain;
  Eigen::ArrayXXd powers;  // one column a power
};

// The measurements that one machine reads from the spikes.
struct Readout {
  // Whether the rows of A are the same, so that only q can differ.
  [[nodiscard]] bool same_rows(const Readout& other) const;
  // A·c: what the measurements would be for this signal.
  [[nodiscard]] Array predict(const Series& x) const;

  // What each channel's curve does to this signal, by spike. Without `all`, nothing for a straight
  // one.
  [[nodiscard]] Bends bends(const Series& x, double nyquist, bool all) const;

  // Whether the series covers measurement k, and no other has its spike.
  [[nodiscard]] bool counts(const Series& x, Index k) const {
    const Measurement& m = measurements.rows[k];
    return spikes[k] >= 0 && x.frame.locate(m.a).cell >= 0 &&
           x.frame.locate(m.b).cell < x.frame.cells;
  }

  Sensors sensors;
  Measurements measurements;
  std::vector<Index> spikes;  // of each measurement; −1 if another has the same
  Array q;
  Array signs;  // of the slopes
  std::shared_ptr<const Reader> reader;
};

class Record {
 public:
  Record(const Bank& nominal, const Chunk& chunk, const CalibrateOptions& options,
         Workers& workers);

  [[nodiscard]] Index size() const { return times.size(); }
  [[nodiscard]] Index channels() const { return size_of(trains_); }
  [[nodiscard]] Index count(Index channel) const { return first[channel + 1] - first[channel]; }
  // Reads the spikes as if they had come at `moved`.
  [[nodiscard]] Readout read(const Bank& bank, const Array& moved) const;
  // From the first measurement to the last, and the farthest that one lies from `centre`.
  [[nodiscard]] double span() const { return end_ - begin_; }
  [[nodiscard]] double farthest() const { return std::max(-begin_, end_); }
  // A zero signal that covers the record.
  [[nodiscard]] Series series(const Basis& basis) const;

  double nyquist;
  Index signals;
  double centre = 0;         // of the spikes; `times` count from it
  Array times;               // as recorded
  std::vector<Index> first;  // spike of each channel, and then their number
  // Each channel's median interval, and the median charge that its measurements take.
  std::vector<double> interval;
  std::vector<double> charge;
  // The RMS of q, as a share of the charge, or 1 if that is more. Aliasing and rounding follow it.
  double swing = 1;
  // Of the signal, roughly.
  double mean = 0;
  double deviation = 1;
  // Of a clock on whose ticks the times lie, or 0; and how often its rounding repeats.
  double tick = 0;
  double repeats = 1;
  bool falls_silent = false;
  double density = 0;  // measurements a Nyquist interval and signal, outside gaps

 private:
  std::vector<Train> trains_;
  double begin_ = 0;
  double end_ = 0;
  double longest_ = 0;
  double resolution_ = 0;
};

}  // namespace fasttem::calibration
