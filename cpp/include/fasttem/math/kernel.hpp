// Kernels of finite width, held as one polynomial for each grid step that they cover.
//
// A series x(u) = Σ c[j]·φ(u − j + width/2 − 1) has, in the cell from u = i to i + 1,
// the value Σ c[i + m]·piece[m](s) over the taps m, with s = 2(u − i) − 1.
#pragma once

#include <Eigen/Core>
#include <functional>
#include <vector>

#include "fasttem/math/vec.hpp"

namespace fasttem {

// One column a tap, one row a power of s.
using Pieces = Eigen::MatrixXd;

// Pieces laid out so that one Horner pass gives all taps in vector lanes.
class TapTable {
 public:
  TapTable() = default;
  // The taps start `shift` lanes in; the lanes before hold `before`, those after zero.
  explicit TapTable(const Pieces& pieces, Index shift = 0, double before = 0, Index vectors = 0);

  [[nodiscard]] Index vectors() const { return vectors_; }

  template <Index Vectors>
  FASTTEM_INLINE void evaluate(double s, Vec* out) const {
    const Vec x = Vec::all(s);
    const Vec* row = table_.data();
    std::array<Vec, Vectors> taps;
    for (Index v = 0; v < Vectors; ++v) taps[v] = row[v];
    for (Index k = 1; k < terms_; ++k) {
      row += Vectors;
      for (Index v = 0; v < Vectors; ++v) taps[v] = mul_add(taps[v], x, row[v]);
    }
    for (Index v = 0; v < Vectors; ++v) out[v] = taps[v];
  }

  // The plain version of the above, for any width.
  void evaluate(double s, Vec* out) const;
  // Σ c[m]·tap[m](s). Reads whole vectors of c.
  [[nodiscard]] double dot(double s, const double* c) const;

 private:
  std::vector<Vec> table_;  // highest power first
  Index vectors_ = 0;
  Index terms_ = 0;
};

// Calls `job` with `vectors` as a compile-time constant, from 2 to kMaxFixedVectors.
inline constexpr Index kMaxFixedVectors = 8;
template <Index N = 2, class Job>
decltype(auto) with_fixed_vectors(Index vectors, Job&& job) {
  if constexpr (N < kMaxFixedVectors) {
    if (vectors > N) return with_fixed_vectors<N + 1>(vectors, std::forward<Job>(job));
  }
  return std::forward<Job>(job)(std::integral_constant<Index, N>{});
}

class Kernel {
 public:
  // Interpolates `shape`, a function on ±width/2, and scales it to unit area.
  Kernel(const std::function<long double(long double)>& shape, Index width, Index terms);

  static Kernel kaiser_bessel(Index width, double beta, Index terms);
  // Passes through its samples; flat to ½ − guard cycles a sample, and nil beyond ½ + guard.
  static Kernel windowed_sinc(Index width, double guard, Index terms);

  [[nodiscard]] Index width() const { return pieces_.cols(); }
  [[nodiscard]] const Pieces& pieces() const { return pieces_; }
  [[nodiscard]] const TapTable& values() const { return values_; }
  // The integral of each tap's kernel up to s. It is 1 for the coefficients before the taps.
  [[nodiscard]] const Pieces& primitive_pieces() const { return primitive_pieces_; }
  [[nodiscard]] const TapTable& primitives() const { return primitives_; }

  // As the primitive, with weight exp(−leak·age), age in grid steps. Tap 0 ends at `tail`.
  [[nodiscard]] Pieces leaky_pieces(double leak, double& tail) const;

  // What a series of coefficients exp(2πi·f·j) gives: that tone times `gain`, and an error whose
  // RMS, relative to the tone, is `aliasing`.
  struct Response {
    double gain;
    double aliasing;
  };
  [[nodiscard]] Response response(double f) const;

 private:
  Pieces pieces_;
  Pieces primitive_pieces_;
  TapTable values_;
  TapTable primitives_;
};

}  // namespace fasttem
