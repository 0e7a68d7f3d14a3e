#include "model/dense_rows.hpp"

#include <cmath>

#include "math/trig.hpp"

namespace fasttem {
namespace {

// The positive nodes of a rule for (−1, 1), falling, and weights that sum to 1: Newton's method on
// the Legendre polynomial.
void gauss_legendre(Index vectors, Vec* nodes, Vec* weights) {
  const Index n = 2 * vectors * kLanes;
  const auto order = static_cast<double>(n);
  const Vec one = Vec::all(1);
  for (Index v = 0; v < vectors; ++v) {
    const Vec i = Vec::of(0.75, 1.75, 2.75, 3.75) + Vec::all(static_cast<double>(v * kLanes));
    Vec x = sin_cos_pi(i / Vec::all(order + 0.5)).cos;
    Vec slope = one;
    for (int round = 0; round < 4; ++round) {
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
    nodes[v] = x;
    weights[v] = Vec::all(2) / ((one - x) * (one + x) * slope * slope);
  }
}

// Gauss's nodes are π/2 times as far apart in the middle as on average. The map of Kosloff and
// Tal-Ezer (1993) evens them out, so that a third fewer resolve the same tones.
void even_out(Index count, double* nodes, double* weights) {
  const double alpha = std::cos(2.2 / std::sqrt(static_cast<double>(count)));
  for (Index k = 0; k < count; ++k) {
    const double x = alpha * nodes[k];
    nodes[k] = std::asin(x) / std::asin(alpha);
    weights[k] *= alpha / (std::sqrt((1 - x) * (1 + x)) * std::asin(alpha));
  }
}

}  // namespace

DenseRows::DenseRows(const Sensors& sensors, const Basis& basis, const Frame& on)
    : RowBuilder(on), sensors_(&sensors), basis_(&basis), centre_(frame.cells / 2) {
  // The band holds span/2 cycles of the longest lag. The rule needs a little over one node per
  // cycle, and a few more to converge.
  const double span = static_cast<double>(frame.cells) / basis.oversampling;
  const Index vectors = vectors_for(static_cast<Index>(0.52 * span + 1.3 * std::sqrt(span) + 9));
  half_turns_.resize(vectors);
  scales_.resize(vectors);
  gauss_legendre(vectors, half_turns_.data(), scales_.data());
  even_out(vectors * kLanes, lanes(half_turns_.data()), lanes(scales_.data()));
  for (Vec& node : half_turns_) node = node / Vec::all(basis.oversampling);
  for (Index k = 0; k < vectors * kLanes; ++k) {
    lanes(scales_.data())[k] = std::sqrt(lanes(scales_.data())[k]);
  }
  width = 2 * vectors * sensors.signals();
  columns = width * kLanes;
  white_ = white_probes(columns);
  probes = &white_;
}

// Each signal has its own columns: for each vector of nodes, the cosines and then the sines.
Extent DenseRows::write(const Measurement& m, Vec* x) {
  const Place a = frame.locate(m.a);
  const double from = static_cast<double>(a.cell - centre_) + (a.s + 1) / 2;
  const double leak = m.is_point() ? 0 : sensors_->channels[m.channel].leak;
  const LeakyWindow window(from, (m.b - m.a) * frame.rate, leak / frame.rate);
  for (Index v = 0; v < size_of(scales_); ++v) {
    const SinCos seen = m.is_point() ? sin_cos_pi(half_turns_[v] * Vec::all(from))
                                     : window.integrate(half_turns_[v]);
    for (Index signal = 0; signal < sensors_->signals(); ++signal) {
      const Vec gain = scales_[v] * Vec::all(sensors_->gain(m.channel, signal));
      Vec* pair = x + 2 * (signal * size_of(scales_) + v);
      pair[0] = gain * seen.cos;
      pair[1] = gain * seen.sin;
    }
  }
  return {0, width};
}

void DenseRows::to_series(Buffer<Vec>* solutions, Index count, Workers& workers) const {
  // Turning a phasor is quicker than finding it, and in so few steps rounds no more.
  constexpr Index kTurned = 8;
  const Kernel& kernel = basis_->kernel;
  const Index vectors = size_of(scales_);
  const Index signals = sensors_->signals();
  const double lead = static_cast<double>(kernel.width()) / 2 - 1;

  // With no aliasing to speak of, the kernel's gain is its response at the centre of a cell.
  std::vector<Vec> scales(vectors);
  std::vector<SinCos> turns(vectors);
  for (Index v = 0; v < vectors; ++v) {
    Vec gain = zero();
    for (Index m = 0; 2 * m < kernel.width(); ++m) {
      const Vec angle = half_turns_[v] * Vec::all(lead + 0.5 - static_cast<double>(m));
      const double taps = 2 * m + 1 == kernel.width() ? 1 : 2;
      gain = mul_add(Vec::all(taps * basis_->middle[m]), sin_cos_pi(angle).cos, gain);
    }
    scales[v] = scales_[v] / gain;
    turns[v] = sin_cos_pi(half_turns_[v]);
  }

  const Index length = frame.cells + kernel.width();
  std::vector<Buffer<Vec>> series(count, Buffer<Vec>((length + kLanes) * signals + kLanes, zero()));
  std::vector<Vec> row(2 * vectors);
  for (Index j = 0; j < length; ++j) {
    if (j % 64 == 0) workers.check();
    for (Index v = 0; v < vectors; ++v) {
      const SinCos last{row[2 * v + 1], row[2 * v]};
      if (j % kTurned == 0) {
        const SinCos at =
            sin_cos_pi(half_turns_[v] * Vec::all(static_cast<double>(j - centre_) - lead));
        row[2 * v] = at.cos * scales[v];
        row[2 * v + 1] = at.sin * scales[v];
      } else {
        row[2 * v] = mul_sub(last.sin, turns[v].sin, last.cos * turns[v].cos);
        row[2 * v + 1] = mul_add(last.cos, turns[v].sin, last.sin * turns[v].cos);
      }
    }
    for (Index i = 0; i < count * signals; ++i) {
      series[i / signals][j * signals + i % signals] = row_times(
          row.data(), {i % signals * 2 * vectors, 2 * vectors}, solutions[i / signals].data());
    }
  }
  for (Index i = 0; i < count; ++i) solutions[i].swap(series[i]);
}

}  // namespace fasttem
