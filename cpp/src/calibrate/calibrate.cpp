// From the nominal machine to the one that the spikes support: fit some groups of parameters, ask
// which groups the residuals call for, and fit again until those are the same.
#include "fasttem/calibrate.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "calibrate/calibrator.hpp"
#include "calibrate/support.hpp"
#include "calibrate/tuning.hpp"
#include "math/refuse.hpp"
#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem::calibration {
namespace {

using Outcome = Calibration::Outcome;

// An attempt with the groups that it fits.
struct Candidate : Attempt {
  Support support = {};
  Residue residue = {};
};

// Whether the drift may need more terms than are offered at first. It then gets all or none of
// them.
bool drifts_quickly(const Support& support) { return support.drift + 1 >= tuning::kDriftDegree; }

class Selector {
 public:
  Selector(const Bank& nominal, const Record& record, const CalibrateOptions& options,
           Workers& workers)
      : record_(&record),
        options_(&options),
        workers_(&workers),
        steps_(nominal, record, options, workers) {}

  // `out.bank` is the nominal one.
  void run(Calibration& out);

 private:
  [[nodiscard]] std::vector<bool> active(const Model& model, const Support& support) const {
    std::vector<bool> made = active_unknowns(steps_.parameters, model.drift,
                                             model.known ? 0 : record_->signals, support);
    for (const Index i : hidden_) made[i] = false;
    return made;
  }

  void adopt(Candidate& at, const Support& support) const;
  Support called_for(Candidate& at, Index most_terms);
  Outcome settle(Candidate& at, Index most_terms);
  bool passes_for_pure(const Candidate& pure, const Candidate& blind);
  Outcome fit(Candidate& at);
  bool conclude(Candidate at, Calibration& out);

