// Gauss-Newton on the parameters, with the signal projected out at each step.
//
// Rough steps come first: with equal weights, a pull towards the nominal values, and a search for
// faults whenever they stall. Fine steps then weigh the measurements by both noises.
#include "fasttem/calibrate.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <optional>
#include <stdexcept>
#include <utility>

#include "calibrate/model.hpp"
#include "calibrate/step.hpp"
#include "calibrate/tuning.hpp"
#include "math/noise.hpp"

namespace fasttem::calibration {
namespace {

using Eigen::MatrixXd;
using Eigen::VectorXd;
using Outcome = Calibration::Outcome;

// A χ² with so many degrees of freedom exceeds this once in 10 times for one, once in 30 for two,
// and once in 1,000 for seventeen. With a higher limit for one, a single channel whose refractory
// period is 2 to 3 standard errors from nominal would stay there, and lose 3 dB.
double unlikely_chi_square(Index freedom) {
  return double(freedom) + kUnlikely * std::sqrt(2 * double(freedom)) - 5.3;
}

// A model, and what its last step found.
struct Attempt {
  [[nodiscard]] double variance() const { return noise.size * noise.size; }

  Model model;
  NoiseMix noise = {};
  Index rows = 0;
  double spare = 0;
  NoiseLevel level = {};

  Quadratic quadratic = {};
  MatrixXd information = {};  // the part of the quadratic's curvature that noise did not make
  std::vector<bool> held = {};
  VectorXd step = {};
  double distortion = 0;  // as in Calibration
};

class Calibrator {
 public:
  Calibrator(const Bank& nominal, const Record& record, const CalibrateOptions& options,
             Workers& workers)
      : record_(&record),
        options_(&options),
        workers_(&workers),
        parameters_(nominal, fields_named(nominal, options.fit), record, bool(options.signal),
                    workers),
        lineariser_(record, parameters_, workers),
        least_variance_(std::pow(kLeastResidual * record.swing, 2)) {}

  // `out.bank` is the nominal one.
  void run(Calibration& out);

 private:
  [[nodiscard]] Limits limits(const Model& model) const;
  [[nodiscard]] bool enough(double spare) const;

  Outcome fit(Attempt& at);
  bool start(Attempt& at);
  void take_step(Attempt& at, Projection& projection, VectorXd step);
  void rough_steps(Attempt& at);
  MatrixXd noisier_curvature(const Attempt& at, Projection& projection, Slopes slopes);
  double distortion(const Attempt& at, Projection& projection);
  bool fine_steps(Attempt& at);
  bool fit_as_sine(Attempt& at);
  bool fits_nominal(const Attempt& at, const Bank& nominal);

