// From estimated errors to spans, each with a reason that a user can act on.
#include <algorithm>
#include <cmath>

#include "fasttem/decode/assess.hpp"
#include "fasttem/decode/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

constexpr double kUnknown = Assessment::kUnknown;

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
  const double close = kApartShare * (to - from) / static_cast<double>(end - first + 1);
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
  const double radius =
      std::min(kHoleHarm * plan.nyquist(), plan.is_dense ? 0 : plan.reach() - std::abs(t));
  const double allowed = 1.5 * measurements.mean_length + plan.nyquist();
  const Measurement* m = measurements.ending_from(t - radius);
  double last = t - radius;
  while (last + allowed < t + radius) {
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
  if (wide.density < kEnoughDensity) return;
  if (unfit) {
    finding.reason = Reason::kMisfit;
  } else if (wide.distinct_density < kDistinctShare * wide.density &&
             wide.distinct_density < kAmpleDensity) {
    finding.reason = Reason::kIdentical;
  } else if (near_gap(plan, measurements, finding.begin)) {
    return;
  } else if (from_rounding) {
    finding.reason = Reason::kCoarseTimes;
  } else if (can_be_blind && wide.channel_rate < kBlindRate * plan.options.fmax) {
    finding.reason = Reason::kBlindSpot;
    finding.frequency = wide.channel_rate;
  }
}

// The RMS of the misfit around a segment. Each is capped, so that no one fault decides.
double sustained_misfit(const Assessment& assessment, Index i) {
  double squares = 0;
  for (Index k = i - kSustained; k <= i + kSustained; ++k) {
    const double ratio = assessment.misfit[std::clamp<Index>(k, 0, size_of(assessment.misfit) - 1)];
    squares += std::pow(std::min(ratio, kMisfitRatio), 2);
  }
  return std::sqrt(squares / (2 * kSustained + 1));
}

// Errors are linear in the residuals, so each error ratio is multiplied by the misfit around it.
std::vector<double> scaled_ratios(const Assessment& assessment) {
  std::vector<double> ratios(assessment.misfit.size());
  for (Index i = 0; i < size_of(ratios); ++i) {
    ratios[i] = assessment.ratio(i);
    if (ratios[i] * kMisfitRatio > kReportRatio)
      ratios[i] *= std::max(sustained_misfit(assessment, i), 1.0);
  }
  return ratios;
}

// The largest residual near each segment, over the expected one. A fault spoils the fit on both
// sides, but Givens sums innovations, which only show it afterwards, and Cholesky only a sample.
std::vector<double> spread_of_misfit(const Plan& plan, const Segments& segments,
                                     const Measurements& measurements, const Fit& fit,
                                     const Assessment& assessment) {
  if (fit.setting.method == Method::kWhitened) return widened(assessment.misfit, 2);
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

// Of the block's own segments that the fit covers.
double median(const Segments& segments, const Assessment& assessment,
              const std::vector<double>& values) {
  std::vector<double> own;
  own.reserve(values.size());
  for (Index i = segments.first_own; i < segments.end_own; ++i) {
    if (assessment.fit_ratio[i] < kUnknown) own.push_back(values[i]);
  }
  if (own.empty()) return 0;
  std::nth_element(own.begin(), own.begin() + size_of(own) / 2, own.end());
  return own[own.size() / 2];
}

bool is_blind(const Plan& plan, const Measurements& measurements) {
  return plan.sensors().blind_spot && measurements.mean_length >= 2 * plan.nyquist();
}

// The ratios `near` each segment, raised for the chance that the probes missed the error. Where a
// fit magnifies errors greatly, a few modes make them. The error and a probe are two draws of each
// mode's size, and for one mode the first is k times the second with probability 1/(1 + k²).
std::vector<double> with_safety(const Plan& plan, const Segments& segments,
                                const Measurements& measurements, const Assessment& assessment,
                                const std::vector<double>& ratios, std::vector<double> near) {
  if (assessment.noise_rules) return near;
  const double wanted = std::sqrt(median(segments, assessment, assessment.gain) / kUsualGain);
  if (wanted <= 1 && !plan.is_dense) return near;
  const bool few = plan.is_dense || is_blind(plan, measurements);
  const double safety = std::min(wanted, few ? kFewModesSafety : kManyModesSafety);
  const double peak = few && !plan.is_dense ? kBlindSafety : 1;
  const double typical = peak * safety * median(segments, assessment, ratios);
  const double local = std::max(few ? safety : std::sqrt(safety), plan.is_dense ? kDenseSafety : 1);
  for (double& ratio : near) ratio = std::max(ratio * local, typical);
  return near;
}

// With a blind spot in the band, some modes are as long as the block. A misfit that is left
// anywhere drives them as if it were spread evenly, and they leave no residual elsewhere.
double misfit_everywhere(const Plan& plan, const Measurements& measurements,
                         const Assessment& assessment) {
  if (assessment.noise_rules || !is_blind(plan, measurements) || !assessment.any_unfit()) return 0;
  double squares = 0;
  double count = 0;
  for (const double misfit : assessment.misfit) {
    squares += misfit * misfit;
    count += static_cast<double>(misfit > 0);
  }
  return std::sqrt(squares / count);
}

// Whether the rounding of the times is at its limit, away from the record's ends.
bool rounding_at_limit(const Plan& plan, const Segments& segments, const Fit& fit,
                       const Assessment& assessment) {
  const Index from = std::max(segments.of(fit.begin + plan.edge / 2), segments.first_own);
  const Index to = std::min(segments.of(fit.end - plan.edge / 2), segments.end_own);
  Index count = 0;
  double worst = 0;
  for (Index i = from; i < to; ++i) {
    const double rounding = assessment.rounding_ratio[i];
    worst = std::max(worst, rounding);
    count += static_cast<Index>(rounding > std::max(kReportRatio / 2, assessment.fit_ratio[i]));
  }
  return count >= kManySegments && worst > kReportRatio;
}

// Marks the short stretches between longer bad ones: there, a low estimate is most likely chance.
void close_islands(std::vector<bool>& bad) {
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
    if (length <= kLongestIsland && after > 0 && run(i - 1, -1, true) + after >= 3 * length)
      std::fill_n(bad.begin() + i, length, true);
  }
}

}  // namespace