  const Record* record_;
  const CalibrateOptions* options_;
  Workers* workers_;
  Calibrator steps_;
  std::vector<Index> hidden_;         // unknowns that stay nominal, whatever they would explain
  double without_losses_ = HUGE_VAL;  // the noise's size while those were nominal
};

void Selector::adopt(Candidate& at, const Support& support) const {
  Model& model = at.model;
  at.support = support;
  model.active = active(model, support);
  const Index parameters = steps_.parameters.size();
  for (Index i = 0; i < size_of(model.active); ++i) {
    if (model.active[i]) continue;
    if (i < parameters) steps_.parameters.make_nominal(i, model.bank);
    if (i >= parameters) model.drift.data()[i - parameters] = 0;
  }
}

// The test is made where the groups that are not fitted are nominal, since χ² is far from quadratic
// in them: a large leak makes the machine deaf, and so would explain any noise.
Support Selector::called_for(Candidate& at, Index most_terms) {
  const Support& now = at.support;
  const Index most_drift = at.model.drift.rows();
  Support offered{true, true, std::min(now.terms + 2, most_terms),
                  drifts_quickly(now) ? most_drift : std::min(tuning::kDriftDegree, most_drift)};
  const auto has_room = [&] {
    return steps_.enough(at.spare, (offered.terms + offered.drift) * record_->channels());
  };
  if (!has_room()) offered.drift = now.drift;
  if (!has_room()) offered.terms = now.terms;
  Model model = at.model;
  model.active = active(model, offered);
  model.doubts = record_->channels() > 1;
  Projection projection = steps_.lineariser.fine(model);
  if (!steps_.enough(double(projection.size()))) return now;
  NoiseMix noise = at.noise;
  if (noise.shape.jitter == 0) noise.shape = {record_->interval[0] / 2, 1};
  Quadratic quadratic = projection.reduce(noise);
  if (!(quadratic.spare > 1)) return now;
  const NoiseBelief belief = projection.likeliest();
  if (at.held.empty()) {
    noise.shape = belief.level;
    quadratic = projection.reduce(noise);
  }
  // Rounding that repeats may be half a tick throughout.
  const bool repeats = record_->repeats > 2;
  at.residue = {
      steps_.least_variance +
          square(projection.share_of(repeats ? record_->tick / 2 : rounding_error(record_->tick))),
      double(projection.size()) / record_->density, belief.coloured() || repeats,
      (model.sines && options_->tones == 0) || record_->falls_silent};
  const Limits limits = steps_.limits(model);
  offered.doubts = model.doubts ? record_->channels() : 0;
  const auto of = [&](const Support& support) { return active(model, support); };
  const auto choose = [&] {
    return supported(quadratic, limits, at.residue, offered, of, *workers_);
  };
  Support found = choose();
  const bool drifts_on = drifts_quickly(found) && offered.drift < most_drift;
  if ((found.doubts > 0 || drifts_on) && !std::exchange(at.residue.structured, true))
    found = choose();
  const bool more = (found.losses && !now.losses) || found.terms > now.terms;

  if (more && !model.known && steps_.discount(model, projection, noise, quadratic))
    found = choose();
  found.doubts = 0;
  return found;
}

Outcome Selector::settle(Candidate& at, Index most_terms) {
  std::vector<Support> tried;
  at.held.clear();
  steps_.rough_steps(at);
  if (!at.support.losses) without_losses_ = at.noise.size;
  adopt(at, called_for(at, most_terms));
  // What is left of such a drift hides all else, so fine steps would be in vain.
  if (drifts_quickly(at.support)) {
    steps_.rough_steps(at);
    adopt(at, called_for(at, most_terms));
  }
  for (bool last = false;;) {
    steps_.rough_steps(at);
    const double rough = at.noise.size;
    const double moved =
        steps_.lineariser.modulation(record_->read(at.model.bank, record_->times), at.model.x)
            .norm();
    // The errors of many short intervals average out. One as large as a fault is no noise.
    const double felt = rough / std::clamp(std::sqrt(record_->density / tuning::kUsualDensity), 1.0,
                                           kLeastModulation);
    Outcome outcome = Outcome::kCalibrated;
    if (!(moved > kLeastModulation * std::max(felt, kDerivativeError))) {
      outcome = moved < tuning::kWholeFault / 2 ? Outcome::kSilent : Outcome::kMisfit;
    } else if (!(felt < tuning::kWholeFault * std::max(moved, 1.0)) || !steps_.fine_steps(at) ||
               at.noise.size > 2 * rough) {
      const bool spare = steps_.enough(at.spare) || steps_.lineariser.rejected() > 0;
      outcome = spare ? Outcome::kMisfit : Outcome::kTooShort;
    }
    tried.push_back(at.support);
    if (outcome == Outcome::kTooShort || last) return outcome;
    const Support now = at.support;
    Support next = called_for(at, most_terms);
    // A flaw outside the model may still lead the steps far off, and so may a loss that the spikes
    // barely determine. A true one that large would have doubled the residuals.
    const double moved_by = steps_.parameters.way_back(at.model.bank).lpNorm<Eigen::Infinity>();
    const bool gains = tuning::kUnderstated * at.noise.size < without_losses_;
    if ((at.residue.structured || !gains) && moved_by > 2 * kPriorSpread) next.losses = false;
    // Where the choice goes round, only what both sides call for is kept.
    last = size_of(tried) >= tuning::kMostFits ||
           std::find(tried.begin(), tried.end(), next) != tried.end();
    if (last)
      next = {now.levels && next.levels, now.losses && next.losses, std::min(now.terms, next.terms),
              now.drift, now.shared && next.shared};
    if (next == now) return outcome;
    adopt(at, next);
  }
}

// Whether, with any signal of the band in the sine's place, the residuals would be no smaller and
// the parameters would stay where they are.
bool Selector::passes_for_pure(const Candidate& pure, const Candidate& blind) {
  if (!(pure.noise.size < 2 * blind.noise.size)) return false;
  Model model{pure.model.bank, pure.model.x, false, {}, pure.model.drift};
  model.active = active(model, {true, true, pure.support.terms, pure.support.drift});
  const Quadratic quadratic = steps_.lineariser.fine(model).reduce(pure.noise);
  if (!steps_.enough(quadratic.spare)) return false;
  const double least = least_squares(quadratic, pure.variance());
  const double variance = least / quadratic.spare + steps_.least_variance;
  const Index unknowns = std::count(model.active.begin(), model.active.end(), true);
  return pure.variance() <= variance * (1 + kUnlikely * std::sqrt(2 / quadratic.spare)) &&
         quadratic.squares - least <= variance * 3 * unlikely_chi_square(unknowns + 1);
}

// A slow sine hides a distortion that all channels share, since its harmonics lie in the band. So
// an input that passes for a pure sine is taken to be one. But a curve could explain any source's
// harmonics, and gets more terms only where the tones are stated.
Outcome Selector::fit(Candidate& at) {
  // Few distinct roundings would fit some other levels exactly, so there those start nominal too.
  adopt(at, {record_->repeats <= 2});
  if (!steps_.start(at)) return Outcome::kTooShort;
  const Outcome blind = settle(at, kLanes);
  const bool stated = options_->tones > 0;
  if (at.model.known || blind == Outcome::kTooShort || blind == Outcome::kSilent) return blind;
  const std::optional<Sines> sines =
      Sines::within(*record_, at.model.x, stated ? options_->tones : 1);
  if (!sines || sines->impurity > tuning::kDifferentInputs * (stated ? 2 : 1))
    return stated ? Outcome::kMisfit : blind;
  Candidate pure = at;
  pure.model.known = true;
  pure.model.sines = sines;
  pure.model.x = sines->series(*record_);
  pure.spare = double(at.rows);
  adopt(pure, at.support);
  const Outcome outcome = settle(pure, stated ? kLanes : at.support.terms);
  if (!stated && (outcome != Outcome::kCalibrated || !passes_for_pure(pure, at))) return blind;
  at = std::move(pure);
  return outcome;
}

// The errors are those with the levels and the losses free, whether or not they have moved. False
// if they show that the curve's square term is hidden, so that the fit must be made again without
// it.
//
// That is so if the input's square lies within the band. A curve with more terms then fits a bent
// input just as well, so a curve's errors must not rest on its degree.
bool Selector::conclude(Candidate at, Calibration& out) {
  const Support support = at.support;
  const std::vector<bool> fitted = at.model.active;
  const std::vector<bool> held = at.held;
  const std::vector<Index> hidden = std::exchange(hidden_, {});
  const Index terms = support.terms > 0 && !at.model.known ? kLanes : support.terms;
  at.model.active = active(at.model, {true, true, terms, support.drift});
  if (at.model.active != fitted) steps_.examine(at);
  for (const Index i : hidden) at.held[i] = true;
  const std::vector<bool> likely =
      active(at.model, {support.levels, support.losses, terms, support.drift, support.shared});
  if (hidden.empty() && support.terms > 0 && !at.model.known) {
    hidden_ = steps_.hidden_squares(at, likely);
    if (!hidden_.empty()) return false;
  }
  bool moved = false;
  for (Index i = 0; i < steps_.parameters.size(); ++i) {
    if (fitted[i]) at.held[i] = held[i];
    moved = moved || (fitted[i] && !held[i]);
  }
  if (!moved) out.outcome = Outcome::kNominal;
  out.bank = at.model.bank;
  const Eigen::VectorXd errors =
      error_factor(at.information, at.variance(), at.held).rowwise().norm();
  out.estimates = steps_.parameters.estimates(errors, at.held, support.terms, out.bank);

  const auto [share, over_noise] = steps_.distortion(at, likely);
  const double rms = std::hypot(record_->mean, record_->deviation);
  // One or two modes make this error, so it may well be larger than its mean.
  const double allowed = share * std::sqrt(1 + tuning::kSpreadAllowed * std::sqrt(2.0));
  out.bank.distortion = {std::min(1.0, allowed * record_->deviation / rms), rms * rms};
  out.limited = over_noise > 1 && share > Options{}.tol;
  out.outside = at.residue.structured &&
                at.variance() > square(tuning::kUnderstated) * at.residue.least &&
                at.noise.size > Options{}.tol;
  out.drift = steps_.lineariser.drifted(at.model).abs().maxCoeff();
  out.jitter = at.level.jitter;
  out.noise = at.level.noise;
  if (at.model.sines) out.sines = at.model.sines->frequencies();
  return true;
}

void Selector::run(Calibration& out) {
  const bool known = bool(options_->signal);
  const Index channels = record_->channels();
  const Index degree = out.bank.kind->integrates
                           ? std::min(tuning::kMostChains / channels, 4 * tuning::kDriftDegree)
                           : 0;
  Candidate at{{{out.bank,
                 known ? known_series(*record_, *options_, *workers_) : steps_.lineariser.series(),
                 known,
                 {},
                 Eigen::MatrixXd::Zero(degree, channels)}}};
  out.outcome = fit(at);
  while (out.outcome == Outcome::kCalibrated && !conclude(at, out)) {
    adopt(at, {at.support.levels, at.support.losses, std::max<Index>(at.support.terms, 2),
               at.support.drift});
    out.outcome = settle(at, kLanes);
  }
  out.residual = at.noise.size;
  out.intervals = at.rows;
  out.rejected = steps_.lineariser.rejected();
  if (out.outcome == Outcome::kTooShort && !known && record_->density < tuning::kScarceDensity &&
      double(record_->size()) > 2 * tuning::kGroupFreedom)
    out.outcome = Outcome::kTooSparse;
}

Calibration calibrate_once(const Bank& nominal, const Record& record,
                           const CalibrateOptions& options, Workers& workers) {
  Calibration out;
  out.bank = nominal;
  out.density = record.density;
  out.outcome = Outcome::kTooShort;
  if (record.density > 0) Selector(nominal, record, options, workers).run(out);
  return out;
}

// Drops the later half of the spikes, and gives the time from which it has done so.
double halve(Chunk& spikes) {
  std::vector<double> times;
  for (const Train& train : spikes.trains)
    times.insert(times.end(), train.times, train.times + train.count);
  const double middle = median(std::move(times));
  for (Train& train : spikes.trains)
    train = train.slice(
        0, std::lower_bound(train.times, train.times + train.count, middle) - train.times);
  return middle;
}

}  // namespace
}  // namespace fasttem::calibration

