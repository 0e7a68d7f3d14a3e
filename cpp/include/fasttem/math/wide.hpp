// Numbers of 32 digits, as a sum of two doubles: for times and charges that grow without end.
#pragma once

#include <cmath>

namespace fasttem {

struct Wide {
  double high = 0;
  double low = 0;

  [[nodiscard]] double rounded() const { return high + low; }
};

// Knuth's error-free sum.
inline Wide exact_sum(double a, double b) {
  const double s = a + b;
  const double from_b = s - a;
  return {s, (a - (s - from_b)) + (b - from_b)};
}

inline Wide exact_product(double a, double b) {
  const double p = a * b;
  return {p, std::fma(a, b, -p)};
}

inline Wide operator+(const Wide& a, const Wide& b) {
  const Wide s = exact_sum(a.high, b.high);
  return exact_sum(s.high, s.low + (a.low + b.low));
}

inline Wide operator-(const Wide& a, const Wide& b) { return a + Wide{-b.high, -b.low}; }

// a + b, rounded once.
inline double add_rounded(const Wide& a, double b) {
  const Wide s = exact_sum(a.high, b);
  return s.high + (s.low + a.low);
}

inline Wide quotient(const Wide& a, double b) {
  const double q = a.high / b;
  return {q, (a - exact_product(q, b)).rounded() / b};
}

}  // namespace fasttem
