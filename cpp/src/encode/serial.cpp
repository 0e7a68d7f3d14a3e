// The encoder for every kind of machine. Each spike depends on the last, so a channel is followed
// through cell after cell. Threads share out the cells' polynomials, and then the channels.
#include <algorithm>
#include <array>
#include <cmath>
#include <optional>
#include <vector>

#include "encode/curve.hpp"
#include "encode/job.hpp"

namespace fasttem {
namespace {

// The cells whose polynomials are held at once.
constexpr Index kWaveCells = 64 * kSpanCells;
// The cells whose curves are held at once: they stay in the first-level cache for all channels.
constexpr Index kRunCells = kSpanCells / 4;
constexpr Index kSpendEvery = 4096;
// A burst that the first estimate missed shows as this many spikes of a channel in one wave.
constexpr Index kBurstSpikes = 64 * kSpendEvery;

// What the channels of one job share.
struct Shared {
  const CellSource* signal;
  const Bank* bank;
  const EncodeJob* job;
  Budget* budget;
  Workers* workers;
};

// One channel. Within a cell, time is s and charge is in amplitude times s; see curve.hpp.
class alignas(64) Follower {
 public:
  Follower(const Shared& shared, Index number, const ChannelState& state)
      : shared_(shared),
        kind_(shared.bank->kind),
        channel_(shared.bank->channels[number]),
        number_(shared.job->first_channel + number),
        per_second_(2 * shared.job->grid.rate),
        scale_(kind_->integrates ? per_second_ : 1),
        leak_(kind_->integrates ? channel_.leak / per_second_ : 0),
        state_(state) {
    Cell one{};
    one.terms()[0] = 1;
    std::array<Curve, kLanes> made{};
    make_curves(&one, 1, true, std::min(leak_, Curve::kMaxLeak), made.data());
    unit_ = made[0];
    set_course();
    if (!(course_.low < course_.start && course_.start < course_.high)) {
      // A threshold that rounding has merged with its start would fire without end.
      shared_.budget->foresee(HUGE_VAL);
    }
  }

  [[nodiscard]] double leak() const { return leak_; }
  [[nodiscard]] const ChannelState& state() const { return state_; }
  [[nodiscard]] Firing& firing() { return firing_; }

  void begin_wave() {
    const std::size_t last = times_.size();
    end_wave();
    times_.reserve(last + last / 8);
  }
  void end_wave() {
    shared_.budget->spend(static_cast<double>(size_of(times_) % kSpendEvery));
    firing_.pieces.push_back(std::move(times_));
    times_ = {};
  }

  // Follows `count` cells of one span, from cell `first` of the job. The state is converted at
  // the same places however the job is cut, so its rounding is the same.
  void follow(const Cell* cells, const Curve* curves, Index first, Index count) {
    const EncodeJob& job = *shared_.job;
    const Stamp stamp(job, job.first + first - first % kSpanCells);
    const double refractory = channel_.refractory * per_second_;
    double z = state_.z.high * scale_;
    double rest = state_.rest * per_second_;
    for (Index k = 0; k < count; ++k) {
      double s = first + k == 0 ? job.enter : -1;
      const double leave = first + k == job.cells - 1 ? job.leave : 1;
      Exit exit{};
      while (s + rest < leave) {
        const double from = s + rest;
        exit = next_exit(cells[k], curves[k], from, z, leave, exit.known);
        s = exit.s;
        z = exit.value;
        rest = 0;
        if (exit.sign == 0) break;
        const double t = stamp(static_cast<double>(2 * (first % kSpanCells + k) + 1) + s);
        fire(t, exit.sign);
        z = course_.start;
        rest = refractory;
        // An input that starts beyond a threshold, or jumps, is caught up with in distinct spikes.
        if (s == from && !kind_->integrates) rest = std::max(rest, job.least_gap(t) * per_second_);
      }
      rest = std::max(rest - (leave - s), 0.0);
    }
    state_.z = {z / scale_};
    state_.rest = rest / per_second_;
  }

 private:
  FASTTEM_INLINE Exit next_exit(const Cell& cell, const Curve& curve, double from, double z,
                                double to, const Point& known) const {
    if (leak_ > Curve::kMaxLeak) {
      return is_outside(z) ? at_once(from, z) : leaky_exit(cell, leak_, course_, from, z, to);
    }
    const Path path(curve, unit_, leak_, course_, from,
                    kind_->integrates ? std::optional(z) : std::nullopt, known);
    return is_outside(path.at_from()) ? at_once(from, path.at_from()) : path.first_exit(to);
  }

  [[nodiscard]] bool is_outside(double value) const {
    return !(course_.low < value && value < course_.high);
  }

