#include "calibrate/parameters.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <stdexcept>

#include "calibrate/tuning.hpp"
#include "math/noise.hpp"

namespace fasttem::calibration {
namespace {

using Unit = Field::Unit;
using Range = Field::Range;

// Of parameters that can stand in for one another, the last is held at its nominal value.
constexpr std::array<Field, 7> kMembers = {{
    {"leak", &Channel::leak, Unit::kRate, Range::kNonNegative},
    {"refractory", &Channel::refractory, Unit::kTime, Range::kNonNegative},
    {"down", &Channel::down, Unit::kCharge, Range::kPositive},
    {"reach", &Channel::reach, Unit::kCharge, Range::kPositive},
    {"bias", &Channel::bias, Unit::kAmplitude, Range::kPositive},
    {"initial", &Channel::initial, Unit::kLevel, Range::kAny},
    {"delay", &Channel::delay, Unit::kDelay, Range::kAny},
}};

// Orthonormal vectors, by modified Gram-Schmidt.
class Span {
 public:
  // Whether `v` adds a direction.
  bool add(Eigen::VectorXd v) {
    const double before = v.norm();
    for (const Eigen::VectorXd& known : vectors_) v -= known.dot(v) * known;
    if (!(v.norm() > kDerivativeError * before)) return false;
    vectors_.push_back(v.normalized());
    return true;
  }

