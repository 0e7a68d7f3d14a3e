#include "model/trace.hpp"

#include <algorithm>
#include <array>
#include <vector>

namespace fasttem {
namespace {

// out[k] = Σ c[m]·table[m·pitch + k], over `count` values of m.
template <Index Count>
FASTTEM_INLINE void combine(const double* c, Index count, const Vec* table, Index pitch, Vec* out) {
  std::array<Vec, Count> sums;
  sums.fill(zero());
  for (Index m = 0; m < count; ++m, ++c, table += pitch) {
    for (Index k = 0; k < Count; ++k) sums[k] = mul_add(Vec::all(*c), table[k], sums[k]);
  }
  for (Index k = 0; k < Count; ++k) out[k] = sums[k];
}

class SeriesTrace final : public Trace {
 public:
  SeriesTrace(const Sensors& sensors, const Kernel& kernel, double rate, const double* coefficients,
              double offset, double begin, double end)
      : Trace(sensors, offset, begin, end),
        kernel_(&kernel),
        frame_(rate, begin, end),
        signals_(sensors.signals()),
        terms_(kernel.pieces().rows() + 2),
        pitch_(frame_.cells + kernel.width() + kLanes),
        coefficients_(signals_ * pitch_) {
    for (Index signal = 0; signal < signals_; ++signal) {
      for (Index j = 0; j < frame_.cells + kernel.width() - 1; ++j)
        coefficients_[signal * pitch_ + j] = coefficients[j * signals_ + signal];
    }
  }

 private:
  // In each cell, the four functions are the lanes of one polynomial. Values alone need none.
  void make_cells() const {
    constexpr Index kAtOnce = 5;
    const Kernel& kernel = *kernel_;
    cells_.resize(signals_ * frame_.cells * terms_ + kAtOnce);
    const double half_step = 0.5 / frame_.rate;
    // What each tap adds to the four polynomials, but for their constants of integration.
    const Index width = kernel.width();
    std::vector<Vec> taps(width * terms_ + kAtOnce);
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
    for (Index signal = 0; signal < signals_; ++signal) {
      const double* c = &coefficients_[signal * pitch_];
      Vec reached = zero();
      for (Index cell = 0; cell < frame_.cells; ++cell, ++c, p += terms) {
        // These may write beyond the cell, into the next.
        for (Index k = 0; k < terms; k += kAtOnce)
          combine<kAtOnce>(c, width, &taps[k], terms, p + k);
        std::array<Vec, 2> at_ends;
        combine<2>(c, width, ends.data(), 2, at_ends.data());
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

  // The even and the odd terms make two chains, each half as long.
  [[nodiscard]] FASTTEM_INLINE Vec evaluate(const Vec* p, double s) const {
    const Vec square = Vec::all(s * s);
    Vec even = terms_ % 2 == 0 ? zero() : p[terms_ - 1];
    Vec odd = zero();
    for (Index k = terms_ / 2 * 2 - 2; k >= 0; k -= 2) {
      even = mul_add(even, square, p[k]);
      odd = mul_add(odd, square, p[k + 1]);
    }
    return mul_add(odd, Vec::all(s), even);
  }

  [[nodiscard]] Vec of_signal(Index signal, double t) const override {
    if (cells_.empty()) make_cells();
    const Place at = frame_.locate(t);
    return evaluate(&cells_[(signal * frame_.cells + at.cell) * terms_], at.s);
  }

  [[nodiscard]] Four values_of_signal(Index signal, const Four& t) const override {
    Four s;
    std::array<std::int32_t, kLanes * kLanes> cells{};
    for (Index i = 0; i < kLanes; ++i) {
      const Vec u = t[i] * Vec::all(frame_.rate);
      const Vec cell = floor(u);
      s[i] = mul_add(u - cell, Vec::all(2), Vec::all(-1));
      store_whole(cell - Vec::all(static_cast<double>(frame_.first_cell)), &cells[i * kLanes]);
    }
    const TapTable& table = kernel_->values();
    const double* c = &coefficients_[signal * pitch_];
    with_fixed_vectors(table.vectors(), [&](auto vectors) {
      for (Index i = 0; i < kLanes; ++i) {
        const std::int32_t* own = &cells[i * kLanes];
        s[i] = table.dot<vectors>(s[i], {c + own[0], c + own[1], c + own[2], c + own[3]});
      }
    });
    return s;
  }

  const Kernel* kernel_;
  Frame frame_;
  Index signals_;
  Index terms_;
  Index pitch_;
  std::vector<double> coefficients_;
  mutable Buffer<Vec> cells_;
};

}  // namespace

std::unique_ptr<Trace> trace_series(const Sensors& sensors, const Kernel& kernel, double rate,
                                    const double* coefficients, double offset, double begin,
                                    double end) {
  return std::make_unique<SeriesTrace>(sensors, kernel, rate, coefficients, offset, begin, end);
}

}  // namespace fasttem
