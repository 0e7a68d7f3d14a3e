#include "calibrate/calibrator.hpp"

#include <cmath>
#include <limits>

#include "calibrate/tuning.hpp"
#include "math/noise.hpp"
#include "math/statistics.hpp"
#include "model/tuning.hpp"

namespace fasttem::calibration {

using Eigen::MatrixXd;
using Eigen::VectorXd;

Calibrator::Calibrator(const Bank& nominal, const Record& record, const CalibrateOptions& options,
                       Workers& workers)
    : parameters(nominal, fields_named(nominal, options.fit), record, bool(options.signal),
                 workers),
      lineariser(record, parameters, workers),
      least_variance(std::pow(tuning::kExactEnough * record.swing, 2)),
      record_(&record),
      options_(&options),
      workers_(&workers) {}

Limits Calibrator::limits(const Model& model) const {
  const Index size = size_of(model.active) + (model.sines ? model.sines->unknowns() : 0) +
                     (model.doubts ? record_->channels() : 0);
  Limits made{VectorXd::Constant(size, -std::numeric_limits<double>::infinity()),
              VectorXd::Zero(size), model.active};
  made.held.flip();
  made.held.resize(size, false);
  made.least.head(parameters.size()) = parameters.least_step(model.bank);
  made.way_back.head(parameters.size()) = parameters.way_back(model.bank);
  made.way_back.segment(parameters.size(), model.drift.size()) = -model.drift.reshaped();
  return made;
}

bool Calibrator::enough(double spare, Index more) const {
  for (Index i = 0; i < parameters.size(); ++i)
    more += Index{parameters.field_of(i).unit != Field::Unit::kCurve};
  return spare >= tuning::kGroupFreedom + kSparePerParameter * double(more);
}

bool Calibrator::start(Attempt& at) {
  Projection projection = lineariser.plain(at.model);
  at.rows = projection.size();
  if (!enough(double(at.rows))) return false;
  // A firm prior would hide that the measurements are too few.
  at.spare = projection.reduce({at.noise.size / 100}).spare;
  for (Index i = 0; i < parameters.size(); ++i)
    at.spare -= double(parameters.field_of(i).unit != Field::Unit::kCurve);
  if (!enough(at.spare)) return false;
  if (at.model.known) return true;
  projection.reduce(at.noise);
  projection.solve({}, at.model.x);
  return true;
}

void Calibrator::take_step(Attempt& at, Projection& projection, VectorXd step) {
  if (!step.allFinite()) step.setZero();
  const double longest = step.lpNorm<Eigen::Infinity>();
  if (longest > kPriorSpread) step *= kPriorSpread / longest;
  Model& model = at.model;
  parameters.move(step, model.bank);
  model.drift.reshaped() += step.segment(parameters.size(), model.drift.size());
  if (model.sines) {
    model.sines->move(step.tail(model.sines->unknowns()));
    model.x = model.sines->series(*record_);
  } else if (!model.known) {
    model.x = lineariser.series();
    projection.solve(step, model.x);
  }

  at.rows = projection.size();
  if (options_->progress) options_->progress(at.noise.size);
}

void Calibrator::rough_steps(Attempt& at) {
  double before = HUGE_VAL;
  for (int step = 0; step < tuning::kMostRounds; ++step) {
    Projection projection = lineariser.rough(at.model);
    if (projection.size() == 0) return;
    const Quadratic quadratic = projection.reduce(at.noise);
    const double squares = quadratic.squares + least_variance * at.spare;
    const double pull = kPull * squares / double(record_->channels());
    const VectorXd z = best_step(quadratic, pull, limits(at.model), *workers_);
    const double after = std::max(quadratic.at(z), 1e-13 * squares) + least_variance * at.spare;
    at.noise.size = std::sqrt(after / at.spare);
    // The signal is solved for on the grid of this step.
    const bool stalled = after > kStalled * squares || squares > kStalled * before;
    take_step(at, projection, stalled ? VectorXd::Zero(z.size()) : z);
    before = stalled ? HUGE_VAL : squares;
    if (!at.model.known && lineariser.refine_grid(at.noise.size)) continue;
    if (!stalled) continue;
    searched_for_faults_ = at.noise.size;
    if (at.model.sines || !lineariser.reject(at.model)) return;
  }
}

bool Calibrator::discount(const Model& model, Projection& projection, const NoiseMix& noise,
                          Quadratic& quadratic) {
  Model noisier = model;
  noisier.x = lineariser.series();
  projection.solve({}, noisier.x, true);
  return discount_noise(quadratic, lineariser.fine(noisier).reduce(noise).curvature,
                        noise.size * noise.size + least_variance);
}

// Sets the information, and gives the residuals' variance. `probing` stays true while noise makes
// much of the curvature.
double Calibrator::weigh(Attempt& at, Projection& projection, bool& probing) {
  Quadratic real = at.quadratic;
  probing = probing && discount(at.model, projection, at.noise, real);
  at.information = real.curvature;
  return least_squares(at.quadratic, at.variance()) / at.spare + least_variance;
}

void Calibrator::examine(Attempt& at) {
  Projection projection = lineariser.fine(at.model);
  at.quadratic = projection.reduce(at.noise);
  bool probing = !at.model.known;
  const double variance = weigh(at, projection, probing);
  at.held = undetermined(at.quadratic, at.information, variance, projection.size(),
                         limits(at.model), parameters.size(), *workers_);
}

MatrixXd Calibrator::errors_of(const Attempt& at, const std::vector<bool>& free,
                               const std::vector<bool>& kept) const {
  MatrixXd information = at.information;
  for (Index i = 0; i < parameters.size(); ++i) {
    if (!free[i]) information(i, i) += at.variance() / square(tuning::kExactEnough);
  }
  return error_factor(information, at.variance(), kept);
}

std::vector<Index> Calibrator::hidden_squares(const Attempt& at,
                                              const std::vector<bool>& free) const {
  const MatrixXd errors = errors_of(at, free, std::vector<bool>(at.held.size(), false));
  std::vector<Index> squares;
  for (Index i = 0; i < parameters.size(); ++i) {
    const Field& field = parameters.field_of(i);
    if (field.unit != Field::Unit::kCurve || field.signal > 0 || !free[i]) continue;
    if (errors.row(i).norm() < kHiddenSquare) return {};
    squares.push_back(i);
  }
  return squares;
}

std::pair<double, double> Calibrator::distortion(const Attempt& at,
                                                 const std::vector<bool>& fitted) {
  const Model blind{at.model.bank, at.model.x, false, {}, at.model.drift, at.model.active};
  Projection projection = lineariser.rough(blind);
  if (!enough(projection.reduce({at.noise.size}).spare) && at.model.known) return {0, 0};
  // A flaw that the spikes do not call for is as likely as the room that they leave it.
  std::vector<bool> kept = at.held;
  for (Index i = 0; i < size_of(fitted); ++i) kept[i] = kept[i] || !fitted[i];
  const MatrixXd all = error_factor(at.information, at.variance(), kept);
  double chance = 1;
  for (Index i = 0; i < parameters.size(); ++i) {
    if (fitted[i]) continue;
    chance *= std::min(tuning::kFlawEvidence * std::abs(all(i, i)) / kTolerance, 1.0);
  }
  const MatrixXd some = errors_of(at, fitted, kept);
  Series x = lineariser.series();
  projection.solve({}, x);
  const Readout readout = record_->read(blind.bank, record_->times);
  const VectorXd signal = lineariser.modulation(readout, x);
  Noise noise(1);
  double squares = 0;
  for (int draw = 0; draw < tuning::kHardDraws; ++draw) {
    VectorXd z(all.cols());
    for (double& value : z) value = noise();
    VectorXd step = (draw % 2 == 0 ? all : some) * z;
    // A decode finds the drift again.
    step.tail(step.size() - parameters.size()).setZero();
    projection.solve(step, x);
    const VectorXd other = lineariser.modulation(readout, x);
    squares += (other - signal * (signal.dot(other) / signal.squaredNorm())).squaredNorm() * 2 *
               (draw % 2 == 0 ? chance : 1 - chance) / tuning::kHardDraws;
  }
  return {std::sqrt(squares) / signal.norm(), std::sqrt(squares / at.variance())};
}

bool Calibrator::fine_steps(Attempt& at) {
  Model& model = at.model;
  at.noise.shape = {record_->interval[0] / 2, 1};
  double searched_at = HUGE_VAL;  // the noise's size when its balance was found
  bool changed = true;            // the grid, or which measurements are rejected
  bool probing = !model.known;    // whether noise may make much of the curvature
  double gain = 0;
  for (int step = 0; step < tuning::kMostRounds; ++step) {
    Projection projection = lineariser.fine(model);
    if (!enough(double(projection.size()))) return false;
    at.quadratic = projection.reduce(at.noise);
    if (changed) at.spare = at.quadratic.spare;
    if (!enough(at.spare)) return false;
    if (at.noise.size < kStalled * searched_at) {
      searched_at = at.noise.size;
      at.noise.shape = projection.likeliest().level;
      at.quadratic = projection.reduce(at.noise);
    }

    const double variance = weigh(at, projection, probing);

    // Neither a parameter on the border of being determined, nor a curved valley, may keep the
    // steps from settling. So the later ones hold the same parameters, and are damped ever more.
    Limits allowed = limits(model);
    Quadratic damped = at.quadratic;
    if (step < tuning::kMostFits) {
      at.held = undetermined(at.quadratic, at.information, variance, projection.size(), allowed,
                             parameters.size(), *workers_);
    } else {
      damped.curvature.diagonal().array() += variance * std::pow(10, step - tuning::kMostFits + 2);
    }
    allowed.held = at.held;
    const VectorXd z =
        best_step(damped, variance / (kPriorSpread * kPriorSpread), allowed, *workers_);
    at.noise.size = std::sqrt(std::max(at.quadratic.at(z) / at.spare + least_variance, variance));
    // The change of χ² for each parameter.
    gain = z.dot(damped.curvature * z) / variance /
           double(std::max<Index>(std::count(at.held.begin(), at.held.end(), false), 1));
    at.level = projection.level(at.noise);
    take_step(at, projection, z);
    changed = !model.known && lineariser.refine_grid(at.noise.size);
    // The less the residuals are, the smaller the faults that show.
    if (!model.sines && gain < 10 * tuning::kNegligible &&
        at.noise.size < kStalled * std::exchange(searched_for_faults_, at.noise.size)) {
      changed = lineariser.reject(model) || changed;
    }
    if (gain < tuning::kNegligible && !changed && at.noise.size >= kStalled * searched_at)
      return true;
  }
  return gain < 10 * tuning::kNegligible;
}

}  // namespace fasttem::calibration
