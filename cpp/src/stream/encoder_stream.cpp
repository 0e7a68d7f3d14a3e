// The state machine of the stream encoder.
#include <algorithm>
#include <cmath>
#include <memory>
#include <stdexcept>
#include <utility>

#include "encode/job.hpp"
#include "fasttem/encode/encoder.hpp"
#include "fasttem/signals/samples.hpp"

namespace fasttem {
namespace {

// Times are rounded to a power of two near kQuantum samples, and origins are multiples of
// 1/kQuantum of those. So within a part of kPartCells samples the times are exact floats,
// whichever origin it gets.
constexpr double kQuantum = 0x1p-34;
constexpr Index kPartCells = 1024 * kSpanCells;
// The samples on either side of a cell that its polynomial depends on.
constexpr Index kHalfTaps = Interpolation::kFullBandTaps / 2;

}  // namespace

StreamEncoder::StreamEncoder(Bank bank, double rate, const EncodeOptions& options)
    : bank_(std::move(bank)), rate_(rate), options_(options) {
  check_options(bank_, options_);
  if (!(rate > 0 && std::isfinite(rate))) throw std::invalid_argument("rate must be positive");
  reach_ = kHalfTaps + cells_around(bank_, rate);
  state_.lead = lead_in(interval_at_rest(bank_) * rate);
  state_.cell = -state_.lead;
  state_.channels = initial_state(bank_);
  double at_rest = 0;
  for (const Channel& channel : bank_.channels) at_rest += firing_rate(bank_, channel, 0, 0);
  const auto shortest_stream = static_cast<double>(2 * state_.lead + kSpanCells);
  Budget(options_.max_spikes, *bank_.kind).foresee(at_rest * shortest_stream / rate);
}

void StreamEncoder::restore(State state) {
  const Index signals = bank_.signals();
  const Index held = size_of(state.held) / signals;
  constexpr Index kFar = Index{1} << 53;
  const bool sound = size_of(state.channels) == bank_.size() &&
                     held * signals == size_of(state.held) && held <= state.received &&
                     state.received < kFar && state.lead >= 0 && state.lead <= lead_in(HUGE_VAL) &&
                     state.cell >= -state.lead && state.cell <= state.received + state.lead &&
                     state.received - state.cell <= kSpanCells + reach_ + state.lead;
  if (!sound) throw std::invalid_argument("this saved StreamEncoder is damaged");
  state_ = std::move(state);
}

StreamEncoder::State StreamEncoder::opened() const {
  if (state_.flushed) {
    throw std::invalid_argument(
        "this StreamEncoder has been flushed, which ends it; make a new one to go on");
  }
  return state_;
}

std::vector<Encoded> StreamEncoder::push(const double* samples, Index count, Workers& workers) {
  State next = opened();
  const double* end = samples + count * bank_.signals();
  if (!std::all_of(samples, end, [](double x) { return std::isfinite(x); })) {
    throw std::invalid_argument("samples must be finite");
  }
  next.held.insert(next.held.end(), samples, end);
  next.received += count;
  const Index spans = std::max<Index>(next.received - reach_ - next.cell, 0) / kSpanCells;
  const Index last = next.cell + spans * kSpanCells;
  return advance(std::move(next), last, workers);
}

std::vector<Encoded> StreamEncoder::flush(Workers& workers) {
  State next = opened();
  next.flushed = true;
  const Index end = next.received + next.lead;
  return advance(std::move(next), end, workers);
}

// Encodes the cells before `end`, and then makes `next` the state.
std::vector<Encoded> StreamEncoder::advance(State next, Index end, Workers& workers) {
  const Index signals = bank_.signals();
  const Index held = size_of(next.held) / signals;
  EncodeJob job{{0, rate_}};
  job.quantum = std::ldexp(1.0, std::ilogb(kQuantum / rate_));
  job.options = options_;

  // Mixing the samples first leaves one interpolation a channel.
  Buffer<double> mixed;
  const auto inputs = [&](Index channel, const EncodeJob& cells) {
    const Index held_from = next.received - held;
    const Index skip = std::clamp<Index>(cells.first - reach_ - held_from, 0, held);
    const Index count = std::min(cells.cells + 2 * reach_, held - skip);
    const double* samples = next.held.data() + skip * signals;
    if (bank_.mixing.size() > 0) {
      mixed.assign(count, 0);
      for (Index s = 0; s < signals; ++s) {
        const double gain = bank_.mixing(channel, s);
        for (Index n = 0; n < count; ++n) mixed[n] += gain * samples[n * signals + s];
      }
      samples = mixed.data();
    }
    return std::make_shared<Samples>(samples, count, held_from + skip, cells.grid,
                                     Interpolation::full_band());
  };

  Budget budget(options_.max_spikes, *bank_.kind);
  if (end - next.cell > kPartCells) {
    job.first = next.cell;
    job.cells = end - next.cell;
    refuse_flood(inputs, bank_, job, budget, workers);
  }
  std::vector<Encoded> parts;
  const double step = job.quantum / kQuantum;
  for (job.first = next.cell; job.first < end || parts.empty(); job.first += kPartCells) {
    job.cells = std::min(kPartCells, end - job.first);
    job.origin =
        std::floor(static_cast<double>(std::max<Index>(job.first, 0)) / rate_ / step) * step;
    parts.push_back(run_job(inputs, bank_, job, next.channels, budget, workers));
  }
  const Index keep = std::clamp<Index>(next.received - (end - reach_), 0, held);
  next.held = std::vector<double>(next.held.end() - keep * signals, next.held.end());
  next.cell = end;
  state_ = std::move(next);
  return parts;
}

}  // namespace fasttem
