// Four doubles: AVX2 registers where the build has them, and Eigen's packets elsewhere.
#pragma once

#include <Eigen/Core>
#include <array>
#include <cstddef>
#include <cstdint>
#include <type_traits>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#if defined(_MSC_VER)
#define FASTTEM_INLINE __forceinline
#define FASTTEM_INLINE_LAMBDA
#define FASTTEM_UNROLL
#else
#define FASTTEM_INLINE inline __attribute__((always_inline))
#define FASTTEM_INLINE_LAMBDA __attribute__((always_inline))
#define FASTTEM_UNROLL _Pragma("GCC unroll 8")
#endif

namespace fasttem {

using Index = std::ptrdiff_t;

inline constexpr Index kLanes = 4;
inline constexpr double kPi = 3.14159265358979323846;

#if defined(__AVX2__)

inline constexpr const char* kInstructionSet = "avx2";

struct Vec {
  __m256d v;

  static FASTTEM_INLINE Vec all(double x) { return {_mm256_set1_pd(x)}; }
  static FASTTEM_INLINE Vec of(double a, double b, double c, double d) {
    return {_mm256_setr_pd(a, b, c, d)};
  }
  static FASTTEM_INLINE Vec load(const double* p) { return {_mm256_loadu_pd(p)}; }
  FASTTEM_INLINE void store(double* p) const { _mm256_storeu_pd(p, v); }

  // Lane I in every lane.
  template <int I>
  [[nodiscard]] FASTTEM_INLINE Vec spread() const {
    return {_mm256_permute4x64_pd(v, I * 0x55)};
  }
};

FASTTEM_INLINE Vec operator+(const Vec& a, const Vec& b) { return {_mm256_add_pd(a.v, b.v)}; }
FASTTEM_INLINE Vec operator-(const Vec& a, const Vec& b) { return {_mm256_sub_pd(a.v, b.v)}; }
FASTTEM_INLINE Vec operator*(const Vec& a, const Vec& b) { return {_mm256_mul_pd(a.v, b.v)}; }
FASTTEM_INLINE Vec operator/(const Vec& a, const Vec& b) { return {_mm256_div_pd(a.v, b.v)}; }
FASTTEM_INLINE Vec min(const Vec& a, const Vec& b) { return {_mm256_min_pd(a.v, b.v)}; }
FASTTEM_INLINE Vec max(const Vec& a, const Vec& b) { return {_mm256_max_pd(a.v, b.v)}; }
FASTTEM_INLINE Vec abs(const Vec& a) { return {_mm256_andnot_pd(_mm256_set1_pd(-0.0), a.v)}; }
FASTTEM_INLINE Vec floor(const Vec& a) { return {_mm256_floor_pd(a.v)}; }
// Whole numbers that fit 32 bits.
FASTTEM_INLINE void store_whole(const Vec& a, std::int32_t* p) {
  _mm_storeu_si128(reinterpret_cast<__m128i*>(p), _mm256_cvttpd_epi32(a.v));
}
FASTTEM_INLINE Vec sqrt(const Vec& a) { return {_mm256_sqrt_pd(a.v)}; }
// c + a·b and c − a·b.
FASTTEM_INLINE Vec mul_add(const Vec& a, const Vec& b, const Vec& c) {
  return {_mm256_fmadd_pd(a.v, b.v, c.v)};
}
FASTTEM_INLINE Vec mul_sub(const Vec& a, const Vec& b, const Vec& c) {
  return {_mm256_fnmadd_pd(a.v, b.v, c.v)};
}
// a < b ? yes : no, lane by lane.
FASTTEM_INLINE Vec if_less(const Vec& a, const Vec& b, const Vec& yes, const Vec& no) {
  return {_mm256_blendv_pd(no.v, yes.v, _mm256_cmp_pd(a.v, b.v, _CMP_LT_OQ))};
}
FASTTEM_INLINE bool all_less(const Vec& a, const Vec& b) {
  return _mm256_movemask_pd(_mm256_cmp_pd(a.v, b.v, _CMP_LT_OQ)) == 0xF;
}
// Lane i of the i-th argument.
FASTTEM_INLINE Vec diagonal(const Vec& a, const Vec& b, const Vec& c, const Vec& d) {
  return {_mm256_blend_pd(_mm256_blend_pd(a.v, b.v, 0x2), _mm256_blend_pd(c.v, d.v, 0x8), 0xC)};
}
// The lanes moved up by one, with `first`'s lane 0 before them.
FASTTEM_INLINE Vec shift_in(const Vec& a, const Vec& first) {
  return {_mm256_blend_pd(_mm256_permute4x64_pd(a.v, 0x90), first.v, 0x1)};
}
// In each lane, the sum of the lanes up to it.
FASTTEM_INLINE Vec running_sum(const Vec& a) {
  const __m256d pairs = _mm256_add_pd(a.v, _mm256_unpacklo_pd(_mm256_setzero_pd(), a.v));
  const __m256d carry = _mm256_permute_pd(pairs, 0xF);
  return {_mm256_add_pd(pairs, _mm256_permute2f128_pd(carry, carry, 0x08))};
}
FASTTEM_INLINE void transpose(Vec& a, Vec& b, Vec& c, Vec& d) {
  const __m256d ab0 = _mm256_unpacklo_pd(a.v, b.v);
  const __m256d ab1 = _mm256_unpackhi_pd(a.v, b.v);
  const __m256d cd0 = _mm256_unpacklo_pd(c.v, d.v);
  const __m256d cd1 = _mm256_unpackhi_pd(c.v, d.v);
  a.v = _mm256_permute2f128_pd(ab0, cd0, 0x20);
  b.v = _mm256_permute2f128_pd(ab1, cd1, 0x20);
  c.v = _mm256_permute2f128_pd(ab0, cd0, 0x31);
  d.v = _mm256_permute2f128_pd(ab1, cd1, 0x31);
}

#else

inline constexpr const char* kInstructionSet = "baseline";

// Plain doubles, so that `Vec{}` is zero in every build. An Eigen array would be left unset.
struct Vec {
  using Array = Eigen::Array4d;

