// The ideal machine. Spike k is where the biased integral first reaches a level that is known
// beforehand, so spans are independent and no error accumulates.
#include <algorithm>
#include <cmath>
#include <limits>

#include "encode/crossing.hpp"
#include "encode/job.hpp"

namespace fasttem {
namespace {

constexpr Index kSpansPerTask = 16;
constexpr Index kMaxAnchors = Index{1} << 18;  // spans times channels, held at once

// Within a span, time is in half cells and charge in amplitude times half cells.

// The integral of x over one cell, as s·polynomial(s): zero at the cell's centre.
struct Rise {
  Cell over_s;
  double before;  // the integral from the span's start to the cell's centre
  double at_enter;
  double at_leave;
  double lowest;  // a lower bound on x
  double curvature;

  [[nodiscard]] double operator()(double s) const {
    return s * horner(over_s.terms(), Cell::kTerms, s);
  }
};

constexpr std::array<double, Cell::kTerms> per_term(double (*f)(double)) {
  std::array<double, Cell::kTerms> values{};
  for (Index k = 0; k < Cell::kTerms; ++k) values[k] = f(static_cast<double>(k));
  return values;
}

Rise integrate(const Cell& x, double lowest_that_serves) {
  static constexpr auto kInverse = per_term([](double k) { return 1 / (k + 1); });
  static constexpr auto kPower = per_term([](double k) { return k; });
  static constexpr auto kBend = per_term([](double k) { return k * (k - 1); });
  Rise rise;
  Vec total = zero();
  Vec size = zero();
  Vec slope = zero();
  Vec bend = zero();
  for (Index v = 0; v < size_of(x.vectors); ++v) {
    rise.over_s.vectors[v] = x.vectors[v] * Vec::load(&kInverse[v * kLanes]);
    total = total + rise.over_s.vectors[v];
    size = size + abs(x.vectors[v]);
    slope = mul_add(abs(x.vectors[v]), Vec::load(&kPower[v * kLanes]), slope);
    bend = mul_add(abs(x.vectors[v]), Vec::load(&kBend[v * kLanes]), bend);
  }
  rise.at_leave = sum(total);
  rise.at_enter = sum(total * Vec::of(-1, 1, -1, 1));
  rise.curvature = sum(slope);
  rise.lowest = x.terms()[0] + std::abs(x.terms()[0]) - sum(size);
  if (rise.lowest > lowest_that_serves) return rise;
  // A closer bound: eight points, and how far the curve can sag between them.
  const Vec s = Vec::of(1, 3, 5, 7) * Vec::all(1.0 / 7);
  Vec even = zero();
  Vec odd = zero();
  for (Index k = Cell::kTerms - 2; k >= 0; k -= 2) {
    even = mul_add(even, s * s, Vec::all(x.terms()[k]));
    odd = mul_add(odd, s * s, Vec::all(x.terms()[k + 1]));
  }
  const Vec low = even - abs(odd * s);
  rise.lowest = *std::min_element(lanes(&low), lanes(&low) + kLanes) - sum(bend) / 98;
  return rise;
}

// Where rise(s) + bias·s = level, in a cell in which that sum only rises.
struct Root {
  const Rise* rise;
  double level;
  double s;
  Index slot;
};

std::optional<double> search(const Rise& rise, double bias, double level, double from, double to) {
  const auto shortfall = [&](double s) {
    const ValueAndSlope p = horner_with_slope(rise.over_s.terms(), Cell::kTerms, s);
    return Bend{s * (p.value + bias) - level, p.value + s * p.slope + bias, rise.curvature};
  };
  return first_crossing(shortfall, from, to);
}

// Newton's method on several vectors of roots at once, which hides Horner's latency.
constexpr Index kTogether = 3;
constexpr Index kBatch = kTogether * kLanes;

void polish(Root* roots, double bias) {
  std::array<std::array<Vec, Cell::kTerms>, kTogether> terms;
  std::array<Vec, kTogether> s;
  std::array<Vec, kTogether> level;
  std::array<Vec, kTogether> step;
  for (Index g = 0; g < kTogether; ++g) {
    const Root* r = roots + g * kLanes;
    for (Index v = 0; v < Cell::kTerms / kLanes; ++v) {
      Vec* t = &terms[g][v * kLanes];
      for (Index i = 0; i < kLanes; ++i) t[i] = r[i].rise->over_s.vectors[v];
      transpose(t[0], t[1], t[2], t[3]);
    }
    terms[g][0] = terms[g][0] + Vec::all(bias);
    s[g] = Vec::of(r[0].s, r[1].s, r[2].s, r[3].s);
    level[g] = Vec::of(r[0].level, r[1].level, r[2].level, r[3].level);
  }
  // After a step this small the error is its square.
  constexpr double kNegligible = 2e-8;
  bool settled = false;
  for (int round = 0; round < 8 && !settled; ++round) {
    std::array<Vec, kTogether> value;
    std::array<Vec, kTogether> slope;
    value.fill(zero());
    slope.fill(zero());
    // The first rounds are rough, and need only the first terms.
    for (Index k = std::min<Index>(Cell::kTerms, 6 + 5 * round) - 1; k >= 0; --k) {
      for (Index g = 0; g < kTogether; ++g) {
        slope[g] = mul_add(slope[g], s[g], value[g]);
        value[g] = mul_add(value[g], s[g], terms[g][k]);
      }
    }
    settled = round >= 2;
    for (Index g = 0; g < kTogether; ++g) {
      step[g] = mul_sub(value[g], s[g], level[g]) / mul_add(slope[g], s[g], value[g]);
      s[g] = max(min(s[g] + step[g], Vec::all(1)), Vec::all(-1));
      settled = settled && all_less(abs(step[g]), Vec::all(kNegligible));
    }
  }
  for (Index i = 0; i < kBatch; ++i) {
    roots[i].s = lanes(s.data())[i];
    if (!settled && !(std::abs(lanes(step.data())[i]) < kNegligible)) {
      roots[i].s = search(*roots[i].rise, bias, roots[i].level, -1, 1).value_or(1);
    }
  }
}

// The levels of one channel in one span.
struct Anchor {
  double first;  // how far above the span's start the next level lies
  Index number;  // which level that is
  Index count;   // how many spikes the span has, once known; before, how many it must have
};

class SpanEncoder {
 public:
  SpanEncoder(const CellSource& signal, const EncodeJob& job, double least_bias)
      : signal_(&signal), job_(&job), least_bias_(least_bias) {}

