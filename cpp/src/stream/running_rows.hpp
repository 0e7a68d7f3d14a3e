// The measurements of one run of a stream of low latency, read as its spikes arrive.
#pragma once

#include <vector>

#include "model/plan.hpp"

namespace fasttem::running {

// The spikes whose true times, counted from `centre`, are above `from` and at most `to`. One chunk
// is always kept, for the tally of its signs.
std::vector<Chunk> spikes_between(const Sensors& sensors, const std::vector<Chunk>& chunks,
                                  const Wide& centre, double from, double to);

double longest_rest(const Sensors& sensors);

// The list is the same however the reading was divided.
class RunningRows {
 public:
  // Times count from `centre`. No row will start before −half, or end after half.
  void start(const Plan& plan, const Wide& centre, double half);
  // Has the rows that end up to `needed`, and may read on to `allowed`. All spikes up to `guard`
  // beyond that have arrived.
  void read(const std::vector<Chunk>& chunks, double needed, double allowed, double guard,
            bool noisy);
  // Raises `rounding` to that of the spikes just before `time`: floats grow coarser with time.
  void renew_rounding(const std::vector<Chunk>& chunks, double time);

  // A copy of some rows, with their own statistics.
  [[nodiscard]] Measurements part(Index first, Index end) const;

  // With their errors described. The statistics are those of the first rows.
  Measurements all;

 private:
  void append(double after);
  [[nodiscard]] Index chain_of(const Measurement& m);

  const Plan* plan_ = nullptr;
  Wide centre_;
  double half_ = 0;
  double reached_ = 0;
  TrainBuffers buffers_;
  Measurements fresh_;
  std::vector<double> ends_;  // of each chain's last row
  Index last_chain_ = 0;
};

}  // namespace fasttem::running
