#include "model/trace.hpp"

#include <algorithm>
#include <array>
#include <vector>

namespace fasttem {
namespace {

// out[k] = Σ c[m·step]·table[m·pitch + k], over `count` values of m.
template <Index Count>
FASTTEM_INLINE void combine(const double* c, Index step, Index count, const Vec* table, Index pitch,
                            Vec* out) {
  std::array<Vec, Count> sums;
  sums.fill(zero());
  for (Index m = 0; m < count; ++m, c += step, table += pitch) {
    for (Index k = 0; k < Count; ++k) sums[k] = mul_add(Vec::all(*c), table[k], sums[k]);
  }
  for (Index k = 0; k < Count; ++k) out[k] = sums[k];
}

// In each cell, the four functions are the lanes of one polynomial.
class SeriesTrace final : public Trace {
 public:
  SeriesTrace(const Sensors& sensors, const Kernel& kernel, double rate, const double* coefficients,
              double offset, double begin, double end)
      : Trace(sensors, offset, begin, end),
        frame_(rate, begin, end),
        terms_(kernel.pieces().rows() + 2),
        cells_(sensors.signals() * frame_.cells * terms_ + kLanes) {
    const Index signals = sensors.signals();
    const double half_step = 0.5 / rate;
    // What each tap adds to the four polynomials, but for their constants of integration.
    const Index width = kernel.width();
    std::vector<Vec> taps(width * terms_ + kLanes);
    for (Index m = 0; m < width; ++m) {
      const auto term = [&](Index k) {
        return k >= 0 && k + 2 < terms_ ? kernel.pieces()(k, m) : 0;
      };
      for (Index k = 0; k < terms_; ++k) {
        const auto n = static_cast<double>(k);
        taps[m * terms_ + k] = Vec::of(
            term(k), term(k + 1) * (n + 1) / half_step, k > 0 ? term(k - 1) * half_step / n : 0,
            k > 1 ? term(k - 2) * half_step * half_step / (n * (n - 1)) : 0);
      }
    }
    // The same for the functions' values at the cell's two ends.
    std::vector<Vec> ends(2 * width);
    for (Index m = 0; m < width; ++m) {
      ends[2 * m] = evaluate(&taps[m * terms_], -1);
      ends[2 * m + 1] = evaluate(&taps[m * terms_], 1);
    }
    Vec* p = cells_.data();
    const Index terms = terms_;
    for (Index signal = 0; signal < signals; ++signal) {
      const double* c = coefficients + signal;
      Vec reached = zero();
      for (Index cell = 0; cell < frame_.cells; ++cell, c += signals, p += terms) {
        // These may write beyond the cell, into the next.
        for (Index k = 0; k < terms; k += kLanes)
          combine<kLanes>(c, signals, width, &taps[k], terms, p + k);
        std::array<Vec, 2> at_ends;
        combine<2>(c, signals, width, ends.data(), 2, at_ends.data());
        const Vec missing = reached - at_ends[0];
        const double constant = lane(missing, kPrimitive);
        const Vec level =
            Vec::of(0, 0, constant, lane(missing, kSecondPrimitive) + constant * half_step);
        const Vec slope = Vec::of(0, 0, 0, constant * half_step);
        p[0] = p[0] + level;
        p[1] = p[1] + slope;
        reached = at_ends[1] + level + slope;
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
    const Vec u = t * Vec::all(frame_.rate);
    const Vec cell = floor(u);
    const Vec s = mul_add(u - cell, Vec::all(2), Vec::all(-1));
    std::array<std::int32_t, kLanes> cells{};
    store_whole(cell - Vec::all(static_cast<double>(frame_.first_cell)), cells.data());
    std::array<const Vec*, kLanes> p{};
    for (Index i = 0; i < kLanes; ++i) p[i] = &cells_[(signal * frame_.cells + cells[i]) * terms_];
    const std::array<Vec, kLanes> at = {s.spread<0>(), s.spread<1>(), s.spread<2>(), s.spread<3>()};
    std::array<Vec, kLanes> x = {zero(), zero(), zero(), zero()};
    for (Index k = terms_ - 3; k >= 0; --k) {
      for (Index i = 0; i < kLanes; ++i) x[i] = mul_add(x[i], at[i], p[i][k]);
    }
    transpose(x[0], x[1], x[2], x[3]);
    return x[kValue];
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