  alignas(16) std::array<double, kLanes> v;

  template <class Expression>
  static FASTTEM_INLINE Vec from(const Expression& expression) {
    Vec result;
    Eigen::Map<Array, Eigen::Aligned16>(result.v.data()) = expression;
    return result;
  }
  [[nodiscard]] FASTTEM_INLINE Eigen::Map<const Array, Eigen::Aligned16> array() const {
    return Eigen::Map<const Array, Eigen::Aligned16>(v.data());
  }

  static FASTTEM_INLINE Vec all(double x) { return from(Array::Constant(x)); }
  static FASTTEM_INLINE Vec of(double a, double b, double c, double d) { return {{a, b, c, d}}; }
  static FASTTEM_INLINE Vec load(const double* p) { return from(Array::Map(p)); }
  FASTTEM_INLINE void store(double* p) const { Array::Map(p) = array(); }

  template <int I>
  [[nodiscard]] FASTTEM_INLINE Vec spread() const {
    return all(v[I]);
  }
};

FASTTEM_INLINE Vec operator+(const Vec& a, const Vec& b) {
  return Vec::from(a.array() + b.array());
}
FASTTEM_INLINE Vec operator-(const Vec& a, const Vec& b) {
  return Vec::from(a.array() - b.array());
}
FASTTEM_INLINE Vec operator*(const Vec& a, const Vec& b) {
  return Vec::from(a.array() * b.array());
}
FASTTEM_INLINE Vec operator/(const Vec& a, const Vec& b) {
  return Vec::from(a.array() / b.array());
}
FASTTEM_INLINE Vec min(const Vec& a, const Vec& b) { return Vec::from(a.array().min(b.array())); }
FASTTEM_INLINE Vec max(const Vec& a, const Vec& b) { return Vec::from(a.array().max(b.array())); }
FASTTEM_INLINE Vec abs(const Vec& a) { return Vec::from(a.array().abs()); }
FASTTEM_INLINE Vec floor(const Vec& a) { return Vec::from(a.array().floor()); }
FASTTEM_INLINE void store_whole(const Vec& a, std::int32_t* p) {
  for (Index i = 0; i < kLanes; ++i) p[i] = static_cast<std::int32_t>(a.v[i]);
}
FASTTEM_INLINE Vec sqrt(const Vec& a) { return Vec::from(a.array().sqrt()); }
FASTTEM_INLINE Vec mul_add(const Vec& a, const Vec& b, const Vec& c) { return c + a * b; }
FASTTEM_INLINE Vec mul_sub(const Vec& a, const Vec& b, const Vec& c) { return c - a * b; }
FASTTEM_INLINE Vec if_less(const Vec& a, const Vec& b, const Vec& yes, const Vec& no) {
  return Vec::from((a.array() < b.array()).select(yes.array(), no.array()));
}
FASTTEM_INLINE bool all_less(const Vec& a, const Vec& b) { return (a.array() < b.array()).all(); }
FASTTEM_INLINE Vec diagonal(const Vec& a, const Vec& b, const Vec& c, const Vec& d) {
  return Vec::of(a.v[0], b.v[1], c.v[2], d.v[3]);
}
FASTTEM_INLINE Vec shift_in(const Vec& a, const Vec& first) {
  return Vec::of(first.v[0], a.v[0], a.v[1], a.v[2]);
}
FASTTEM_INLINE Vec running_sum(const Vec& a) {
  const double pair = a.v[0] + a.v[1];
  return Vec::of(a.v[0], pair, pair + a.v[2], pair + (a.v[2] + a.v[3]));
}
FASTTEM_INLINE void transpose(Vec& a, Vec& b, Vec& c, Vec& d) {
  const std::array<Vec, kLanes> in = {a, b, c, d};
  a = Vec::of(in[0].v[0], in[1].v[0], in[2].v[0], in[3].v[0]);
  b = Vec::of(in[0].v[1], in[1].v[1], in[2].v[1], in[3].v[1]);
  c = Vec::of(in[0].v[2], in[1].v[2], in[2].v[2], in[3].v[2]);
  d = Vec::of(in[0].v[3], in[1].v[3], in[2].v[3], in[3].v[3]);
}

#endif

// An array of vectors, seen as its doubles.
FASTTEM_INLINE double* lanes(Vec* p) { return reinterpret_cast<double*>(p); }
FASTTEM_INLINE const double* lanes(const Vec* p) { return reinterpret_cast<const double*>(p); }
FASTTEM_INLINE double lane(const Vec& a, Index i) { return lanes(&a)[i]; }

FASTTEM_INLINE Vec zero() { return Vec::all(0.0); }
FASTTEM_INLINE double sum(const Vec& a) {
  return (lane(a, 0) + lane(a, 2)) + (lane(a, 1) + lane(a, 3));
}

// The nearest integer, for |a| below 2^51.
FASTTEM_INLINE Vec nearest(const Vec& a) {
  const Vec shift = Vec::all(0x1.8p52);
  return (a + shift) - shift;
}

// The floor, for values well inside Index's range. std::floor is a call on baseline x86-64.
#if defined(__AVX2__)
FASTTEM_INLINE double floor_of(double x) {
  return _mm_cvtsd_f64(_mm_floor_sd(_mm_set_sd(x), _mm_set_sd(x)));
}
FASTTEM_INLINE Index floor_index(double x) { return static_cast<Index>(floor_of(x)); }
#else
FASTTEM_INLINE Index floor_index(double x) {
  const auto truncated = static_cast<Index>(x);
  return truncated - static_cast<Index>(x < static_cast<double>(truncated));
}
FASTTEM_INLINE double floor_of(double x) { return static_cast<double>(floor_index(x)); }
#endif

// Vectors needed for `count` doubles.
constexpr Index vectors_for(Index count) { return (count + kLanes - 1) / kLanes; }

// Calls `job` with `vectors` as a compile-time constant, from 2 to kMaxFixedVectors.
inline constexpr Index kMaxFixedVectors = 8;
template <Index N = 2, class Job>
FASTTEM_INLINE void with_fixed_vectors(Index vectors, const Job& job) {
  if constexpr (N < kMaxFixedVectors) {
    if (vectors > N) {
      with_fixed_vectors<N + 1>(vectors, job);
      return;
    }
  }
  job(std::integral_constant<Index, N>{});
}

template <class Container>
constexpr Index size_of(const Container& c) {
  return static_cast<Index>(c.size());
}

}  // namespace fasttem
