#include "smooth.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <tuple>
#include <utility>
#include <vector>

#include "event_noise.hpp"
#include "fasttem/decode/tuning.hpp"
#include "fasttem/math/noise.hpp"
#include "outline.hpp"
#include "rows.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// A row that no event measured: a point of the outline, or a bound that the fit had crossed.
struct PriorRow {
  Measurement row;
  double sigma;
  double probe;  // the size of the error that the probes give it
};

Measurements read(const Plan& plan, const std::vector<Chunk>& chunks, const Wide& centre,
                  double half) {
  const bool noisy = plan.options.jitter > 0 || plan.options.estimate_noise;
  TrainBuffers buffers;
  Measurements measurements;
  plan.reader->read(chunks, {centre, half, plan.longest, noisy}, buffers, measurements);
  return measurements;
}

// The sensors, and after them one for each signal, which sees it alone and has no leak.
Sensors with_plain_channels(Sensors sensors) {
  const Index signals = sensors.signals();
  sensors.channels.resize(sensors.size() + signals);
  if (sensors.mixing.size() == 0) return sensors;
  sensors.mixing.conservativeResize(sensors.size(), signals);
  sensors.mixing.bottomRows(signals).setIdentity();
  return sensors;
}

// The taps of the high-pass filter T(sin(ω/2)/sin(ω₀/2)), where T is a Chebyshev polynomial and ω₀
// the band's edge. Its gain is at most 1 in the band, and no filter as long grows faster beyond.
std::vector<Vec> stopband_filter(double oversampling) {
  const Index centre = kStopbandVectors * kLanes / 2 - 1;
  const double gain = std::pow(std::sin(kPi / (2 * oversampling)), -2);
  std::vector<double> before(2 * centre + 3);
  std::vector<double> now = before;
  now[centre + 1] = 1;
  for (Index degree = 1; degree <= centre; ++degree) {
    for (Index j = 1; j <= 2 * centre + 1; ++j) {
      const double filtered = (gain - 1) * now[j] - gain / 2 * (now[j - 1] + now[j + 1]);
      before[j] = (degree == 1 ? 1 : 2) * filtered - before[j];
    }
    std::swap(before, now);
  }
  std::vector<Vec> taps(kStopbandVectors);
  std::copy_n(&now[1], kStopbandVectors * kLanes, lanes(taps.data()));
  return taps;
}

// As in the other fits, the lanes beside the data solve for samples of the error: two from what
// the events leave open, and one from their noise.
class OutlineFit {
 public:
  OutlineFit(const Plan& plan, const Measurements& measurements, const Outline& outline,
             Workers& workers)
      : plan_(&plan),
        outline_(&outline),
        workers_(&workers),
        sensors_(with_plain_channels(plan.sensors())),
        signals_(sensors_.signals()),
        basis_(&Basis::get(kOutlineGrid, plan.options.tol * kOutlineAliasing)),
        half_(plan.tiling.length / 2 + std::min(plan.margin, kOutlineMargin * plan.nyquist())),
        frame_(basis_->oversampling / plan.nyquist(), -half_, half_),
        longest_(measurements.longest),
        rows_(sensors_, *basis_, frame_, 1, longest_),
        row_(rows_.width + kMaxFixedVectors),
        segments_(plan) {
    lay_outline();
    events_.reserve(measurements.rows.size());
    for (const Measurement* m = measurements.ending_from(-half_); m != measurements.end(); ++m) {
      if (m->b <= half_ && m->a >= -half_) events_.push_back(*m);
    }
    noise_ = EventNoise(plan, events_, outline, measurements.rounding,
                        basis_->aliasing * amplitude_ * kUsualAliasing, frame_.rate);
  }

  void run() {
    solve();
    for (Index round = 0; round < kNoiseRounds && noise_.learn(residuals()); ++round) solve();
    if (signals_ == 1) confine_to_band();
    for (Index round = 0; round < kBoundRounds && add_bounds(round > 0); ++round) solve();
  }

