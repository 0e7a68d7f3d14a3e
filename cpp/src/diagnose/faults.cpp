// Lost and extra spikes spoil a few measurements and leave the rest exact.
//
// The largest residual does not point to a fault: near the blind spot a fit hides most of it, and
// spreads the rest far. But the first large innovation, a measurement that those before it
// cannot explain, comes just after one. So try each fault that could lie there on a short stretch,
// and keep the one without which all is explained.
#include "diagnose/faults.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <optional>
#include <utility>

#include "fit/rotated.hpp"
#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

using Fault = std::vector<Index>;  // the measurements that it spoils

class Search {
 public:
  Search(const Problem& problem, const NoiseLevel& level, const Trial& trial,
         const Remedies& remedies)
      : problem_(&problem),
        trial_(&trial),
        remedies_(remedies),
        rows_(problem.measurements->rows.data()),
        count_(size_of(problem.measurements->rows)),
        one_sequence_(problem.sensors().one_sequence || problem.measurements->chains == 1),
        spread_(problem.measurements->chains),
        given_up_(count_, false),
        sizes_(count_) {
    const NoiseScale& scale = problem.scale;
    const double stated = scale.drive() * kTrialAliasing * scale.nyquist + scale.row_error(level);
    limit_ = remedies.limit > 0
                 ? remedies.limit
                 : kFaultOverNoise * std::max(stated, std::min(found_noise(), remedies.noise));
    if (!remedies.largest_only) return;
    fit({0, count_});
    limit_ = std::max(limit_,
                      *std::max_element(sizes_.begin(), sizes_.end()) * (0.99 / kFaultOverLimit));
  }

  // Deals with the first fault after each quiet stretch. False if there was none.
  bool round() {
    if (trials_ >= kMostTrials) return false;
    // A pass over all rows counts as many trials.
    trials_ += kMostTrials / 64;
    fit_suspects();
    std::vector<Index> onsets;
    for (Index k = 0, last = -count_ - kTrialBehind - 8 * spread_; k < count_; ++k) {
      if (unexplained(k) && k - std::exchange(last, k) > kTrialBehind + 8 * spread_ &&
          !given_up_[k])
        onsets.push_back(k);
    }
    for (const Index k : onsets) given_up_[k] = !isolate(k);
    return std::any_of(onsets.begin(), onsets.end(), [&](Index k) { return !given_up_[k]; });
  }

  Faults faults;

 private:
  // Some faults, and how well the rest fits without them.
  struct Guess {
    std::vector<Fault> faults;
    Index explained = 0;  // the first measurement that is not
    double cost = 0;
  };

  [[nodiscard]] bool unexplained(Index k) const { return !(sizes_[k] <= limit_); }

  void fit(const Run& run) {
    problem_->workers->check();
    (*trial_)(run, &sizes_[run.from]);
  }

  void fit_suspects() {
    const std::vector<Index>& suspects = remedies_.suspects;
    if (suspects.empty()) return fit({0, count_});
    std::fill(sizes_.begin(), sizes_.end(), 0);
    const auto ahead = [&](Index k) { return std::min(k + spread_ + kFaultLate, count_); };
    for (auto first = suspects.begin(), last = first; last != suspects.end(); first = ++last) {
      while (last + 1 != suspects.end() && behind(last[1]) < ahead(*last)) ++last;
      fit({behind(*first), ahead(*last)});
    }
  }

  // The innovations' standard deviation, from the quietest of several short stretches, each fitted
  // by itself.
  double found_noise() {
    const Index usual = 2 * kTrialBehind + 8 * spread_;
    const Index length =
        std::min(std::clamp(count_ / kStretches, kLeastTrial + 4 * spread_, usual), count_);
    // The largest of some hundreds is 3 standard deviations. A short stretch has few rows to spare.
    const double peak = length == usual ? 3 : 1;
    double least = std::numeric_limits<double>::infinity();
    for (Index k = 0; k < kStretches; ++k) {
      const Index from = k * (count_ - length) / (kStretches - 1);
      fit({from, from + length});
      const auto first = sizes_.begin() + from;
      least = std::min(least, *std::max_element(first, first + length) / peak);
    }
    return std::isfinite(least) ? least : 0;
  }

