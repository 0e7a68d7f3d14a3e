#include "faults.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "tuning.hpp"

namespace fasttem::calibration {

// Neighbours two apart have the same sign, where signs alternate.
Faults::Faults(const Record& record) : record_(&record), rejected_(record.size(), false) {
  const auto length = [&](Index k) { return record.times[k] - record.times[k - 1]; };
  for (Index c = 0; c < record.channels(); ++c) {
    const Index first = record.first[c] + 1;
    const Index end = record.first[c + 1];
    for (Index k = first; k < end && end - first > 4; ++k) {
      const double before = length(k - 2 >= first ? k - 2 : k + 2);
      const double after = length(k + 2 < end ? k + 2 : k - 2);
      const bool longer = length(k) > kSuspectRatio * std::max(before, after);
      const bool shorter = length(k) * kSuspectRatio < std::min(before, after);
      if (longer || shorter) suspects_.push_back(k);
    }
  }
  // So many are the signal's doing.
  if (double(suspects_.size()) > kMostSuspects * double(record.size())) suspects_.clear();
  for (const Index k : suspects_) rejected_[k] = true;
  count_ = size_of(suspects_);
}

bool Faults::clear_suspects(const Array& residuals) {
  const Index before = count_;
  for (const Index k : std::exchange(suspects_, {})) {
    rejected_[k] = std::abs(residuals[k]) > kGuilty;
    count_ -= rejected_[k] ? 0 : 1;
  }
  return count_ < before;
}

Array Faults::blanked(Array values) const {
  for (Index k = 0; count_ > 0 && k < values.size(); ++k) {
    if (rejected_[k]) values[k] = kNowhere;
  }
  return values;
}

void Faults::reject_between(Index channel, double begin, double end) {
  const double* times = record_->times.data();
  const double* last = times + record_->first[channel + 1];
  for (const double* t = std::lower_bound(times + record_->first[channel], last, begin);
       t < last && *t <= end; ++t) {
    count_ += rejected_[t - times] ? 0 : 1;
    rejected_[t - times] = true;
  }
}

// A lost or extra spike spoils one or two intervals of its channel. If a fault still shows without
// those, the fit has hidden it, or it has shifted all that follows. A hole as wide as the kernel,
// in all channels, then lets the signal start afresh.
bool Faults::reject(const Array& residuals, const Series& x) {
  const Array sizes = residuals.isFinite().select(residuals.abs(), 0);
  const auto rows = double(residuals.isFinite().count());
  if (rows == 0 || double(count_) > kMostRejected * double(record_->size())) return false;
  const double rms =
      std::max(std::sqrt(sizes.square().sum() / rows), kLeastResidual * record_->swing);
  const double limit = std::max(kOutlier * rms, kOutlierShare * sizes.maxCoeff());
  const double reach = double(x.basis->kernel.width()) / 2 / x.frame.rate;
  const Array& times = record_->times;
  const Index before = count_;
  std::vector<double> found;
  for (Index c = 0; c < record_->channels(); ++c) {
    for (Index k = record_->first[c]; k < record_->first[c + 1]; ++k) {
      if (!(sizes[k] > limit)) continue;
      found.push_back(times[k]);
      reject_between(c, times[std::max(k - 1, record_->first[c])],
                     times[std::min(k + 1, record_->first[c + 1] - 1)]);
      const auto earlier = std::lower_bound(places_.begin(), places_.end(), times[k] - reach / 2);
      if (earlier == places_.end() || *earlier > times[k] + reach / 2) continue;
      for (Index other = 0; other < record_->channels(); ++other) {
        reject_between(other, *earlier - reach, *earlier + reach + record_->interval[other]);
      }
    }
  }
  places_.insert(places_.end(), found.begin(), found.end());
  std::sort(places_.begin(), places_.end());
  return count_ > before;
}

}  // namespace fasttem::calibration