  [[nodiscard]] BlockResult result(Index block, Arena& arena);
  // Ends the fit's use for anything else.
  void standard_errors(const double* t, Index count, double* out);

 private:
  // Over one segment. The errors are squares: from what the events leave open, and from their
  // noise.
  struct Sampled {
    Energy sums;
    double count = 0;
    double open = 0;
    double noisy = 0;
  };

  void lay_outline();
  std::vector<Vec> residuals();
  std::vector<Sampled> sample();
  void solve();
  void confine_to_band();
  bool add_bounds(bool again);
  bool bound(const Arc& arc, bool again, std::vector<double>& wild);
  [[nodiscard]] bool near_open_end(double t) const;
  [[nodiscard]] Patch patch(Index block, Arena& arena) const;

  Extent write(const Measurement& m, Vec* x) {
    const Place a = frame_.locate(m.a);
    const Place b = frame_.locate(m.b);
    rows_.interval({m.a, m.b, 0, 0, m.channel, 0, false}, a, b, false, x);
    return rows_.extent(a, b);
  }
  [[nodiscard]] Vec dot(const Vec* row, const Extent& extent) const {
    const Vec* c = &coefficients_[extent.first * kLanes];
    Vec total = zero();
    for (Index v = 0; v < extent.count; ++v, c += kLanes) {
      const Vec even = mul_add(row[v].spread<0>(), c[0], row[v].spread<2>() * c[2]);
      total = total + mul_add(row[v].spread<1>(), c[1], mul_add(row[v].spread<3>(), c[3], even));
    }
    return total;
  }
  // What the fit gives for a measurement, in the unit of its row.
  Vec seen(const Measurement& m) { return dot(row_.data(), write(m, row_.data())); }
  // The RMS of the coefficients, were all of the signal at the band's edge.
  [[nodiscard]] double coefficient_size() const { return basis_->spread * amplitude_; }
  // The right-hand sides of row `number`, whose error has a part that says how little is known and
  // a part that is noise. A further draw has no data, and both parts in every lane.
  [[nodiscard]] Vec sides(Index number, double data, double open, double noise) const {
    const Vec white = Vec::load(Noise::run(number + draw_ * (Index{1} << 40U)));
    if (draw_ > 0) return white * Vec::all(std::hypot(open, noise));
    return mul_add(white, Vec::of(0, open, open, noise), Vec::of(data, 0, 0, 0));
  }
  [[nodiscard]] Vec stopband_side(Index group) const {
    return sides(3 * group, 0, coefficient_size(), 0);
  }
  [[nodiscard]] Measurement point(Index signal, double t, double value) const {
    return {t, t, value, 0, static_cast<std::int32_t>(plan_->sensors().size() + signal), 0, false};
  }
  [[nodiscard]] Vec side(Index k) const {
    const double q = frame_.scaled(events_[k], events_[k].q - offset_);
    const double floor = noise_.floor(k);
    return sides(3 * k + 1, q, std::sqrt(floor),
                 std::sqrt(std::max(noise_.variance(k) - floor, 0.0)));
  }

  const Plan* plan_;
  const Outline* outline_;
  Workers* workers_;
  Sensors sensors_;
  Index signals_;
  const Basis* basis_;
  double half_;
  Frame frame_;
  double longest_;
  GeneralRows rows_;
  std::vector<Vec> row_;
  Segments segments_;
  // The fit is of x − offset, whose RMS is about `amplitude`.
  double offset_ = 0;
  double amplitude_ = 0;
  double peak_ = 0;
  std::vector<Measurement> events_;
  std::vector<PriorRow> prior_rows_;  // in order of their ends
  EventNoise noise_;
  std::vector<Vec> stopband_ = stopband_filter(basis_->oversampling);
  std::vector<Index> confined_;  // the groups of columns at which a row of that filter starts
  Index draw_ = 0;
  Band band_;
  Buffer<Vec> coefficients_;
};