  void load(Index first, Index count) {
    first_ = first;
    cells_.resize(count);
    rises_.resize(count);
    signal_->cells(job_->grid, job_->first + first, count, cells_.data());
    double total = 0;
    for (Index k = 0; k < count; ++k) {
      Rise& rise = rises_[k];
      rise = integrate(cells_[k], -least_bias_);
      if (enter(k) != -1) rise.at_enter = rise(enter(k));
      if (leave(k) != 1) rise.at_leave = rise(leave(k));
      rise.before = total - rise.at_enter;
      total = rise.before + rise.at_leave;
    }
  }

  // Appends the first crossing of each level from `anchor` on, and gives their number.
  Index fire(double bias, double charge, const Anchor& anchor, std::vector<double>& times,
             Budget& budget, Workers& workers) {
    constexpr Index kHeld = 64 * kBatch;
    const Stamp stamp(*job_, job_->first + first_);
    const Index start = size_of(times);
    const auto fired = [&] { return size_of(times) - start; };
    const auto next_level = [&] { return anchor.first + static_cast<double>(fired()) * charge; };
    // The spikes that the span's ends imply are counted already. Any others are counted as they
    // come.
    const auto tally = [&] {
      if (fired() % kHeld != 0) return;
      settle(bias, stamp, times);
      if (fired() > anchor.count) {
        budget.spend(kHeld);
        budget.foresee_at_pace(kHeld, (times.back() - times.end()[-kHeld]) * job_->grid.rate);
      }
      workers.check();
    };
    for (Index k = 0; k < size_of(rises_); ++k) {
      const Rise& rise = rises_[k];
      const double centre = rise.before + bias * (static_cast<double>(2 * k) - enter(0));
      const double low = rise.at_enter + bias * enter(k);
      const double high = rise.at_leave + bias * leave(k);
      if (rise.lowest + bias > 0) {
        while (next_level() - centre <= high) {
          const double level = next_level() - centre;
          const double guess = enter(k) + (leave(k) - enter(k)) * (level - low) / (high - low);
          roots_.push_back({&rise, level, std::max(guess, -1.0), size_of(times)});
          times.push_back(0);
          tally();
        }
        continue;
      }
      double from = enter(k);
      while (const auto s = search(rise, bias, next_level() - centre, from, leave(k))) {
        from = *s;
        times.push_back(stamp(static_cast<double>(2 * k + 1) + from));
        tally();
      }
    }
    settle(bias, stamp, times);
    // Rounding may hide a level on the very boundary, which the next span takes as passed.
    const Index last = size_of(rises_) - 1;
    while (fired() < anchor.count) {
      times.push_back(stamp(static_cast<double>(2 * last + 1) + leave(last)));
    }
    return fired();
  }

