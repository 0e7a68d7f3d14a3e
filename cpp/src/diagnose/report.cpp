#include "diagnose/report.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <stdexcept>
#include <string>
#include <utility>

#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

constexpr double kForever = std::numeric_limits<double>::infinity();
// The median noise is exact for records of up to this many blocks, and that of a sample beyond.
constexpr Index kLevels = 256;

constexpr std::array<std::pair<Reason, std::string_view>, 19> kNames = {{
    {Reason::kTooFew, "too_few"},
    {Reason::kMisfit, "misfit"},
    {Reason::kIdentical, "identical"},
    {Reason::kBlindSpot, "blind_spot"},
    {Reason::kCoarseTimes, "coarse_times"},
    {Reason::kLostEdge, "lost_edge"},
    {Reason::kLostEvent, "lost_event"},
    {Reason::kSwamped, "swamped"},
    {Reason::kNotPeriodic, "not_periodic"},
    {Reason::kSaturated, "saturated"},
    {Reason::kDifferentInputs, "different_inputs"},
    {Reason::kFillsBand, "fills_band"},
    {Reason::kUnstatedNoise, "unstated_noise"},
    {Reason::kAboveBand, "above_band"},
    {Reason::kWrongMachine, "wrong_machine"},
    {Reason::kWrongThreshold, "wrong_threshold"},
    {Reason::kLookahead, "lookahead"},
    {Reason::kStart, "start"},
    {Reason::kEnd, "end"},
}};

using Spans = std::vector<Flagged>;

Flagged bare(double begin, double end, Reason reason) { return {{begin, end, reason}, {}, {}, {}}; }

// Errors count against the power of the whole record, so that a quiet passage of a loud one raises
// no alarm. Whether times are too coarse is therefore decided only when the report is asked for.
bool is_provisional(const Flagged& span) { return span.finding.reason == Reason::kCoarseTimes; }

bool lasts(Reason reason) { return reason == Reason::kLostEdge || reason == Reason::kLostEvent; }

bool is_misfit(Reason reason) {
  return reason == Reason::kMisfit || reason == Reason::kDifferentInputs || lasts(reason) ||
         fitted_as_noise(reason);
}

// Of two spans that are joined, the reason that claims less for the samples is kept.
int severity(const Flagged& span) {
  const Reason reason = span.finding.reason;
  if (lasts(reason)) return 3;
  return is_provisional(span) ? 0 : fitted_as_noise(reason) ? 1 : 2;
}

void join(Flagged& span, const Flagged& next) {
  Finding& found = span.finding;
  const double length = found.end - found.begin;
  const double added = next.finding.end - next.finding.begin;
  if (std::isfinite(length + added)) {
    const double share = added / (length + added);
    span.level.jitter += share * (next.level.jitter - span.level.jitter);
    span.level.noise += share * (next.level.noise - span.level.noise);
  }
  const Finding had = found;
  if (severity(next) > severity(span)) found = next.finding;
  found.begin = had.begin;
  found.end = std::max(had.end, next.finding.end);
  found.enough_power = std::max(had.enough_power, next.finding.enough_power);
  span.within += next.before;
  span.within += next.within;
}

bool continues(const Plan& plan, const Spans& spans, const Flagged& next) {
  if (spans.empty()) return false;
  const Finding& last = spans.back().finding;
  return lasts(last.reason) ||
         (last.reason == next.finding.reason && next.finding.begin <= last.end + plan.segment / 2);
}

// Joins the closest half of the neighbours for which joinable(earlier, later) holds. The first span
// stays by itself, since it may be the record's start.
template <class Joinable>
void thin(const Plan& plan, Spans& spans, const Joinable& joinable) {
  std::vector<std::pair<double, Index>> gaps;
  for (Index i = 2; i < size_of(spans); ++i) {
    // In whole segments, so that the rounding of the times does not order equal gaps.
    const double gap = (spans[i].finding.begin - spans[i - 1].finding.end) / plan.segment;
    if (joinable(spans[i - 1], spans[i])) gaps.emplace_back(std::round(gap), i);
  }
  std::sort(gaps.begin(), gaps.end());
  std::vector<bool> joined(spans.size());
  for (Index k = 0; 2 * k < size_of(gaps); ++k) joined[gaps[k].second] = true;
  Spans kept;
  for (Index i = 0; i < size_of(spans); ++i) {
    if (joined[i]) {
      join(kept.back(), spans[i]);
    } else {
      kept.push_back(spans[i]);
    }
  }
  spans = std::move(kept);
}

bool always(const Flagged& /*earlier*/, const Flagged& /*later*/) { return true; }

