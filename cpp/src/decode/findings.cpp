// From estimated errors to spans, each with a reason that a user can act on.
#include <algorithm>
#include <cmath>

#include "fasttem/decode/assess.hpp"

namespace fasttem {
namespace {

constexpr double kUnknown = Assessment::kUnknown;
// In Nyquist intervals: how far from a hole its harm shows.
constexpr double kHoleReach = 64;

// What the spikes around one segment are like.
struct Neighbourhood {
  double density = 0;
  double distinct_density = 0;
  double channel_rate = 0;
};

Neighbourhood look_around(const Plan& plan, const Measurements& measurements, double from,
                          double to) {
  const Measurement* first = measurements.ending_from(from);
  const Measurement* end = measurements.ending_from(to);
  const double close = 0.02 * (to - from) / static_cast<double>(end - first + 1);
  Neighbourhood found;
  double covered = 0;
  for (auto m = first; m != end; ++m) {
    if (m->rejected) continue;
    ++found.density;
    if (m == first || m->b - m[-1].b > close) ++found.distinct_density;
    covered += m->b - m->a;
  }
  if (covered > 0) found.channel_rate = found.density / covered;
  const double per = plan.nyquist() / (to - from) / static_cast<double>(plan.sensors().signals());
  found.density *= per;
  found.distinct_density *= per;
  return found;
}

// Whether measurements are missing nearby, which harms most where the shifts are hard to tell.
bool near_gap(const Plan& plan, const Measurements& measurements, double t) {
  const double reach =
      std::min(kHoleReach * plan.nyquist(), plan.is_dense ? 0 : plan.reach() - std::abs(t));
  const double allowed = 1.5 * measurements.mean_length + plan.nyquist();
  const Measurement* m = measurements.ending_from(t - reach);
  double last = t - reach;
  while (last + allowed < t + reach) {
    if (m == measurements.end() || m->rejected || m->b > last + allowed) return true;
    last = m++->b;
  }
  return false;
}

// Gives a finding of too few spikes a better reason, if there is one.
void explain(const Plan& plan, const Measurements& measurements, const Fit& fit, bool unfit,
             bool from_rounding, Finding& finding) {
  // A hole harms its surroundings, which are then short of spikes too.
  const double around = 3 * plan.segment + measurements.mean_length;
  const double from = std::max(finding.begin - around, fit.begin);
  const Neighbourhood wide = look_around(
      plan, measurements, from, std::max(std::min(finding.end + around, fit.end), from + around));
  const bool can_be_blind = plan.sensors().blind_spot;
  if (wide.density < 1.05) return;
  if (unfit) {
    finding.reason = Reason::kMisfit;
  } else if (wide.distinct_density < 0.8 * wide.density && wide.distinct_density < 1.5) {
    finding.reason = Reason::kIdentical;
  } else if (near_gap(plan, measurements, finding.begin)) {
    return;
  } else if (from_rounding) {
    finding.reason = Reason::kCoarseTimes;
  } else if (can_be_blind && wide.channel_rate < 1.35 * plan.options.fmax) {
    finding.reason = Reason::kBlindSpot;
    finding.frequency = wide.channel_rate;
  }
}

// The residuals around a segment over those expected, each capped so that no one fault decides.
double sustained_misfit(const Assessment& assessment, Index i) {
  constexpr Index kAround = 6;
  double squares = 0;
  for (Index k = i - kAround; k <= i + kAround; ++k) {
    const double ratio = assessment.misfit[std::clamp<Index>(k, 0, size_of(assessment.misfit) - 1)];
    squares += std::pow(std::min(ratio, kMisfitRatio), 2);
  }
  return std::sqrt(squares / (2 * kAround + 1));
}

// Residuals somewhat above those expected mean errors as much above theirs.
std::vector<double> scaled_excess(const Assessment& assessment) {
  std::vector<double> excess(assessment.misfit.size());
  for (Index i = 0; i < size_of(excess); ++i) {
    excess[i] = assessment.excess(i);
    if (excess[i] * kMisfitRatio > kReportExcess)
      excess[i] *= std::max(sustained_misfit(assessment, i), 1.0);
  }
  return excess;
}

// The harm of a fault spreads both ways, which the residuals show and their running sums do not.
std::vector<double> spread_of_misfit(const Plan& plan, const Segments& segments,
                                     const Measurements& measurements, const Fit& fit,
                                     const Assessment& assessment) {
  std::vector<double> misfit(segments.count);
  const std::vector<double> left = residuals(plan, measurements, fit);
  for (Index k = 0; k < size_of(left); ++k) {
    const Measurement& m = measurements.rows[k];
    if (m.rejected) continue;
    for (Index i = segments.of(m.a); i <= segments.of(m.b); ++i) {
      misfit[i] = std::max(misfit[i], std::abs(left[k]) / assessment.expected[i]);
    }
  }
  return widened(misfit, 2);
}

// Whether the rounding of the times is at its limit, away from the record's ends.
bool shaky(const Plan& plan, const Segments& segments, const Fit& fit,
           const Assessment& assessment) {
  const Index from = std::max(segments.of(fit.begin + plan.edge / 2), segments.first_own);
  const Index to = std::min(segments.of(fit.end - plan.edge / 2), segments.end_own);
  Index count = 0;
  double worst = 0;
  for (Index i = from; i < to; ++i) {
    const double rounding = assessment.rounding_excess[i];
    worst = std::max(worst, rounding);
    count += static_cast<Index>(rounding > std::max(kReportExcess / 2, assessment.own_excess[i]));
  }
  return count >= kManySegments && worst > kReportExcess;
}

// Marks the short stretches between longer bad ones: there, a low estimate is most likely luck.
void close_islands(std::vector<bool>& bad) {
  constexpr Index kLongest = 16;
  const std::vector<bool> found = bad;
  const auto run = [&](Index i, Index step, bool value) {
    Index length = 0;
    for (; i >= 0 && i < size_of(found) && found[i] == value; i += step) ++length;
    return length;
  };
  for (Index i = 1; i < size_of(found); ++i) {
    if (found[i] || !found[i - 1]) continue;
    const Index length = run(i, 1, false);
    const Index after = run(i + length, 1, true);
    if (length <= kLongest && after > 0 && run(i - 1, -1, true) + after >= 3 * length)
      std::fill_n(bad.begin() + i, length, true);
  }
}

}  // namespace

std::vector<Finding> findings(const Plan& plan, const Measurements& measurements, const Fit& fit,
                              const Assessment& assessment, const std::vector<Hole>& holes) {
  const Segments segments(plan);
  const std::vector<double> excess = scaled_excess(assessment);
  const std::vector<double> near = widened(excess, 1);
  const std::vector<double> misfit =
      assessment.any_unfit() ? spread_of_misfit(plan, segments, measurements, fit, assessment)
                             : std::vector<double>(segments.count);
  // Only the block's own segments cast doubt: its margins are poor by design.
  std::vector<double> worst(segments.count);
  std::copy(&excess[segments.first_own], excess.data() + segments.end_own,
            &worst[segments.first_own]);
  const bool calm =
      assessment.met_aim && *std::max_element(worst.begin(), worst.end()) <= kReportExcess;
  const std::vector<double> wide = calm ? near : widened(excess, 2);
  const std::vector<double> own = calm ? near : widened(assessment.own_excess, 3);
  if (!calm) worst = widened(worst, 5);

  const bool wary =
      (plan.is_dense && !assessment.jitter_rules) || shaky(plan, segments, fit, assessment);
  const double limit = kReportExcess * (wary ? kWaryShare : 1);
  std::vector<bool> poor(segments.count);
  for (Index i = segments.first_own; i < segments.end_own; ++i) {
    poor[i] = near[i] > limit || (worst[i] > kReportExcess && wide[i] > kDoubtfulExcess) ||
              (!assessment.met_aim && own[i] > kDoubtfulExcess);
  }
  if (!assessment.met_aim) close_islands(poor);

  std::vector<Finding> found;
  for (Index i = segments.first_own; i < segments.end_own; ++i) {
    const bool covered = assessment.own_excess[i] < kUnknown;
    const bool understated =
        assessment.jitter_rules && sustained_misfit(assessment, i) > kUnderstated;
    const bool unfit = covered && (understated || assessment.unfit(i, misfit[i]));
    Finding finding{segments.start(i), segments.start(i + 1), Reason::kTooFew};
    const auto hole_within = [&](double reach) {
      return std::any_of(holes.begin(), holes.end(), [&](const Hole& hole) {
        return finding.end > hole.begin - reach && finding.begin < hole.end + reach;
      });
    };
    if (!poor[i] && !unfit && !hole_within(0)) continue;
    if (hole_within(kHoleReach * plan.nyquist())) {
      finding.reason = plan.sensors().faults_invert ? Reason::kLostEdge : Reason::kMisfit;
    } else if (covered) {
      const bool from_rounding = assessment.rounding_excess[i] > assessment.own_excess[i];
      explain(plan, measurements, fit, unfit, from_rounding, finding);
      finding.enough_power = assessment.power[i] * std::pow(std::max(near[i], worst[i]) / limit, 2);
    }
    found.push_back(finding);
  }
  return found;
}

}  // namespace fasttem
