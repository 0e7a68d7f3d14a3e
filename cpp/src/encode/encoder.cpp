// Encoding of a whole span: the choice of its cells.
#include "fasttem/encode/encoder.hpp"

#include <algorithm>
#include <cmath>
#include <memory>
#include <stdexcept>
#include <string>

#include "encode/job.hpp"
#include "fasttem/signals/analytic.hpp"

namespace fasttem {
namespace {

// The signals' own cells if they share them, since those are the quickest to compute.
Grid choose_grid(const std::vector<const Signal*>& signals, double fmax, double duration) {
  const std::optional<Grid> own = signals[0]->own_grid();
  const auto same = [&](const Signal* signal) { return signal->own_grid() == own; };
  if (own && std::all_of(signals.begin(), signals.end(), same)) return *own;
  return plain_grid(fmax, duration);
}

// A time in cells. One that is a rounding away from a boundary is taken to lie on it.
double in_cells(const Grid& grid, const std::string& name, double t) {
  const double u = (t - grid.start) * grid.rate;
  if (!(std::abs(u) < 0x1p50)) {
    throw std::domain_error(name +
                            " is too far from zero for float64 to resolve this signal; encode "
                            "near zero, and give the spikes an origin");
  }
  const double ulp = std::nextafter(std::abs(u), 0x1p51) - std::abs(u);
  return std::abs(u - std::rint(u)) <= 2 * ulp ? std::rint(u) : u;
}

}  // namespace

Encoded encode(const std::vector<const Signal*>& signals, double fmax, const Bank& bank,
               double start, double stop, Workers& workers, const EncodeOptions& options) {
  check_options(bank, options);
  if (size_of(signals) != bank.signals()) {
    throw std::invalid_argument("give one signal for each column of the bank's mixing");
  }
  if (!(stop > start && fmax >= 0 && std::isfinite(fmax))) {
    throw std::invalid_argument("stop must be after start, and fmax finite and not negative");
  }
  EncodeJob job{choose_grid(signals, fmax, stop - start)};
  const double begin = in_cells(job.grid, "start", start);
  const double end = in_cells(job.grid, "stop", stop);
  const double first = std::floor(begin);
  const double last = std::ceil(end) - 1;
  job.first = static_cast<Index>(first);
  job.cells = static_cast<Index>(last - first + 1);
  job.enter = 2 * (begin - first) - 1;
  job.leave = 2 * (end - last) - 1;
  job.options = options;
  std::vector<ChannelState> state = initial_state(bank);
  Budget budget(options.max_spikes, *bank.kind);
  std::vector<std::shared_ptr<const Signal>> borrowed;
  borrowed.reserve(signals.size());
  for (const Signal* signal : signals) borrowed.emplace_back(std::shared_ptr<void>(), signal);
  const auto inputs = [&](Index channel, const EncodeJob&) -> std::shared_ptr<const Signal> {
    if (bank.mixing.size() == 0) return borrowed[0];
    return std::make_shared<Mixture>(borrowed, bank.mixing.row(channel));
  };
  return run_job(inputs, bank, job, state, budget, workers);
}

Chunk Encoded::chunk() const {
  Chunk made{{origin}, {}, resolution};
  for (Index c = 0; c < size_of(times); ++c) {
    made.trains.push_back(
        {times[c].data(), size_of(times[c]), signs.empty() ? nullptr : signs[c].data(), before[c]});
    made.trains.back().index_signs();
  }
  return made;
}

double interval_at_rest(const Bank& bank) {
  double longest = 0;
  for (const Channel& channel : bank.channels) {
    const double rate = firing_rate(bank, channel, 0, 0);
    if (rate > 0) longest = std::max(longest, 1 / rate);
  }
  return longest;
}

// The interpolation rings for 40 samples, a decode settles within 64 more, and the slowest channel
// should fire four times, unless that takes very long.
Index lead_in(double interval) {
  return 104 + static_cast<Index>(std::ceil(4 * std::min(interval, 256.0)));
}

Grid plain_grid(double fmax, double duration) {
  const double least = std::max(fmax / Cell::kMaxCycles, 1 / std::max(duration, 1e-300));
  return {0, std::ldexp(2.0, std::ilogb(least))};
}

}  // namespace fasttem
