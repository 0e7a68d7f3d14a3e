// Lost and extra spikes. Calibration has no use for the signal near them, so it leaves them out.
#pragma once

#include <vector>

#include "record.hpp"

namespace fasttem::calibration {

class Faults {
 public:
  // Starts without the suspects: the intervals that are far from their neighbours' length. Where
  // spikes are few, a fit that took those in could hide them.
  explicit Faults(const Record& record);

  [[nodiscard]] Index count() const { return count_; }
  // With NaN for the rejected measurements.
  [[nodiscard]] Array blanked(Array values) const;
  // The first time, takes back the suspects whose `residuals`, as shares of the charge, are small.
  // False if there are none.
  bool clear_suspects(const Array& residuals);
  // Rejects the measurements around the largest residuals, if those stand out. `residuals` have
  // equal variances, as shares of the charge. False if none is rejected.
  bool reject(const Array& residuals, const Series& x);

 private:
  void reject_between(Index channel, double begin, double end);

  const Record* record_;
  std::vector<bool> rejected_;
  std::vector<Index> suspects_;
  std::vector<double> places_;  // the times of earlier faults, rising
  Index count_ = 0;
};

}  // namespace fasttem::calibration
