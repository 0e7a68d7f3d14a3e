// The parameters to fit, and the residuals' derivatives with respect to them.
#pragma once

#include <vector>

#include "calibrate/record.hpp"
#include "fasttem/calibrate.hpp"

namespace fasttem::calibration {

// One value a channel: a member of `Channel`, a column of the mixing matrix, or a term of the
// curve.
struct Field {
  enum class Unit : std::uint8_t {
    kCharge,
    kLevel,
    kAmplitude,
    kTime,
    kDelay,
    kRate,
    kGain,
    kCurve
  };
  enum class Range : std::uint8_t { kAny, kNonNegative, kPositive };

  [[nodiscard]] double& of(Bank& bank, Index channel) const {
    if (unit == Unit::kCurve) return bank.channels[channel].curve.terms[signal];
    return member != nullptr ? bank.channels[channel].*member : bank.mixing(channel, signal);
  }
  [[nodiscard]] double of(const Bank& bank, Index channel) const {
    if (unit == Unit::kCurve) return bank.channels[channel].curve.terms[signal];
    return member != nullptr ? bank.channels[channel].*member : bank.mixing(channel, signal);
  }

  const char* name;
  double Channel::* member;
  Unit unit;
  Range range;
  Index signal = 0;  // or the term
};

// Throws std::invalid_argument for an unknown name. The curve is left out where it has no room.
std::vector<Field> fields_named(const Bank& bank, const std::vector<std::string>& names);

// Derivatives of the residuals. A channel's residuals depend on its own parameters only, so one
// array serves a field of all channels.
struct Column {
  Array values;
  std::vector<Index> unknown;  // to which each channel's values belong; −1 for none
};

// The unknowns of the fit are the parameters that are not hidden, each in units of its scale.
class Parameters {
 public:
  // With a `known` signal, only what that leaves hidden is left out.
  Parameters(const Bank& nominal, std::vector<Field> fields, const Record& record, bool known,
             Workers& workers);

  [[nodiscard]] Index size() const { return size_of(free_); }
  [[nodiscard]] Index channel_of(Index unknown) const { return free_[unknown].channel; }
  [[nodiscard]] const Field& field_of(Index unknown) const { return fields_[free_[unknown].field]; }
  // ∂(q − A·c)/∂unknown by forward differences. `base` is `bank`'s readout of `times`, and
  // `predicted` its A·c. Fields with no `active` unknown are left out.
  [[nodiscard]] std::vector<Column> derivatives(const Bank& bank, const Array& times,
                                                const Series& x, const Readout& base,
                                                const Array& predicted, const Bends& bends,
                                                const std::vector<bool>& active,
                                                Workers& workers) const;
  // The step back to the nominal values, and the least that keeps the parameters in their ranges.
  [[nodiscard]] Eigen::VectorXd way_back(const Bank& bank) const;
  [[nodiscard]] Eigen::VectorXd least_step(const Bank& bank) const;
  void move(const Eigen::VectorXd& step, Bank& bank) const;
  void make_nominal(Index unknown, Bank& bank) const;

  // Unknowns that are `held` are undetermined, and `bank` is made nominal in them. Of the curve,
  // only so many terms are given.
  [[nodiscard]] std::vector<Estimate> estimates(const Eigen::VectorXd& errors,
                                                const std::vector<bool>& held, Index terms,
                                                Bank& bank) const;

 private:
  struct Entry {
    Index field;
    Index channel;
  };

  [[nodiscard]] double scale_of(const Field& field, Index channel) const;
  [[nodiscard]] std::vector<Array> symmetries(const Series& x, const Readout& base, bool known,
                                              Workers& workers) const;
  void find_free(bool known, Workers& workers);

  const Bank* nominal_;
  const Record* record_;
  std::vector<Field> fields_;
  Eigen::MatrixXd scales_;   // one row a field, one column a channel
  std::vector<bool> shows_;  // whether a field has any effect on the measurements
  std::vector<Entry> free_;
};

}  // namespace fasttem::calibration
