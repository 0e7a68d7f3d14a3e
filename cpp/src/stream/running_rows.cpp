#include "stream/running_rows.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "model/resolution.hpp"

namespace fasttem::running {

std::vector<Chunk> spikes_between(const Sensors& sensors, const std::vector<Chunk>& chunks,
                                  const Wide& centre, double from, double to) {
  std::vector<Chunk> kept;
  Chunk part;
  bool any = false;
  for (const Chunk& chunk : chunks) {
    // Assigning keeps the memory of a chunk that was not kept.
    part = chunk;
    Index spikes = 0;
    bool passed = false;
    for (Index c = 0; c < size_of(part.trains); ++c) {
      Train& train = part.trains[c];
      const Wide shift = chunk.origin - centre - Wide{sensors.channels[c].delay};
      const auto count_until = [&](double limit) {
        const auto early = [&](double t) { return add_rounded(shift, t) <= limit; };
        if (train.count == 0 || early(train.times[train.count - 1])) return train.count;
        if (!early(train.times[0])) return Index{0};
        return std::partition_point(train.times, train.times + train.count, early) - train.times;
      };
      const Index end = count_until(to);
      train = train.slice(count_until(from), end);
      spikes += train.count;
      passed = passed || end > 0;
    }
    // Of chunks without spikes here, the last before this stretch has the right tally.
    if (spikes == 0 && (any || (!passed && !kept.empty()))) continue;
    if (any || kept.empty()) kept.emplace_back();
    std::swap(kept.back(), part);
    any = spikes > 0;
  }
  return kept;
}

double longest_rest(const Sensors& sensors) {
  double longest = 0;
  for (const Sensor& sensor : sensors.channels) longest = std::max(longest, sensor.rest);
  return longest;
}

void RunningRows::start(const Plan& plan, const Wide& centre, double half) {
  plan_ = &plan;
  centre_ = centre;
  half_ = half;
  reached_ = -half;
  all.rows.clear();
  all.reset();
  ends_.clear();
  last_chain_ = 0;
  all.drive = 0;
  all.rounding = rounding_error(half - std::nextafter(half, 0));
}

void RunningRows::read(const std::vector<Chunk>& chunks, double needed, double allowed,
                       double guard, bool noisy) {
  if (needed <= reached_) return;
  const Sensors& sensors = plan_->sensors();
  // Most rows depend on their own spikes alone, so many steps can be read at once. With known
  // shifts, and for a machine that falls silent, they also depend on the spikes around them.
  const bool by_shifts = sensors.size() > 1 && !sensors.blind_spot && !sensors.falls_silent;
  const bool stepwise = all.rows.empty() || by_shifts || sensors.falls_silent;
  const double until = stepwise ? needed : allowed;
  double back = plan_->longest + plan_->nyquist();
  if (by_shifts) back = std::min(back, 3 * sensors.interval + plan_->nyquist());
  back += longest_rest(sensors);
  std::vector<Chunk> spikes =
      spikes_between(sensors, chunks, centre_, std::max(reached_ - back, -half_), until + guard);
  const Window window{centre_, half_, plan_->longest, noisy};
  if (all.rows.empty()) settle_resolution(window, spikes);
  fresh_.reset();
  plan_->reader->read(spikes, window, buffers_, fresh_);
  if (!fresh_.rows.empty() && (all.rows.empty() || sensors.falls_silent)) {
    all.chains = std::max<Index>(fresh_.chains, 1);
    all.drive = std::max(all.drive, fresh_.drive);
    all.loose = fresh_.loose;
    if (all.rows.empty()) all.rounding = std::max(all.rounding, fresh_.rounding);
  }
  const bool first = all.rows.empty();
  append(std::exchange(reached_, until));
  if (first && !all.rows.empty()) all.mean_length = fresh_.mean_length;
}

Measurements RunningRows::part(Index first, Index end) const {
  Measurements made;
  made.rows.assign(all.rows.begin() + first, all.rows.begin() + end);
  made.loose = all.loose;
  made.chains = all.chains;
  made.rounding = all.rounding;
  made.drive = all.drive;
  for (const Measurement& m : made.rows) {
    made.longest = std::max(made.longest, m.b - m.a);
    made.mean_length += (m.b - m.a) / static_cast<double>(end - first);
  }
  return made;
}

void RunningRows::renew_rounding(const std::vector<Chunk>& chunks, double time) {
  const double from = std::max(time - 2 * plan_->longest, -half_);
  std::vector<Chunk> spikes = spikes_between(plan_->sensors(), chunks, centre_, from, time);
  const Window window{centre_, half_, plan_->longest, false};
  settle_resolution(window, spikes);
  fresh_.reset();
  plan_->reader->read(spikes, window, buffers_, fresh_);
  all.rounding = std::max(all.rounding, fresh_.rounding);
}

// The chain whose last row ends where this one starts, or else the one that has waited longest.
Index RunningRows::chain_of(const Measurement& m) {
  ends_.resize(all.chains, -HUGE_VAL);
  for (Index tried = 0; tried < all.chains; ++tried) {
    last_chain_ = last_chain_ + 1 < all.chains ? last_chain_ + 1 : 0;
    if (ends_[last_chain_] == m.a) return last_chain_;
  }
  return last_chain_ = std::min_element(ends_.begin(), ends_.end()) - ends_.begin();
}

void RunningRows::append(double after) {
  const Measurement* first = fresh_.ending_from(std::nextafter(after, HUGE_VAL));
  const Measurement* end = fresh_.ending_from(std::nextafter(reached_, HUGE_VAL));
  const Index had = size_of(all.rows);
  all.rows.insert(all.rows.end(), first, end);
  const Sensors& sensors = plan_->sensors();
  // The order of rows that end together depends on where the reading began.
  for (Index k = had + 1; k < size_of(all.rows) && !sensors.one_sequence; ++k) {
    for (Index i = k; i > had && all.rows[i].b == all.rows[i - 1].b; --i) {
      if (all.rows[i].channel < all.rows[i - 1].channel) std::swap(all.rows[i], all.rows[i - 1]);
    }
  }
  // So do the numbers of chains that are not channels.
  if (!sensors.one_sequence && all.chains <= sensors.size()) return;
  for (Index k = had; k < size_of(all.rows); ++k) {
    const Index chain = chain_of(all.rows[k]);
    all.rows[k].chain = static_cast<std::int16_t>(chain);
    ends_[chain] = all.rows[k].b;
  }
}

}  // namespace fasttem::running
