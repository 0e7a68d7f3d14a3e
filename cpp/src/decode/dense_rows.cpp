#include <cmath>

#include "fasttem/math/noise.hpp"
#include "fasttem/math/trig.hpp"
#include "rows.hpp"

namespace fasttem {
namespace {

// Nodes in (0, 1), and weights that sum to 1: Newton's method on the Legendre polynomial.
void gauss_legendre(Index vectors, Vec* nodes, Vec* weights) {
  const Index n = vectors * kLanes;
  const auto order = static_cast<double>(n);
  const Vec one = Vec::all(1);
  for (Index v = 0; v < vectors; ++v) {
    const Vec i = Vec::of(0.75, 1.75, 2.75, 3.75) + Vec::all(static_cast<double>(v * kLanes));
    Vec x = sin_cos_pi(i / Vec::all(order + 0.5)).cos;
    Vec slope = one;
    for (int round = 0; round < 5; ++round) {
      Vec before = one;
      Vec p = x;
      for (Index k = 2; k <= n; ++k) {
        const Vec next = mul_add(Vec::all(1 - 1 / static_cast<double>(k)), x * p - before, x * p);
        before = p;
        p = next;
      }
      slope = Vec::all(order) * (before - x * p) / ((one - x) * (one + x));
      x = x - p / slope;
    }
    nodes[v] = (x + one) * Vec::all(0.5);
    weights[v] = one / ((one - x) * (one + x) * slope * slope);
  }
}

}  // namespace

DenseRows::DenseRows(const Sensors& sensors, const Basis& basis, const Frame& frame)
    : sensors_(&sensors), basis_(&basis), frame_(frame), centre_(frame.cells / 2) {
  // The band holds span/2 cycles of the longest lag. Gauss's rule needs π/2 nodes a cycle, and a
  // few more to converge.
  const double span = static_cast<double>(frame.cells) / basis.oversampling;
  const Index vectors = vectors_for(static_cast<Index>(kPi * span / 4 + 6 * std::cbrt(span) + 6));
  half_turns_.resize(vectors);
  scales_.resize(vectors);
  gauss_legendre(vectors, half_turns_.data(), scales_.data());
  for (Vec& node : half_turns_) node = node / Vec::all(basis.oversampling);
  for (Index k = 0; k < vectors * kLanes; ++k) {
    lanes(scales_.data())[k] = std::sqrt(lanes(scales_.data())[k]);
  }
  width = 2 * vectors * sensors.signals();
  columns = width * kLanes;
  Noise noise(2);
  probes.resize(kLanes);
  while (size_of(probes) < columns) probes.resize(2 * probes.size());
  for (Vec& probe : probes) {
    const double first = noise();
    probe = Vec::of(0, first, noise(), 0);
  }
}

Extent DenseRows::integrate(Index channel, double from, double length, Vec* x) const {
  const LeakyWindow window(from, length, sensors_->channels[channel].leak / frame_.rate);
  for (Index v = 0; v < size_of(scales_); ++v) {
    const SinCos integrals = window.integrate(half_turns_[v]);
    lay_out(channel, v, scales_[v] * integrals.cos, scales_[v] * integrals.sin, x);
  }
  return {0, width};
}

// Each signal has its own columns: for each vector of nodes, the cosines and then the sines.
void DenseRows::lay_out(Index channel, Index vector, const Vec& real, const Vec& imaginary,
                        Vec* x) const {
  for (Index signal = 0; signal < sensors_->signals(); ++signal) {
    const Vec gain = Vec::all(sensors_->gain(channel, signal));
    Vec* pair = x + 2 * (signal * size_of(scales_) + vector);
    pair[0] = gain * real;
    pair[1] = gain * imaginary;
  }
}

void DenseRows::interval(const Measurement& m, const Place& a, const Place& /*b*/, bool /*follows*/,
                         Vec* x) {
  if (!m.is_point()) {
    integrate(m.channel, from_centre(a), (m.b - m.a) * frame_.rate, x);
    return;
  }
  for (Index v = 0; v < size_of(scales_); ++v) {
    const SinCos at = sin_cos_pi(half_turns_[v] * Vec::all(from_centre(a)));
    lay_out(m.channel, v, scales_[v] * at.cos, scales_[v] * at.sin, x);
  }
}

Buffer<Vec> DenseRows::to_series(const Buffer<Vec>& solution, Workers& workers) const {
  const Kernel& kernel = basis_->kernel;
  const Index vectors = size_of(scales_);
  const Index signals = sensors_->signals();
  const double lead = static_cast<double>(kernel.width()) / 2 - 1;

  // With no aliasing to speak of, the kernel's gain is its response at the centre of a cell.
  std::vector<Vec> scales(vectors);
  for (Index v = 0; v < vectors; ++v) {
    Vec gain = zero();
    for (Index m = 0; m < kernel.width(); ++m) {
      const Vec angle = half_turns_[v] * Vec::all(lead + 0.5 - static_cast<double>(m));
      gain = mul_add(Vec::all(kernel.pieces()(0, m)), sin_cos_pi(angle).cos, gain);
    }
    scales[v] = scales_[v] / gain;
  }

  Buffer<Vec> series((frame_.cells + kernel.width()) * signals + kLanes, zero());
  for (Index j = 0; j < frame_.cells + kernel.width(); ++j) {
    if (j % 64 == 0) workers.check();
    for (Index v = 0; v < vectors; ++v) {
      const SinCos at =
          sin_cos_pi(half_turns_[v] * Vec::all(static_cast<double>(j - centre_) - lead));
      const std::array<Vec, 2> pair = {at.cos * scales[v], at.sin * scales[v]};
      for (Index signal = 0; signal < signals; ++signal) {
        const Vec* weights = &solution[2 * (signal * vectors + v) * kLanes];
        Vec part = zero();
        for (Index k = 0; k < 2 * kLanes; ++k) {
          part = mul_add(Vec::all(lanes(pair.data())[k]), weights[k], part);
        }
        series[j * signals + signal] = series[j * signals + signal] + part;
      }
    }
  }
  return series;
}

}  // namespace fasttem
