#include "math/spectrum.hpp"

#include <algorithm>
#include <complex>
#include <unsupported/Eigen/FFT>
#include <vector>

#include "fasttem/math/kernel.hpp"
#include "math/statistics.hpp"

namespace fasttem {

struct Periodogram::Transform {
  Eigen::FFT<double> fft{{}, Eigen::FFT<double>::HalfSpectrum};
};

Periodogram::Periodogram(Index length, double beta, Index points)
    : window_(length), transform_(std::make_unique<Transform>()) {
  for (Index k = 0; 2 * k < length; ++k) {
    const double z = static_cast<double>(2 * k + 1) / static_cast<double>(length) - 1;
    window_[k] = window_[length - 1 - k] = static_cast<double>(1 + kaiser(beta, z));
  }
  window_ /= std::sqrt(window_.square().sum());
  while (2 * bins_ < std::max({length, points, 2 * kLanes})) bins_ *= 2;
}

Periodogram::~Periodogram() = default;

Eigen::ArrayXd Periodogram::operator()(const Eigen::ArrayXd& samples) const {
  Eigen::ArrayXd padded = Eigen::ArrayXd::Zero(2 * bins_);
  padded.head(window_.size()) = (samples - (samples * window_).sum() / window_.sum()) * window_;
  std::vector<std::complex<double>> spectrum(bins_ + 1);
  transform_->fft.fwd(spectrum.data(), padded.data(), 2 * bins_);
  Eigen::ArrayXd powers(bins_ + 1);
  for (Index k = 0; k <= bins_; ++k)
    powers[k] = square(spectrum[k].real()) + square(spectrum[k].imag());
  return powers;
}

}  // namespace fasttem