 private:
  [[nodiscard]] double enter(Index k) const { return first_ + k == 0 ? job_->enter : -1; }
  [[nodiscard]] double leave(Index k) const {
    return first_ + k == job_->cells - 1 ? job_->leave : 1;
  }

  void settle(double bias, const Stamp& stamp, std::vector<double>& times) {
    const Index count = size_of(roots_);
    while (size_of(roots_) % kBatch != 0) roots_.push_back(roots_[count - 1]);
    for (Index i = 0; i < count; i += kBatch) polish(&roots_[i], bias);
    for (Index i = 0; i < count; ++i) {
      const Index k = roots_[i].rise - rises_.data();
      const double s = std::clamp(roots_[i].s, enter(k), leave(k));
      times[roots_[i].slot] = stamp(static_cast<double>(2 * k + 1) + s);
    }
    roots_.clear();
  }

  const CellSource* signal_;
  const EncodeJob* job_;
  double least_bias_;
  Index first_ = 0;
  std::vector<Cell> cells_;
  std::vector<Rise> rises_;
  std::vector<Root> roots_;
};

// The integral of x over the part of a cell between two places.
double partial(const CellSource& signal, const Grid& grid, Index cell, double from, double to) {
  if (from == to) return 0;
  Cell x{};
  signal.cells(grid, cell, 1, &x);
  const Rise rise = integrate(x, -std::numeric_limits<double>::infinity());
  return rise(to) - rise(from);
}

// A run of spans, few enough that their anchors fit in memory.
class Wave {
 public:
  Wave(const CellSource& signal, const Bank& bank, const EncodeJob& job, Index span_cells,
       Index first_span, Index spans)
      : signal_(&signal),
        bank_(&bank),
        job_(&job),
        span_cells_(span_cells),
        first_span_(first_span),
        spans_(spans),
        per_task_(std::min(kSpansPerTask, cells_per_task(signal, 1 << 20) / span_cells)),
        anchors_(spans * bank.size()) {}

  void run(ChannelState* state, std::vector<Firing>& firings, Budget& budget, Workers& workers) {
    std::vector<double> integrals(spans_);
    workers.run_ranges(spans_, 16 * per_task_, [&](Index begin, Index end) {
      for (Index span = begin; span < end; ++span) integrals[span] = integral(span);
    });
    std::vector<Index> passed(bank_->size());
    for (Index c = 0; c < bank_->size(); ++c) passed[c] = anchor(c, integrals, state[c].z, budget);

    const Index first_piece = size_of(firings[0].pieces);
    for (Firing& firing : firings) {
      firing.pieces.resize(first_piece + (spans_ + per_task_ - 1) / per_task_);
    }
    workers.run_ranges(spans_, per_task_, [&](Index begin, Index end) {
      fire(begin, end, firings, first_piece + begin / per_task_, budget, workers);
    });
    for (Index c = 0; c < bank_->size(); ++c) {
      const Index fired = drop_repeats(c, state[c].ahead, &firings[c].pieces[first_piece]);
      state[c].fired.ups += fired - state[c].ahead;
      state[c].ahead = fired - passed[c];
    }
  }

 private:
  [[nodiscard]] Index first_cell(Index span) const { return (first_span_ + span) * span_cells_; }
  [[nodiscard]] Index cells(Index span) const {
    return std::min(span_cells_, job_->cells - first_cell(span));
  }
  [[nodiscard]] double enter(Index span) const { return first_cell(span) == 0 ? job_->enter : -1; }
  [[nodiscard]] double leave(Index span) const {
    return first_cell(span) + cells(span) == job_->cells ? job_->leave : 1;
  }
  Anchor& at(Index span, Index c) { return anchors_[span * bank_->size() + c]; }

  [[nodiscard]] double integral(Index span) const {
    const Index first = job_->first + first_cell(span);
    return 2 * signal_->sum_of_means(job_->grid, first, cells(span)) -
           partial(*signal_, job_->grid, first, -1, enter(span)) -
           partial(*signal_, job_->grid, first + cells(span) - 1, leave(span), 1);
  }

