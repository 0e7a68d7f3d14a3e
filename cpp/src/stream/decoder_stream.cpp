#include "stream/decoder_stream.hpp"

#include <cmath>
#include <iomanip>
#include <utility>

#include "math/refuse.hpp"
#include "stream/running_decoder.hpp"

namespace fasttem {
namespace {

// In Nyquist intervals.
constexpr double kDefaultSkew = 4096;
// The default skew's share of a stated latency.
constexpr double kSkewShare = 1.0 / 16;
// Decoding this many blocks at once bounds the memory that a large read takes.
constexpr Index kBlocksAtOnce = 256;
constexpr Index kRunsAtOnce = 16;
constexpr Index kMostHeld = Index{1} << 28U;
// float64 counts samples exactly up to here.
constexpr Index kLastSample = Index{1} << 53U;

// Rounds up to three digits, and gives the float that those digits are read as.
double three_digits(double x) {
  const int exponent = static_cast<int>(std::floor(std::log10(x))) - 2;
  const auto digits = static_cast<Index>(std::ceil(x / std::pow(10.0, exponent)));
  return std::stod(std::to_string(digits) + "e" + std::to_string(exponent));
}

// A spike is recorded this long after its true time, at most and at least.
std::pair<double, double> delays(const Sensors& sensors) {
  const auto shorter = [](const Sensor& x, const Sensor& y) { return x.delay < y.delay; };
  const auto [least, most] =
      std::minmax_element(sensors.channels.begin(), sensors.channels.end(), shorter);
  return {least->delay, most->delay};
}

// The first spike of a train whose true time is `time` or later.
Index first_from(const Sensors& sensors, const Chunk& chunk, Index channel, double time) {
  const Train& train = chunk.trains[channel];
  const double offset = time + sensors.channels[channel].delay - chunk.origin.high;
  return std::lower_bound(train.times, train.times + train.count, offset) - train.times;
}

}  // namespace

// latency = block + margin + skew + what is fixed: two guards, a sample period, and the delays.
Layout Layout::choose(const std::shared_ptr<const Reader>& reader, const Options& options,
                      double rate, std::optional<double> latency, std::optional<double> skew) {
  check_options(options);
  if (!(rate > 0 && std::isfinite(rate))) refuse("rate must be positive, not ", rate);
  if (skew && !(*skew >= 0)) refuse("skew must be zero or positive, not ", *skew);
  const Plan whole = Plan::banded(reader, options, HUGE_VAL);
  if (!latency) {
    return {whole.tiling.length, whole.margin, skew.value_or(kDefaultSkew * whole.nyquist())};
  }
  const double waited = skew.value_or(*latency * kSkewShare);
  const auto fixed = [&](Index run) {
    return 2 * Layout{0, 0, 0, 0, run}.guard(whole) + 1 / rate + delays(whole.sensors()).second;
  };
  const auto least = [&](double needed) {
    return three_digits(skew ? needed + *skew : needed / (1 - kSkewShare));
  };
  const auto budget = [&](Index run) { return (*latency - waited - fixed(run)) * (1 - 1e-12); };
  if (*latency >= least(Plan::least_budget(whole.sensors(), options) + fixed(0))) {
    const Plan plan = Plan::banded(reader, options, budget(0));
    return {plan.tiling.length, plan.margin, waited};
  }
  // Measurements that a fit must first correct need a block.
  const bool in_blocks = whole.sensors().bent() || whole.sensors().finds_scales;
  const double possible = in_blocks ? least(Plan::least_budget(whole.sensors(), options) + fixed(0))
                                    : least(running::least_budget(whole) + fixed(1));
  if (!(*latency >= possible)) {
    refuse("latency=", *latency,
           " s is too small: the least possible with this machine at tol=", options.tol, " is ",
           possible, " s; raise `latency=` or `tol=`");
  }
  Layout layout = running::layout_for(whole, budget(1));
  layout.skew = waited;
  return layout;
}

DecoderStream::DecoderStream(std::shared_ptr<const Reader> reader, const Options& options,
                             double rate, const Layout& layout)
    : plan_(Plan::banded(std::move(reader), options, HUGE_VAL)), layout_(layout), rate_(rate) {
  const double longest = 64 * (plan_.tiling.length + plan_.margin);
  if (!(layout.block > plan_.nyquist() / 2 && layout.margin > 0 && layout.skew >= 0 &&
        layout.block + layout.margin < longest && std::abs(layout.phase) <= layout.block &&
        layout.run >= 0 && layout.past >= 0 &&
        static_cast<double>(layout.run) * layout.block + layout.past < longest)) {
    refuse("this stream's saved block length, margin or skew is damaged");
  }
  plan_.tiling = {layout.phase, layout.block};
  plan_.margin = layout.margin;
  ReportBuilder builder;
  builder.limit = ReportBuilder::kStreamSpans;
  state_.report = std::make_shared<ReportBuilder>(std::move(builder));
  state_.closed = plan_.tiling.block_of(-HUGE_VAL);
  state_.reported = block_of_sample(0);
}

double DecoderStream::latency() const {
  return layout_.block + (layout_.margin + guard()) + guard() + layout_.skew + 1 / rate_ +
         delays(plan_.sensors()).second;
}

void DecoderStream::report_all() {
  if (state_.position == 0) state_.reported = plan_.tiling.block_of(-HUGE_VAL);
}

void DecoderStream::refuse_ended() const {
  if (!state_.ended) return;
  refuse("this StreamDecoder has been flushed, which ends it; make a new one to go on");
}

// Also notes each train's last spike.
void DecoderStream::check_order(const Chunk& chunk, const Coverage& coverage) {
  state_.latest.resize(chunk.trains.size());
  for (Index c = 0; c < size_of(chunk.trains); ++c) {
    const Train& train = chunk.trains[c];
    if (train.count == 0) continue;
    Latest& last = state_.latest[c];
    const double step = (chunk.origin - last.origin).rounded() + (train.times[0] - last.time);
    if (step < 0 || (step == 0 && !plan_.sensors().one_sequence)) {
      refuse(std::setprecision(15), "spikes is not sorted: channel ", c, "'s first time, ",
             chunk.origin.high + train.times[0], " s after start, repeats or precedes its last, ",
             last.origin.high + last.time, " s; push chunks in order, each once");
    }
    last = {chunk.origin, train.times[train.count - 1]};
  }
  refuse_far(coverage, plan_.options);
  const double complete = plan_.tiling.begin(state_.closed) + layout_.margin + guard() / 2;
  if (coverage.first < complete) {
    refuse("spikes has a time ", state_.seen.last - coverage.first,
           " s behind the newest, beyond this stream's skew of ", layout_.skew,
           " s; push the channels together, or raise skew");
  }
}

void DecoderStream::feed(std::vector<Chunk> chunks, const std::shared_ptr<const void>& owner) {
  refuse_ended();
  const Sensors& sensors = plan_.sensors();
  for (Chunk& chunk : chunks) {
    check_trains(sensors, chunk);
    Coverage coverage;
    add_coverage(sensors, chunk, coverage);
    if (coverage.spikes > 0) {
      check_order(chunk, coverage);
      add_coverage(sensors, chunk, state_.seen);
    } else if (!state_.held.empty()) {
      continue;
    }
    state_.held.add(std::move(chunk), coverage, owner);
  }
  if (state_.held.spikes() > kMostHeld) {
    refuse("the stream would hold over ", kMostHeld,
           " spikes; read its samples, push smaller chunks, or check fmax and the times' unit");
  }
  // Each channel is complete up to its last spike, or to the skew before the newest of all.
  double newest = -HUGE_VAL;
  for (const Latest& last : state_.latest) newest = std::max(newest, last.origin.high + last.time);
  double complete = newest;
  for (Index c = 0; c < size_of(state_.latest); ++c) {
    const double own = state_.latest[c].origin.high + state_.latest[c].time;
    complete = std::min(complete, std::max(own, newest - layout_.skew) - sensors.channels[c].delay);
  }
  close_until(complete);
  forget();
}

void DecoderStream::close_until(double complete) {
  state_.closed =
      std::max(state_.closed, plan_.tiling.block_of(complete - (layout_.margin + guard())));
}

void DecoderStream::began_before(double time) {
  state_.seen.first = std::min(state_.seen.first, time);
}

void DecoderStream::complete_until(double time) {
  began_before(time);
  close_until(time - delays(plan_.sensors()).second);
}

void DecoderStream::finish() {
  refuse_ended();
  state_.ended = true;
}

Index DecoderStream::end_of_closed() const {
  return state_.ended ? plan_.tiling.block_of(state_.seen.last) + 1 : state_.closed;
}

Index DecoderStream::ready() const {
  Index end = plan_.tiling.first_sample(state_.closed, rate_);
  if (state_.ended) {
    const double last = std::floor(state_.seen.last * rate_);
    end = static_cast<Index>(std::clamp(last, -1.0, static_cast<double>(kLastSample))) + 1;
  }
  return std::max<Index>(std::min(end, kLastSample) - state_.position, 0);
}

Index DecoderStream::block_of_sample(Index n) const {
  const Tiling& tiling = plan_.tiling;
  Index block = tiling.block_of(static_cast<double>(n) / rate_);
  block -= static_cast<Index>(tiling.first_sample(block, rate_) > n);
  return block + static_cast<Index>(tiling.first_sample(block + 1, rate_) <= n);
}

// About the first block from `block` on that is not within a gap.
Index DecoderStream::next_block_with_spikes(Index block) const {
  const double from = plan_.tiling.begin(block) - history() - guard();
  double next = HUGE_VAL;
  for (const Chunk& chunk : state_.held.from(from)) {
    for (Index c = 0; c < size_of(chunk.trains); ++c) {
      const Index k = first_from(plan_.sensors(), chunk, c, from);
      if (k == chunk.trains[c].count) continue;
      const double recorded = chunk.origin.high + chunk.trains[c].times[k];
      next = std::min(next, recorded - plan_.sensors().channels[c].delay);
    }
  }
  return std::max(block, plan_.tiling.block_of(next));
}

Decoding DecoderStream::decode_blocks(Index first, Index end, Workers& workers) {
  const bool goes_on = carried_ && carried_->is_at(first);
  const std::vector<Chunk> chunks = state_.held.from(goes_on ? carried_->needs_from() : -HUGE_VAL);
  Decoding decoding = layout_.run > 0 ? running::decode_running(plan_, layout_, chunks, first, end,
                                                                carried_, workers)
                                      : decode(plan_, chunks, first, end, workers);
  signal_ = decoding.signal;
  signal_first_ = first;
  signal_end_ = end;
  return decoding;
}

// Decodes and reports some of the blocks from the first that is not reported up to `end`.
void DecoderStream::report_next(Index end, Workers& workers) {
  const Index first = state_.reported;
  const Index most = layout_.run > 0 ? kRunsAtOnce * layout_.run : kBlocksAtOnce;
  if (end - first > most) end = std::min(end, next_block_with_spikes(first) + most);
  auto builder = std::make_shared<ReportBuilder>(*state_.report);
  builder->add(plan_, decode_blocks(first, end, workers).blocks, first, end);
  state_.report = std::move(builder);
  state_.reported = end;
}

void DecoderStream::read(Index count, double* out, Workers& workers) {
  if (count < 0 || count > ready()) refuse("only ", ready(), " samples are ready, not ", count);
  const Index stop = state_.position + count;
  while (state_.position < stop) {
    const Index block = block_of_sample(state_.position);
    while (block >= state_.reported) report_next(block_of_sample(stop - 1) + 1, workers);
    // A block that was reported before the stream was saved is decoded again.
    if (block < signal_first_ || block >= signal_end_) {
      const Index end = std::min(block + std::max<Index>(layout_.run, 1), state_.reported);
      decode_blocks(block, end, workers);
    }
    const Index end = plan_.tiling.first_sample(signal_end_, rate_);
    const Index taken = std::clamp(end, state_.position + 1, stop) - state_.position;
    signal_->sample(rate_, state_.position, taken, out, workers);
    state_.position += taken;
    out += taken * signals();
  }
  // Blocks that hold no sample count in the report too.
  Index passed = end_of_closed();
  if (ready() > 0) passed = std::min(passed, block_of_sample(state_.position));
  while (state_.reported < passed) report_next(passed, workers);
  forget();
}

void DecoderStream::report_closed(Workers& workers) {
  while (state_.reported < end_of_closed()) report_next(end_of_closed(), workers);
}

void DecoderStream::skip(Index count) {
  if (count < 0 || count > kLastSample - state_.position) refuse("cannot skip ", count, " samples");
  if (count == 0) return;
  carried_.reset();
  state_.position += count;
  state_.reported = std::max(state_.reported, block_of_sample(state_.position));
  forget();
}

double DecoderStream::needed_from() const {
  const Index block = std::min(state_.reported, block_of_sample(state_.position));
  if (layout_.run == 0) return plan_.tiling.begin(block) - layout_.margin - guard();
  return plan_.tiling.begin(running::run_start(layout_, block)) - history() - 2 * plan_.nyquist();
}

Report DecoderStream::report() const {
  const Coverage& seen = state_.seen;
  if (!std::isfinite(seen.first)) return {};
  const std::optional<double> last = state_.ended ? std::optional(seen.last) : std::nullopt;
  return state_.report->report(plan_, seen.first, last);
}

bool DecoderStream::ok() const {
  const Coverage& seen = state_.seen;
  const std::optional<double> last = state_.ended ? std::optional(seen.last) : std::nullopt;
  return !std::isfinite(seen.first) || state_.report->spans(plan_, seen.first, last).ok();
}

std::vector<Chunk> DecoderStream::needed_spikes() const {
  const double from = needed_from();
  std::vector<Chunk> chunks = state_.held.from(from);
  for (Chunk& chunk : chunks) {
    for (Index c = 0; c < size_of(chunk.trains); ++c) {
      Train& train = chunk.trains[c];
      train = train.slice(first_from(plan_.sensors(), chunk, c, from), train.count);
    }
  }
  return chunks;
}

void DecoderStream::restore(State state, std::vector<Chunk> chunks,
                            const std::shared_ptr<const void>& owner) {
  const Index farthest = plan_.tiling.block_of(HUGE_VAL) + 1;
  const auto sound = [&](Index block) { return block >= -farthest && block <= farthest; };
  if (!sound(state.closed) || !sound(state.reported) || state.position < 0 ||
      state.position > kLastSample || size_of(state.latest) > plan_.sensors().size() ||
      state.report->stride < 1) {
    refuse("this stream's saved state is damaged");
  }
  state.held = {};
  for (Chunk& chunk : chunks) {
    check_trains(plan_.sensors(), chunk);
    Coverage coverage;
    add_coverage(plan_.sensors(), chunk, coverage);
    state.held.add(std::move(chunk), coverage, owner);
  }
  state_ = std::move(state);
  signal_first_ = signal_end_ = 0;
  carried_.reset();
}

}  // namespace fasttem