// Beside the first or last event in sight the recording may have stopped, with the input anywhere.
bool OutlineFit::near_open_end(double t) const {
  const double near = kOpenEnd * plan_->nyquist();
  const auto& arcs = outline_->arcs();
  return std::any_of(arcs.begin(), arcs.end(), [&](const std::vector<Arc>& channel) {
    const double before = channel.front().silence.b - t;
    const double after = t - channel.back().begin;
    return channel.size() > 1 && ((before > 0 && before < near) || (after > 0 && after < near));
  });
}

void OutlineFit::lay_outline() {
  double squares = 0;
  double total = 0;
  std::vector<Outline::Guess> guesses;
  for (Index cell = 0; cell < frame_.cells; ++cell) {
    const double t = (static_cast<double>(frame_.first_cell + cell) + 0.5) / frame_.rate;
    outline_->at(t, 1 / frame_.rate, guesses);
    for (Index s = 0; s < signals_; ++s) {
      prior_rows_.push_back(
          {point(s, t, guesses[s].mean), guesses[s].deviation, guesses[s].deviation});
      total += guesses[s].mean;
    }
  }
  const auto count = static_cast<double>(prior_rows_.size());
  if (!sensors_.watches_integral && sensors_.mixing.size() == 0) offset_ = total / count;
  for (const PriorRow& prior : prior_rows_) {
    squares += std::pow(prior.row.q - offset_, 2) + prior.sigma * prior.sigma;
    peak_ = std::max(peak_, std::abs(prior.row.q - offset_));
  }
  amplitude_ = std::sqrt(squares / count);
  for (PriorRow& prior : prior_rows_) {
    if (near_open_end(prior.row.b)) prior.probe = std::max(prior.probe, amplitude_);
  }
}

void OutlineFit::solve() {
  const Prior ridge{std::pow(coefficient_size(), 2), nullptr};
  const Index taps = confined_.empty() ? 0 : kStopbandVectors;
  Givens givens(band_, vectors_for(rows_.columns), std::max(rows_.width, taps), 1, ridge);
  const auto ignore = [](const Givens::Row& /*row*/) {};
  Index taken = 0;
  auto group = confined_.begin();
  const auto absorb = [&](const Measurement& m, const Vec& right, double variance) {
    const Extent extent = write(m, givens.next().x);
    *givens.next().side = right;
    givens.absorb(extent.first, extent.count, variance, 0, ignore);
    for (; group != confined_.end() && *group + kStopbandVectors <= extent.first + extent.count;
         ++group) {
      std::copy(stopband_.begin(), stopband_.end(), givens.next().x);
      *givens.next().side = stopband_side(*group);
      givens.absorb(*group, kStopbandVectors, ridge.variance, 0, ignore);
    }
    if (++taken % 4096 == 0) workers_->check();
  };
  Index k = 0;
  const auto events_up_to = [&](double t) {
    for (; k < size_of(events_) && events_[k].b <= t; ++k) {
      absorb(events_[k], side(k), noise_.variance(k));
    }
  };
  for (Index j = 0; j < size_of(prior_rows_); ++j) {
    const auto& [m, sigma, probe] = prior_rows_[j];
    events_up_to(m.b);
    const Vec right = sides(3 * j + 2, m.q - offset_, probe, 0);
    absorb(m, right * Vec::all(frame_.scaled(m, 1)), std::pow(frame_.scaled(m, sigma), 2));
  }
  events_up_to(half_);
  givens.finish(ignore);
  band_.solve(nullptr, coefficients_);
}

std::vector<Vec> OutlineFit::residuals() {
  std::vector<Vec> left(events_.size());
  for (Index k = 0; k < size_of(events_); ++k) left[k] = side(k) - seen(events_[k]);
  return left;
}

