// The edges of an analogue line.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace fasttem::scan {

struct Crossings {
  std::vector<double> times;
  std::vector<std::int8_t> signs;  // +1 where the line rises
  std::vector<std::int64_t> rows;  // the sample that confirmed each
};

// A Schmitt trigger. An edge counts once the line is beyond threshold ± hysteresis / 2. Its time is
// that of the crossing of the threshold itself, by linear interpolation:
//   t = t0 + (t1 - t0) (threshold - v0) / (v1 - v0).
// Where noise makes the line cross several times, it is midway between the first and the last.
class Trigger {
 public:
  Trigger(double threshold, double hysteresis) : threshold_(threshold), margin_(hysteresis / 2) {}

  // Reads the next samples, and then moves the origin of times later by `advance`.
  Crossings push(const double* times, const double* values, std::size_t count, double advance);

  // Counts the pulses that crossed the threshold, and went back without counting.
  std::int64_t runts() const { return runts_; }

 private:
  double threshold_, margin_;
  double time_ = 0, height_ = 0;  // of the last sample, above the threshold
  double first_ = 0, last_ = 0;   // the crossings since the line was last beyond the margin
  bool crossed_ = false;
  int state_ = 0;  // +1 if high, -1 if low, 0 at the start
  std::int64_t runts_ = 0;
};

}  // namespace fasttem::scan
