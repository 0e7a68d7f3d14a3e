#include "fasttem/decode/assess.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "fasttem/decode/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

constexpr double kUnknown = Assessment::kUnknown;

// Squares of the four lanes, for each segment.
struct Sampled {
  std::vector<Vec> largest;
  std::vector<Vec> mean;
};

// Errors change slowly, so the centres of a few cells in each segment are enough.
Sampled sample(const Plan& plan, const Segments& segments, const Fit& fit) {
  const Kernel& kernel = fit.setting.basis->kernel;
  const Index taps = kernel.width();
  const Index signals = plan.sensors().signals();
  std::array<double, Basis::kMaxWidth + 1> centre{};
  for (Index m = 0; m < taps; ++m) centre[m] = kernel.pieces()(0, m);
  Sampled out{std::vector<Vec>(segments.count, zero()), std::vector<Vec>(segments.count, zero())};
  const Index stride = plan.is_dense ? 1 : fit.setting.method == Method::kCholesky ? 5 : 3;
  const Index last_cell = floor_index(fit.end * fit.rate);
  for (Index i = segments.of(fit.begin); i <= segments.of(fit.end); ++i) {
    const Index from =
        std::clamp(floor_index(segments.start(i) * fit.rate), fit.first_cell, last_cell);
    const Index to =
        std::clamp(floor_index(segments.start(i + 1) * fit.rate), from + 1, last_cell + 1);
    Vec largest = zero();
    Vec total = zero();
    double count = 0;
    for (Index cell = from; cell < to; cell += stride) {
      for (Index signal = 0; signal < signals; ++signal, ++count) {
        const Vec* c = &fit.coefficients[(cell - fit.first_cell) * signals + signal];
        Vec even = zero();
        Vec odd = taps % 2 == 0 ? zero() : Vec::all(centre[taps - 1]) * c[(taps - 1) * signals];
        for (Index m = 0; m + 1 < taps; m += 2) {
          even = mul_add(Vec::all(centre[m]), c[m * signals], even);
          odd = mul_add(Vec::all(centre[m + 1]), c[(m + 1) * signals], odd);
        }
        const Vec square = (even + odd) * (even + odd);
        largest = max(largest, square);
        total = total + square;
      }
    }
    out.largest[i] = largest;
    out.mean[i] = total / Vec::all(count);
  }
  return out;
}

// The mean square against which each segment's error counts: the block's, or a quarter of the
// neighbourhood's if that is more. Where the fit is undetermined, or beyond what the machine can
// take, it says nothing of the signal.
std::vector<double> reference_power(const Plan& plan, const Fit& fit, double drive,
                                    const Sampled& sampled, double& mean) {
  const Eigen::MatrixXd& mixing = plan.sensors().mixing;
  const double full = std::pow(drive / (mixing.size() == 0 ? 1 : mixing.cwiseAbs().maxCoeff()), 2);
  std::vector<double> power(sampled.mean.size());
  double total = 0;
  double count = 0;
  for (Index i = 0; i < size_of(power); ++i) {
    const double model = fit.model_part(sampled.largest[i]);
    // Wiener's prior leaves some of the signal out, but keeps the rest to its size.
    const double limit = fit.setting.method == Method::kWhitened ? 1 : kTellsPower;
    if (!(model > 0 && model < limit)) continue;
    const double found = lane(sampled.mean[i], kDataLane);
    power[i] = found < 4 * full ? found : 0;
    total += power[i];
    ++count;
  }
  mean = total / std::max(count, 1.0);
  const double least = std::max(mean, kQuietest * kQuietest * full);
  for (double& p : power) p = std::max(p / 4, least);
  return widened(power, 1);
}

}  // namespace

std::vector<double> widened(const std::vector<double>& values, Index radius) {
  std::vector<double> result = values;
  for (Index d = 1; d <= radius; ++d) {
    for (Index i = d; i < size_of(values); ++i) result[i] = std::max(result[i], values[i - d]);
    for (Index i = d; i < size_of(values); ++i) result[i - d] = std::max(result[i - d], values[i]);
  }
  return result;
}

