#include "decode/whole.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "math/refuse.hpp"

namespace fasttem {
namespace {

// Spikes, and Nyquist intervals times signals. Up to the first pair, the dense method takes some
// tens of milliseconds, and is chosen. Beyond the second it is refused.
constexpr Index kQuickDenseSpikes = 1536;
constexpr double kQuickDenseSpan = 448;
constexpr Index kMostDenseSpikes = 4096;
constexpr double kMostDenseSpan = 1024;
// Nyquist intervals from time zero, at which float64 resolves a sixteenth of one.
constexpr double kFarthest = 0x1p48;

bool is_dense(Solver method, Index spikes, double span) {
  if (method == Solver::kDense) refuse_dense(spikes, span);
  return method == Solver::kDense ||
         (method == Solver::kAuto && spikes <= kQuickDenseSpikes && span <= kQuickDenseSpan);
}

}  // namespace

DecodeOptions DecodeOptions::with_clock(double clock) const {
  DecodeOptions clocked = *this;
  clocked.jitter = rounding_error(1 / clock);
  return clocked;
}

void add_coverage(const Sensors& sensors, const Chunk& chunk, Coverage& coverage) {
  auto& [first, last, spikes] = coverage;
  for (Index c = 0; c < size_of(chunk.trains); ++c) {
    const Train& train = chunk.trains[c];
    if (train.count == 0) continue;
    const double origin = chunk.origin.high - sensors.channels[c].delay;
    first = std::min(first, origin + train.times[0]);
    last = std::max(last, origin + train.times[train.count - 1]);
    spikes += train.count;
  }
}

void check_options(const Options& options) {
  const auto within = [](double x, double least, double most) { return x >= least && x <= most; };
  if (!within(options.fmax, 1e-60, 1e60)) refuse("fmax must be positive, not ", options.fmax);
  if (!within(options.tol, 0.999e-10, 1.001e-3)) {
    refuse("tol must be from 1e-10 to 1e-3, not ", options.tol);
  }
  if (!within(options.jitter, 0, 1e60) || !within(options.noise, 0, 1e60)) {
    refuse("jitter and noise must be zero or positive");
  }
}

void check_trains(const Sensors& sensors, const Chunk& chunk) {
  const Index trains = sensors.one_sequence ? 1 : sensors.size();
  if (size_of(chunk.trains) != trains) {
    refuse("a chunk has ", chunk.trains.size(), " trains of spikes, and needs ", trains);
  }
}

void refuse_far(const Coverage& coverage, const Options& options) {
  const double farthest = std::max(-coverage.first, coverage.last);
  if (farthest * 2 * options.fmax < kFarthest) return;
  refuse("a spike lies ", farthest,
         " s from the origin or start, too far to resolve fmax=", options.fmax,
         " Hz; check the units, or move the origin near the spikes");
}

void refuse_dense(Index spikes, double span) {
  if (spikes <= kMostDenseSpikes && span <= kMostDenseSpan) return;
  refuse("dense methods take at most ", kMostDenseSpikes, " spikes and ", kMostDenseSpan,
         " Nyquist intervals, but this record has ", spikes, " and ", std::round(span),
         "; use decode(..., method='banded')");
}

Coverage checked_coverage(const Sensors& sensors, const Options& options,
                          const std::vector<Chunk>& chunks) {
  check_options(options);
  Coverage coverage;
  for (const Chunk& chunk : chunks) {
    check_trains(sensors, chunk);
    add_coverage(sensors, chunk, coverage);
  }
  if (coverage.spikes == 0) {
    if (!sensors.falls_silent) refuse("too few spikes: there are none");
    coverage.first = coverage.last = 0;
  }
  refuse_far(coverage, options);
  return coverage;
}

Reconstruction decode(std::shared_ptr<const Reader> reader, const DecodeOptions& options,
                      const std::vector<Chunk>& chunks, Workers& workers) {
  const Sensors& sensors = reader->sensors();
  const Coverage coverage = checked_coverage(sensors, options, chunks);
  const double span =
      (coverage.last - coverage.first) * 2 * options.fmax * static_cast<double>(sensors.signals());
  // Rows that a fit must first correct are no more exact than a banded one.
  const bool corrected =
      options.method == Solver::kAuto && (sensors.bent() || sensors.finds_scales);
  const Plan plan =
      !sensors.falls_silent && !corrected && is_dense(options.method, coverage.spikes, span)
          ? Plan::dense(std::move(reader), options, coverage.first, coverage.last)
          : Plan::banded(std::move(reader), options, HUGE_VAL);
  // Silence is a measurement too, so the estimate goes on until it has come to rest.
  const double beyond = sensors.falls_silent ? plan.margin : 0;
  const Index first = plan.tiling.block_of(coverage.first - beyond);
  const Index end = plan.tiling.block_of(coverage.last + beyond) + 1;
  const Decoding decoding = decode(plan, chunks, first, end, workers);

  ReportBuilder builder;
  builder.add(plan, decoding.blocks, plan.tiling.block_of(-HUGE_VAL), end);
  return {std::make_shared<Plan>(plan), coverage, decoding.signal,
          builder.report(plan, coverage.first, coverage.last)};
}

}  // namespace fasttem
