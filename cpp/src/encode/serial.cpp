// Machines in which each spike depends on the last: leaky, refractory and sigma-delta.
#include <algorithm>
#include <cmath>

#include "crossing.hpp"

namespace fasttem {
namespace {

constexpr Index kWaveCells = 64 * kSpanCells;

// One channel, followed through cell after cell. Within a cell, time is s and charge is in
// amplitude times s.
class Follower {
 public:
  Follower(const Channel& channel, bool alternating, double rate, Integrator& state)
      : channel_(channel),
        alternating_(alternating),
        per_second_(2 * rate),
        reach_(channel.reach * per_second_),
        leak_(channel.leak / per_second_),
        state_(&state) {}

  // Calls fire(s) for each spike from `s` to `leave`.
  template <class Fire>
  void cross(const Cell& cell, double s, double leave, const Fire& fire) {
    Cell drive = cell;
    if (!alternating_) drive.terms()[0] += channel_.bias;
    LeakyPrimitive forced(drive.terms(), Cell::kTerms, leak_);
    const double curvature = curvature_bound(forced.coefficients.data(), forced.terms);
    double z = state_->z.high * per_second_;
    double rest = state_->rest * per_second_;
    while (s + rest < leave) {
      s += rest;
      rest = 0;
      const double sign = state_->sign;
      if (alternating_) forced.coefficients[1] = cell.terms()[0] + sign * channel_.bias;
      const double free = z - forced(s);
      const auto shortfall = [&, from = s](double at) {
        const ValueAndSlope p = horner_with_slope(forced.coefficients.data(), forced.terms, at);
        const double left = leak_ == 0 ? free : free * std::exp(-leak_ * (at - from));
        return Bend{sign * (p.value + left) - reach_, sign * (p.slope - leak_ * left),
                    curvature + leak_ * leak_ * std::abs(left)};
      };
      const std::optional<double> spike = first_crossing(shortfall, s, leave);
      if (!spike) {
        z = forced(leave) + free * std::exp(-leak_ * (leave - s));
        s = leave;
        break;
      }
      s = *spike;
      fire(s);
      z = alternating_ ? sign * reach_ : -reach_;
      state_->sign = alternating_ ? -sign : sign;
      rest = channel_.refractory * per_second_;
    }
    state_->z = {z / per_second_};
    state_->rest = std::max(rest - (leave - s), 0.0) / per_second_;
  }

 private:
  Channel channel_;
  bool alternating_;
  double per_second_;
  double reach_;
  double leak_;
  Integrator* state_;
};

}  // namespace

std::vector<Firing> encode_serial(const Signal& signal, const Bank& bank, const EncodeJob& job,
                                  std::vector<Integrator>& state, Workers& workers) {
  constexpr Index kSpendEvery = 4096;
  std::vector<Firing> firings(bank.size());
  std::vector<Cell> cells(std::min(kWaveCells, job.cells));
  Budget budget(job.max_spikes);
  for (Index done = 0; done < job.cells; done += kWaveCells) {
    const Index count = std::min(kWaveCells, job.cells - done);
    workers.run_ranges(count, cells_per_task(signal, 8 * kSpanCells), [&](Index begin, Index end) {
      signal.cells(job.grid, job.first + done + begin, end - begin, &cells[begin]);
    });
    workers.run(bank.size(), [&](Index c) {
      Integrator own = state[c];
      Follower follower(bank.channels[c], bank.alternating, job.grid.rate, own);
      std::vector<double> times;
      for (Index span = 0; span < count; span += kSpanCells) {
        const Stamp stamp(job, job.first + done + span);
        for (Index k = span; k < std::min(span + kSpanCells, count); ++k) {
          const double enter = done + k == 0 ? job.enter : -1;
          const double leave = done + k == job.cells - 1 ? job.leave : 1;
          follower.cross(cells[k], enter, leave, [&](double s) {
            times.push_back(stamp(static_cast<double>(2 * (k - span) + 1) + s));
            if (size_of(times) % kSpendEvery != 0) return;
            budget.spend(kSpendEvery);
            workers.check();
          });
        }
      }
      budget.spend(static_cast<double>(size_of(times) % kSpendEvery));
      firings[c].push_back(std::move(times));
      state[c] = own;
    });
  }
  return firings;
}

}  // namespace fasttem