std::vector<Finding> findings(const Plan& plan, const Measurements& measurements, const Fit& fit,
                              const Assessment& assessment, const std::vector<Hole>& holes,
                              std::optional<Reason> throughout) {
  const Segments segments(plan);
  const std::vector<double> ratios = scaled_ratios(assessment);
  const std::vector<double> near = widened(ratios, 1);
  const bool suspect =
      *std::max_element(assessment.misfit.begin(), assessment.misfit.end()) > kMisfitRatio;
  const std::vector<double> misfit =
      suspect ? spread_of_misfit(plan, segments, measurements, fit, assessment)
              : std::vector<double>(segments.count);
  const double everywhere = misfit_everywhere(plan, measurements, assessment);
  const double typical = everywhere > 0 ? median(segments, assessment, ratios) : 0;
  // Only the block's own segments lower the limit for their neighbours: margins are always poor.
  std::vector<double> worst(segments.count);
  std::copy(&ratios[segments.first_own], ratios.data() + segments.end_own,
            &worst[segments.first_own]);
  const bool all_sound =
      assessment.met_target && *std::max_element(worst.begin(), worst.end()) <= kReportRatio;
  // With barely enough spikes, an end's or a gap's error dies away slowly, by a few modes.
  const bool scarce =
      measurements.mean_length * kScarceDensity * static_cast<double>(plan.sensors().signals()) >
      plan.nyquist() * static_cast<double>(measurements.chains);
  const std::vector<double> wide =
      all_sound ? near : widened(ratios, scarce && !plan.is_dense ? 4 : 2);
  const std::vector<double> own = all_sound ? near : widened(assessment.fit_ratio, 3);
  if (!all_sound) worst = widened(worst, 5);

  const bool strict = (plan.is_dense && !assessment.noise_rules) ||
                      rounding_at_limit(plan, segments, fit, assessment);
  const double limit = kReportRatio * (strict ? kStrictShare : 1);
  const std::vector<double> safe =
      with_safety(plan, segments, measurements, assessment, ratios, near);
  std::vector<bool> poor(segments.count);
  for (Index i = segments.first_own; i < segments.end_own; ++i) {
    poor[i] = near[i] > limit || safe[i] > kReportRatio ||
              (worst[i] > kReportRatio && wide[i] > kFewModesRatio) ||
              (!assessment.met_target && own[i] > kFewModesRatio);
  }
  if (!assessment.met_target) close_islands(poor);

  // A short record that is poor throughout has no spikes to spare, and its residuals are λ's pull.
  const bool no_spare = plan.is_dense && !assessment.noise_rules && holes.empty() &&
                        std::all_of(poor.begin(), poor.end(), [](bool is_poor) { return is_poor; });

  std::vector<Finding> found;
  for (Index i = segments.first_own; i < segments.end_own; ++i) {
    const bool covered = assessment.fit_ratio[i] < kUnknown;
    const bool understated =
        assessment.noise_rules && sustained_misfit(assessment, i) > kSustainedMisfit;
    const bool unfit = covered && (understated || assessment.unfit(i, misfit[i]) ||
                                   everywhere * std::max(near[i], typical) > kFarMisfitRatio);
    Finding finding{segments.start(i), segments.start(i + 1), Reason::kTooFew};
    const auto hole_within = [&](double radius) {
      return std::any_of(holes.begin(), holes.end(), [&](const Hole& hole) {
        return finding.end > hole.begin - radius && finding.begin < hole.end + radius;
      });
    };
    if (!poor[i] && !unfit && !hole_within(0)) {
      if (!throughout) continue;
      finding.reason = *throughout;
    } else if (hole_within(kHoleHarm * plan.nyquist())) {
      finding.reason = plan.sensors().faults_invert ? Reason::kLostEdge : Reason::kMisfit;
    } else if (covered && !(no_spare && unfit)) {
      const bool from_rounding = assessment.rounding_ratio[i] > assessment.fit_ratio[i];
      explain(plan, measurements, fit, unfit, from_rounding, finding);
      const double over = std::max(std::max(near[i], worst[i]) / limit, safe[i] / kReportRatio);
      finding.enough_power = assessment.power[i] * over * over;
    }
    found.push_back(finding);
  }
  return found;
}

}  // namespace fasttem