  // Follows a channel's charge from span to span, resetting it at each level that a span's end
  // lies above. Gives the number of those.
  Index anchor(Index c, const std::vector<double>& integrals, Wide& z, Budget& budget) {
    const Channel& channel = bank_->channels[c];
    const double per_second = 2 * job_->grid.rate;
    Index number = 0;
    for (Index span = 0; span < spans_; ++span) {
      const double first = (Wide{channel.reach} - z).rounded() * per_second;
      const double length = static_cast<double>(2 * cells(span) - 2) + leave(span) - enter(span);
      z = z + quotient(exact_product(channel.bias, length) + Wide{integrals[span]}, per_second);
      const double over = (z - Wide{channel.reach}).rounded();
      const double count = std::max(std::floor(over / channel.charge()) + 1, 0.0);
      budget.spend(count);
      z = z - exact_product(count, channel.charge());
      at(span, c) = {first, number, static_cast<Index>(count)};
      number += static_cast<Index>(count);
    }
    return number;
  }

  void fire(Index begin, Index end, std::vector<Firing>& firings, Index piece, Budget& budget,
            Workers& workers) {
    double least_bias = bank_->channels[0].bias;
    std::vector<std::vector<double>> times(bank_->size());
    for (Index c = 0; c < bank_->size(); ++c) {
      least_bias = std::min(least_bias, bank_->channels[c].bias);
      times[c].reserve(at(end - 1, c).number + at(end - 1, c).count - at(begin, c).number);
    }
    SpanEncoder encoder(*signal_, *job_, least_bias);
    for (Index span = begin; span < end; ++span) {
      encoder.load(first_cell(span), cells(span));
      for (Index c = 0; c < bank_->size(); ++c) {
        const Channel& channel = bank_->channels[c];
        const double charge = channel.charge() * 2 * job_->grid.rate;
        at(span, c).count =
            encoder.fire(channel.bias, charge, at(span, c), times[c], budget, workers);
      }
    }
    for (Index c = 0; c < bank_->size(); ++c) firings[c].pieces[piece] = std::move(times[c]);
  }

  // Where x + bias goes negative, a span may cross a level that an earlier one reached within
  // its course. Only the first crossing is a spike. Gives the number of levels fired.
  Index drop_repeats(Index c, Index fired, std::vector<double>* pieces) {
    Index kept = 0;
    for (Index span = 0; span < spans_; ++span) {
      if (span % per_task_ == 0) kept = 0;
      const Anchor& anchor = at(span, c);
      const Index repeats = std::clamp<Index>(fired - anchor.number, 0, anchor.count);
      std::vector<double>& piece = pieces[span / per_task_];
      piece.erase(piece.begin() + kept, piece.begin() + kept + repeats);
      kept += anchor.count - repeats;
      fired += anchor.count - repeats;
    }
    return fired;
  }

  const CellSource* signal_;
  const Bank* bank_;
  const EncodeJob* job_;
  Index span_cells_;
  Index first_span_;
  Index spans_;
  Index per_task_;
  std::vector<Anchor> anchors_;
};

}  // namespace

std::vector<Firing> encode_ideal(const CellSource& signal, const Bank& bank, const EncodeJob& job,
                                 ChannelState* state, Budget& budget, Workers& workers) {
  const Index span_cells = cells_per_task(signal, kSpanCells);
  const Index spans = (job.cells + span_cells - 1) / span_cells;
  const Index per_wave = std::max(kMaxAnchors / bank.size(), 4 * kSpansPerTask);
  std::vector<Firing> firings(bank.size());
  for (Index c = 0; c < bank.size(); ++c) {
    // A channel that starts on its threshold fires at once, whichever way its charge then moves.
    std::vector<double>& at_start = firings[c].pieces.emplace_back();
    const double reach = bank.channels[c].reach;
    if (state[c].fired.ups > 0 || state[c].ahead > 0 || state[c].z.high < reach) continue;
    at_start.push_back(Stamp(job, job.first)(job.enter + 1));
    state[c].z = state[c].z - Wide{2 * reach};
    state[c].fired.ups = 1;
  }
  for (Index first = 0; first < spans; first += per_wave) {
    Wave(signal, bank, job, span_cells, first, std::min(per_wave, spans - first))
        .run(state, firings, budget, workers);
  }
  return firings;
}

}  // namespace fasttem
