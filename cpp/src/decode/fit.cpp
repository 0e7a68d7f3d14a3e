#include "fasttem/decode/fit.hpp"

#include <cmath>
#include <limits>
#include <utility>

#include "rows.hpp"

namespace fasttem {
namespace {

constexpr double kNowhere = std::numeric_limits<double>::quiet_NaN();
// Each run of a channel adds a dense column. Past this many, jitter is fitted by intervals.
constexpr Index kMaxRuns = 64;
// How far beyond its spikes a dense fit is given, in Nyquist intervals.
constexpr double kDenseOverhang = 4;

// The error that the probes add to the primitive at one spike.
class Disturbance {
 public:
  explicit Disturbance(double aliasing) : white_(3) {
    // Aliases lie near 0.6 cycles a step, so they are a quarter as large in the primitive.
    Noise noise(4);
    for (Vec& bump : bumps_) {
      const double first = noise();
      bump = Vec::of(0, first, noise(), 0) * Vec::all(aliasing / 3);
    }
  }

  // Aliasing is smooth: two close spikes see nearly the same, which white noise would not show.
  FASTTEM_INLINE Vec operator()(const Place& at) {
    const Vec timing = Vec::of(0, 0, 0, 1) * Vec::all(white_());
    return mul_add(bumps_[at.cell & (size_of(bumps_) - 1)], Vec::all(1 - at.s * at.s), timing);
  }

 private:
  std::array<Vec, 128> bumps_;
  Noise white_;
};

// The primitive at one spike, up to the offset of its run.
struct Point {
  double t;
  double level;
  double slope;
  Index channel;
  Index run;
};

// One fit's state, and its two forms.
class Pass {
 public:
  Pass(const Plan& plan, const Measurements& measurements, const Frame& frame, BandQR& band,
       BandQR& offsets, Workers& workers, Fit& fit)
      : measurements_(&measurements),
        frame_(frame),
        segments_(plan),
        band_(&band),
        offsets_(&offsets),
        workers_(&workers),
        fit_(&fit),
        begin_(fit.begin),
        end_(fit.end),
        disturbance_(fit.setting.basis->aliasing) {}

  // One row a measurement. Right for aliasing and rounding, whose size hardly matters.
  template <class Rows>
  void by_intervals(Rows& rows, double spread, const std::vector<Vec>& probes) {
    struct End {
      double t = kNowhere;
      Place place{};
      Vec error = zero();
    };
    std::vector<End> ends(measurements_->chains);
    std::vector<Vec> x = start(rows, 1, spread, probes);
    const bool jittered = fit_->setting.jittered;
    for (const Measurement& m : measurements_->rows) {
      if (!used(m)) continue;
      End& end = ends[m.chain];
      const bool follows = end.t == m.a;
      if (!follows) {
        end.place = frame_.locate(m.a);
        end.error = disturbance_(end.place);
      }
      const Place b = frame_.locate(m.b);
      const Vec error = disturbance_(b);
      const Extent extent = rows.interval(m, end.place, b, follows, x.data());
      const Vec one = Vec::all(1);
      const Vec data = diagonal(Vec::all(m.q * frame_.rate), zero(), zero(), zero());
      Vec side = mul_add(error - end.error, diagonal(one, one, one, Vec::all(m.slope)), data);
      end = {m.b, b, error};
      const double variance = jittered ? 2 * relative_variance(m.slope) : 1;
      record(m.b, side, band_->absorb(x.data(), extent.first, extent.count, &side, variance), extent);
    }
    band_->solve(nullptr, fit_->coefficients);
  }

