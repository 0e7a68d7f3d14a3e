#include "fasttem/decode/fit.hpp"

#include <cmath>
#include <utility>

#include "fasttem/decode/tuning.hpp"
#include "pass.hpp"

namespace fasttem {
namespace {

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

Patch Fit::patch(Index signals, double from, double to, Arena& arena) const {
  const Kernel& kernel = setting.basis->kernel;
  Patch made{0, &kernel, rate, std::max(begin, from), std::min(end, to), 0, 0, {}};
  made.first_cell = floor_index(made.begin * rate);
  const Index cells = floor_index(made.end * rate) - made.first_cell;
  auto columns = made.allocate(cells + kMaxFixedVectors * kLanes, signals, arena);
  const Index used = cells + kernel.width();
  columns.bottomRows(made.rows - used).setZero();
  const Vec* source = &coefficients[(made.first_cell - first_cell) * signals];
  for (Index signal = 0; signal < signals; ++signal) {
    double* column = &columns(0, signal);
    for (Index j = 0; j < used; ++j) column[j] = lane(source[j * signals + signal], kDataLane);
  }
  return made;
}

Selection start_fit(const Plan& plan, const Setting& setting, const Measurements& measurements,
                    double begin, double end, Fit& fit) {
  fit.setting = setting;
  fit.rate = setting.basis->oversampling / plan.nyquist();
  fit.coefficients.clear();
  const Selection selection = select(measurements, begin, end);
  if (selection.first >= selection.end) return selection;
  const double overhang = plan.is_dense ? tuning::kDenseOverhang * plan.nyquist() : 0;
  fit.begin = std::max(selection.earliest - overhang, begin);
  fit.end = std::min(selection.end[-1].b + overhang, end);
  fit.first_cell = floor_index(fit.begin * fit.rate);
  fit.rows.assign(Segments(plan).count, 0);
  fit.squares.assign(fit.rows.size(), zero());
  return selection;
}

void Fitter::fit(const Plan& plan, const Setting& setting, const Measurements& measurements,
                 double begin, double end, Workers& workers, Fit& out) {
  out.number = ++fits_;
  const Selection selection = start_fit(plan, setting, measurements, begin, end, out);
  if (selection.first >= selection.end) return;
  const Basis& basis = *setting.basis;
  const Sensors& sensors = plan.sensors();
  const Frame frame(out.rate, out.begin, out.end);
  Pass pass(plan, measurements, selection, frame, workers, out);
  if (plan.is_dense) {
    DenseRows rows(sensors, basis, frame);
    pass.by_givens(rows, {std::pow(setting.row_error, -2), &rows.probes}, band_);
    out.coefficients = rows.to_series(out.coefficients, workers);
    return;
  }
  const Prior prior{std::pow(basis.spread / setting.row_error, 2), &basis.probes};
  with_banded_rows(sensors, basis, frame, measurements, false, [&](auto rows) {
    if (setting.method == Method::kCholesky) {
      pass.by_cholesky(rows, prior, static_cast<double>(sensors.signals()), band_);
    } else {
      pass.by_givens(rows, prior, band_);
    }
  });
}

void Fitter::draw(const Plan& plan, const Fit& fit, Noise& white, Workers& workers,
                  Buffer<Vec>& out) {
  band_.draw(white, out);
  if (!plan.is_dense) return;
  const Frame frame(fit.rate, fit.begin, fit.end);
  out = DenseRows(plan.sensors(), *fit.setting.basis, frame).to_series(out, workers);
}

double short_row_share(const Measurements& measurements, double rate) {
  const double steps = measurements.mean_length > 0 ? measurements.mean_length * rate : 1;
  return std::min(1.0, 1.5 * steps);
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
