// The pulse-width modulator. A pulse depends on the signal near its anchor alone, so periods are
// independent. Places are in periods from an anchor, and anchor k is at k/frequency seconds.
#include <algorithm>
#include <cmath>
#include <limits>
#include <stdexcept>
#include <string_view>
#include <vector>

#include "encode/job.hpp"
#include "math/polynomial.hpp"

namespace fasttem {
namespace {

// The periods around a job whose signal can change its edges.
constexpr double kPeriodsAround = 3;

struct Pulse {
  [[nodiscard]] bool empty() const { return rise == fall; }
  // Whether the line stays high into the next period's pulse.
  [[nodiscard]] bool joins(const Pulse& next) const {
    return !empty() && !next.empty() && fall - 1 == next.rise;
  }

  double rise;
  double fall;
};

class Modulator {
 public:
  Modulator(const CellSource& signal, const Carrier& carrier, const EncodeJob& job)
      : signal_(&signal), carrier_(carrier), job_(&job) {}

  // Appends those edges of the pulses from `begin` up to `end` that lie within the job. Gives the
  // sign of the first, or 0.
  int edges(Index begin, Index end, std::vector<double>& times) {
    int first_sign = 0;
    const auto add = [&](Index k, double place, int sign) {
      const Wide t = time(k, place);
      if (!inside(locate(t))) return;
      if (times.empty()) first_sign = sign;
      times.push_back(stamp(t));
    };
    Pulse before = pulse(begin - 1);
    Pulse now = pulse(begin);
    for (Index k = begin; k < end; ++k) {
      const Pulse next = pulse(k + 1);
      if (!now.empty() && !before.joins(now)) add(k, now.rise, 1);
      if (!now.empty() && !now.joins(next)) add(k, now.fall, -1);
      before = now;
      now = next;
    }
    return first_sign;
  }

 private:
  struct Place {
    Index cell;
    double s;
  };

  [[nodiscard]] Wide time(Index k, double place) const {
    return quotient(exact_sum(static_cast<double>(k), place), carrier_.frequency);
  }

  [[nodiscard]] Place locate(const Wide& t) const {
    const Wide since = t - Wide{job_->grid.start};
    const Wide u = exact_product(since.high, job_->grid.rate) + Wide{since.low * job_->grid.rate};
    const double cell = std::floor(u.high);
    return {static_cast<Index>(cell), 2 * ((u.high - cell) + u.low) - 1};
  }

  [[nodiscard]] bool inside(const Place& at) const {
    const Index k = at.cell - job_->first;
    const double s = std::max(at.s, -1.0);
    return k >= 0 && k < job_->cells && (k > 0 || s >= job_->enter) &&
           (k < job_->cells - 1 || job_->leave == 1 || s < job_->leave);
  }

  [[nodiscard]] double stamp(const Wide& t) const {
    const double quantum = job_->quantum;
    if (quantum == 0) return (t - Wide{job_->origin}).rounded();
    const double whole = std::rint(t.high / quantum) * quantum;
    return (whole - job_->origin) + std::rint((t - Wide{whole}).rounded() / quantum) * quantum;
  }

  // (1 + x)/2, and its change in a period.
  ValueAndSlope duty(Index k, double place) {
    const Place at = locate(time(k, place));
    if (at.cell != held_) signal_->cells(job_->grid, at.cell, 1, &cell_);
    held_ = at.cell;
    const ValueAndSlope x = horner_with_slope(cell_.terms(), Cell::kTerms, at.s);
    return {(1 + x.value) / 2, x.slope * job_->grid.rate / carrier_.frequency};
  }

