// Encoding: spike times as the roots of what each channel watches.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "fasttem/bank.hpp"
#include "fasttem/math/parallel.hpp"
#include "fasttem/math/wide.hpp"
#include "fasttem/signals/signal.hpp"
#include "fasttem/trains.hpp"

namespace fasttem {

struct EncodeOptions {
  // Throws unless all are in range.
  void check() const;

  // Standard deviations of Gaussian errors: of each recorded time, in seconds, and of each
  // interval's threshold, as a share of the way to it.
  double jitter = 0;
  double noise = 0;
  std::uint64_t seed = 0;
  // Above zero, times are rounded to ticks of this many Hz. Time zero is `phase` ticks after one.
  double clock = 0;
  double phase = 0;
  Index max_spikes = Index{1} << 28;  // from one call; more are refused
};

// The spikes of a bank.
struct Encoded {
  // For the decoder. It borrows from this object.
  [[nodiscard]] Chunk chunk() const;

  double origin = 0;
  std::vector<Buffer<double>> times;            // one train a channel, in seconds after `origin`
  std::vector<std::vector<std::int8_t>> signs;  // likewise, if each spike has its own; else empty
  std::vector<Tally> before;                    // the spikes of earlier calls
  double resolution = 0;                        // seconds to which the times were rounded
};

// The spikes from `start` to `stop` seconds, on one signal for each column of the bank's mixing.
// The signals lie within `fmax` Hz. The result does not depend on the number of threads.
Encoded encode(const std::vector<const Signal*>& signals, double fmax, const Bank& bank,
               double start, double stop, Workers& workers, const EncodeOptions& options = {});

// Seconds between the spikes of the slowest channel that fires on zero input; 0 if none does.
double interval_at_rest(const Bank& bank);
// The samples to encode before and after a finite signal, whose channels fire `interval` samples
// apart. They keep the signal clear of the record's ends, where a decode is poor.
Index lead_in(double interval);
// Cells for a signal within `fmax` Hz, with exact boundaries, and no longer than `duration`.
Grid plain_grid(double fmax, double duration);

// One channel between two calls.
struct ChannelState {
  Wide z;           // its charge
  double rest = 0;  // what is left of its refractory period, in seconds
  Index ahead = 0;  // for an ideal one, the levels above z that it fired at before z fell back
  Tally fired;
  // Its last recorded time, or tick, if jitter or a clock could make the next one no later.
  std::optional<Wide> recorded;
};

// Encodes uniform samples chunk by chunk, in constant memory. The signal is that of `Samples` with
// the full band, and sample n is at n/rate. The spikes do not depend on the chunks.
class StreamEncoder {
 public:
  // All that changes. A call works on a copy, so that a failed one changes nothing.
  struct State {
    Index lead = 0;  // sample periods that are encoded before the first and after the last
    Index cell = 0;  // the next sample period to encode
    Index received = 0;
    std::vector<double> held;  // the last samples received, with the signals interleaved
    std::vector<ChannelState> channels;
    bool flushed = false;
  };

  StreamEncoder(Bank bank, double rate, const EncodeOptions& options = {});

  // Takes `count` samples of each signal, interleaved. Gives the new spikes in one or more parts.
  std::vector<Encoded> push(const double* samples, Index count, Workers& workers);
  // Ends the stream, and gives the rest.
  std::vector<Encoded> flush(Workers& workers);

  // The highest frequency of the interpolated signal, which a decoder must be told.
  [[nodiscard]] double fmax() const { return Cell::kMaxCycles * rate_; }
  [[nodiscard]] const Bank& bank() const { return bank_; }
  [[nodiscard]] const State& state() const { return state_; }
  void restore(State state);

 private:
  [[nodiscard]] State opened() const;
  std::vector<Encoded> advance(State next, Index end, Workers& workers);

  Bank bank_;
  double rate_;
  EncodeOptions options_;
  Index reach_ = 0;  // the samples on either side of a cell that its spikes depend on
  State state_;
};

}  // namespace fasttem