 private:
  std::vector<Eigen::VectorXd> vectors_;
};

}  // namespace

std::vector<Field> fields_named(const Bank& bank, const std::vector<std::string>& names) {
  const auto named = [&](const char* name) { return std::count(names.begin(), names.end(), name); };
  std::vector<Field> fields;
  Index known = named("mixing") + named("curve");
  for (const Field& field : kMembers) {
    known += named(field.name);
    if (named(field.name) > 0) fields.push_back(field);
  }
  if (known != size_of(names)) throw std::invalid_argument("`fit=` has an unknown name");
  for (Index s = bank.mixing.cols() - 1; named("mixing") > 0 && s >= 0; --s) {
    fields.push_back({"mixing", nullptr, Unit::kGain, Range::kAny, s});
  }
  const bool room = (size_of(fields) + kLanes) * bank.size() <= kMaxParameters;
  for (Index term = 0; named("curve") > 0 && bank.kind->integrates && room && term < kLanes;
       ++term) {
    fields.push_back({"curve", nullptr, Unit::kCurve, Range::kAny, term});
  }
  return fields;
}

Parameters::Parameters(const Bank& nominal, std::vector<Field> fields, const Record& record,
                       bool known, Workers& workers)
    : nominal_(&nominal),
      record_(&record),
      fields_(std::move(fields)),
      scales_(size_of(fields_), nominal.size()) {
  for (Index f = 0; f < scales_.rows(); ++f) {
    for (Index c = 0; c < scales_.cols(); ++c) scales_(f, c) = scale_of(fields_[f], c);
  }
  find_free(known, workers);
}

double Parameters::scale_of(const Field& field, Index channel) const {
  const double interval = record_->interval[channel];
  switch (field.unit) {
    case Unit::kCharge:
      return nominal_->channels[channel].reach;
    case Unit::kLevel:
      return record_->charge[channel] * record_->swing;
    case Unit::kAmplitude:
      return record_->charge[channel] / interval;
    case Unit::kTime:
      return interval;
    case Unit::kDelay:
      return std::max(interval, record_->nyquist);
    case Unit::kRate:
      return 1 / interval;
    case Unit::kCurve:
      return std::pow(std::abs(record_->mean) + 2 * record_->deviation, -1 - double(field.signal));
    case Unit::kGain:
      break;
  }
  const double largest = nominal_->mixing.row(channel).cwiseAbs().maxCoeff();
  return largest > 0 ? largest : nominal_->mixing.cwiseAbs().maxCoeff();
}

// What the changes that no spike reveals do to the residuals of the signal `x`: an offset or a
// shift in time of any signal, and the addition of any signal to any, which includes a gain.
std::vector<Array> Parameters::symmetries(const Series& x, const Readout& base, bool known,
                                          Workers& workers) const {
  std::vector<Array> changes;
  if (known) return changes;
  // The same shift as that of the derivatives, channel by channel, so that their errors cancel.
  Bank delayed = *nominal_;
  for (Index c = 0; c < delayed.size(); ++c) {
    delayed.channels[c].delay += kDifference * scale_of(kMembers.back(), c);
  }
  const Readout shifted = record_->read(delayed, record_->times);
  const Index length = x.coefficients.size() / x.signals;
  for (Index to = 0; to < x.signals; ++to) {
    Series one = record_->series(*x.basis);
    const auto target = Eigen::seqN(to, length, x.signals);
    one.coefficients(target) = 1;
    changes.push_back(base.predict(one));
    for (Index from = 0; from < x.signals; ++from) {
      one.coefficients(target) = x.coefficients(Eigen::seqN(from, length, x.signals));
      changes.push_back(base.predict(one));
      workers.check();
      if (from != to) continue;
      Array shift = shifted.predict(one) - changes.back();
      for (Index c = 0; c < delayed.size(); ++c) {
        shift.segment(record_->first[c], record_->count(c)) /= scale_of(kMembers.back(), c);
      }
      changes.push_back(std::move(shift));
    }
  }
  return changes;
}

// A parameter is hidden if its derivative, row by row, is a combination of the symmetries, of a
// scaling of each channel's residuals, and of the derivatives before it. That holds for any signal,
// so a random one serves, and noise plays no part.
void Parameters::find_free(bool known, Workers& workers) {
  const Index channels = nominal_->size();
  Series x = record_->series(Basis::get(kGrids.back().oversampling, kGrids.back().aliasing));
  const Readout base = record_->read(*nominal_, record_->times);
  Noise noise(1);
  for (double& c : x.coefficients) c = noise();
  Array predicted = base.predict(x);
  const double size = std::sqrt((base.q.isFinite()).select(base.q.square(), 0).sum() /
                                predicted.isFinite().select(predicted.square(), 0).sum());
  if (size > 0) {
    x.coefficients *= size;
    predicted *= size;
  }
  const std::vector<Column> columns =
      derivatives(*nominal_, record_->times, x, base, predicted, {}, {}, workers);
  const std::vector<Array> changes = symmetries(x, base, known, workers);

  // Some rows of each channel, from all over the record. An odd stride meets both of two signs.
  Array total = predicted;
  for (const Column& column : columns) total += column.values;
  for (const Array& change : changes) total += change;
  std::vector<Index> rows;
  std::vector<Index> starts{0};
  const Index wanted = 64 + 4 * size_of(changes) + 512 / channels;
  for (Index c = 0; c < channels; ++c) {
    const Index stride = (record_->count(c) / wanted) | 1;
    for (Index k = record_->first[c]; k < record_->first[c + 1]; k += stride) {
      if (std::isfinite(total[k])) rows.push_back(k);
    }
    starts.push_back(size_of(rows));
  }
  const auto of_channel = [&](const Array& values, Index c) {
    Eigen::VectorXd v = Eigen::VectorXd::Zero(size_of(rows));
    for (Index i = starts[c]; i < starts[c + 1]; ++i) v[i] = values[rows[i]];
    return v;
  };

  for (const Column& column : columns) shows_.push_back((column.values(rows) != 0).any());
  Span span;
  for (const Array& change : changes) span.add(change(rows));
  const Array residuals = base.q - predicted;
  for (Index c = 0; c < channels; ++c) span.add(of_channel(residuals, c));
  // The mixing matrix comes last, so that it changes only in ways that nothing else can.
  for (const bool mixing : {false, true}) {
    for (Index c = channels - 1; c >= 0; --c) {
      for (Index f = 0; f < size_of(fields_); ++f) {
        if ((fields_[f].member == nullptr) != mixing || !shows_[f]) continue;
        const Eigen::VectorXd v = of_channel(columns[f].values, c);
        // A parameter of a channel without spikes is not hidden, but undetermined.
        if (v.isZero(0) || span.add(v)) free_.push_back({f, c});
      }
      workers.check();
    }
  }
  // The powers of a signal reach beyond its band, so none is hidden.
  for (Index f = 0; f < size_of(fields_); ++f) {
    if (fields_[f].unit != Unit::kCurve) continue;
    shows_[f] = true;
    for (Index c = 0; c < channels; ++c) free_.push_back({f, c});
  }
}

std::vector<Column> Parameters::derivatives(const Bank& bank, const Array& times, const Series& x,
                                            const Readout& base, const Array& predicted,
                                            const Bends& bends, const std::vector<bool>& active,
                                            Workers& workers) const {
  std::vector<Column> columns;
  for (Index f = 0; f < size_of(fields_); ++f) {
    std::vector<Index> unknown(bank.size(), -1);
    for (Index i = 0; i < size(); ++i) {
      if (free_[i].field == f && active[i]) unknown[free_[i].channel] = i;
    }
    // Before any unknown is found free, all are wanted.
    if (!active.empty() && *std::max_element(unknown.begin(), unknown.end()) < 0) continue;
    if (fields_[f].unit == Unit::kCurve) {
      columns.push_back({Array::Zero(times.size()), unknown});
      if (bends.powers.size() > 0)
        columns.back().values = -scales_(f, 0) * bends.powers.col(fields_[f].signal);
      continue;
    }
    Bank changed = bank;
    for (Index c = 0; c < bank.size(); ++c)
      fields_[f].of(changed, c) += kDifference * scales_(f, c);
    const Readout other = record_->read(changed, times);
    Array change = other.q - base.q;
    if (!other.same_rows(base)) change -= other.predict(x) - predicted;
    columns.push_back({change / kDifference, unknown});
    workers.check();
  }

  return columns;
}

Eigen::VectorXd Parameters::way_back(const Bank& bank) const {
  Eigen::VectorXd step(size());
  for (Index i = 0; i < size(); ++i) {
    const auto [f, c] = free_[i];
    step[i] = (fields_[f].of(*nominal_, c) - fields_[f].of(bank, c)) / scales_(f, c);
  }
  return step;
}

Eigen::VectorXd Parameters::least_step(const Bank& bank) const {
  Eigen::VectorXd step(size());
  for (Index i = 0; i < size(); ++i) {
    const auto [f, c] = free_[i];
    const double to_zero = -fields_[f].of(bank, c) / scales_(f, c);
    step[i] = fields_[f].range == Range::kAny        ? -std::numeric_limits<double>::infinity()
              : fields_[f].range == Range::kPositive ? to_zero / 2
                                                     : to_zero;
  }
  return step;
}

void Parameters::move(const Eigen::VectorXd& step, Bank& bank) const {
  const Eigen::VectorXd least = least_step(bank);
  for (Index i = 0; i < size(); ++i) {
    const auto [f, c] = free_[i];
    double& value = fields_[f].of(bank, c);
    const bool vanishes = fields_[f].range == Range::kNonNegative && step[i] <= least[i];
    value = vanishes ? 0 : value + step[i] * scales_(f, c);
  }
}

void Parameters::make_nominal(Index unknown, Bank& bank) const {
  const auto [f, c] = free_[unknown];
  fields_[f].of(bank, c) = fields_[f].of(*nominal_, c);
}

std::vector<Estimate> Parameters::estimates(const Eigen::VectorXd& errors,
                                            const std::vector<bool>& held, Index terms,
                                            Bank& bank) const {
  std::vector<Estimate> all;
  for (const Field& field : fields_) {
    for (Index c = 0; c < bank.size(); ++c) {
      all.push_back({field.name, c, field.signal, field.of(bank, c), 0, Estimate::Status::kHidden});
    }
  }
  for (Index i = 0; i < size(); ++i) {
    const auto [f, c] = free_[i];
    Estimate& estimate = all[f * bank.size() + c];
    estimate.standard_error = errors[i] * scales_(f, c);
    estimate.status = Estimate::Status::kFitted;
    if (!held[i]) continue;
    estimate.standard_error = std::numeric_limits<double>::infinity();
    estimate.status = Estimate::Status::kUndetermined;
    estimate.value = fields_[f].of(bank, c) = fields_[f].of(*nominal_, c);
  }
  for (Index f = size_of(fields_) - 1; f >= 0; --f) {
    if (!shows_[f] || (fields_[f].unit == Unit::kCurve && fields_[f].signal >= terms))
      all.erase(all.begin() + f * bank.size(), all.begin() + (f + 1) * bank.size());
  }
  return all;
}

}  // namespace fasttem::calibration
