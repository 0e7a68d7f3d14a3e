#include "calibrate/inputs.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "calibrate/tuning.hpp"
#include "linalg/band.hpp"
#include "math/spectrum.hpp"
#include "math/statistics.hpp"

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

// Each is the peak of the spectrum of what the others leave.
std::optional<Sines> Sines::within(const Record& record, const Series& x, Index count) {
  constexpr Index kEdge = 8;  // cells at each end of the spikes, where the fit is poor
  const Index first = std::max<Index>(x.frame.locate(record.times.minCoeff()).cell, 0) + kEdge;
  const Index end = std::min(x.frame.locate(record.times.maxCoeff()).cell, x.frame.cells) - kEdge;
  if (x.signals != 1 || end - first < 2 * kEdge) return {};
  std::vector<double> values;
  Array times(2 * (end - first));
  for (Index k = 0; k < times.size(); ++k) {
    const double s = double(k % 2) - 0.5;
    times[k] = time_of(x.frame, first + k / 2, s);
    values.push_back(x.basis->kernel.values().dot(s, x.coefficients.data() + first + k / 2));
  }
  // Quantiles are not misled where the fit is wild.
  const double low = quantile(values, tuning::kWildShare);
  const double high = quantile(values, 1 - tuning::kWildShare);
  Array rest =
      Array::Map(values.data(), times.size()).max(1.5 * low - high / 2).min(1.5 * high - low / 2);
  const Periodogram periodogram(times.size(), 2 * kPi, 2 * times.size());
  const Array weights = periodogram.window() / periodogram.window().sum();
  Sines made;
  made.offset_ = (weights * rest).sum();
  made.amplitude_ = (high - low) / 2;
  made.span_ = double(end - first) / x.frame.rate;
  rest -= made.offset_;
  for (Index tone = 0; tone < count; ++tone) {
    const Array levels = (periodogram(rest) + 1e-300).log();
    Index peak = 0;
    levels.segment(1, levels.size() - 2).maxCoeff(&peak);
    const double bend = levels[peak] - 2 * levels[peak + 1] + levels[peak + 2];
    const double shift =
        bend < 0 ? std::clamp((levels[peak] - levels[peak + 2]) / (2 * bend), -0.5, 0.5) : 0;
    const double omega =
        2 * kPi * x.frame.rate * (double(peak + 1) + shift) / double(periodogram.bins());
    const Array cosine = (omega * times).cos();
    const Array sine = (omega * times).sin();
    const Tone& found = made.tones_.emplace_back(
        Tone{omega, 2 * (weights * rest * cosine).sum(), 2 * (weights * rest * sine).sum()});
    rest -= found.cosine * cosine + found.sine * sine;
    if (omega * record.nyquist > kPi * kGrids[0].oversampling) return {};
  }
  Array::Map(values.data(), times.size()) = rest.abs();
  made.impurity = 2 * median(values) / made.amplitude_;
  if (!std::isfinite(made.impurity)) return {};
  return made;
}

std::vector<double> Sines::frequencies() const {
  std::vector<double> found;
  found.reserve(tones_.size());
  for (const Tone& tone : tones_) found.push_back(std::abs(tone.omega) / (2 * kPi));
  std::sort(found.begin(), found.end());
  return found;
}

// Coefficient j of a tone is its value at the centre of kernel j, over the kernel's gain.
Series Sines::shaped(const Record& record, double offset, const std::vector<Tone>& tones) {
  Series x = record.series(fine_basis());
  const Kernel& kernel = x.basis->kernel;
  x.coefficients = offset;
  for (const auto& [omega, cosine, sine, cosine_slope, sine_slope] : tones) {
    const double gain = kernel.response(omega / (2 * kPi * x.frame.rate)).gain;
    for (Index j = 0; j < x.coefficients.size(); ++j) {
      const double t = time_of(x.frame, j, 1 - double(kernel.width()));
      x.coefficients[j] += ((cosine + cosine_slope * t) * std::cos(omega * t) +
                            (sine + sine_slope * t) * std::sin(omega * t)) /
                           gain;
    }
  }
  return x;
}

Series Sines::series(const Record& record) const { return shaped(record, offset_, tones_); }

void Sines::add_derivatives(const Record& record, const Readout& readout, Index first,
                            std::vector<Column>& columns) const {
  const auto add = [&](double offset, const std::vector<Tone>& change) {
    columns.push_back({-readout.predict(shaped(record, offset, change)),
                       std::vector<Index>(record.channels(), first++)});
  };
  add(amplitude_, {});
  for (const Tone& tone : tones_) {
    add(0, {{tone.omega, amplitude_, 0}});
    add(0, {{tone.omega, 0, amplitude_}});
    add(0, {{tone.omega, 0, 0, tone.sine / span_, -tone.cosine / span_}});
  }
}

void Sines::move(const Eigen::VectorXd& step) {
  offset_ += amplitude_ * step[0];
  Index i = 1;
  for (Tone& tone : tones_) {
    tone.cosine += amplitude_ * step[i++];
    tone.sine += amplitude_ * step[i++];
    tone.omega += step[i++] / span_;
  }
}

}  // namespace fasttem::calibration
