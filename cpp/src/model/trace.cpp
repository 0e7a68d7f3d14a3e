#include "model/trace.hpp"

#include <algorithm>
#include <vector>

namespace fasttem {
namespace {

// In each cell, the four functions are the lanes of one polynomial.
class SeriesTrace final : public Trace {
 public:
  SeriesTrace(const Sensors& sensors, const Kernel& kernel, double rate, const double* coefficients,
              double offset, double begin, double end)
      : Trace(sensors, offset, begin, end),
        frame_(rate, begin, end),
        terms_(kernel.pieces().rows() + 2),
        cells_(sensors.signals() * frame_.cells * terms_) {
    const Index signals = sensors.signals();
    const double half_step = 0.5 / rate;
    // What each tap adds to the four polynomials, but for their constants of integration.
    std::vector<Vec> taps(kernel.width() * terms_);
    for (Index m = 0; m < kernel.width(); ++m) {
      const auto term = [&](Index k) {
        return k >= 0 && k + 2 < terms_ ? kernel.pieces()(k, m) : 0;
      };
      for (Index k = 0; k < terms_; ++k) {
        const auto n = static_cast<double>(k);
        taps[k * kernel.width() + m] = Vec::of(
            term(k), term(k + 1) * (n + 1) / half_step, k > 0 ? term(k - 1) * half_step / n : 0,
            k > 1 ? term(k - 2) * half_step * half_step / (n * (n - 1)) : 0);
      }
    }
    Vec* p = cells_.data();
    for (Index signal = 0; signal < signals; ++signal) {
      const double* c = coefficients + signal;
      Vec reached = zero();
      for (Index cell = 0; cell < frame_.cells; ++cell, c += signals, p += terms_) {
        std::fill_n(p, terms_, zero());
        for (Index m = 0; m < kernel.width(); ++m) {
          const Vec weight = Vec::all(c[m * signals]);
          for (Index k = 0; k < terms_; ++k)
            p[k] = mul_add(weight, taps[k * kernel.width() + m], p[k]);
        }
        const Vec missing = reached - evaluate(p, -1);
        const double constant = lane(missing, kPrimitive);
        p[0] =
            p[0] + Vec::of(0, 0, constant, lane(missing, kSecondPrimitive) + constant * half_step);
        p[1] = p[1] + Vec::of(0, 0, 0, constant * half_step);
        reached = evaluate(p, 1);
      }
    }
  }

 private:
  [[nodiscard]] Vec evaluate(const Vec* p, double s) const {
    Vec total = zero();
    for (Index k = terms_ - 1; k >= 0; --k) total = mul_add(total, Vec::all(s), p[k]);
    return total;
  }

  [[nodiscard]] Vec of_signal(Index signal, double t) const override {
    const Place at = frame_.locate(t);
    return evaluate(&cells_[(signal * frame_.cells + at.cell) * terms_], at.s);
  }

  [[nodiscard]] Vec values_of_signal(Index signal, const Vec& t) const override {
    std::array<const Vec*, kLanes> p{};
    std::array<double, kLanes> s{};
    std::array<double, kLanes> x{};
    for (Index i = 0; i < kLanes; ++i) {
      const Place at = frame_.locate(lane(t, i));
      p[i] = &cells_[(signal * frame_.cells + at.cell) * terms_];
      s[i] = at.s;
    }
    for (Index k = terms_ - 3; k >= 0; --k) {
      for (Index i = 0; i < kLanes; ++i) x[i] = x[i] * s[i] + lanes(p[i] + k)[kValue];
    }
    return Vec::of(x[0], x[1], x[2], x[3]);
  }

  Frame frame_;
  Index terms_;
  Buffer<Vec> cells_;
};

}  // namespace

std::unique_ptr<Trace> trace_series(const Sensors& sensors, const Kernel& kernel, double rate,
                                    const double* coefficients, double offset, double begin,
                                    double end) {
  return std::make_unique<SeriesTrace>(sensors, kernel, rate, coefficients, offset, begin, end);
}

}  // namespace fasttem