  // A wrong machine misfits a loud passage between quiet ones too. But that misfit grows gradually,
  // and stays far below an interval's charge.
  bool isolate(Index onset) {
    const Index to = std::min(onset + spread_ + kTrialAhead, count_);
    fit({behind(onset), to});
    const auto largest_until = [&](Index end) {
      return *std::max_element(&sizes_[onset], sizes_.data() + end);
    };
    const double worst = largest_until(to);
    double squares = 0;
    for (Index k = onset; k < to; ++k) squares += unexplained(k) ? square(sizes_[k]) : 0;
    if (squares < square(kFaultOverLimit * limit_)) return false;
    const Measurements& measurements = *problem_->measurements;
    const double drive = problem_->scale.drive();
    const bool plain = worst > kWholeFault * drive * measurements.mean_length ||
                       largest_until(std::min(onset + spread_ + kFaultLate, to)) > kAbrupt * limit_;
    if (remedies_.mend) {
      const Guess none = scored({}, 0, behind(onset), to);
      std::optional<Guess> guess = explain(onset, none, kFewGuesses, plain ? kMostInCluster : 1);
      if (!guess && plain) guess = explain(onset, none, kManyGuesses, kMostInCluster);
      if (guess) {
        accept(*guess);
        return true;
      }
    }
    // A slight misfit does less harm than a hole.
    if (!plain || worst < kWorthHole * drive * problem_->scale.nyquist) return false;
    if (!remedies_.cut) faults.holes.push_back({rows_[onset].a, rows_[onset].b});
    return remedies_.cut && cut_out(onset);
  }

  // Where a trial starts.
  [[nodiscard]] Index behind(Index onset) const {
    return std::max<Index>(onset - kTrialBehind - 8 * spread_, 0);
  }

  // A lost spike spoils one measurement of its channel, and an extra one two. Without labels,
  // either spoils all that lie across it.
  [[nodiscard]] std::vector<Fault> candidates(Index from, Index to) const {
    std::vector<Fault> all;
    for (Index k = std::max<Index>(from, 0); k < std::min(to, count_); ++k) {
      Fault fault = {k};
      for (Index i = k + 1; one_sequence_ && i < std::min(k + spread_, count_); ++i)
        fault.push_back(i);
      all.push_back(fault);
      Index next = fault.back() + 1;
      while (!one_sequence_ && next < count_ && rows_[next].chain != rows_[k].chain) ++next;
      if (next == count_) continue;
      fault.push_back(next);
      all.push_back(fault);
    }
    return all;
  }

  Guess trial(std::vector<Fault> spoilt, Index from, Index to, Index shared = 0) {
    ++trials_;
    std::vector<Index> changed;
    for (const Fault& fault : spoilt) {
      for (const Index k : fault) {
        if (!std::exchange(rows_[k].rejected, true)) changed.push_back(k);
      }
    }
    fit({from, to, shared, limit_});
    for (const Index k : changed) rows_[k].rejected = false;
    return scored(std::move(spoilt), size_of(changed), from, to);
  }

  // By the last fit. Leaving more out always fits a little better, so each row left out costs
  // (limit/2)².
  [[nodiscard]] Guess scored(std::vector<Fault> spoilt, Index left_out, Index from,
                             Index to) const {
    Guess guess{std::move(spoilt), from, static_cast<double>(left_out) * limit_ * limit_ / 4};
    for (; guess.explained < to && !unexplained(guess.explained); ++guess.explained) {
      guess.cost += square(sizes_[guess.explained]);
    }
    return guess;
  }

  // A wrong guess only delays the next large innovation, and so does another fault close by. So
  // keep the best few guesses, and add a fault to each, until one explains a long stretch.
  std::optional<Guess> explain(Index onset, const Guess& none, Index kept, Index most) {
    const Index from = behind(onset);
    const auto beyond = [&](Index k, Index ahead) { return std::min(k + spread_ + ahead, count_); };
    std::vector<Guess> guesses = {none};
    // The more rows are spare, the sooner a fault shows. A search that has failed looks further.
    const Survey& survey = problem_->survey;
    const double spare = survey.blind || kept > kFewGuesses ? 0 : survey.distinct_density - 1;
    const Index back =
        static_cast<Index>(kFaultLate / std::clamp(spare, 1.0, kStandsOut)) + spread_ / 2;
    const Index shared = none.explained - back;
    for (Index depth = 0; depth < most && !guesses.empty() && trials_ < kMostTrials; ++depth) {
      const Index to = beyond(guesses[0].explained, kTrialAhead);
      std::vector<Guess> longer;
      for (const Guess& guess : guesses) {
        const Index after = guess.faults.empty() ? 0 : guess.faults.back()[0] + 1;
        const Index late = guess.explained - back - (depth > 0 ? spread_ : 0);
        for (const Fault& fault : candidates(std::max(late, after), guess.explained + 1)) {
          std::vector<Fault> more = guess.faults;
          more.push_back(fault);
          Guess next = trial(std::move(more), from, to, shared);
          if (next.explained > guess.explained) longer.push_back(std::move(next));
        }
      }
      std::stable_sort(longer.begin(), longer.end(), [](const Guess& x, const Guess& y) {
        return x.explained != y.explained ? x.explained > y.explained : x.cost < y.cost;
      });
      longer.resize(std::min(size_of(longer), kept));
      guesses = std::move(longer);
      if (guesses.empty() ||
          guesses[0].explained < beyond(guesses[0].faults.back()[0], kTrialAhead / 2))
        continue;
      return simplest(guesses[0], from, to);
    }
    return std::nullopt;
  }