bool both_provisional(const Flagged& earlier, const Flagged& later) {
  return is_provisional(earlier) && is_provisional(later);
}

// The spans that an end of the record explains, counted from that end, and how far they reach.
struct Explained {
  Index count = 0;
  double reach = -kForever;
};

// For the record's start, with its first spike at `first`. For its end, time is reversed.
Explained explained_by_start(const Plan& plan, const std::vector<Finding>& spans, double first) {
  Explained found{0, first};
  for (const Finding& span : spans) {
    if (span.begin > found.reach + plan.edge / 8 || is_misfit(span.reason)) break;
    if (span.end - first > plan.edge) {
      // This is a fault, and only the lack of spikes before it is due to the start.
      if (found.count == 0 || spans[0].reason != Reason::kTooFew) return {0, first};
      return {1, std::max(first, spans[0].end)};
    }
    found = {found.count + 1, std::max(found.reach, span.end)};
  }
  return found;
}

// Replaces the spans that each end of the record explains by one. `whole` is the time described.
void name_ends(const Plan& plan, const Finding& whole, double first, std::optional<double> last,
               Spans& spans) {
  std::vector<Finding> forward;
  std::vector<Finding> backward;
  for (const Flagged& span : spans) forward.push_back(span.finding);
  for (auto f = forward.rbegin(); f != forward.rend(); ++f) {
    backward.push_back({-f->end, -f->begin, f->reason});
  }
  const Explained head = explained_by_start(plan, forward, first);
  const Explained tail = last ? explained_by_start(plan, backward, -*last) : Explained{};
  if (head.reach >= -tail.reach) return;  // Nothing lies between the ends.
  if (tail.count > 0) {
    spans.resize(size_of(spans) - tail.count + 1);
    spans.back().finding = {-tail.reach, whole.end, Reason::kEnd};
  }
  if (head.count > 0 || spans.empty() || spans[0].finding.begin > whole.begin) {
    spans.erase(spans.begin(), spans.begin() + head.count);
    spans.insert(spans.begin(), bare(whole.begin, head.reach, Reason::kStart));
  }
}

// Gives all the time that has no span one.
void fill_between(const Finding& whole, Reason reason, Spans& spans) {
  Spans all;
  double reached = whole.begin;
  for (const Flagged& span : spans) {
    if (span.finding.begin > reached) all.push_back(bare(reached, span.finding.begin, reason));
    all.push_back(span);
    reached = span.finding.end;
  }
  if (whole.end > reached) all.push_back(bare(reached, whole.end, reason));
  spans = std::move(all);
}

double median_of(const std::vector<NoiseLevel>& levels, double NoiseLevel::* member) {
  std::vector<double> values(levels.size());
  for (Index k = 0; k < size_of(values); ++k) values[k] = levels[k].*member;
  return (median(values) + quantile(values, 0.499)) / 2;
}

}  // namespace

std::string_view name_of(Reason reason) {
  for (const auto& [known, name] : kNames) {
    if (known == reason) return name;
  }
  throw std::logic_error("a reason has no name");
}

Reason reason_named(std::string_view name) {
  for (const auto& [reason, known] : kNames) {
    if (known == name) return reason;
  }
  throw std::invalid_argument("no reason is named " + std::string(name));
}

std::vector<std::string_view> reason_names() {
  std::vector<std::string_view> names;
  names.reserve(kNames.size());
  for (const auto& entry : kNames) names.push_back(entry.second);
  return names;
}

bool fitted_as_noise(Reason reason) {
  return reason == Reason::kUnstatedNoise || reason == Reason::kAboveBand ||
         reason == Reason::kWrongMachine || reason == Reason::kWrongThreshold ||
         reason == Reason::kSwamped || reason == Reason::kFillsBand;
}

void add_distortion(const Distortion& distortion, double power, Report& report) {
  const double growth = distortion.power > 0 ? std::max(power / distortion.power, 1.0) : 1;
  report.trusted.error += square(distortion.share) * growth * report.trusted.signal;
  report.distortion = distortion.share * std::sqrt(growth * power);
}

bool is_swamped(const Energies& energies) {
  return energies.signal < tuning::kLeastSnr * energies.error;
}

bool is_fault(Reason reason) { return reason != Reason::kStart && reason != Reason::kEnd; }

bool Report::ok() const {
  return std::none_of(spans.begin(), spans.end(),
                      [](const Flagged& span) { return is_fault(span.finding.reason); });
}

