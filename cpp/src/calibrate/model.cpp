#include "calibrate/model.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "diagnose/faults.hpp"
#include "math/legendre.hpp"

namespace fasttem::calibration {

Lineariser::Lineariser(const Record& record, const Parameters& parameters, Workers& workers)
    : record_(&record),
      parameters_(&parameters),
      workers_(&workers),
      rejected_(record.size(), false) {
  charges = each_spike(record.charge);
  // Neighbours two apart have the same sign, where signs alternate.
  const auto length = [&](Index k) { return record.times[k] - record.times[k - 1]; };
  for (Index c = 0; c < record.channels(); ++c) {
    for (Index k = record.first[c] + 3; k + 2 < record.first[c + 1]; ++k) {
      const auto [least, most] = std::minmax({length(k - 2), length(k + 2)});
      rejected_[k] = length(k) > kSuspectRatio * most || length(k) * kSuspectRatio < least;
    }
  }
  if (static_cast<double>(rejected()) > tuning::kWildShare * static_cast<double>(record.size())) {
    rejected_.assign(rejected_.size(), false);
  }
  suspecting_ = rejected() > 0;
}

Array Lineariser::each_spike(const std::vector<double>& by_channel) const {
  Array values(record_->size());
  for (Index c = 0; c < record_->channels(); ++c) {
    values.segment(record_->first[c], record_->count(c)) = by_channel[c];
  }
  return values;
}

Series Lineariser::series() const {
  return record_->series(Basis::get(kGrids[grid_].oversampling, kGrids[grid_].aliasing));
}

// Until its aliasing of the swing lies below the residual, or the measurements run short.
bool Lineariser::refine_grid(double residual) {
  const std::size_t before = grid_;
  while (grid_ + 1 < kGrids.size() &&
         kGrids[grid_].aliasing * record_->swing > tuning::kCloseAliasing * residual &&
         kGrids[grid_ + 1].oversampling * tuning::kHeadroom < record_->density) {
    ++grid_;
  }
  return grid_ != before;
}

const Array& Lineariser::polynomial(Index degree) const {
  if (polynomials_.empty()) {
    polynomials_ = {Array::Ones(record_->size()), record_->times / record_->times.abs().maxCoeff()};
  }
  for (Index k = size_of(polynomials_); k <= degree; ++k)
    polynomials_.emplace_back(next_legendre(1 / static_cast<double>(k), polynomials_[1],
                                            polynomials_[k - 1], polynomials_[k - 2]));
  return polynomials_[degree];
}

Array Lineariser::drifted(const Model& model) const {
  Array shares = Array::Zero(record_->size());
  for (Index j = 0; j < model.drift.rows(); ++j) {
    if (model.drift.row(j).isZero(0)) continue;
    const Eigen::VectorXd sizes = model.drift.row(j);
    shares += polynomial(j + 1) * each_spike({sizes.begin(), sizes.end()});
  }
  return shares;
}

Array Lineariser::left(const Model& model, const Readout& readout, const Array& predicted,
                       const Bends& bends) const {
  return readout.q - predicted - bends.excess - drifted(model) * charges * readout.signs;
}

// A measurement has one even spike and one odd, so moving each half in turn gives all slopes.
// Those of a straight channel serve, whose `residuals` are given.
Slopes Lineariser::slopes(const Model& model, const Array& times, const Array& residuals) const {
  const Array step = kDifference * each_spike(record_->interval);
  Slopes made{Array(times.size()), Array(times.size())};
  for (Index parity = 0; parity < 2; ++parity) {
    Array moved = times;
    for (Index k = parity; k < moved.size(); k += 2) moved[k] += step[k];
    const Readout readout = record_->read(model.bank, moved);
    const Array slope = (readout.q - readout.predict(model.x) - residuals) / step;
    for (Index k = 0; k < moved.size(); ++k)
      (k % 2 == parity ? made.own : made.before)[k] = slope[k];
  }
  return made;
}

// The times at which the fitted machine would have fired on the fitted signal. Derivatives at the
// recorded times share their noise with the residuals, so a parameter would gain by shrinking that
// noise. Those at these times do not: they are instrumental variables.
Array Lineariser::predicted_times(const Array& residuals, const Slopes& slopes) const {
  const Array& times = record_->times;
  Array result = times;
  for (Index c = 0; c < record_->channels(); ++c) {
    // A fit that is not yet unbiased leaves a mean, which would add up.
    const auto own = residuals.segment(record_->first[c], record_->count(c));
    const double mean = own.isFinite().select(own, 0).sum() / double(own.size() + 1);
    double late = 0;
    for (Index k = record_->first[c] + 1; k < record_->first[c + 1]; ++k) {
      // own·late[k] + before·late[k − 1] = r[k]
      late = (residuals[k] - mean - slopes.before[k] * kMemoryOfErrors * late) / slopes.own[k];
      if (!std::isfinite(late)) late = 0;
      // The spikes keep their order.
      const double earlier = times[k] - times[k - 1];
      const double later = k + 1 < record_->first[c + 1] ? times[k + 1] - times[k] : earlier;
      late = std::max(std::min(late, earlier / 4), -later / 4);
      // Forgetting leaves the quick errors 2/(1 + memory) times too large.
      result[k] -= late * (1 + kMemoryOfErrors) / 2;
    }
  }
  return result;
}

Eigen::VectorXd Lineariser::modulation(const Readout& readout, const Series& x) const {
  Array predicted = blanked(readout.predict(x) / charges);
  Array lengths = Array::Zero(predicted.size());
  for (Index k = 0; k < size_of(readout.spikes); ++k) {
    const Measurement& m = readout.measurements.rows[k];
    const Index spike = readout.spikes[k];
    if (spike < 0 || !std::isfinite(predicted[spike])) continue;
    lengths[spike] = m.is_point() ? 1 : m.b - m.a;
  }
  predicted = (lengths > 0).select(predicted, 0);
  for (Index c = 0; c < record_->channels(); ++c) {
    auto y = predicted.segment(record_->first[c], record_->count(c));
    const auto length = lengths.segment(record_->first[c], record_->count(c));
    if ((length > 0).any()) y -= length * ((y * length).sum() / length.square().sum());
  }
  return predicted / std::sqrt(double((lengths > 0).count()));
}

Array Lineariser::blanked(Array values) const {
  for (Index k = 0; k < values.size(); ++k) {
    if (rejected_[k]) values[k] = kNowhere;
  }
  return values;
}

bool Lineariser::reject(const Model& model) {
  Readout readout = record_->read(model.bank, record_->times);
  Measurements& measurements = readout.measurements;
  const std::vector<bool> before = rejected_;
  if (std::exchange(suspecting_, false)) rejected_.assign(rejected_.size(), false);
  const Array predicted = readout.predict(model.x);
  const Bends bends = readout.bends(model.x, record_->nyquist, false);
  const Array left = this->left(model, readout, predicted, bends) / bends.gain;
  Residuals residuals;
  residuals.rate = model.x.frame.rate;
  for (Index k = 0; k < size_of(measurements.rows); ++k) {
    Measurement& m = measurements.rows[k];
    m.rejected = !readout.counts(model.x, k) || rejected_[readout.spikes[k]];
    if (!m.rejected) m.q = predicted[readout.spikes[k]] + left[readout.spikes[k]];
    residuals.values.push_back(
        Vec::all(m.rejected ? kNowhere : left[readout.spikes[k]] * model.x.frame.unit(m)));
  }
  const Plan plan = Plan::banded(readout.reader, {0.5 / record_->nyquist}, HUGE_VAL);
  const Problem problem(plan, 0, measurements, *workers_);
  const Trial trial =
      model.known ? residual_trial(problem, residuals) : innovation_trial(problem, {});
  isolate_faults(problem, {}, trial, {true, true, model.known});
  for (Index k = 0; k < size_of(measurements.rows); ++k) {
    if (measurements.rows[k].rejected && readout.counts(model.x, k))
      rejected_[readout.spikes[k]] = true;
  }
  return rejected_ != before;
}

// The rows of A and the derivatives are those at `times`, whose readout and A·c are given. The
// residuals are always those of the recorded times, which these are if none are given. Under a
// curve, each row is divided by its mean g′.
Projection Lineariser::project(const Model& model, const Array& times, const Readout& readout,
                               const Array& predicted, const Array* residuals,
                               const Slopes& slopes) {
  const Index parameters = parameters_->size();
  bool curved = false;
  for (Index i = 0; i < parameters; ++i)
    curved = curved || (model.active[i] && parameters_->field_of(i).unit == Field::Unit::kCurve);
  const Bends bends = readout.bends(model.x, record_->nyquist, curved);
  const Array r =
      residuals != nullptr ? *residuals : blanked(left(model, readout, predicted, bends));
  Linearised made{r / bends.gain, slopes.own / bends.gain, slopes.before / bends.gain,
                  parameters_->derivatives(model.bank, times, model.x, readout, predicted, bends,
                                           model.active, *workers_),
                  size_of(model.active)};
  if (!model.known) made.y += predicted;
  for (Index j = 0; j < model.drift.rows(); ++j) {
    std::vector<Index> unknown(record_->channels());
    for (Index c = 0; c < size_of(unknown); ++c) {
      const Index i = parameters + c * model.drift.rows() + j;
      unknown[c] = model.active[i] ? i : -1;
    }
    if (*std::max_element(unknown.begin(), unknown.end()) >= 0)
      made.columns.push_back({-polynomial(j + 1) * charges * readout.signs, unknown});
  }
  for (Column& column : made.columns) column.values /= bends.gain;
  if (model.sines) {
    model.sines->add_derivatives(*record_, readout, made.unknowns, made.columns);
    made.unknowns += model.sines->unknowns();
  }
  if (model.doubts) {
    const auto at = [&](double shift) {
      return record_->read(model.bank, times + shift).predict(model.x);
    };
    const double shift = record_->nyquist / kLanes;
    const Array bend = at(shift) + at(-shift) - 2 * predicted;
    std::vector<Index> unknown(record_->channels());
    std::iota(unknown.begin(), unknown.end(), made.unknowns);
    if (!model.known) unknown[0] = -1;
    made.columns.push_back({bend.isFinite().select(bend, 0), unknown});
    made.unknowns += record_->channels();
  }
  return {*record_, readout, series(), made, model.known, *workers_};
}

Projection Lineariser::plain(const Model& model) {
  const Readout readout = record_->read(model.bank, record_->times);
  const Array none = Array::Zero(record_->size());
  return {*record_,    readout,  series(), {blanked(readout.q), none, none, {}, 0},
          model.known, *workers_};
}

Projection Lineariser::rough(const Model& model) {
  slopes_.reset();
  const Readout readout = record_->read(model.bank, record_->times);
  const Array none = Array::Zero(record_->size());
  return project(model, record_->times, readout, readout.predict(model.x), nullptr, {none, none});
}

Projection Lineariser::fine(const Model& model) {
  const Readout recorded = record_->read(model.bank, record_->times);
  const Array straight = recorded.predict(model.x);
  const Array residuals =
      blanked(left(model, recorded, straight, recorded.bends(model.x, record_->nyquist, false)));
  if (!slopes_) slopes_ = slopes(model, record_->times, recorded.q - straight);
  const Array times = predicted_times(residuals, *slopes_);
  const Readout readout = record_->read(model.bank, times);
  const Array predicted = readout.predict(model.x);
  slopes_ = slopes(model, times, readout.q - predicted);
  return project(model, times, readout, predicted, &residuals, *slopes_);
}

}  // namespace fasttem::calibration