  // The d from 0 to 1 that equals the duty at share·d: Newton's method, within a bracket.
  double crossing(Index k, double share, double at_anchor) {
    constexpr int kMaxRounds = 64;
    constexpr double kNegligible = 1e-14;
    if (at_anchor <= 0) return 0;
    double low = 0;
    double high = 1;
    double d = std::min(at_anchor, 1.0);
    if (duty(k, share).value >= 1) return 1;
    for (int round = 0; round < kMaxRounds; ++round) {
      const ValueAndSlope at = duty(k, share * d);
      (at.value > d ? low : high) = d;
      const double step = (at.value - d) / (1 - share * at.slope);
      if (std::abs(step) < kNegligible) return d + step;
      d = low < d + step && d + step < high ? d + step : (low + high) / 2;
    }
    return d;
  }

  Pulse pulse(Index k) {
    // A pulse or a gap that is too short for the times to resolve is left out.
    const double least = job_->quantum > 0 ? 8 * job_->quantum * carrier_.frequency
                                           : 0x1p-48 * (std::abs(static_cast<double>(k)) + 1);
    const double at_anchor = duty(k, 0).value;
    const auto edge = [&](double share) {
      if (share == 0) return 0.0;
      const double d = carrier_.natural ? crossing(k, share, at_anchor) : at_anchor;
      return d < least ? 0 : d > 1 - least ? share : share * d;
    };
    const double ahead = carrier_.align == Carrier::Align::kStart ? 0
                         : carrier_.align == Carrier::Align::kEnd ? 1
                                                                  : 0.5;
    return {edge(-ahead), edge(1 - ahead)};
  }

  const CellSource* signal_;
  Carrier carrier_;
  const EncodeJob* job_;
  Cell cell_{};
  Index held_ = std::numeric_limits<Index>::min();
};

}  // namespace

bool has_carrier(const Bank& bank) { return std::string_view(bank.kind->name) == "PWM"; }

Index cells_around(const Bank& bank, double rate) {
  constexpr double kLongestPeriod = 0x1p20;
  if (!has_carrier(bank)) return 0;
  const double period = rate / bank.carrier.frequency;
  if (!(period <= kLongestPeriod)) {
    throw std::invalid_argument(
        "`frequency=` is far too low for this signal and its span; give the carrier's, in Hz");
  }
  return static_cast<Index>(std::ceil(kPeriodsAround * period)) + 1;
}

std::vector<Firing> encode_pulses(const CellSource& signal, const Bank& bank, const EncodeJob& job,
                                  ChannelState* state, Budget& budget, Workers& workers) {
  static_cast<void>(cells_around(bank, job.grid.rate));
  const auto periods = [&](Index cell, double s) {
    return job.grid.time(static_cast<double>(cell) + (s + 1) / 2) * bank.carrier.frequency;
  };
  const double first = std::floor(periods(job.first, job.enter)) - 1;
  const double end = std::ceil(periods(job.first + job.cells - 1, job.leave)) + 2;
  budget.spend(2 * (end - first));
  if (!(std::max(-first, end) < 0x1p38 && job.quantum * bank.carrier.frequency < 0x1p-13)) {
    throw std::domain_error(
        "the times cannot resolve the widths of these pulses; lower `frequency=`, or move the span "
        "closer to time zero");
  }
  const auto count = static_cast<Index>(end - first);
  const Index per_task = cells_per_task(signal, 1 << 16) / 16 + 1;
  std::vector<Firing> firings(1);
  auto& pieces = firings[0].pieces;
  pieces.resize((count + per_task - 1) / per_task);
  std::vector<int> first_signs(pieces.size());
  workers.run_ranges(count, per_task, [&](Index begin, Index stop) {
    const auto from = static_cast<Index>(first);
    first_signs[begin / per_task] = Modulator(signal, bank.carrier, job)
                                        .edges(from + begin, from + stop, pieces[begin / per_task]);
  });
  Tally& fired = state->fired;
  for (Index i = 0; i < size_of(pieces); ++i) {
    // The line starts low, so a pulse that began before encoding did is left out.
    if (first_signs[i] == -fired.next_sign()) pieces[i].erase(pieces[i].begin());
    fired = Train{nullptr, 0, nullptr, fired}.tally(size_of(pieces[i]));
  }
  return firings;
}

}  // namespace fasttem