void ReportBuilder::append(const Plan& plan, Flagged next) {
  next.before += std::exchange(after, {});
  if (!flagged.empty())
    next.finding.begin = std::max(next.finding.begin, flagged.back().finding.end);
  if (!(next.finding.end > next.finding.begin)) {
    after = next.before;
    return;
  }
  if (lasts(next.finding.reason)) next.finding.end = kForever;
  const bool follows_provisional = !flagged.empty() && both_provisional(flagged.back(), next);
  if (!follows_provisional && continues(plan, flagged, next)) {
    join(flagged.back(), next);
    return;
  }
  flagged.push_back(next);
  provisional += static_cast<Index>(follows_provisional);
  const bool full = limit > 0 && size_of(flagged) - provisional > limit;
  if (!full && provisional <= kStreamSpans) return;
  thin(plan, flagged, full ? always : both_provisional);
  provisional = 0;
  for (Index i = 1; i < size_of(flagged); ++i) {
    provisional += static_cast<Index>(both_provisional(flagged[i - 1], flagged[i]));
  }
}

void ReportBuilder::note(const BlockSummary& block) {
  after += block.after;
  repaired += block.repaired;
  drift = std::max(drift, block.drift);
  if (!block.fitted) return;
  power += block.power;
  if (fitted++ % stride != 0) return;
  levels.push_back(block.level);
  if (size_of(levels) <= kLevels) return;
  for (Index k = 0; 2 * k <= kLevels; ++k) levels[k] = levels[2 * k];
  levels.resize(kLevels / 2 + 1);
  stride *= 2;
}

void ReportBuilder::add(const Plan& plan, const std::vector<BlockSummary>& blocks, Index first,
                        Index end) {
  Index covered = first;
  const auto no_spikes_until = [&](Index block) {
    if (block <= covered) return;
    append(plan, bare(plan.tiling.begin(covered), plan.tiling.begin(block), Reason::kTooFew));
  };
  for (const BlockSummary& block : blocks) {
    no_spikes_until(block.block);
    covered = block.block + 1;
    for (const Flagged& next : block.flagged) append(plan, next);
    note(block);
  }
  no_spikes_until(end);
}

Report ReportBuilder::report(const Plan& plan, double first, std::optional<double> last) const {
  Report out = spans(plan, first, last);
  out.level = {median_of(levels, &NoiseLevel::jitter), median_of(levels, &NoiseLevel::noise)};
  return out;
}

Report ReportBuilder::spans(const Plan& plan, double first, std::optional<double> last) const {
  // The recording may have run for the longest interval beyond its spikes, and from time zero.
  // A machine that falls silent has no longest interval.
  const bool silent = plan.sensors().falls_silent;
  const Finding whole{std::min(first - (silent ? plan.margin : plan.longest), 0.0),
                      last && !silent ? *last + plan.longest : kForever, Reason::kTooFew};
  const double mean_power = power / static_cast<double>(std::max<Index>(fitted, 1));
  Report out{{}, repaired, {}, drift, 0, {}};
  Energies clear;
  const auto take = [&](Flagged span) {
    Finding& found = span.finding;
    clear += span.before;
    if (is_provisional(span) && found.enough_power < mean_power) {
      clear += span.within;
      return;
    }
    found.begin = std::max(found.begin, whole.begin);
    found.end = std::min(found.end, whole.end);
    if (!(found.end > found.begin)) return;
    span.before = std::exchange(clear, {});
    if (continues(plan, out.spans, span)) {
      join(out.spans.back(), span);
    } else {
      out.spans.push_back(span);
    }
  };
  for (const Flagged& span : flagged) take(span);
  clear += after;
  if (last) {
    const double reached = out.spans.empty() ? *last : out.spans.back().finding.end;
    take(bare(std::max(*last, reached), kForever, Reason::kTooFew));
  }
  while (limit > 0 && size_of(out.spans) > limit + 1) thin(plan, out.spans, always);
  name_ends(plan, whole, first, last, out.spans);
  for (const Flagged& span : out.spans) {
    out.trusted += span.before;
    if (fitted_as_noise(span.finding.reason)) out.trusted += span.within;
  }
  if (out.spans.empty() || !lasts(out.spans.back().finding.reason)) out.trusted += clear;
  add_distortion(plan.sensors().distortion, mean_power, out);
  const auto noisy = [](const NoiseLevel& level) { return level.any(); };
  if (is_swamped(out.trusted) &&
      (plan.sensors().counts_variation || std::any_of(levels.begin(), levels.end(), noisy))) {
    fill_between(whole, Reason::kSwamped, out.spans);
  }
  return out;
}

}  // namespace fasttem