  // The exit of a value that is beyond a threshold already.
  [[nodiscard]] Exit at_once(double from, double value) const {
    const int sign = value >= course_.high ? 1 : -1;
    const Course nominal = kind_->course(channel_, state_.fired);
    const double level = (sign > 0 ? nominal.high : nominal.low) * scale_;
    const double to_catch_up = (value - level) / (level - nominal.start * scale_);
    const double duration = static_cast<double>(shared_.job->cells) / shared_.job->grid.rate;
    shared_.budget->foresee(std::min(to_catch_up, duration / channel_.refractory));
    return {from, sign, 0};
  }

  FASTTEM_INLINE void fire(double t, int sign) {
    times_.push_back(t);
    if (kind_->signs == Signs::kFree) firing_.signs.push_back(static_cast<std::int8_t>(sign));
    state_.fired.add(sign);
    set_course();
    if (times_.size() % kSpendEvery == 0) account();
  }

  FASTTEM_INLINE void set_course() {
    const Course next = kind_->course(channel_, state_.fired);
    course_ = {next.start * scale_, next.bias, next.low * scale_, next.high * scale_};
    const EncodeOptions& options = shared_.job->options;
    if (options.noise == 0) return;
    // The way to the threshold stays above a hundredth of its nominal length.
    const Index spike = state_.fired.ups + state_.fired.downs;
    const double error = options.noise * gaussian(options.seed, Draw::kNoise, number_, spike);
    const double stretch = std::max(1 + error, 0.01);
    course_.low = course_.start + (course_.low - course_.start) * stretch;
    course_.high = course_.start + (course_.high - course_.start) * stretch;
  }

  void account() {
    shared_.budget->spend(kSpendEvery);
    shared_.workers->check();
    if (kind_->integrates) {
      const double seconds = times_.back() - times_.end()[-kSpendEvery];
      shared_.budget->foresee_at_pace(kSpendEvery, seconds * shared_.job->grid.rate);
    }
    if (size_of(times_) < kBurstSpikes || surveyed_) return;
    surveyed_ = true;
    const double whole =
        expected_spikes(*shared_.signal, {{channel_}, kind_}, *shared_.job, 1, *shared_.workers);
    Budget(shared_.job->options.max_spikes, *kind_).foresee(whole);
  }

  Curve unit_{};  // U
  Shared shared_;
  const Kind* kind_;
  Channel channel_;
  Index number_;
  double per_second_;  // units of s
  double scale_;       // from the units of `Channel` to those within a cell
  double leak_;
  Course course_{};
  ChannelState state_;
  std::vector<double> times_;  // of this wave
  Firing firing_;
  bool surveyed_ = false;
};

// Takes some channels through a wave. Neighbours with the same leak share their curves.
void follow_wave(const std::vector<Cell>& cells, Index first, Index count, const Shared& shared,
                 Follower* begin, Follower* end) {
  std::vector<Curve> curves(kRunCells);
  for (Follower* follower = begin; follower != end; ++follower) follower->begin_wave();
  for (Index done = 0; done < count; done += kRunCells) {
    const Index run = std::min(kRunCells, count - done);
    for (Follower* follower = begin; follower != end; ++follower) {
      const double leak = follower->leak();
      if (leak <= Curve::kMaxLeak && (follower == begin || leak != follower[-1].leak())) {
        make_curves(&cells[done], run, shared.bank->kind->integrates, leak, curves.data());
      }
      follower->follow(&cells[done], curves.data(), first + done, run);
    }
    if (done % (16 * kRunCells) == 0) shared.workers->check();
  }
}

}  // namespace

std::vector<Firing> encode_serial(const CellSource& signal, const Bank& bank, const EncodeJob& job,
                                  ChannelState* state, Budget& budget, Workers& workers) {
  const Shared shared{&signal, &bank, &job, &budget, &workers};
  std::vector<Follower> followers;
  followers.reserve(bank.size());
  for (Index c = 0; c < bank.size(); ++c) followers.emplace_back(shared, c, state[c]);
  const Index per_thread = (bank.size() + workers.threads() - 1) / workers.threads();
  std::vector<Cell> cells(std::min(kWaveCells, job.cells));
  for (Index first = 0; first < job.cells; first += kWaveCells) {
    const Index count = std::min(kWaveCells, job.cells - first);
    workers.run_ranges(count, cells_per_task(signal, 8 * kSpanCells), [&](Index begin, Index end) {
      signal.cells(job.grid, job.first + first + begin, end - begin, &cells[begin]);
    });
    workers.run_ranges(bank.size(), per_thread, [&](Index begin, Index end) {
      follow_wave(cells, first, count, shared, followers.data() + begin, followers.data() + end);
    });
  }
  std::vector<Firing> firings;
  firings.reserve(bank.size());
  for (Index c = 0; c < bank.size(); ++c) {
    followers[c].end_wave();
    state[c] = followers[c].state();
    firings.push_back(std::move(followers[c].firing()));
  }
  return firings;
}

}  // namespace fasttem