namespace fasttem {

StretchLimit calibration_limit(const Bank& nominal, const CalibrateOptions& options) {
  using namespace calibration;
  nominal.check();
  if (!(options.fmax > 0 && std::isfinite(options.fmax))) {
    throw std::invalid_argument("fmax must be positive and finite");
  }
  if (options.tones < 0 || options.tones > kMaxTones ||
      (options.tones > 0 && (options.signal || nominal.signals() > 1))) {
    refuse("`tones=` takes 1 to ", kMaxTones, " sines of one signal, and no `signal=` beside it");
  }
  const Index parameters = size_of(fields_named(nominal, options.fit)) * nominal.size();
  if (parameters > kMaxParameters) {
    throw std::invalid_argument("calibration fits at most " + std::to_string(kMaxParameters) +
                                " parameters, not " + std::to_string(parameters) +
                                "; name fewer with `fit=`, or take the channels in groups");
  }
  // A column of the factor holds the border, the kernel, the longest interval and the knots, of
  // which there are at most as many as spikes. Half the memory goes by time, and half by spikes.
  const auto signals = double(nominal.signals());
  const double column = 8 * (double(parameters + 4 * nominal.size()) + 64 * signals);
  return {std::min(kMaxSpikes, static_cast<Index>(kMemory / 2 / column)),
          kMemory / 2 / (column * signals) * 0.5 / options.fmax};
}

Calibration calibrate(const Bank& nominal, const Chunk& spikes, const CalibrateOptions& options,
                      Workers& workers) {
  const StretchLimit limit = calibration_limit(nominal, options);
  if (size_of(spikes.trains) != nominal.size()) {
    throw std::invalid_argument("calibration needs one train of spikes a channel");
  }
  const calibration::Record record(nominal, spikes, options, workers);
  if (record.size() > limit.spikes) {
    throw std::invalid_argument("there are more spikes than calibration_limit(); pass a part");
  }
  if (!(record.span() < 2 * limit.seconds && record.farthest() < 1e6 * limit.seconds)) {
    throw std::invalid_argument(
        "the spikes, less their delays, lie too far apart to calibrate; check the units");
  }
  using Outcome = Calibration::Outcome;
  Calibration whole = calibration::calibrate_once(nominal, record, options, workers);
  // A fault can spoil all that follows it.
  Chunk head = spikes;
  for (Outcome outcome = whole.outcome; outcome == Outcome::kMisfit;) {
    const double until = calibration::halve(head);
    Calibration part =
        calibration::calibrate_once(nominal, {nominal, head, options, workers}, options, workers);
    part.until = until;
    outcome = part.outcome;
    if (outcome == Outcome::kCalibrated || outcome == Outcome::kNominal) return part;
  }
  return whole;
}

}  // namespace fasttem