  const Record* record_;
  const CalibrateOptions* options_;
  Workers* workers_;
  Parameters parameters_;
  Lineariser lineariser_;
  double least_variance_;
  double searched_for_faults_ = HUGE_VAL;  // the noise's size at the last search
};

Limits Calibrator::limits(const Model& model) const {
  const Index size = parameters_.size() + (model.sine ? Sine::kUnknowns : 0);
  Limits made{VectorXd::Constant(size, -std::numeric_limits<double>::infinity()),
              VectorXd::Zero(size), std::vector<bool>(size, false)};
  made.least.head(parameters_.size()) = parameters_.least_step(model.bank);
  made.way_back.head(parameters_.size()) = parameters_.way_back(model.bank);
  return made;
}

bool Calibrator::enough(double spare) const {
  return spare >= tuning::kGroupFreedom + kSparePerParameter * double(parameters_.size());
}

// Fits the signal to the nominal machine. False if too few measurements would be left over.
bool Calibrator::start(Attempt& at) {
  Projection projection = lineariser_.plain(at.model);
  at.rows = projection.size();
  if (!enough(double(at.rows))) return false;
  // A firm prior would hide that the measurements are too few.
  at.spare = projection.reduce({at.noise.size / 100}).spare - double(parameters_.size());
  if (!enough(at.spare)) return false;
  if (at.model.known) return true;
  projection.reduce(at.noise);
  projection.solve({}, at.model.x);
  return true;
}

void Calibrator::take_step(Attempt& at, Projection& projection, VectorXd step) {
  if (!step.allFinite()) step.setZero();
  const double longest = step.lpNorm<Eigen::Infinity>();
  if (longest > kLongestStep) step *= kLongestStep / longest;
  Model& model = at.model;
  parameters_.move(step, model.bank);
  if (model.sine) {
    model.sine->move(step.tail<Sine::kUnknowns>());
    model.x = model.sine->series(*record_);
  } else if (!model.known) {
    model.x = lineariser_.series();
    projection.solve(step, model.x);
  }
  at.step = std::move(step);
  at.rows = projection.size();
  if (options_->progress) options_->progress(at.noise.size);
}

void Calibrator::rough_steps(Attempt& at) {
  double before = HUGE_VAL;
  for (int step = 0; step < kMaxSteps; ++step) {
    Projection projection = lineariser_.rough(at.model);
    if (projection.size() == 0) return;
    const Quadratic quadratic = projection.reduce(at.noise);
    const double squares = quadratic.squares + least_variance_ * at.spare;
    const double pull = kPull * squares / double(record_->channels());
    const VectorXd z = best_step(quadratic, pull, limits(at.model), *workers_);
    const double after = std::max(quadratic.at(z), 1e-13 * squares) + least_variance_ * at.spare;
    at.noise.size = std::sqrt(after / at.spare);
    // The signal is solved for on the grid of this step.
    const bool stalled = after > kStalled * squares || squares > kStalled * before;
    take_step(at, projection, stalled ? VectorXd::Zero(z.size()) : z);
    before = stalled ? HUGE_VAL : squares;
    if (!at.model.known && lineariser_.refine_grid(at.noise.size)) continue;
    if (!stalled) continue;
    searched_for_faults_ = at.noise.size;
    if (at.model.sine || !lineariser_.reject(at.model)) return;
  }
}

// The curvature if the fitted signal had the variance of its error doubled.
MatrixXd Calibrator::noisier_curvature(const Attempt& at, Projection& projection, Slopes slopes) {
  Model noisier = at.model;
  noisier.x = lineariser_.series();
  projection.solve({}, noisier.x, true);
  return lineariser_.fine(noisier, lineariser_.residuals(noisier), slopes)
      .reduce(at.noise)
      .curvature;
}

// A few draws of the parameters' errors each change the best signal. This gives the RMS of that
// change over the signal's, leaving gain and offset aside; or 0 if the noise's own is as large.
double Calibrator::distortion(const Attempt& at, Projection& projection) {
  constexpr int kDraws = 4;
  const MatrixXd errors = error_factor(at.information, at.variance(), at.held);
  const VectorXd signal = lineariser_.modulation(at.model.bank, at.model.x);
  Noise noise(1);
  Series x = at.model.x;
  double squares = 0;
  for (int draw = 0; draw < kDraws; ++draw) {
    VectorXd z(errors.cols());
    for (double& value : z) value = noise();
    projection.solve(at.step + errors * z, x);
    const VectorXd other = lineariser_.modulation(at.model.bank, x);
    squares += (other - signal * (signal.dot(other) / signal.squaredNorm())).squaredNorm() / kDraws;
  }
  const double share = std::sqrt(squares) / signal.norm();
  return squares > at.variance() && share > Options{}.tol ? share : 0;
}

// False if the steps do not settle, or too few measurements are left.
bool Calibrator::fine_steps(Attempt& at) {
  Model& model = at.model;
  Array residuals = lineariser_.residuals(model);
  Slopes slopes = lineariser_.slopes(model, residuals);
  at.noise.shape = {record_->interval[0] / 2, 1};
  double searched_at = HUGE_VAL;  // the noise's size when its balance was found
  bool changed = true;            // the grid, or which measurements are rejected
  bool probing = !model.known;    // whether noise may make much of the curvature
  double gain = 0;
  for (int step = 0; step < kMaxSteps; ++step) {
    Projection projection = lineariser_.fine(model, residuals, slopes);
    if (!enough(double(projection.size()))) return false;
    at.quadratic = projection.reduce(at.noise);
    if (changed) at.spare = at.quadratic.spare;
    if (!enough(at.spare)) return false;
    if (at.noise.size < kStalled * searched_at) {
      searched_at = at.noise.size;
      at.noise.shape = projection.likeliest_shape();
      at.quadratic = projection.reduce(at.noise);
    }

    const MatrixXd noisier = probing ? noisier_curvature(at, projection, slopes) : MatrixXd();
    const double variance = least_squares(at.quadratic, at.variance()) / at.spare + least_variance_;
    at.information = at.quadratic.curvature;
    probing = probing && discount_noise(at.information, noisier, variance);

    // Neither a parameter on the border of being determined, nor a curved valley, may keep the
    // steps from settling. So the later ones hold the same parameters, and are damped ever more.
    Limits allowed = limits(model);
    Quadratic damped = at.quadratic;
    if (step < kFreeSteps) {
      at.held = undetermined(at.quadratic, at.information, variance, projection.size(), allowed,
                             parameters_.size(), *workers_);
    } else {
      damped.curvature.diagonal().array() += variance * std::pow(10, step - kFreeSteps + 2);
    }
    allowed.held = at.held;
    const VectorXd z =
        best_step(damped, variance / (kPriorSpread * kPriorSpread), allowed, *workers_);
    at.noise.size = std::sqrt(std::max(at.quadratic.at(z) / at.spare + least_variance_, variance));
    gain = z.dot(damped.curvature * z) / variance / double(std::max<Index>(z.size(), 1));
    at.level = projection.level(at.noise);
    take_step(at, projection, z);
    changed = !model.known && lineariser_.refine_grid(at.noise.size);
    residuals = lineariser_.residuals(model);
    // The less the residuals are, the smaller the faults that show.
    if (!model.sine && gain < 10 * kSettled &&
        at.noise.size < kStalled * std::exchange(searched_for_faults_, at.noise.size)) {
      changed = lineariser_.reject(model) || changed;
    }
    if (gain < kSettled && !changed && at.noise.size >= kStalled * searched_at) {
      if (!model.known) at.distortion = distortion(at, projection);
      return true;
    }
  }
  return gain < 10 * kSettled;
}

// A slow sine hides a distortion that all channels share, since its harmonics lie in the band. So
// an input that passes for a pure sine is taken to be one: if, with any signal of the band in its
// place, the residuals would be no smaller and the parameters would stay where they are.
bool Calibrator::fit_as_sine(Attempt& at) {
  const std::optional<Sine> sine = Sine::near(*record_, at.model.x);
  if (!sine) return false;
  Attempt pure{{at.model.bank, sine->series(*record_), true, sine}, at.noise};
  pure.spare = double(at.rows);
  rough_steps(pure);
  if (!(pure.noise.size < 2 * at.noise.size) || !fine_steps(pure)) return false;

  const Model blind{pure.model.bank, pure.model.x};
  const Array residuals = lineariser_.residuals(blind);
  Slopes slopes = lineariser_.slopes(blind, residuals);
  Projection projection = lineariser_.fine(blind, residuals, slopes);
  const Quadratic quadratic = projection.reduce(pure.noise);
  const double spare = quadratic.spare;
  if (!enough(spare)) return false;
  const double least = least_squares(quadratic, pure.variance());
  const double variance = least / spare + least_variance_;
  if (pure.variance() > variance * (1 + kUnlikely * std::sqrt(2 / spare)) ||
      quadratic.squares - least > variance * 3 * unlikely_chi_square(parameters_.size() + 1)) {
    return false;
  }
  at = std::move(pure);
  return true;
}

// Each free parameter adds to the decoder's error, so the nominal machine stays if no step from it
// lowers χ² by much. That is judged there, since χ² is far from quadratic between the two.
bool Calibrator::fits_nominal(const Attempt& at, const Bank& nominal) {
  const Index size = parameters_.size();
  const auto fitted = size - std::count(at.held.begin(), at.held.end(), true);
  if (fitted == 0) return true;
  const double unlikely = unlikely_chi_square(fitted);
  const VectorXd errors = error_factor(at.information, at.variance(), at.held).rowwise().norm();
  const VectorXd apart = parameters_.way_back(at.model.bank).cwiseQuotient(errors.head(size));
  if (apart.cwiseAbs2().maxCoeff() > 2 * unlikely) return false;

  Model model = at.model;
  model.bank = nominal;
  if (!model.known) {
    Projection plain = lineariser_.plain(model);
    plain.reduce({at.noise.size});
    model.x = lineariser_.series();
    plain.solve({}, model.x);
  }
  Limits free = limits(model);
  free.held = at.held;
  Limits still = free;
  std::fill_n(still.held.begin(), size, true);
  const auto linearised = [&] {
    const Array residuals = lineariser_.residuals(model);
    Slopes slopes = lineariser_.slopes(model, residuals);
    return lineariser_.fine(model, residuals, slopes).reduce(at.noise);
  };
  Quadratic quadratic = linearised();
  if (model.sine) {
    model.sine->move(best_step(quadratic, at.variance(), still, *workers_).tail<Sine::kUnknowns>());
    model.x = model.sine->series(*record_);
    quadratic = linearised();
  }
  return quadratic.at(best_step(quadratic, at.variance(), still, *workers_)) <
         quadratic.at(best_step(quadratic, at.variance(), free, *workers_)) +
             unlikely * at.variance();
}

Outcome Calibrator::fit(Attempt& at) {
  const Bank nominal = at.model.bank;
  const bool sparse = !at.model.known && record_->density < kSparseDensity &&
                      double(record_->size()) > 2 * tuning::kGroupFreedom;
  const Outcome too_few = sparse ? Outcome::kTooSparse : Outcome::kTooShort;
  if (!start(at)) return too_few;
  rough_steps(at);
  const double moved = lineariser_.modulation(at.model.bank, at.model.x).norm();
  if (!(moved > kLeastModulation * std::max(at.noise.size, kDerivativeError))) {
    return moved < kMostResidual / 2 ? Outcome::kSilent : Outcome::kMisfit;
  }
  if (!(at.noise.size < kMostResidual * std::max(moved, 1.0))) return Outcome::kMisfit;
  const double rough = at.noise.size;
  if ((at.model.known || !fit_as_sine(at)) && !fine_steps(at)) {
    return enough(at.spare) || lineariser_.rejected() > 0 ? Outcome::kMisfit : too_few;
  }
  if (at.noise.size > 2 * rough) return Outcome::kMisfit;
  return fits_nominal(at, nominal) ? Outcome::kNominal : Outcome::kCalibrated;
}

void Calibrator::run(Calibration& out) {
  const bool known = bool(options_->signal);
  Attempt at{{out.bank, known ? known_series(*record_, *options_, *workers_) : lineariser_.series(),
              known}};
  out.outcome = fit(at);
  out.residual = at.noise.size;
  out.intervals = at.rows;
  out.rejected = lineariser_.rejected();
  if (out.outcome != Outcome::kCalibrated && out.outcome != Outcome::kNominal) return;
  if (out.outcome == Outcome::kCalibrated) out.bank = at.model.bank;
  const VectorXd errors = error_factor(at.information, at.variance(), at.held).rowwise().norm();
  out.estimates = parameters_.estimates(errors, at.held, out.bank);
  out.distortion = at.distortion;
  out.jitter = at.level.jitter;
  out.noise = at.level.noise;
  if (at.model.sine) out.sine = at.model.sine->frequency();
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
  const calibration::Record record(nominal, spikes, options.fmax);
  if (record.size() > limit.spikes) {
    throw std::invalid_argument("there are more spikes than calibration_limit(); pass a part");
  }
  if (!(record.span() < 2 * limit.seconds && record.farthest() < 1e6 * limit.seconds)) {
    throw std::invalid_argument(
        "the spikes, less their delays, lie too far apart to calibrate; check the units");
  }
  Calibration out;
  out.bank = nominal;
  out.density = record.density;
  out.outcome = Calibration::Outcome::kTooShort;
  if (record.density > 0) calibration::Calibrator(nominal, record, options, workers).run(out);
  return out;
}

}  // namespace fasttem
