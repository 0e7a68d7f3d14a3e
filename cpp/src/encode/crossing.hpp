// What both encoders share: finding a first crossing, and writing down its time.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <stdexcept>
#include <string>

#include "fasttem/encode/encoder.hpp"
#include "fasttem/math/polynomial.hpp"

namespace fasttem {

// A curve at one point, with a bound on its second derivative from there on.
struct Bend {
  double value;
  double slope;
  double curvature;
};

// The first s in [from, to] at which `curve` reaches zero from below. Each step goes only as far
// as the steepest possible parabola would, so none passes a crossing; near one it is Newton's.
template <class Curve>
std::optional<double> first_crossing(const Curve& curve, double from, double to) {
  constexpr int kMaxSteps = 100'000;
  double s = from;
  for (int i = 0; i < kMaxSteps; ++i) {
    const Bend at = curve(s);
    if (at.value >= 0) return s;
    const double root = std::hypot(at.slope, std::sqrt(2 * at.curvature) * std::sqrt(-at.value));
    const double step =
        at.slope > 0 ? -2 * at.value / (at.slope + root) : (root - at.slope) / at.curvature;
    if (!(s + step <= to)) return std::nullopt;
    if (at.slope > 0 && at.curvature * step * step < 1e-17 * at.slope) return s + step;
    s = std::max(s + step, std::nextafter(s, 2.0));
  }
  throw std::runtime_error("the encoder's root search did not settle");
}

// Turns places in the cells of one span into times.
class Stamp {
 public:
  Stamp(const EncodeJob& job, Index first_cell) : half_cell_(0.5 / job.grid.rate) {
    const Wide start = quotient({static_cast<double>(first_cell)}, job.grid.rate);
    if (job.quantum > 0) {
      // A multiple of the quantum that depends on the span alone, and the small rest.
      const double whole = std::rint(start.high / job.quantum) * job.quantum;
      base_ = {whole - job.origin, (start - Wide{whole}).rounded()};
      rounder_ = 0x1.8p52 * job.quantum;
    } else {
      base_ = start + exact_sum(job.grid.start, -job.origin);
    }
  }

  // `half_cells` counts from the span's start: 2·cell + s + 1.
  [[nodiscard]] double operator()(double half_cells) const {
    return base_.high + (((base_.low + half_cells * half_cell_) + rounder_) - rounder_);
  }

 private:
  double half_cell_;
  Wide base_;
  double rounder_ = 0;
};

// Counts spikes over all threads, before they take memory.
class Budget {
 public:
  explicit Budget(Index limit) : limit_(limit) {}

  void spend(double spikes) {
    const Index counted =
        spikes <= static_cast<double>(limit_) ? static_cast<Index>(spikes) : limit_ + 1;
    if (spent_.fetch_add(counted) + counted > limit_) {
      throw std::length_error("the machine would fire more than " + std::to_string(limit_) +
                              " spikes; raise delta, or encode in pieces with a StreamEncoder");
    }
  }

 private:
  Index limit_;
  std::atomic<Index> spent_{0};
};

std::vector<Firing> encode_ideal(const Signal& signal, const Bank& bank, const EncodeJob& job,
                                 std::vector<Integrator>& state, Workers& workers);
std::vector<Firing> encode_serial(const Signal& signal, const Bank& bank, const EncodeJob& job,
                                  std::vector<Integrator>& state, Workers& workers);

}  // namespace fasttem
