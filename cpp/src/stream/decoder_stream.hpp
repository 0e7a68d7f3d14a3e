// The state machine of a stream decoder. Times are seconds after its first sample.
//
// Time is cut into fixed blocks. A block is closed once every spike that it depends on must have
// arrived, and only then decoded. So the samples and the report do not depend on the chunks.
#pragma once

#include <algorithm>
#include <limits>
#include <memory>
#include <optional>
#include <vector>

#include "decode/whole.hpp"
#include "stream/held_chunks.hpp"

namespace fasttem {

namespace running {
class RunningDecoder;
}

// How a stream cuts time. It is saved with the stream, whose state counts in these blocks.
struct Layout {
  // Meets a latency and a skew, where they are stated. Throws if the latency is too small.
  static Layout choose(const std::shared_ptr<const Reader>& reader, const Options& options,
                       double rate, std::optional<double> latency, std::optional<double> skew);

  // Room for the rounding of times, beyond the margin.
  [[nodiscard]] double guard(const Plan& plan) const {
    return (run > 0 ? 0.125 : 0.5) * plan.nyquist();
  }

  double block = 0;
  double margin = 0;  // a block waits for the spikes up to this far beyond it
  double skew = 0;    // and this long for a channel that lags
  double phase = 0;   // where block 0 starts
  // At low latency, this many blocks in a row are steps of one running fit, which begins `past`
  // seconds before them. With 0, each block is fitted by itself.
  Index run = 0;
  double past = 0;
};

// A call that throws may leave it half changed. Copies are cheap, so work on one, and keep it if
// the call succeeds.
class DecoderStream {
 public:
  // A train's last spike, as recorded.
  struct Latest {
    Wide origin;
    double time = -std::numeric_limits<double>::infinity();
  };

  struct State {
    HeldChunks held;
    std::vector<Latest> latest;
    Coverage seen;
    Index closed = 0;    // the blocks before this one have all their spikes
    Index reported = 0;  // and those before this one are in the report, or were skipped
    Index position = 0;  // the next sample
    bool ended = false;
    std::shared_ptr<const ReportBuilder> report;
  };

  DecoderStream(std::shared_ptr<const Reader> reader, const Options& options, double rate,
                const Layout& layout);

  // Reports on the spikes before the first sample too, as the decode of a whole record does. Call
  // it before the first spikes.
  void report_all();
  // Takes chunks in order of time. Their arrays must live as long as `owner`.
  void feed(std::vector<Chunk> chunks, const std::shared_ptr<const void>& owner);
  // For a part of a longer record: a lack of spikes after `time` is a gap, and not its start.
  void began_before(double time);
  // For the same: the record goes on, but no more of its spikes come before `time`.
  void complete_until(double time);
  void finish();

  // The samples that `read` can give now.
  [[nodiscard]] Index ready() const;
  // Writes the next `count` samples, the signals interleaved.
  void read(Index count, double* out, Workers& workers);
  // Passes over samples, ready or not. Their blocks are neither decoded nor reported.
  void skip(Index count);
  // Reports on all closed blocks, whether or not their samples will be read.
  void report_closed(Workers& workers);

  [[nodiscard]] Report report() const;
  // The same as report().ok(), at less cost.
  [[nodiscard]] bool ok() const;
  // The most by which the last sample that is ready trails the newest spike.
  [[nodiscard]] double latency() const;
  [[nodiscard]] Index signals() const { return plan_.sensors().signals(); }
  [[nodiscard]] const Layout& layout() const { return layout_; }

  [[nodiscard]] const State& state() const { return state_; }
  // The spikes of `state().held` that are still needed.
  [[nodiscard]] std::vector<Chunk> needed_spikes() const;
  // Takes a saved state, whose held spikes are given apart, as for `feed`.
  void restore(State state, std::vector<Chunk> chunks, const std::shared_ptr<const void>& owner);

 private:
  [[nodiscard]] double guard() const { return layout_.guard(plan_); }
  [[nodiscard]] double history() const { return std::max(layout_.margin, layout_.past); }
  [[nodiscard]] Index end_of_closed() const;
  [[nodiscard]] Index block_of_sample(Index n) const;
  [[nodiscard]] Index next_block_with_spikes(Index block) const;
  [[nodiscard]] double needed_from() const;
  void refuse_ended() const;
  void check_order(const Chunk& chunk, const Coverage& coverage);
  void close_until(double complete);
  Decoding decode_blocks(Index first, Index end, Workers& workers);
  void report_next(Index end, Workers& workers);
  void forget() { state_.held.drop_before(needed_from()); }

  Plan plan_;
  Layout layout_;
  double rate_;
  State state_;
  // The signal of the blocks that were decoded last.
  std::shared_ptr<const Piecewise> signal_;
  Index signal_first_ = 0;
  Index signal_end_ = 0;
  // Spares a stream of low latency going through its run again. Copies of a stream share it, so
  // they must not be read at the same time.
  std::shared_ptr<running::RunningDecoder> carried_;
};

}  // namespace fasttem
