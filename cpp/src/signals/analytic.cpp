#include "fasttem/signals/analytic.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <utility>

#include "fasttem/math/wide.hpp"
#include "math/polynomial.hpp"
#include "math/trig.hpp"

namespace fasttem {

Tones::Tones(Eigen::VectorXd frequencies, Eigen::VectorXd amplitudes, const Eigen::VectorXd& phases)
    : frequencies_(std::move(frequencies)),
      amplitudes_(std::move(amplitudes)),
      half_turns_(phases.unaryExpr([](double p) { return std::atan2(std::sin(p), std::cos(p)); }) /
                  kPi) {
  if (frequencies_.size() == 0 || amplitudes_.size() != frequencies_.size() ||
      phases.size() != frequencies_.size()) {
    throw std::invalid_argument("tones need one amplitude and one phase a frequency");
  }
}

double Tones::turned(Index tone, double t) const {
  const Wide turns = exact_product(frequencies_[tone], t);
  const double fraction = (turns.high - std::rint(turns.high)) + (turns.low - std::rint(turns.low));
  return 2 * fraction;
}

template <class Term>
void Tones::add_up(const double* t, Index count, const Term& term, double* out) const {
  for (Index i = 0; i < count; i += kLanes) {
    const Index used = std::min(kLanes, count - i);
    const auto at = [&](Index tone, Index k) { return angle(tone, t[i + std::min(k, used - 1)]); };
    Vec total = zero();
    for (Index n = 0; n < frequencies_.size(); ++n) {
      total = term(n, sin_cos_pi(Vec::of(at(n, 0), at(n, 1), at(n, 2), at(n, 3))), total);
    }
    std::copy_n(lanes(&total), used, out + i);
  }
}

void Tones::values(const double* t, Index count, double* out) const {
  const auto term = [&](Index n, const SinCos& at, const Vec& total) {
    return mul_add(Vec::all(amplitudes_[n]), at.cos, total);
  };
  add_up(t, count, term, out);
}

void Tones::slopes(const double* t, Index count, double* out) const {
  const auto term = [&](Index n, const SinCos& at, const Vec& total) {
    return mul_sub(Vec::all(2 * kPi * frequencies_[n] * amplitudes_[n]), at.sin, total);
  };
  add_up(t, count, term, out);
}

// cos(middle)·sin(πf·length)/(πf), which does not cancel for short intervals or low tones.
double Tones::integral(double a, double b) const {
  const Wide length = exact_sum(b, -a);
  double total = 0;
  for (Index n = 0; n < frequencies_.size(); ++n) {
    const double f = frequencies_[n];
    const Wide swept = exact_product(f, length.high);
    const double half =
        std::remainder(swept.high, 2) + std::remainder(swept.low + f * length.low, 2);
    const SinCos at = sin_cos_pi(Vec::of(angle(n, a) + half, half, 0, 0));
    const double width = std::abs(swept.high) < 1e-9 ? length.high : lane(at.sin, 1) / (kPi * f);
    total += amplitudes_[n] * lane(at.cos, 0) * width;
  }
  return total;
}

// cos(θ + ωs) = cos θ·cos ωs − sin θ·sin ωs: the even and odd terms of one polynomial, weighted by
// cos θ and sin θ. The angle θ is computed for every kRun-th cell, and turned on from a table.
void Tones::cells(const Grid& grid, Index first, Index count, Cell* out) const {
  constexpr Index kRun = 16;
  const Interpolator& interpolator = Interpolator::of(Cell::kTerms);
  const auto in_lanes = [](Index i, const auto& f) {
    return Vec::of(f(i), f(i + 1), f(i + 2), f(i + 3));
  };
  for (Index k = 0; k < count; ++k) out[k].vectors.fill(zero());
  for (Index n = 0; n < frequencies_.size(); ++n) {
    std::array<double, Cell::kTerms> at_nodes{};
    for (Index i = 0; i < Cell::kTerms; i += kLanes) {
      const Vec nodes = in_lanes(i, [&](Index j) { return interpolator.node(j); });
      const SinCos at = sin_cos_pi(nodes * Vec::all(frequencies_[n] / grid.rate));
      (Vec::all(amplitudes_[n]) * (at.cos - at.sin)).store(&at_nodes[i]);
    }
    Cell shape{};
    interpolator.fit(at_nodes.data(), shape.terms());
    std::array<double, kRun> cosines{};
    std::array<double, kRun> sines{};
    for (Index k = 0; k < std::min(count, kRun); k += kLanes) {
      const SinCos turn = sin_cos_pi(
          in_lanes(k, [&](Index j) { return turned(n, static_cast<double>(j) / grid.rate); }));
      turn.cos.store(&cosines[k]);
      turn.sin.store(&sines[k]);
    }
    for (Index run = 0; run < count; run += kRun) {
      const double centre = grid.time(static_cast<double>(first + run) + 0.5);
      const SinCos at = sin_cos_pi(Vec::all(angle(n, centre)));
      const Vec along = diagonal(at.cos, at.sin, at.cos, at.sin);
      const Vec across = diagonal(zero() - at.sin, at.cos, zero() - at.sin, at.cos);
      for (Index k = 0; k < std::min(kRun, count - run); ++k) {
        const Vec weight = mul_add(along, Vec::all(cosines[k]), across * Vec::all(sines[k]));
        Cell& cell = out[run + k];
        for (Index v = 0; v < size_of(shape.vectors); ++v) {
          cell.vectors[v] = mul_add(weight, shape.vectors[v], cell.vectors[v]);
        }
      }
    }
  }
}

Sincs::Sincs(const Eigen::VectorXd& amplitudes, const Grid& grid)
    : alternated_(kLanes * std::max<Index>(vectors_for(amplitudes.size()), 1)), grid_(grid) {
  for (Index n = 0; n < amplitudes.size(); ++n) {
    alternated_[n] = n % 2 == 0 ? amplitudes[n] : -amplitudes[n];
  }
}

// sinc(u − n) = (−1)^n·sin(πu)/(π(u − n)): one sine serves every term.
void Sincs::values(const double* t, Index count, double* out) const {
  const Index size = size_of(alternated_);
  for (Index i = 0; i < count; ++i) {
    const double u = (t[i] - grid_.start) * grid_.rate;
    const double whole = std::rint(u);
    if (std::abs(u - whole) < 1e-100) {
      const bool inside = whole >= 0 && whole < static_cast<double>(size);
      const Index n = inside ? static_cast<Index>(whole) : 0;
      out[i] = inside ? alternated_[n] * (n % 2 == 0 ? 1 : -1) : 0;
      continue;
    }
    Vec total = zero();
    Vec n = Vec::of(0, 1, 2, 3);
    for (Index k = 0; k < size; k += kLanes, n = n + Vec::all(kLanes)) {
      total = total + Vec::load(&alternated_[k]) / (Vec::all(u) - n);
    }
    out[i] = sum(total) * lane(sin_cos_pi(Vec::all(std::remainder(u, 2))).sin, 0) / kPi;
  }
}

// Each term is (−1)^n·(cos(πu) − sin(πu)/(π(u − n)))/(u − n), which for the nearest would cancel.
void Sincs::slopes(const double* t, Index count, double* out) const {
  for (Index i = 0; i < count; ++i) {
    const double u = (t[i] - grid_.start) * grid_.rate;
    const double whole = std::rint(u);
    const SinCos at = sin_cos_pi(Vec::all(std::remainder(u, 2)));
    const Vec sine = at.sin * Vec::all(1 / kPi);
    const Vec half = Vec::all(0.5);
    Vec total = zero();
    Vec n = Vec::of(0, 1, 2, 3);
    for (Index k = 0; k < size_of(alternated_); k += kLanes, n = n + Vec::all(kLanes)) {
      const Vec apart = abs(n - Vec::all(whole));
      const Vec inverse =
          if_less(apart, half, zero(), Vec::all(1)) / if_less(apart, half, half, Vec::all(u) - n);
      total = mul_add(Vec::load(&alternated_[k]) * inverse, mul_sub(sine, inverse, at.cos), total);
    }
    double nearest = 0;
    if (whole >= 0 && whole < static_cast<double>(size_of(alternated_))) {
      const auto k = static_cast<Index>(whole);
      nearest = (k % 2 == 0 ? kPi : -kPi) * alternated_[k] * sinc_slope(kPi * (u - whole));
    }
    out[i] = (sum(total) + nearest) * grid_.rate;
  }
}

double Sincs::integral(double a, double b) const {
  constexpr Index kBatch = 64;
  const double from = (a - grid_.start) * grid_.rate;
  const double to = (b - grid_.start) * grid_.rate;
  std::array<double, 2 * kBatch> si{};
  Wide total;
  for (Index first = 0; first < size_of(alternated_); first += kBatch) {
    const Index used = std::min(kBatch, size_of(alternated_) - first);
    for (Index k = 0; k < used; ++k) {
      si[k] = kPi * (to - static_cast<double>(first + k));
      si[used + k] = kPi * (from - static_cast<double>(first + k));
    }
    sine_integral(si.data(), 2 * used, si.data());
    Vec part = zero();
    for (Index k = 0; k < used; k += kLanes) {
      const Vec rise = Vec::load(&si[k]) - Vec::load(&si[used + k]);
      part = mul_add(rise, Vec::load(&alternated_[first + k]), part);
    }
    total = total + Wide{sum(part * Vec::of(1, -1, 1, -1))};
  }
  return total.rounded() / (kPi * grid_.rate);
}

Mixture::Mixture(std::vector<std::shared_ptr<const Signal>> parts, Eigen::VectorXd weights)
    : parts_(std::move(parts)), weights_(std::move(weights)) {
  if (parts_.empty() || size_of(parts_) != weights_.size()) {
    throw std::invalid_argument("a mixture needs one weight a signal");
  }
}

void Mixture::add_up(Evaluation each, const double* t, Index count, double* out) const {
  auto total = Eigen::VectorXd::Map(out, count);
  total.setZero();
  Eigen::VectorXd part(count);
  for (Index p = 0; p < size_of(parts_); ++p) {
    ((*parts_[p]).*each)(t, count, part.data());
    total += weights_[p] * part;
  }
}

void Mixture::values(const double* t, Index count, double* out) const {
  add_up(&Signal::values, t, count, out);
}

void Mixture::slopes(const double* t, Index count, double* out) const {
  add_up(&Signal::slopes, t, count, out);
}

double Mixture::integral(double a, double b) const {
  double total = 0;
  for (Index p = 0; p < size_of(parts_); ++p) total += weights_[p] * parts_[p]->integral(a, b);
  return total;
}

Index Mixture::cost() const {
  Index total = 0;
  for (const auto& part : parts_) total += part->cost();
  return total;
}

void Mixture::cells(const Grid& grid, Index first, Index count, Cell* out) const {
  for (Index k = 0; k < count; ++k) out[k].vectors.fill(zero());
  std::vector<Cell> part(count);
  for (Index p = 0; p < size_of(parts_); ++p) {
    parts_[p]->cells(grid, first, count, part.data());
    for (Index k = 0; k < count; ++k) {
      for (Index i = 0; i < Cell::kTerms; ++i)
        out[k].terms()[i] += weights_[p] * part[k].terms()[i];
    }
  }
}

double Mixture::sum_of_means(const Grid& grid, Index first, Index count) const {
  double total = 0;
  for (Index p = 0; p < size_of(parts_); ++p) {
    total += weights_[p] * parts_[p]->sum_of_means(grid, first, count);
  }
  return total;
}

}  // namespace fasttem
