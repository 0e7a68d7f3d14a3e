#include "fasttem/math/kernel.hpp"

#include <cmath>
#include <complex>

#include "math/polynomial.hpp"

namespace fasttem {
namespace {

// Where in its kernel tap m lies, from the kernel's centre.
long double tap_position(Index width, Index m, double s) {
  return (static_cast<long double>(s) + static_cast<long double>(width - 2 * m - 1)) / 2;
}

}  // namespace

long double kaiser(long double beta, long double z) {
  const long double quarter_square = beta * beta * (1 - z * z) / 4;
  long double total = 0;
  long double term = 1;
  for (int k = 1; term > 1e-20L * total; ++k) {
    term *= quarter_square / static_cast<long double>(k * k);
    total += term;
  }
  return total;
}

TapTable::TapTable(const Pieces& pieces)
    : vectors_(vectors_for(pieces.cols())), terms_(pieces.rows()) {
  table_.assign(vectors_ * terms_, zero());
  for (Index k = 0; k < terms_; ++k) {
    double* row = lanes(&table_[(terms_ - 1 - k) * vectors_]);
    for (Index m = 0; m < pieces.cols(); ++m) row[m] = pieces(k, m);
  }
}

void TapTable::evaluate(double s, Vec* out) const {
  const Vec x = Vec::all(s);
  for (Index v = 0; v < vectors_; ++v) {
    Vec taps = table_[v];
    for (Index k = 1; k < terms_; ++k) taps = mul_add(taps, x, table_[k * vectors_ + v]);
    out[v] = taps;
  }
}

double TapTable::dot(double s, const double* c) const {
  const Vec x = Vec::all(s);
  Vec total = zero();
  for (Index v = 0; v < vectors_; ++v) {
    Vec taps = table_[v];
    for (Index k = 1; k < terms_; ++k) taps = mul_add(taps, x, table_[k * vectors_ + v]);
    total = mul_add(taps, Vec::load(c + v * kLanes), total);
  }
  return sum(total);
}

// Interpolating each piece interpolates their sum, so `terms` need only suit the signal.
Kernel::Kernel(const std::function<long double(long double)>& shape, Index width, Index terms)
    : pieces_(terms, width), primitive_pieces_(terms + 1, width) {
  const Interpolator& interpolator = Interpolator::of(terms);
  std::array<double, Interpolator::kMaxTerms> at_nodes{};
  long double area = 0;
  for (Index m = width - 1; m >= 0; --m) {
    for (Index i = 0; i < terms; ++i) {
      at_nodes[i] = static_cast<double>(shape(tap_position(width, m, interpolator.node(i))));
    }
    interpolator.fit(at_nodes.data(), &pieces_(0, m));
    long double to_centre = 0;
    long double from_centre = 0;
    for (Index k = 0; k < terms; ++k) {
      const double term = pieces_(k, m) / static_cast<double>(2 * (k + 1));
      primitive_pieces_(k + 1, m) = term;
      to_centre += k % 2 == 0 ? term : -term;
      from_centre += term;
    }
    primitive_pieces_(0, m) = static_cast<double>(area + to_centre);
    area += to_centre + from_centre;
  }
  pieces_ /= static_cast<double>(area);
  primitive_pieces_ /= static_cast<double>(area);
  values_ = TapTable(pieces_);
  Pieces slopes = pieces_.bottomRows(terms - 1);
  for (Index k = 1; k < terms; ++k) slopes.row(k - 1) *= static_cast<double>(2 * k);
  slopes_ = TapTable(slopes);
  primitives_ = TapTable(primitive_pieces_);
}

Kernel Kernel::sinh_window(Index width, double beta, Index terms) {
  const auto half = static_cast<long double>(width) / 2;
  const auto shape = [=](long double z) {
    const long double root = std::sqrt((1 - z / half) * (1 + z / half));
    return std::sinh(beta * root) / root;
  };
  return {shape, width, terms};
}

Kernel Kernel::windowed_sinc(Index width, double guard, Index terms) {
  constexpr long double kLongPi = 3.14159265358979323846264338328L;
  const auto half = static_cast<long double>(width) / 2;
  const long double beta = 2 * kLongPi * half * guard;
  return {[=](long double z) { return std::sin(kLongPi * z) / z * kaiser(beta, z / half); }, width,
          terms};
}

Pieces Kernel::leaky_pieces(double leak, Index ended) const {
  const Index terms = primitive_pieces_.rows();
  const Interpolator& interpolator = Interpolator::of(terms);
  std::array<double, Interpolator::kMaxTerms> at_nodes{};
  std::array<double, Interpolator::kMaxTerms> decay{};
  const std::array<double, Interpolator::kMaxTerms> nothing{};
  for (Index i = 0; i < terms; ++i) decay[i] = std::exp(-leak * (interpolator.node(i) + 1) / 2);
  Pieces result(terms, width() + ended);
  double tail = 0;
  for (Index m = width() - 1; m >= -ended; --m) {
    // A grid step is 2 in s.
    const LeakyPrimitive driven(m >= 0 ? &pieces_(0, m) : nothing.data(), pieces_.rows(), leak / 2);
    const double carried = tail - driven(-1) / 2;
    for (Index i = 0; i < terms; ++i) {
      at_nodes[i] = driven(interpolator.node(i)) / 2 + carried * decay[i];
    }
    interpolator.fit(at_nodes.data(), &result(0, m + ended));
    tail = driven(1) / 2 + carried * std::exp(-leak);
  }
  return result;
}

Kernel::Response Kernel::response(double f) const {
  constexpr Index kPoints = 8;
  Eigen::Array<std::complex<double>, kPoints, 1> ratio = decltype(ratio)::Zero();
  for (Index i = 0; i < kPoints; ++i) {
    const double s = static_cast<double>(2 * i + 1) / kPoints - 1;
    for (Index m = 0; m < width(); ++m) {
      const auto z = static_cast<double>(tap_position(width(), m, s));
      ratio[i] += horner(&pieces_(0, m), pieces_.rows(), s) * std::polar(1.0, -2 * kPi * f * z);
    }
  }
  const double gain = ratio.mean().real();
  return {gain, std::sqrt((ratio - gain).abs2().mean()) / std::abs(gain)};
}

}  // namespace fasttem