  // Rejects a whole stretch, if what follows it fits.
  bool cut_out(Index onset) {
    const Index from = behind(onset);
    const Index first = std::max<Index>(onset - kFaultLate - spread_ / 2, 0);
    for (Index length = 2 * spread_ + 2; length < 2 * kTrialBehind + 2 * spread_; length *= 3) {
      Fault stretch(std::min(onset + length, count_) - first);
      std::iota(stretch.begin(), stretch.end(), first);
      const Index to = std::min(stretch.back() + 8 * spread_ + kTrialAhead, count_);
      if (trial({stretch}, from, to).explained < to) continue;
      for (const Index k : stretch) rows_[k].rejected = true;
      faults.holes.push_back({rows_[first].a, rows_[stretch.back()].b});
      return true;
    }
    return false;
  }

  // Without those of its faults that the others make needless.
  Guess simplest(Guess guess, Index from, Index to) {
    for (Index i = size_of(guess.faults) - 1; i >= 0 && size_of(guess.faults) > 1; --i) {
      std::vector<Fault> fewer = guess.faults;
      fewer.erase(fewer.begin() + i);
      Guess simpler = trial(std::move(fewer), from, to);
      if (simpler.explained + kFaultLate >= guess.explained) guess = std::move(simpler);
    }
    return guess;
  }

  void accept(const Guess& guess) {
    for (const Fault& fault : guess.faults) {
      faults.mended.push_back(fault[0]);
      for (const Index k : fault) rows_[k].rejected = true;
    }
  }

  const Problem* problem_;
  const Trial* trial_;
  Remedies remedies_;
  Measurement* rows_;
  Index count_;
  bool one_sequence_;
  Index spread_;  // the measurements that overlap at any time
  std::vector<bool> given_up_;
  std::vector<double> sizes_;
  double limit_ = 0;
  Index trials_ = 0;
};

// Trials that differ only in their later rows go on from a copy of the factor of the earlier ones.
class Innovations {
 public:
  Innovations(const Problem& problem, const Setting& setting)
      : problem_(&problem), setting_(setting) {}

  void operator()(const Run& run, double* sizes) {
    Index end = start(run);
    for (Index k = run.from; k < run.to;) {
      end = run.limit < HUGE_VAL ? std::min(end + kStage, run.to) : run.to;
      fit_->extend(end);
      for (; k < end; ++k, ++sizes) {
        *sizes = std::sqrt(lane(fit_->innovation(k), kDataLane)) * system_->step;
        if (*sizes > run.limit) return;
      }
    }
  }

 private:
  // The copy's pointers lead into the original, so it can only be copied back.
  struct Copy {
    Run run;
    std::vector<bool> rejected;
    RotatedFit fit;
    Band band;
  };

  // Gives the row that the fit has reached.
  Index start(const Run& run) {
    const Measurements& measurements = *problem_->measurements;
    std::vector<bool> rejected;
    for (Index k = run.from; k < run.shared; ++k) rejected.push_back(measurements.rows[k].rejected);
    if (copy_ && copy_->run.from == run.from && copy_->run.to == run.to &&
        copy_->rejected == rejected) {
      *fit_ = copy_->fit;
      short_band_ = copy_->band;
      return run.shared;
    }
    copy_.reset();
    const double nyquist = problem_->scale.nyquist;
    const double begin = measurements.rows[run.from].b - measurements.longest - nyquist;
    const Frame frame(setting_.basis->oversampling / nyquist, begin,
                      measurements.rows[run.to - 1].b);
    system_ = std::make_unique<System>(
        problem_->sensors(), measurements, problem_->scale, setting_,
        banded_rows(problem_->sensors(), *setting_.basis, frame, measurements.longest),
        Selection{run.from, run.to, begin}, *problem_->workers);
    fit_ = std::make_unique<RotatedFit>(*system_, rejected.empty() ? band_ : short_band_);
    if (rejected.empty()) return run.from;
    fit_->extend(run.shared);
    copy_ = {run, std::move(rejected), *fit_, short_band_};
    return run.shared;
  }

