// Kernels of finite width, held as one polynomial for each grid step that they cover.
//
// A series x(u) = Σ c[j]·φ(u − j + width/2 − 1) has, in the cell from u = i to i + 1,
// the value Σ c[i + m]·piece[m](s) over the taps m, with s = 2(u − i) − 1.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <array>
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
  // The lanes after the taps hold zero.
  explicit TapTable(const Pieces& pieces);

  [[nodiscard]] Index vectors() const { return vectors_; }

  // The taps of `Count` tables of equal size, each at its own s. Their chains hide one another's
  // latency.
  template <Index Vectors, Index Count>
  static FASTTEM_INLINE void evaluate(const TapTable* const* tables, const double* s,
                                      Vec* const* out) {
    std::array<const Vec*, Count> rows{};
    std::array<Vec, Count> x;
    std::array<std::array<Vec, Vectors>, Count> taps;
    for (Index p = 0; p < Count; ++p) {
      rows[p] = tables[p]->table_.data();
      x[p] = Vec::all(s[p]);
      for (Index v = 0; v < Vectors; ++v) taps[p][v] = rows[p][v];
    }
    for (Index k = Vectors; k < tables[0]->terms_ * Vectors; k += Vectors) {
      for (Index p = 0; p < Count; ++p) {
        for (Index v = 0; v < Vectors; ++v) taps[p][v] = mul_add(taps[p][v], x[p], rows[p][k + v]);
      }
    }
    for (Index p = 0; p < Count; ++p) {
      for (Index v = 0; v < Vectors; ++v) out[p][v] = taps[p][v];
    }
  }

  // The plain version of the above, for any width.
  void evaluate(double s, Vec* out) const;
  // `dot` at four places. The samples lie in the lanes, so each load of the table serves all.
  template <Index Vectors>
  [[nodiscard]] FASTTEM_INLINE Vec dot(const Vec& s,
                                       const std::array<const double*, kLanes>& c) const {
    const std::array<Vec, kLanes> x = {s.spread<0>(), s.spread<1>(), s.spread<2>(), s.spread<3>()};
    std::array<Vec, kLanes> total = {zero(), zero(), zero(), zero()};
    constexpr Index kAtOnce = Vectors % 3 == 0 ? 3 : 2;
    FASTTEM_UNROLL
    for (Index first = 0; first < Vectors; first += kAtOnce) {
      const Index count = std::min(kAtOnce, Vectors - first);
      std::array<std::array<Vec, kLanes>, kAtOnce> taps;
      for (Index v = 0; v < count; ++v) {
        for (Index p = 0; p < kLanes; ++p) taps[v][p] = table_[first + v];
      }
      for (Index k = Vectors; k < terms_ * Vectors; k += Vectors) {
        for (Index v = 0; v < count; ++v) {
          const Vec term = table_[k + first + v];
          for (Index p = 0; p < kLanes; ++p) taps[v][p] = mul_add(taps[v][p], x[p], term);
        }
      }
      for (Index v = 0; v < count; ++v) {
        for (Index p = 0; p < kLanes; ++p) {
          total[p] = mul_add(taps[v][p], Vec::load(c[p] + (first + v) * kLanes), total[p]);
        }
      }
    }
    transpose(total[0], total[1], total[2], total[3]);
    return (total[0] + total[1]) + (total[2] + total[3]);
  }
  // Σ c[m]·tap[m](s). Reads whole vectors of c.
  [[nodiscard]] double dot(double s, const double* c) const;

 private:
  std::vector<Vec> table_;  // highest power first
  Index vectors_ = 0;
  Index terms_ = 0;
};

class Kernel {
 public:
  // Interpolates `shape`, a function on ±width/2, and scales it to unit area.
  Kernel(const std::function<long double(long double)>& shape, Index width, Index terms);

  // sinh(β·√(1 − z²))/√(1 − z²), a close relative of the prolate function. At the band's edge it
  // aliases 3 to 12 dB less than a Kaiser-Bessel kernel as wide.
  static Kernel sinh_window(Index width, double beta, Index terms);
  // Passes through its samples; flat to ½ − guard cycles a sample, and nil beyond ½ + guard.
  static Kernel windowed_sinc(Index width, double guard, Index terms);

  [[nodiscard]] Index width() const { return pieces_.cols(); }
  [[nodiscard]] const Pieces& pieces() const { return pieces_; }
  [[nodiscard]] const TapTable& values() const { return values_; }
  // The derivative, per grid step.
  [[nodiscard]] const TapTable& slopes() const { return slopes_; }
  // The integral of each tap's kernel up to s. It is 1 for the coefficients before the taps.
  [[nodiscard]] const Pieces& primitive_pieces() const { return primitive_pieces_; }
  [[nodiscard]] const TapTable& primitives() const { return primitives_; }

  // As the primitive, with weight exp(−leak·age), age in grid steps. Before the taps come as many
  // more as have `ended`.
  [[nodiscard]] Pieces leaky_pieces(double leak, Index ended) const;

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
  TapTable slopes_;
  TapTable primitives_;
};

// I0(β·√(1 − z²)) − 1, which falls to zero at z = ±1.
long double kaiser(long double beta, long double z);

}  // namespace fasttem
