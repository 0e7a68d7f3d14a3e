#include "stream/running_fit.hpp"

#include <algorithm>

namespace fasttem::running {

void RunningFit::start(const Plan& plan, const Setting& setting, const NoiseScale& scale,
                       const Measurements& measurements, Index first, double until,
                       Workers& workers) {
  const Frame frame(setting.basis->oversampling / plan.nyquist(),
                    measurements.rows[first].b - plan.longest - plan.nyquist(), until);
  rotated_.reset();
  system_ =
      std::make_unique<System>(plan.sensors(), measurements, scale, setting,
                               banded_rows(plan.sensors(), *setting.basis, frame, plan.longest),
                               Selection{first, first, -HUGE_VAL}, workers);
  rotated_ = std::make_unique<RotatedFit>(*system_, band_);
  next_ = first;
  begin_ = HUGE_VAL;
  end_ = -HUGE_VAL;
}

void RunningFit::extend(Index end, Workers& workers) {
  system_->workers = &workers;
  rotated_->extend(end);
  for (; next_ < end; ++next_) {
    const Measurement& m = system_->measurements->rows[next_];
    if (m.rejected) continue;
    begin_ = std::min(begin_, m.a);
    end_ = m.b;
  }
}

Vec RunningFit::innovations(Index first, Index end) const {
  Vec total = zero();
  for (Index k = first; k < end; ++k) total = total + rotated_->innovation(k);
  return total;
}

void RunningFit::solve(double from) {
  const RowBuilder& rows = *system_->rows;
  const Index first = rows.frame.locate(from).cell * rows.per_cell / kLanes;
  solved_from_ = kLanes * rotated_->rotations.solve(nullptr, first, solution_);
}

}  // namespace fasttem::running