std::vector<OutlineFit::Sampled> OutlineFit::sample() {
  std::vector<Sampled> all(segments_.count);
  for (Index column = 0; column < frame_.cells * signals_; ++column) {
    const Index cell = frame_.first_cell + column / signals_;
    const double t = (static_cast<double>(cell) + 0.75) / frame_.rate;
    const Vec x = seen(point(column % signals_, t, 0)) + Vec::of(offset_, 0, 0, 0);
    const double open =
        (std::pow(lane(x, kModelLane), 2) + std::pow(lane(x, kModelLane + 1), 2)) / 2;
    const double noisy = std::pow(lane(x, kJitterLane), 2);
    Sampled& segment = all[segments_.of(t)];
    segment.sums.signal += std::pow(lane(x, kDataLane), 2);
    segment.sums.error += open + noisy;
    ++segment.count;
    segment.open = std::max(segment.open, open);
    segment.noisy = std::max(segment.noisy, noisy);
  }
  return all;
}

// The kernel's series reaches a third beyond fmax, and those spare frequencies decide how long a
// gap the events around it can bridge. So around such gaps, rows say that they are empty. If the
// events contradict those rows, the signal does reach beyond fmax, and the fit stays as it was.
void OutlineFit::confine_to_band() {
  const std::vector<Sampled> sampled = sample();
  std::vector<double> events(segments_.count);
  for (const Measurement& m : events_) ++events[segments_.of(m.b)];
  const double target = std::max(std::pow(plan_->options.tol * amplitude_, 2), noise_.typical());
  const double per_segment = 1 / (segments_.per_second * plan_->nyquist());
  std::vector<double> gaps(segments_.count);
  for (Index i = segments_.first_own; i < segments_.end_own; ++i) {
    const auto from = events.begin() + std::max<Index>(i - 2, 0);
    const auto to = events.begin() + std::min(i + 3, segments_.count);
    const double density = std::accumulate(from, to, 0.0) / (5 * per_segment);
    if (sampled[i].open + sampled[i].noisy / std::pow(kOutlineReportRatio, 2) > target &&
        density > kConfinedDensity)
      gaps[i] = 1;
  }
  gaps = widened(gaps, kConfinedSegments);
  for (Index group = 0; (group + kStopbandVectors) * kLanes < frame_.cells; ++group) {
    const Index column = group * kLanes + (kStopbandVectors * kLanes - basis_->kernel.width()) / 2;
    const double t = static_cast<double>(frame_.first_cell + column) / frame_.rate;
    if (gaps[segments_.of(t)] > 0) confined_.push_back(group);
  }
  if (confined_.empty()) return;

  Buffer<Vec> unconfined = coefficients_;
  solve();
  Vec squares = zero();
  for (const Index group : confined_) {
    const Vec left = stopband_side(group) - dot(stopband_.data(), {group, kStopbandVectors});
    squares = mul_add(left, left, squares);
  }
  if (lane(squares, kDataLane) <= kStopbandMisfit * lane(squares, kModelLane)) return;
  confined_.clear();
  coefficients_.swap(unconfined);
}

// Where the fit would have fired within this arc, a new row draws it back between the thresholds.
// If it is far out, or out `again`, the events nearby cannot be as exact as assumed.
bool OutlineFit::bound(const Arc& arc, bool again, std::vector<double>& wild) {
  const Silence& silence = arc.silence;
  const bool integral = sensors_.watches_integral;
  const double spacing = plan_->nyquist() / 4;
  const double from = std::max(silence.a, -half_);
  const double to = std::min({silence.b, half_, integral ? silence.a + longest_ : half_});
  if (to - from < spacing || (integral && from > silence.a)) return false;
  const double slack = kBoundSlack * arc.step();
  const auto count = static_cast<Index>((to - from) / spacing) + 1;
  bool added = false;
  double worst = 0;
  Measurement at_worst{};
  for (Index i = 1; i <= count; ++i) {
    const double t = from + (to - from) * static_cast<double>(i) / static_cast<double>(count);
    Measurement m{integral ? from : t, t, 0, 0, silence.channel, 0, false};
    const double y = i < count ? offset_ + lane(seen(m), kDataLane) / frame_.scaled(m, 1) : 0;
    m.q = std::clamp(y, silence.low + 2 * slack, silence.high - 2 * slack);
    const double beyond = i < count ? std::abs(y - m.q) - 3 * slack : 0;
    // Beyond an end of the recording, the thresholds say nothing.
    const bool plausible = integral || std::abs(y - offset_) < kOpenEndOvershoot * peak_;
    const bool unwatched = beyond > 0 && plausible && near_open_end(t);
    if (beyond > worst && !unwatched) {
      worst = beyond;
      at_worst = m;
    } else if (beyond <= 0 && worst > 0) {
      prior_rows_.push_back({at_worst, slack, slack});
      if (worst > (again ? kStubbornExcursion : 1) * arc.step()) {
        wild[segments_.of(at_worst.b)] = 1;
      }
      added = true;
      worst = 0;
    }
  }
  return added;
}