Assessment assess(const Plan& plan, const Measurements& measurements, const Fit& fit,
                  const NoiseLevel& level, double jitter) {
  const Segments segments(plan);
  const Sampled sampled = sample(plan, segments, fit);
  Assessment out;
  out.power = reference_power(plan, fit, measurements.drive, sampled, out.mean_power);
  const std::vector<double>& power = out.power;
  // A fit of exact spikes has no probe for interval noise.
  const NoiseLevel probed = fit.setting.method == Method::kWhitened ? level : NoiseLevel{jitter, 0};
  const NoiseLevel rounding{measurements.rounding, 0};
  const double tol_squared = std::pow(plan.options.tol, 2);
  const double noise_target =
      std::pow(kNoiseTarget * measurements.drive * jitter / plan.nyquist(), 2);

  Vec per_row = zero();
  double rows = 0;
  for (Index i = 0; i < segments.count; ++i) {
    per_row = per_row + fit.squares[i];
    rows += static_cast<double>(fit.rows[i]);
  }
  per_row = per_row / Vec::all(std::max(rows, 1.0));

  out.fit_ratio.assign(segments.count, kUnknown);
  out.rounding_ratio.assign(segments.count, 0);
  out.gain.assign(segments.count, 0);
  out.expected.assign(segments.count, kUnknown);
  out.misfit.assign(segments.count, 0);
  out.energies.resize(segments.count);
  out.noise_rules = noise_target > tol_squared * power[segments.count / 2];
  const double least = std::pow(fit.setting.basis->aliasing / 100, 2);
  const double ridge = std::pow(fit.setting.row_error, 2);
  const Index last = segments.of(fit.end);
  for (Index i = segments.of(fit.begin); i <= last; ++i) {
    const Vec& peak = sampled.largest[i];
    const double model = fit.model_part(peak) * power[i];
    const double target = std::max(tol_squared * power[i], noise_target);
    const double loosest = kLoosestTarget * kLoosestTarget * power[i];
    // Noise on a quiet signal is no lack of spikes, so only the part of the signal that the fit
    // misses counts against the loosest target.
    const double own = std::max((model + fit.noise_part(peak, probed)) / target, model / loosest);
    const bool covered = segments.start(i) >= fit.begin && segments.start(i + 1) <= fit.end;
    const Vec& mean = sampled.mean[i];
    const double signal = lane(mean, kDataLane);
    if (covered && own < kUnknown && signal < std::numeric_limits<double>::infinity()) {
      out.fit_ratio[i] = std::sqrt(own) * fit.setting.safety;
      out.rounding_ratio[i] =
          std::sqrt(fit.noise_part(peak, rounding) / target) * (kReportRatio / kRoundingRatio);
      out.gain[i] = std::sqrt(fit.noise_part(peak, {plan.nyquist(), 0})) /
                    (kNoiseTarget * measurements.drive);
      out.energies[i] = {signal, fit.model_part(mean) * out.mean_power +
                                     fit.noise_part(mean, probed) + fit.noise_part(mean, rounding)};
    }
    // Where λ decides the solution, as at a record's ends, it also pulls the fit off the spikes: by
    // a tenth of the model's error there, and at most by row_error.
    const Vec around = max(sampled.largest[std::max<Index>(i - 1, 0)],
                           sampled.largest[std::min(i + 1, segments.count - 1)]);
    const double pull = std::min(fit.model_part(max(around, peak)) / 100, ridge);
    const Vec residual =
        fit.squares[i] / Vec::all(static_cast<double>(std::max<Index>(fit.rows[i], 1)));
    const Vec usual = max(per_row, residual);
    out.expected[i] = std::sqrt((std::max(fit.model_part(usual), least) + pull) * power[i] +
                                fit.noise_part(usual, probed) + fit.noise_part(usual, rounding));
    out.misfit[i] = std::sqrt(lane(residual, kDataLane)) / out.expected[i];
  }
  return out;
}

bool Assessment::unfit(Index i, double times) const {
  return times > kMisfitRatio && (noise_rules || times * ratio(i) > kReportRatio);
}

bool Assessment::any_unfit() const {
  for (Index i = 0; i < size_of(misfit); ++i) {
    if (unfit(i, misfit[i])) return true;
  }
  return false;
}

}  // namespace fasttem