  // Jitter is independent from spike to spike, not from interval to interval. So fit the primitive
  // at the spikes, with one unknown offset for each unbroken run. False if the runs are too many.
  template <class Rows>
  bool by_points(Rows& rows, double spread, const std::vector<Vec>& probes) {
    Index runs = 0;
    const std::vector<Point> all = points(runs);
    if (runs > kMaxRuns) return false;
    const Index dense = vectors_for(runs);
    std::vector<Vec> x = start(rows, dense + 1, spread, probes);
    offsets_->reset(dense, dense, 1, 1e8 * prior_variance(spread));
    std::vector<Vec> side(dense + 1);
    for (const Point& point : all) {
      const Place at = frame_.locate(point.t);
      const Extent extent = rows.point(point.channel, at, x.data());
      const Vec run = Vec::all(static_cast<double>(point.run));
      for (Index v = 0; v < dense; ++v) {
        const Vec column = Vec::of(0, 1, 2, 3) + Vec::all(static_cast<double>(v * kLanes));
        side[v] = if_less(abs(column - run), Vec::all(0.5), Vec::all(1), zero());
      }
      Vec& right = side[dense];
      right = mul_add(disturbance_(at), Vec::of(1, 1, 1, point.slope),
                      Vec::of(point.level * frame_.rate, 0, 0, 0));
      double variance = relative_variance(point.slope);
      variance = band_->absorb(x.data(), extent.first, extent.count, side.data(), variance);
      variance = offsets_->absorb(side.data(), 0, dense, &right, variance);
      record(point.t, right, variance, extent);
    }
    std::vector<Vec> known;
    offsets_->solve(nullptr, known);
    band_->solve(known.data(), fit_->coefficients);
    return true;
  }

  double drive = 1;  // the mean size of the slopes

 private:
  [[nodiscard]] bool used(const Measurement& m) const {
    return !m.rejected && m.a >= begin_ && m.b <= end_;
  }

  // A fault may make one slope absurd.
  [[nodiscard]] double relative_variance(double slope) const {
    return std::clamp(slope * slope / (drive * drive), 1e-4, 1e4);
  }

  [[nodiscard]] double prior_variance(double spread) const {
    return std::pow(spread / fit_->setting.noise, 2);
  }

  template <class Rows>
  std::vector<Vec> start(const Rows& rows, Index border, double spread,
                         const std::vector<Vec>& probes) {
    band_->reset(vectors_for(rows.columns), rows.width, border, prior_variance(spread), &probes);
    fit_->rows.assign(segments_.count, 0);
    fit_->squares.assign(segments_.count, zero());
    return std::vector<Vec>(rows.width + kMaxFixedVectors, zero());
  }

  // What a row leaves unexplained, over its variance, sums to the squared residual.
  FASTTEM_INLINE void record(double t, const Vec& left, double variance, const Extent& extent) {
    const Index segment = segments_.of(t);
    ++fit_->rows[segment];
    fit_->squares[segment] = mul_add(left * Vec::all(1 / variance), left, fit_->squares[segment]);
    work_ += extent.count * extent.count;
    if (work_ < (Index{1} << 20)) return;
    work_ = 0;
    workers_->check();
  }

  std::vector<Point> points(Index& runs) const {
    std::vector<Point> last(measurements_->chains, {kNowhere, 0, 0, 0, 0});
    std::vector<Point> all;
    std::vector<Point> starts;
    all.reserve(measurements_->rows.size() + kMaxRuns + 1);
    for (const Measurement& m : measurements_->rows) {
      if (!used(m)) continue;
      Point& point = last[m.chain];
      if (point.t != m.a) {
        point = {m.a, 0, m.slope, m.channel, runs++};
        starts.push_back(point);
      }
      point = {m.b, point.level + m.q, m.slope, m.channel, point.run};
      all.push_back(point);
    }
    const auto earlier = [](const Point& x, const Point& y) { return x.t < y.t; };
    std::stable_sort(starts.begin(), starts.end(), earlier);
    std::inplace_merge(all.begin(), all.insert(all.end(), starts.begin(), starts.end()), all.end(),
                       earlier);
    return all;
  }