bool OutlineFit::add_bounds(bool again) {
  bool added = false;
  std::vector<double> wild(segments_.count);
  for (const std::vector<Arc>& channel : outline_->arcs()) {
    for (const Arc& arc : channel) added = bound(arc, again, wild) || added;
    workers_->check();
  }
  noise_.loosen(widened(wild, 1));
  std::sort(prior_rows_.begin(), prior_rows_.end(), [](const PriorRow& x, const PriorRow& y) {
    return std::tie(x.row.b, x.row.channel, x.row.q) < std::tie(y.row.b, y.row.channel, y.row.q);
  });
  return added;
}

Patch OutlineFit::patch(Index block, Arena& arena) const {
  const double half = std::min(plan_->tiling.length / 2 + plan_->nyquist(), half_);
  Patch made{block, &basis_->kernel, frame_.rate, -half, half, 0, 0, {}, outline_->at_rest()};
  made.first_cell = floor_index(-half * frame_.rate);
  const Index cells = floor_index(half * frame_.rate) - made.first_cell;
  auto columns = made.allocate(cells + kMaxFixedVectors * kLanes, signals_, arena);
  columns.setZero();
  const Vec* source = &coefficients_[(made.first_cell - frame_.first_cell) * signals_];
  for (Index j = 0; j < (cells + basis_->kernel.width()) * signals_; ++j) {
    columns(j / signals_, j % signals_) = offset_ + lane(source[j], kDataLane);
  }
  return made;
}

BlockResult OutlineFit::result(Index block, Arena& arena) {
  const std::vector<Sampled> sampled = sample();
  BlockResult out;
  for (Index i = segments_.first_own; i < segments_.end_own; ++i) {
    const double count = std::max(sampled[i].count, 1.0);
    out.energies.push_back({sampled[i].sums.signal / count, sampled[i].sums.error / count});
    out.power += out.energies.back().signal;
  }
  out.power /= static_cast<double>(out.energies.size());
  const bool counts = !noise_.negligible();
  out.jitter = counts ? noise_.jitter() : plan_->options.jitter;
  out.noise = counts ? noise_.share() : plan_->options.noise;
  out.patch = patch(block, arena);

  Index guessed = 0;
  const double limit = kOutlineReportRatio * kOutlineReportRatio;
  const double exact = std::pow(plan_->options.tol, 2) * out.power;
  const double target = std::max(exact, noise_.typical());
  for (Index i = segments_.first_own; i < segments_.end_own; ++i) {
    double open = 0;
    double noisy = 0;
    for (Index j = std::max<Index>(i - 1, 0); j < std::min(i + 2, segments_.count); ++j) {
      open = std::max(open, sampled[j].open);
      noisy = std::max(noisy, sampled[j].noisy);
    }
    Finding finding{segments_.start(i), segments_.start(i + 1), Reason::kTooFew};
    const double inflation = noise_.inflation(i);
    if (inflation * noise_.typical() > limit * target && noisy > open &&
        !noise_.negligible(inflation)) {
      finding.reason = Reason::kMisfit;
    } else if (open <= limit * target && noisy <= limit * limit * target) {
      if (!counts || !noise_.unstated() || noisy <= limit * exact) continue;
      finding.reason = Reason::kUnstatedNoise;
    }
    out.findings.push_back(finding);
    guessed += static_cast<Index>(finding.reason == Reason::kTooFew);
  }
  out.guessed = guessed == size_of(out.energies);
  return out;
}

