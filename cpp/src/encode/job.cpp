#include "encode/job.hpp"

#include <array>
#include <cstdio>
#include <limits>
#include <stdexcept>
#include <string>
#include <utility>

#include "encode/bent.hpp"

namespace fasttem {
namespace {

// Cells that are sampled to estimate the number of spikes before encoding.
constexpr Index kProbes = 32;
// Above this, a threshold would often fall on the wrong side of its start.
constexpr double kMaxNoise = 0.25;

// Joins each channel's pieces. Throws if two spikes round to the same time.
std::vector<Buffer<double>> join(const std::vector<Firing>& firings, const Kind& kind,
                                 Workers& workers) {
  struct Move {
    const std::vector<double>* piece;
    double* to;
    double after;
  };
  std::vector<Buffer<double>> times(firings.size());
  std::vector<Move> moves;
  for (Index c = 0; c < size_of(firings); ++c) {
    std::size_t count = 0;
    for (const auto& piece : firings[c].pieces) count += piece.size();
    times[c].resize(count);
    Move next{nullptr, times[c].data(), -std::numeric_limits<double>::infinity()};
    for (const auto& piece : firings[c].pieces) {
      if (piece.empty()) continue;
      moves.push_back({&piece, next.to, next.after});
      next = {nullptr, next.to + piece.size(), piece.back()};
    }
  }
  workers.run_ranges(size_of(moves), 32, [&](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) {
      const std::vector<double>& piece = *moves[i].piece;
      if (!(piece.front() > moves[i].after) ||
          std::adjacent_find(piece.begin(), piece.end(), std::greater_equal<>()) != piece.end()) {
        throw std::domain_error(
            std::string("two spikes of a channel are closer than their times can resolve; raise ") +
            kind.threshold + ", or move the span closer to time zero");
      }
      std::copy(piece.begin(), piece.end(), moves[i].to);
    }
  });
  return times;
}

// Calls visit(input, bank, job) for the channels of each input: all, or one at a time if they
// differ in mixing or curve. The input has passed through the curve, and the bank has none.
template <class Visit>
void for_inputs(const Inputs& inputs, const Bank& bank, EncodeJob job, const Visit& visit) {
  const auto through_curve = [&](const Signal& x, std::vector<Channel> channels) {
    const Transfer curve = channels[0].curve;
    for (Channel& channel : channels) channel.curve = {};
    const Bank straight{std::move(channels), bank.kind, {}, bank.carrier};
    if (curve.degree() == 1) {
      visit(x, straight, job);
    } else {
      const Bent bent(x, curve, job);
      visit(bent, straight, bent.job());
    }
  };
  const auto as_first = [&](const Channel& c) {
    return c.curve.terms == bank.channels[0].curve.terms;
  };
  const bool mixes = bank.mixing.size() > 0;
  if (!mixes && std::all_of(bank.channels.begin(), bank.channels.end(), as_first)) {
    through_curve(*inputs(0, job), bank.channels);
    return;
  }
  for (Index c = 0; c < bank.size(); ++c) {
    job.first_channel = c;
    through_curve(*inputs(mixes ? c : 0, job), {bank.channels[c]});
  }
}

}  // namespace

void Budget::refuse(double spikes) const {
  std::array<char, 32> count{};
  static_cast<void>(std::snprintf(count.data(), count.size(), "%.3g", std::min(spikes, 1e300)));
  throw std::length_error("the machine would fire about " + std::string(count.data()) +
                          " spikes or more, over the limit of " + std::to_string(limit_) +
                          " for one call; raise " + kind_->threshold +
                          ", or push shorter pieces through a StreamEncoder");
}

double firing_rate(const Bank& bank, const Channel& channel, double x, double slope) {
  return has_carrier(bank) ? 2 * bank.carrier.frequency : bank.kind->rate(channel, x, slope);
}

