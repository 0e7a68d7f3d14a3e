#include "scan/trigger.hpp"

#include <cmath>

namespace fasttem::scan {

Crossings Trigger::push(const double* times, const double* values, std::size_t count,
                        double advance) {
  Crossings found;
  for (std::size_t k = 0; k < count; ++k) {
    const double height = values[k] - threshold_;
    const int side = height > 0 ? 1 : -1;
    if (state_ == 0) {
      state_ = height == 0 ? 0 : side;
    } else if ((height > 0) != (height_ > 0)) {
      last_ = time_ + (times[k] - time_) * (height_ / (height_ - height));
      if (!crossed_) first_ = last_;
      crossed_ = true;
    }
    if (crossed_ && std::abs(height) > margin_) {
      if (side == state_) {
        ++runts_;
      } else {
        found.times.push_back(first_ + (last_ - first_) / 2);
        found.signs.push_back(static_cast<std::int8_t>(side));
        found.rows.push_back(static_cast<std::int64_t>(k));
      }
      state_ = side;
      crossed_ = false;
    }
    time_ = times[k];
    height_ = height;
  }
  time_ -= advance;
  first_ -= advance;
  last_ -= advance;
  return found;
}

}  // namespace fasttem::scan
