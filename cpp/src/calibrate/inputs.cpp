#include "calibrate/inputs.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "linalg/band.hpp"

namespace fasttem::calibration {
namespace {

// With a known signal the grid costs no information, so it is a fine one.
const Basis& fine_basis() { return Basis::get(2, 1e-13); }

// The time of the place s, from −1 to 1, in a cell.
double time_of(const Frame& frame, Index cell, double s) {
  return (double(frame.first_cell + cell) + (s + 1) / 2) / frame.rate;
}

}  // namespace

// Least squares on two samples a cell.
Series known_series(const Record& record, const CalibrateOptions& options, Workers& workers) {
  Series x = record.series(fine_basis());
  const Kernel& kernel = x.basis->kernel;
  const auto place = [](Index k) { return k % 2 == 0 ? -0.5 : 0.5; };
  Eigen::VectorXd times(2 * x.frame.cells);
  for (Index k = 0; k < times.size(); ++k) {
    times[k] = record.centre + time_of(x.frame, k / 2, place(k));
  }
  const Eigen::MatrixXd values = options.signal(times);
  if (values.rows() != times.size() || values.cols() != x.signals || !values.allFinite()) {
    throw std::invalid_argument("`signal=` must give one finite value for each time and signal");
  }

  const Index columns = x.frame.cells + kernel.width();
  const Index width = vectors_for(kernel.width() + kLanes - 1);
  std::array<std::array<Vec, kMaxFixedVectors>, 2> taps{};
  for (Index k = 0; k < 2; ++k) kernel.values().evaluate(place(k), taps[k].data());
  Band band;
  Buffer<Vec> solution;
  for (Index signal = 0; signal < x.signals; ++signal) {
    Givens givens(band, vectors_for(columns), width, 1, {1e26});
    const auto done = [](const Givens::Row&) {};
    for (Index k = 0; k < times.size(); ++k) {
      const Index shift = k / 2 % kLanes;
      Givens::Row& row = givens.next();
      std::fill_n(row.x, width, zero());
      std::copy_n(lanes(taps[k % 2].data()), kernel.width(), lanes(row.x) + shift);
      *row.side = Vec::all(values(k, signal));
      givens.absorb(k / 2 / kLanes, vectors_for(shift + kernel.width()), 1, k, done);
    }
    givens.finish(done);
    band.solve(nullptr, solution);
    for (Index j = 0; j < columns; ++j)
      x.coefficients[j * x.signals + signal] = lane(solution[j], 0);
    workers.check();
  }
  return x;
}

std::optional<Sine> Sine::near(const Record& record, const Series& x) {
  constexpr Index kSamples = 4;  // a cell
  constexpr Index kEdge = 8;     // cells at each end of the spikes, where the fit is poor
  if (x.signals != 1) return {};
  const Index first = std::max<Index>(x.frame.locate(record.times.minCoeff()).cell, 0) + kEdge;
  const Index end = std::min(x.frame.locate(record.times.maxCoeff()).cell, x.frame.cells) - kEdge;
  if (end - first < 2 * kEdge) return {};
  Array values((end - first) * kSamples);
  for (Index k = 0; k < values.size(); ++k) {
    const double s = 2 * double(k % kSamples) / kSamples - 1;
    values[k] = x.basis->kernel.values().dot(s, x.coefficients.data() + first + k / kSamples);
  }
  // Quartiles are not misled where the fit is wild. Those of a sine lie at ±1/√2 of its amplitude.
  Array sorted = values;
  const auto quartile = [&](Index which) {
    double* at = sorted.data() + which * sorted.size() / 4;
    std::nth_element(sorted.data(), at, sorted.data() + sorted.size());
    return *at;
  };
  Sine made;
  made.offset_ = quartile(2);
  made.amplitude_ = (quartile(3) - quartile(1)) / std::sqrt(2.0);
  values -= made.offset_;

  std::vector<double> rises;
  for (Index k = 1; k < values.size(); ++k) {
    if (!(values[k - 1] < 0 && values[k] >= 0)) continue;
    const double steps = double(k) - values[k] / (values[k] - values[k - 1]);
    rises.push_back(time_of(x.frame, first, 2 * steps / kSamples - 1));
  }
  if (size_of(rises) < 3) return {};
  const Index count = size_of(rises) - 1;
  const Array periods = Array::Map(rises.data() + 1, count) - Array::Map(rises.data(), count);
  sorted = periods;
  const double usual = quartile(2);
  const Array even = ((periods - usual).abs() < 0.02 * usual).cast<double>();
  if (even.mean() < 0.7) return {};
  made.omega_ = 2 * kPi * even.sum() / (even * periods).sum();
  for (Index k = 0; k < count; ++k) {
    made.cosine_ -= even[k] * std::sin(made.omega_ * rises[k]) * made.amplitude_ / even.sum();
    made.sine_ += even[k] * std::cos(made.omega_ * rises[k]) * made.amplitude_ / even.sum();
  }
  made.span_ = double(end - first) / x.frame.rate;
  return made;
}

// Coefficient j of a tone is its value at the centre of kernel j, over the kernel's gain.
Series Sine::shaped(const Record& record, double offset, double cosine, double sine,
                    double drift_cosine, double drift_sine) const {
  Series x = record.series(fine_basis());
  const Kernel& kernel = x.basis->kernel;
  const double gain = kernel.response(frequency() / x.frame.rate).gain;
  for (Index j = 0; j < x.coefficients.size(); ++j) {
    const double t = time_of(x.frame, j, 1 - double(kernel.width()));
    x.coefficients[j] = offset + ((cosine + drift_cosine * t) * std::cos(omega_ * t) +
                                  (sine + drift_sine * t) * std::sin(omega_ * t)) /
                                     gain;
  }
  return x;
}

Series Sine::series(const Record& record) const { return shaped(record, offset_, cosine_, sine_); }

void Sine::add_derivatives(const Record& record, const Readout& readout, Index first,
                           std::vector<Column>& columns) const {
  for (const Series& change : {shaped(record, amplitude_, 0, 0), shaped(record, 0, amplitude_, 0),
                               shaped(record, 0, 0, amplitude_),
                               shaped(record, 0, 0, 0, sine_ / span_, -cosine_ / span_)}) {
    columns.push_back({-readout.predict(change), std::vector<Index>(record.channels(), first++)});
  }
}

void Sine::move(const Eigen::Vector4d& step) {
  offset_ += amplitude_ * step[0];
  cosine_ += amplitude_ * step[1];
  sine_ += amplitude_ * step[2];
  omega_ += step[3] / span_;
}

}  // namespace fasttem::calibration