double expected_spikes(const CellSource& signal, const Bank& bank, const EncodeJob& job,
                       Index stride, Workers& workers) {
  const Index channels = bank.alike() ? 1 : bank.size();
  double rates = 0;
  double probes = 0;
  for (Index k = std::min(stride, job.cells) / 2; k < job.cells; k += stride, ++probes) {
    workers.check();
    Cell cell{};
    signal.cells(job.grid, job.first + k, 1, &cell);
    const double slope = cell.terms()[1] * 2 * job.grid.rate;
    for (Index c = 0; c < channels; ++c) {
      rates += firing_rate(bank, bank.channels[c], cell.terms()[0], slope);
    }
  }
  const double cells = static_cast<double>(job.cells - 1) + (job.leave - job.enter) / 2;
  const double copies = static_cast<double>(bank.size()) / static_cast<double>(channels);
  return copies * (rates / probes) * (cells / job.grid.rate);
}

void refuse_flood(const Inputs& inputs, const Bank& bank, const EncodeJob& job,
                  const Budget& budget, Workers& workers) {
  const auto expected = [&](Index stride) {
    double total = 0;
    for_inputs(inputs, bank, job, [&](const CellSource& x, const Bank& some, const EncodeJob& own) {
      total += expected_spikes(x, some, own, stride, workers);
    });
    return total;
  };
  // A few cells may not be typical, so only a closer look refuses.
  if (budget.allows(2 * expected(std::max(job.cells / kProbes, kSpanCells)))) return;
  budget.foresee(expected(job.cells / (kProbes * kProbes) + 1));
}

std::vector<ChannelState> initial_state(const Bank& bank) {
  std::vector<ChannelState> state(bank.size());
  for (Index c = 0; c < bank.size(); ++c) state[c].z = {bank.channels[c].initial};
  return state;
}

void EncodeOptions::check() const {
  if (!(noise >= 0 && noise <= kMaxNoise)) {
    throw std::invalid_argument(
        "`noise=` is a share of each interval's charge, and must be from 0 to 0.25");
  }
  if (!(jitter >= 0 && clock >= 0) || !std::isfinite(jitter + clock + phase)) {
    throw std::invalid_argument("`jitter=` and `clock=` must be finite, and not negative");
  }
}

void check_options(const Bank& bank, const EncodeOptions& options) {
  bank.check();
  options.check();
  if (has_carrier(bank)) {
    const Carrier& carrier = bank.carrier;
    if (!(carrier.frequency > 0) || carrier.align == Carrier::Align::kUnknown) {
      throw std::invalid_argument(
          "encoding needs the carrier of a PWM; give `frequency=` in Hz, and `align=` as start, "
          "centre or end");
    }
    if (bank.size() != 1) throw std::invalid_argument("a PWM has one channel");
    if (options.noise > 0) {
      throw std::invalid_argument(
          "`noise=` has no meaning for a PWM, which has no threshold; use `jitter=`");
    }
  }
  for (const Channel& channel : bank.channels) {
    if (options.clock > 0 && firing_rate(bank, channel, 0, 0) > options.clock) {
      throw std::invalid_argument(
          "`clock=` is slower than a channel fires, and a tick takes one spike; give it in Hz");
    }
  }
}

Encoded run_job(const Inputs& inputs, const Bank& bank, const EncodeJob& job,
                std::vector<ChannelState>& state, Budget& budget, Workers& workers) {
  Encoded out;
  out.origin = job.origin;
  out.resolution = job.options.clock > 0 ? 0 : job.quantum;
  for (const ChannelState& channel : state) out.before.push_back(channel.fired);
  std::vector<Firing> firings(bank.size());
  if (job.cells > 0) {
    refuse_flood(inputs, bank, job, budget, workers);
    for_inputs(inputs, bank, job, [&](const CellSource& x, const Bank& some, const EncodeJob& own) {
      const bool ideal = some.ideal() && job.options.noise == 0;
      const auto encoder = has_carrier(some) ? encode_pulses : ideal ? encode_ideal : encode_serial;
      std::vector<Firing> fired = encoder(x, some, own, &state[own.first_channel], budget, workers);
      std::move(fired.begin(), fired.end(), firings.begin() + own.first_channel);
    });
  }
  out.times = join(firings, *bank.kind, workers);
  for (Index c = 0; c < bank.size(); ++c) {
    const Index number = out.before[c].ups + out.before[c].downs;
    record(job, c, bank.channels[c].delay, number, out.times[c], state[c].recorded);
    if (bank.signs() == Signs::kFree) out.signs.push_back(std::move(firings[c].signs));
    workers.check();
  }
  return out;
}

}  // namespace fasttem
