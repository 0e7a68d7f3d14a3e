#include "fasttem/decode/fit.hpp"

#include <cmath>
#include <utility>

#include "pass.hpp"

namespace fasttem {
namespace {

// How far beyond its spikes a dense fit is given, in Nyquist intervals.
constexpr double kDenseOverhang = 4;

// The measurements between two times, and where the first of them starts.
Selection select(const Measurements& measurements, double begin, double end) {
  Selection chosen{measurements.ending_from(begin), measurements.end(), begin, measurements.in_turn,
                   measurements.loose};
  const Measurement* first = measurements.rows.data();
  chosen.end = std::partition_point(first, chosen.end, [&](const auto& m) { return m.b <= end; });
  while (chosen.first < chosen.end && !chosen.takes(chosen.end[-1])) --chosen.end;
  double earliest = end;
  for (first = chosen.first; first < chosen.end && first->b <= earliest + measurements.longest;
       ++first) {
    if (chosen.takes(*first)) earliest = std::min(earliest, first->a);
  }
  chosen.earliest = earliest;
  return chosen;
}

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

std::vector<Point> to_points(const Selection& selection, Index chains, Index& runs) {
  std::vector<Point> last(chains, {kNowhere, 0, 0, 0, 0});
  std::vector<Point> all;
  std::vector<Point> starts;
  all.reserve(selection.end - selection.first + 2 * chains);
  for (const Measurement* m = selection.first; m != selection.end; ++m) {
    if (!selection.takes(*m)) continue;
    Point& point = last[m->chain];
    if (point.t != m->a) {
      point = {m->a, 0, m->slope, m->channel, runs++};
      starts.push_back(point);
    }
    point = {m->b, point.level + m->q, m->slope, m->channel, point.run};
    all.push_back(point);
  }
  const auto earlier = [](const Point& x, const Point& y) { return x.t < y.t; };
  std::stable_sort(starts.begin(), starts.end(), earlier);
  const auto appended = all.insert(all.end(), starts.begin(), starts.end());
  std::inplace_merge(all.begin(), appended, all.end(), earlier);
  return all;
}

void Fitter::fit(const Plan& plan, const Setting& setting, const Measurements& measurements,
                 double begin, double end, Workers& workers, Fit& out) {
  const Basis& basis = *setting.basis;
  const Sensors& sensors = plan.sensors();
  out.setting = setting;
  out.rate = basis.oversampling / plan.nyquist();
  out.coefficients.clear();
  const Selection selection = select(measurements, begin, end);
  if (selection.first >= selection.end) return;

  const double overhang = plan.is_dense ? kDenseOverhang * plan.nyquist() : 0;
  out.begin = std::max(selection.earliest - overhang, begin);
  out.end = std::min(selection.end[-1].b + overhang, end);
  const Frame frame(out.rate, out.begin, out.end);
  out.first_cell = frame.first_cell;
  Pass pass(plan, measurements, selection, frame, workers, out);
  const bool by_points = setting.method == Method::kJittered && !sensors.faults_invert &&
                         !sensors.leaks() && sensors.channels[0].rest == 0;

  if (plan.is_dense) {
    DenseRows rows(sensors, basis, frame);
    const Prior prior{std::pow(setting.noise, -2), &rows.probes};
    if (!by_points || !pass.by_points(rows, prior, false, band_, offsets_)) {
      pass.by_intervals(rows, prior, band_);
    }
    out.coefficients = rows.to_series(out.coefficients, workers);
    return;
  }

  const Prior prior{std::pow(basis.spread / setting.noise, 2), &basis.probes};
  if (by_points) {
    GeneralRows rows(sensors, basis, frame, 0, 0);
    if (pass.by_points(rows, prior, true, band_, offsets_)) {
      Buffer<Vec>& c = out.coefficients;
      for (Index j = 0; j + sensors.signals() < size_of(c); ++j)
        c[j] = c[j + sensors.signals()] - c[j];
      return;
    }
  }
  const auto run = [&](auto rows) {
    if (setting.method != Method::kCholesky) {
      pass.by_intervals(rows, prior, band_);
    } else {
      pass.by_cholesky(rows, prior, static_cast<double>(sensors.signals()), band_);
    }
  };
  if (sensors.leaks() || sensors.mixing.size() != 0) {
    run(GeneralRows(sensors, basis, frame, measurements.chains, measurements.longest));
    return;
  }
  with_fixed_vectors(basis.primitives[0].vectors(), [&](auto vectors) {
    run(IdealRows<vectors>(basis, frame, measurements.chains, measurements.longest));
  });
}

std::vector<double> residuals(const Plan& plan, const Measurements& measurements, const Fit& fit) {
  const Frame frame(fit.rate, fit.begin, fit.end);
  GeneralRows rows(plan.sensors(), *fit.setting.basis, frame, measurements.chains,
                   measurements.longest);
  std::vector<Vec> x(rows.width);
  std::vector<double> ends(measurements.chains, kNowhere);
  std::vector<double> result(measurements.rows.size());
  for (Index k = 0; k < size_of(result); ++k) {
    const Measurement& m = measurements.rows[k];
    if (m.a < fit.begin || m.b > fit.end) continue;
    const bool follows = std::exchange(ends[m.chain], m.b) == m.a;
    const Place a = frame.locate(m.a);
    const Place b = frame.locate(m.b);
    rows.interval(m, a, b, follows, x.data());
    result[k] = residual(m, x.data(), rows.extent(a, b), fit);
  }
  return result;
}

}  // namespace fasttem