  const Measurements* measurements_;
  Frame frame_;
  Segments segments_;
  BandQR* band_;
  BandQR* offsets_;
  Workers* workers_;
  Fit* fit_;
  double begin_;
  double end_;
  Disturbance disturbance_;
  Index work_ = 0;
};

}  // namespace

// Segments of a block start at its start.
Segments::Segments(const Plan& plan) {
  const double own = std::ceil(plan.tiling.length / plan.segment);
  per_second = own / plan.tiling.length;
  first_own = static_cast<Index>(std::ceil(plan.margin * per_second));
  end_own = first_own + static_cast<Index>(own);
  count = end_own + first_own;
  begin = -static_cast<double>(count) / (2 * per_second);
}

void Fitter::fit(const Plan& plan, const Setting& setting, const Measurements& measurements,
                 double begin, double end, Workers& workers, Fit& out) {
  const Basis& basis = *setting.basis;
  out.setting = setting;
  out.rate = basis.oversampling / plan.nyquist();
  out.coefficients.clear();
  double first = end;
  double last = begin;
  double longest = 0;
  double charge = 0;
  double covered = 0;
  for (const Measurement& m : measurements.rows) {
    if (m.rejected || m.a < begin || m.b > end) continue;
    first = std::min(first, m.a);
    last = m.b;
    longest = std::max(longest, m.b - m.a);
    charge += std::abs(m.slope) * (m.b - m.a);
    covered += m.b - m.a;
  }
  if (!(covered > 0)) return;

  const double overhang = plan.is_dense ? kDenseOverhang * plan.nyquist() : 0;
  out.begin = std::max(first - overhang, begin);
  out.end = std::min(last + overhang, end);
  const Frame frame(out.rate, out.begin, out.end);
  out.first_cell = frame.first_cell;
  Pass pass(plan, measurements, frame, band_, offsets_, workers, out);
  pass.drive = charge / covered;

  const Bank& bank = plan.bank;
  const bool by_points = setting.jittered && bank.ideal();
  if (plan.is_dense) {
    DenseRows rows(bank, basis, frame);
    if (!by_points || !pass.by_points(rows, 1, rows.probes)) pass.by_intervals(rows, 1, rows.probes);
    rows.to_series(std::vector<Vec>(out.coefficients), out.coefficients, workers);
    return;
  }
  if (by_points) {
    GeneralRows rows(bank, basis, frame, 0, 0);
    if (pass.by_points(rows, basis.spread, basis.probes)) {
      std::vector<Vec>& c = out.coefficients;
      for (Index j = 0; j + bank.signals() < size_of(c); ++j) c[j] = c[j + bank.signals()] - c[j];
      return;
    }
  }
  if (bank.leaks() || bank.mixing.size() != 0) {
    GeneralRows rows(bank, basis, frame, measurements.chains, longest);
    pass.by_intervals(rows, basis.spread, basis.probes);
    return;
  }
  with_fixed_vectors(basis.primitives[0].vectors(), [&](auto vectors) {
    IdealRows<vectors> rows(basis, frame, measurements.chains, longest);
    pass.by_intervals(rows, basis.spread, basis.probes);
  });
}

std::vector<double> residuals(const Plan& plan, const Measurements& measurements, const Fit& fit) {
  const Frame frame(fit.rate, fit.begin, fit.end);
  const double longest = std::min(plan.longest, fit.end - fit.begin);
  GeneralRows rows(plan.bank, *fit.setting.basis, frame, measurements.chains, longest);
  std::vector<double> c(rows.columns + kLanes);
  for (Index j = 0; j < std::min(size_of(c), size_of(fit.coefficients)); ++j) {
    c[j] = lane(fit.coefficients[j], kDataLane);
  }
  std::vector<Vec> x(rows.width);
  std::vector<double> ends(measurements.chains, kNowhere);
  std::vector<double> result(measurements.rows.size());
  for (Index k = 0; k < size_of(result); ++k) {
    const Measurement& m = measurements.rows[k];
    if (m.a < fit.begin || m.b > fit.end) continue;
    const bool follows = std::exchange(ends[m.chain], m.b) == m.a;
    const Extent extent = rows.interval(m, frame.locate(m.a), frame.locate(m.b), follows, x.data());
    Vec total = zero();
    for (Index v = 0; v < extent.count; ++v) {
      total = mul_add(x[v], Vec::load(&c[(extent.first + v) * kLanes]), total);
    }
    result[k] = m.q * fit.rate - sum(total);
  }
  return result;
}

}  // namespace fasttem