  const Problem* problem_;
  Setting setting_;
  Band band_;
  Band short_band_;
  std::unique_ptr<System> system_;
  std::unique_ptr<RotatedFit> fit_;
  std::optional<Copy> copy_;
};

}  // namespace

Trial innovation_trial(const Problem& problem, const NoiseLevel& level) {
  // A close grid leaves the most measurements to spare.
  const Survey& survey = problem.survey;
  const double grid = kRetries[survey.mean_density > kRetries[1].grid * kHeadroom ? 1 : 3].grid;
  const double noise =
      problem.scale.row_error(level) / (problem.scale.drive() * problem.scale.nyquist);
  Setting setting = rotated_setting(grid, std::max(kTrialAliasing, square(kNegligible) * noise), 0);
  setting.row_error = std::max(setting.basis->aliasing, noise);
  setting.noisy = setting.whiten =
      problem.scale.correlates(level) && problem.measurements->chains <= kMostChains &&
      problem.measurements->errors.size() == problem.measurements->rows.size();
  setting.level = level;
  setting.looseness = kCheckLooseness;
  return [trial = std::make_shared<Innovations>(problem, setting)](const Run& run, double* sizes) {
    (*trial)(run, sizes);
  };
}

Trial residual_trial(const Problem& problem, const Residuals& residuals) {
  return [&problem, &residuals](const Run& run, double* sizes) {
    const Measurements& measurements = *problem.measurements;
    for (Index k = run.from; k < run.to; ++k, ++sizes) {
      const Measurement& m = measurements.rows[k];
      const Index i = k - residuals.first;
      const bool has = !m.rejected && i >= 0 && i < size_of(residuals.values) && residuals.has(i);
      *sizes = has ? std::abs(lane(residuals.values[i], kDataLane)) / residuals.rate : 0;
      if (measurements.sigma.empty()) continue;
      *sizes *= measurements.drive * (m.is_point() ? 1 : m.b - m.a) / measurements.errors[k].charge;
    }
  };
}

Faults isolate_faults(const Problem& problem, const NoiseLevel& level, const Trial& trial,
                      const Remedies& remedies) {
  if (problem.measurements->rows.empty()) return {};
  problem.measurements->in_turn = false;
  Search search(problem, level, trial, remedies);
  while (search.round()) {
  }
  return std::move(search.faults);
}

// The trial is each row's mean against that of the one before it, so the signal counts as noise.
Faults isolate_displaced(const Problem& problem, const NoiseLevel& level) {
  const Measurements& measurements = *problem.measurements;
  const bool repair = problem.plan->options.repair;
  const double plain = kFaultOverNoise * problem.scale.row_error(level);
  // Unasked, it looks only for what is as large as a lost spike, and could hide in the noise of a
  // lone integrator.
  const double charge = measurements.drive * measurements.mean_length;
  const double least = repair ? 0 : kWholeFault * charge;
  const Sensors& sensors = problem.sensors();
  const bool hides = sensors.size() == 1 && !sensors.switches && !sensors.counts_variation;
  if (!repair && (plain < least || 2 * plain > charge || !hides)) return {};
  const Trial trial = [&](const Run& run, double* sizes) {
    std::vector<double> lasts(measurements.chains, kNowhere);
    for (Index k = run.from; k < run.to; ++k, ++sizes) {
      const Measurement& m = measurements.rows[k];
      const double response = response_to_constant(problem.sensors(), m);
      double& last = lasts[m.chain];
      *sizes = m.rejected || std::isnan(last) ? 0 : std::abs(m.q - last * response);
      if (!m.rejected) last = m.q / response;
    }
  };
  std::vector<double> sizes(measurements.rows.size());
  trial({0, size_of(sizes)}, sizes.data());
  // Many beats may be displaced. But unasked, no loud passage must pass for that.
  const double deviation = repair ? quantile(sizes, 0.68) : quantile(sizes, 0.975) / 2.24;
  if (!(deviation > 0 && deviation < plain)) return {};
  const double limit =
      std::max({kEvidence * deviation, kFaultOverNoise * least, repair ? 0 : plain});
  Faults found = isolate_faults(problem, level, trial, {true, false, false, limit});
  found.holes.clear();
  if (repair) return found;
  for (const Index k : std::exchange(found.mended, {}))
    found.holes.push_back({measurements.rows[k].a, measurements.rows[k].b});
  return found;
}

Reason reason_for_fault(const Sensors& sensors) {
  if (sensors.switches) return Reason::kLostEdge;
  return sensors.falls_silent && !sensors.watches_integral ? Reason::kLostEvent : Reason::kMisfit;
}

}  // namespace fasttem
