// fasttem from C++: encode, decode, calibrate and the two streams. Times are in seconds, and
// frequencies in Hz.
//
// A bad argument throws std::invalid_argument, whose message names the remedy. A stream whose call
// throws stays as it was. No result depends on the number of threads.
#pragma once

#include <optional>
#include <vector>

#include "fasttem/bank.hpp"              // Bank, Channel
#include "fasttem/calibrate.hpp"         // calibrate
#include "fasttem/encode/encoder.hpp"    // encode, StreamEncoder
#include "fasttem/options.hpp"           // DecodeOptions
#include "fasttem/reconstruction.hpp"    // Reconstruction, Report
#include "fasttem/signals/analytic.hpp"  // Tones, Sincs
#include "fasttem/signals/samples.hpp"   // Samples

namespace fasttem {

// Recovers the signal from a whole record, whose chunks are in order of time.
Reconstruction decode(const Bank& bank, const std::vector<Chunk>& spikes,
                      const DecodeOptions& options, Workers& workers);

// Its values at the times `t`, the signals interleaved.
std::vector<double> values(const Reconstruction& decoded, const std::vector<double>& t,
                           Workers& workers);

struct StreamOptions {
  // The most by which the output may trail the newest spike. Less costs speed.
  std::optional<double> latency;
  // The most by which one channel's spikes may arrive behind another's. By default 4096 Nyquist
  // intervals, or a sixteenth of a stated latency.
  std::optional<double> skew;
};

class DecoderStream;

// Decodes spikes chunk by chunk into the samples at n/rate, in constant memory. Neither the samples
// nor the report depend on the chunks.
class StreamDecoder {
 public:
  StreamDecoder(const Bank& bank, const DecodeOptions& options, double rate,
                const StreamOptions& stream = {});

  // Copies the next spikes, and gives the samples that they complete, the signals interleaved.
  std::vector<double> push(const Chunk& spikes, Workers& workers);
  // Ends the stream, and gives the remaining samples, up to the last spike.
  std::vector<double> flush(Workers& workers);
  // Passes over samples at no cost: a gap, for example. One call gives at most 2²⁵ values.
  void skip(Index count);

  [[nodiscard]] Index position() const;
  [[nodiscard]] double latency() const;
  [[nodiscard]] Report report() const;

 private:
  std::vector<double> read(DecoderStream next, Workers& workers);

  Signs signs_;
  std::shared_ptr<const DecoderStream> stream_;
};

}  // namespace fasttem
