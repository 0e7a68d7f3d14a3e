// One run of an encoder over consecutive cells, and what the encoders share.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <functional>
#include <memory>
#include <vector>

#include "fasttem/encode/encoder.hpp"

namespace fasttem {

// Work is cut into spans of this many cells, and a stream advances by whole spans.
inline constexpr Index kSpanCells = 192;

struct EncodeJob {
  // The least time between two recorded spikes of a channel near `t`, which keeps them distinct.
  [[nodiscard]] double least_gap(double t) const {
    return quantum > 0 ? 2 * quantum : std::max(0x1p-40 / grid.rate, 0x1p-50 * std::abs(t));
  }

  Grid grid;
  Index first = 0;
  Index cells = 0;
  // Where encoding starts in the first cell and stops in the last, from −1 to 1.
  double enter = -1;
  double leave = 1;
  // Times are given in seconds after `origin`, which counts from the grid's start. Above zero,
  // `quantum` is a power of two to which they are rounded first, so that no origin changes them.
  double origin = 0;
  double quantum = 0;
  EncodeOptions options = {};
  Index first_channel = 0;  // the number of the bank's first channel, which selects its noise
};

// Turns places in the cells of one span into times.
class Stamp {
 public:
  Stamp(const EncodeJob& job, Index first_cell) : half_cell_(0.5 / job.grid.rate) {
    const Wide start = quotient({static_cast<double>(first_cell)}, job.grid.rate);
    if (job.quantum > 0) {
      // A multiple of the quantum that depends on the span alone, and the small rest.
      const double whole = std::rint(start.high / job.quantum) * job.quantum;
      base_ = {whole - job.origin, (start - Wide{whole}).rounded()};
      rounder_ = 0x1.8p52 * job.quantum;
    } else {
      base_ = start + exact_sum(job.grid.start, -job.origin);
    }
  }

  // `half_cells` counts from the span's start: 2·cell + s + 1.
  [[nodiscard]] double operator()(double half_cells) const {
    return base_.high + (((base_.low + half_cells * half_cell_) + rounder_) - rounder_);
  }

 private:
  double half_cell_;
  Wide base_;
  double rounder_ = 0;
};

// Counts spikes over all threads, and refuses too many before they take memory.
class Budget {
 public:
  Budget(Index limit, const Kind& kind) : limit_(limit), kind_(&kind) {}

  void spend(double spikes) {
    foresee(spikes);
    spent_ += static_cast<Index>(spikes);
  }
  [[nodiscard]] bool allows(double spikes) const {
    return spikes <= static_cast<double>(limit_ - spent_.load());
  }
  // Refuses if this many more would be too many.
  void foresee(double spikes) const {
    if (!allows(spikes)) refuse(static_cast<double>(spent_.load()) + spikes);
  }
  // The same if `spikes` came within so few `cells` that a hundredth of one would be too many. A
  // bandlimited signal hardly changes in that time.
  void foresee_at_pace(double spikes, double cells) const { foresee(spikes / (100 * cells)); }

 private:
  [[noreturn]] void refuse(double spikes) const;

  Index limit_;
  const Kind* kind_;
  std::atomic<Index> spent_{0};
};

// One channel's spikes, with the times in the pieces in which the tasks found them.
struct Firing {
  std::vector<std::vector<double>> pieces;
  std::vector<std::int8_t> signs;  // if each spike has its own
};

// These advance `state`, one a channel, on one input: the bank's mixing and curves are not applied.
std::vector<Firing> encode_ideal(const CellSource& signal, const Bank& bank, const EncodeJob& job,
                                 ChannelState* state, Budget& budget, Workers& workers);
std::vector<Firing> encode_serial(const CellSource& signal, const Bank& bank, const EncodeJob& job,
                                  ChannelState* state, Budget& budget, Workers& workers);
std::vector<Firing> encode_pulses(const CellSource& signal, const Bank& bank, const EncodeJob& job,
                                  ChannelState* state, Budget& budget, Workers& workers);

// Whether a carrier times the spikes, and not the kind's course.
bool has_carrier(const Bank& bank);
// The cells on either side of a job that its spikes depend on, at `rate` cells a second.
Index cells_around(const Bank& bank, double rate);
// A channel's spikes a second, as `Kind::rate` gives them or as the carrier does.
double firing_rate(const Bank& bank, const Channel& channel, double x, double slope);

// About how many spikes the bank fires, from its rates at the centre of every `stride`-th cell.
double expected_spikes(const CellSource& signal, const Bank& bank, const EncodeJob& job,
                       Index stride, Workers& workers);

// Gives a channel's input over the cells of a job. Without mixing, only channel 0 is asked for.
// An input need last only until the next is asked for.
using Inputs = std::function<std::shared_ptr<const Signal>(Index channel, const EncodeJob& job)>;

// Refuses at once if a sample of the cells shows that `job` would exceed the budget.
void refuse_flood(const Inputs& inputs, const Bank& bank, const EncodeJob& job,
                  const Budget& budget, Workers& workers);
// Runs `job` on all channels, and records the spikes.
Encoded run_job(const Inputs& inputs, const Bank& bank, const EncodeJob& job,
                std::vector<ChannelState>& state, Budget& budget, Workers& workers);
std::vector<ChannelState> initial_state(const Bank& bank);
void check_options(const Bank& bank, const EncodeOptions& options);

enum class Draw : std::uint8_t { kJitter, kNoise };
// A standard normal value that depends on these arguments alone, so on no chunking or thread.
double gaussian(std::uint64_t seed, Draw draw, Index channel, Index spike);
// Turns a channel's true times into recorded ones: late by `delay`, jittered, and on the clock's
// ticks. `number` spikes came before them.
void record(const EncodeJob& job, Index channel, double delay, Index number, Buffer<double>& times,
            std::optional<Wide>& last);

}  // namespace fasttem
