#include "calibrate/projection.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <utility>

#include "math/statistics.hpp"

namespace fasttem::calibration {
namespace {

// The rows of a signal that is known, and so has no unknowns.
class NoRows final : public RowBuilder {
 public:
  explicit NoRows(const Frame& on) : RowBuilder(on) {
    columns = kLanes;
    width = 1;
  }

  Extent write(const Measurement& /*m*/, Vec* /*x*/) override { return {0, 0}; }
};

}  // namespace

Projection::Projection(const Record& record, const Readout& readout, Series x,
                       const Linearised& linearised, bool known, Workers& workers)
    : workers_(&workers),
      sensors_(readout.sensors),
      rows_(readout.measurements),
      unknowns_(linearised.unknowns),
      grid_(std::move(x)),
      known_(known),
      scale_(sensors_, rows_, record.nyquist, 0) {
  const Index count = size_of(rows_.rows);
  border_.fields = size_of(linearised.columns);

  border_.values.assign(count * border_.fields, 0);
  for (Index c = 0; c < record.channels(); ++c) {
    for (const Column& column : linearised.columns) {
      const Index unknown = column.unknown[c];
      const Index place = std::find(places_.begin(), places_.end(), unknown) - places_.begin();
      if (unknown >= 0 && place == size_of(places_)) places_.push_back(unknown);
      border_.unknown.push_back(unknown >= 0 ? place : -1);
    }
  }
  border_.unknowns = size_of(places_);
  Array total = linearised.y + linearised.slope + linearised.slope_before;
  for (const Column& column : linearised.columns) total += column.values;

  rows_.errors.resize(count);
  std::vector<Index> last(record.channels(), -1);
  for (Index k = 0; k < count; ++k) {
    Measurement& m = rows_.rows[k];
    const Index spike = readout.spikes[k];
    m.rejected = !readout.counts(grid_, k) || !std::isfinite(total[spike]);
    rows_.errors[k] = {0, 0, 0, record.charge[m.channel], 0, -1, -1};
    if (m.rejected) continue;
    m.q = linearised.y[spike];
    RowError& error = rows_.errors[k];
    error.start = -linearised.slope_before[spike];
    error.end = linearised.slope[spike];
    error.stray = tuning::kLeastStray / 4 * std::abs(error.end);
    const Index before = std::exchange(last[m.channel], k);
    if (before >= 0 && readout.spikes[before] == spike - 1 && error.start != 0)
      error.before = static_cast<std::int32_t>(before);
    for (Index f = 0; f < border_.fields; ++f)
      border_.values[k * border_.fields + f] = -linearised.columns[f].values[spike];
    ++taken_;
    slope_ += (square(error.start) + square(error.end)) / square(error.charge);
    charge_ += error.charge * grid_.frame.unit(m);
  }
  slope_ = std::sqrt(slope_ / static_cast<double>(std::max<Index>(taken_, 1)));
  charge_ /= static_cast<double>(std::max<Index>(taken_, 1));
  // A silent input still needs a prior. The signal keeps its mean.
  scale_.deviation = std::hypot(scale_.deviation, std::exchange(scale_.mean, 0));
  scale_.timing = 0;
}

NoiseLevel Projection::level(const NoiseMix& noise) const {
  if (!(slope_ > 0)) return {0, noise.size};
  return noise.shape.times(noise.size / std::hypot(noise.shape.jitter * slope_, noise.shape.noise));
}

Quadratic Projection::reduce(const NoiseMix& noise) {
  noise_ = {std::max(noise.size, tuning::kExactEnough), noise.shape};
  Setting setting{grid_.basis};
  setting.noisy = true;
  setting.level = level(noise_);
  setting.whiten = setting.level.jitter > 0 && !rows_.loose;
  fit_.reset();
  system_ = std::make_unique<System>(
      sensors_, rows_, scale_, setting,
      known_ ? std::make_unique<NoRows>(grid_.frame)
             : banded_rows(sensors_, *grid_.basis, grid_.frame, rows_.longest),
      Selection{0, size_of(rows_.rows), -HUGE_VAL}, *workers_);
  System& system = *system_;
  system.border = &border_;
  system.floor = 0;
  system.unit = noise_.size * charge_;
  system.setting.row_error = system.unit / (tuning::kCheckLooseness * scale_.deviation);
  fit_ = std::make_unique<RotatedFit>(system, band_, &kept_);
  RotatedFit& fit = *fit_;
  fit.finish();

  const Gram& gram = fit.rotations.gram;
  const double per = 1 / square(charge_);
  const double freedom = Probing{true, grid_.frame.rate}.noise_part(gram.squares(), setting.level) /
                         square(system.unit);
  Quadratic made{
      Eigen::MatrixXd::Zero(unknowns_, unknowns_), Eigen::VectorXd::Zero(unknowns_),
      lane(gram.squares(), kDataLane) * per,
      std::min(freedom, static_cast<double>(taken_)) - static_cast<double>(border_.unknowns)};
  const Eigen::MatrixXd curvature = gram.curvature();
  const Eigen::MatrixXd scores = gram.scores();
  for (Index i = 0; i < border_.unknowns; ++i) {
    made.gradient[places_[i]] = -scores(i, kDataLane) * per;
    for (Index k = 0; k < border_.unknowns; ++k)
      made.curvature(places_[i], places_[k]) = curvature(i, k) * per;
  }
  return made;
}

void Projection::solve(const Eigen::VectorXd& z, Series& x, bool noisier) {
  std::vector<Vec> step(vectors_for(border_.unknowns) * kLanes + 1, zero());
  for (Index i = 0; i < border_.unknowns && z.size() > 0; ++i)
    step[i] = Vec::of(z[places_[i]], 0, 0, 0);
  Buffer<Vec> solution;
  fit_->rotations.solve(step.data(), 0, solution);
  const NoiseLevel more = noisier ? level(noise_) : NoiseLevel{};
  const Vec weights = Vec::of(1, 0, more.noise, more.jitter * grid_.frame.rate);
  for (Index j = 0; j < x.coefficients.size(); ++j) x.coefficients[j] = sum(solution[j] * weights);
}

Residuals Projection::residuals() {
  const BorderSolution best(
      fit_->rotations.gram,
      Eigen::VectorXd::Constant(border_.unknowns, square(system_->unit / kPriorSpread)));
  Buffer<Vec> solution;
  fit_->rotations.solve(best.values.data(), 0, solution);
  Residuals left;
  left.noisy = true;
  left.rate = grid_.frame.rate;
  fit_->residuals(solution.data(), best.values.data(), left);
  return left;
}

NoiseBelief Projection::likeliest() {
  NoiseBelief belief{level(noise_), Source::kUneven};
  belief.learn(sensors_, rows_, scale_, residuals());
  if (!belief.level.any() || !(slope_ > 0)) belief.level = noise_.shape;
  return belief;
}

}  // namespace fasttem::calibration