void OutlineFit::standard_errors(const double* t, Index count, double* out) {
  std::fill_n(out, count * signals_, 0.0);
  for (draw_ = 1; draw_ <= kOutlineDraws; ++draw_) {
    solve();
    for (Index i = 0; i < count * signals_; ++i) {
      const Vec error = seen(point(i % signals_, std::clamp(t[i / signals_], -half_, half_), 0));
      out[i] += sum(error * error) / (kOutlineDraws * kLanes);
    }
  }
  std::transform(out, out + count * signals_, out, [](double x) { return std::sqrt(x); });
}

}  // namespace

// That decoder has no notion of a step, so it gets points only if they are exact. Its result is
// zero beyond the events, which suits only an integrator.
std::optional<SteadyBlock> steady_block(const Plan& plan, const std::vector<Chunk>& chunks,
                                        Index block) {
  const bool integral = plan.sensors().watches_integral;
  if (!integral && (plan.options.jitter > 0 || plan.options.noise > 0)) return std::nullopt;
  SteadyBlock steady{plan, -HUGE_VAL, HUGE_VAL};
  steady.plan.margin = std::min(plan.margin, kOutlineMargin * plan.nyquist());
  const double reach = steady.plan.reach();
  const Measurements measurements = read(plan, chunks, plan.tiling.centre(block), reach);
  const auto& rows = measurements.rows;
  const double longest = kSteadyGap * plan.nyquist();
  const auto gap = [&](const Measurement& x, const Measurement& y) { return y.b - x.b > longest; };
  if (rows.empty() || std::adjacent_find(rows.begin(), rows.end(), gap) != rows.end())
    return std::nullopt;
  if (rows.front().b + reach > longest) steady.first = rows.front().b;
  if (reach - rows.back().b > longest) steady.last = rows.back().b;
  if (!integral && (std::isfinite(steady.first) || std::isfinite(steady.last))) return std::nullopt;
  return steady;
}

// Exact events are better served by the outline wherever they begin or end.
bool SteadyBlock::accepts(const BlockResult& result) const {
  const bool noisy = result.jitter > 0 || result.noise > 0;
  const bool ends = std::isfinite(first) || std::isfinite(last);
  if (!result.patch || (noisy ? !plan.sensors().watches_integral : ends)) return false;
  const double near = kOpenEnd * plan.nyquist();
  return std::all_of(result.findings.begin(), result.findings.end(), [&](const Finding& f) {
    return f.reason == Reason::kUnstatedNoise || f.end < first + near || f.begin > last - near;
  });
}

void errors_with_silences(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                          const double* t, Index count, double* out, Workers& workers) {
  const Measurements measurements = read(plan, chunks, plan.tiling.centre(block), plan.reach());
  const Outline outline(plan.sensors(), measurements.silences, plan.margin, plan.nyquist());
  OutlineFit fit(plan, measurements, outline, workers);
  fit.run();
  fit.standard_errors(t, count, out);
}

BlockResult decode_with_silences(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                                 Arena& arena, Workers& workers) {
  const Measurements measurements = read(plan, chunks, plan.tiling.centre(block), plan.reach());
  const Outline outline(plan.sensors(), measurements.silences, plan.margin, plan.nyquist());
  OutlineFit fit(plan, measurements, outline, workers);
  fit.run();
  return fit.result(block, arena);
}

std::vector<double> level_at_rest(const Plan& plan, const std::vector<Chunk>& chunks, double t) {
  const Measurements measurements = read(plan, chunks, {t}, plan.nyquist());
  return Outline(plan.sensors(), measurements.silences, plan.margin, plan.nyquist()).at_rest();
}

}  // namespace fasttem
