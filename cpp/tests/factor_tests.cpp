// Each banded factor against Eigen's dense QR.
#include <Eigen/Cholesky>
#include <Eigen/QR>
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <memory>
#include <utility>
#include <vector>

#include "expect.hpp"
#include "fit/batches.hpp"
#include "fit/filter.hpp"
#include "fit/normal.hpp"
#include "fit/rotated.hpp"
#include "math/noise.hpp"
#include "math/trig.hpp"

namespace fasttem {
namespace {

using Eigen::MatrixXd;
using Eigen::VectorXd;

VectorXd least_squares(const MatrixXd& a, const VectorXd& q) { return a.householderQr().solve(q); }

// With a ridge for each column.
VectorXd least_squares(const MatrixXd& a, const VectorXd& q, const VectorXd& ridge) {
  MatrixXd longer = MatrixXd::Zero(a.rows() + a.cols(), a.cols());
  longer.topRows(a.rows()) = a;
  longer.bottomRows(a.cols()).diagonal() = ridge.cwiseSqrt();
  VectorXd side = VectorXd::Zero(longer.rows());
  side.head(a.rows()) = q;
  return least_squares(longer, side);
}

template <class Vectors>
VectorXd first_lane(const Vectors& vectors, Index count) {
  VectorXd values(count);
  for (Index j = 0; j < count; ++j) values[j] = lane(vectors[j], 0);
  return values;
}

// Both factorisations, against Eigen's dense QR.
void test_band(Index width) {
  constexpr Index kGroups = 24;
  constexpr double kRidge = 1e-3;
  const Index batches = 2 * (kGroups - width + 1);
  Eigen::MatrixXd a = Eigen::MatrixXd::Zero((batches + kGroups) * kLanes, kGroups * kLanes);
  a.bottomRows(a.cols()).diagonal().setConstant(std::sqrt(kRidge));
  Eigen::VectorXd q = Eigen::VectorXd::Zero(a.rows());

  const std::vector<Vec> zeros(128, zero());
  std::array<Band, 2> bands;
  Givens givens(bands[0], kGroups, width, 1, {1 / kRidge});
  Cholesky cholesky(bands[1], kGroups, width, 1, {1 / kRidge, &zeros});
  double squares = 0;
  const auto done = [&](const Givens::Row& row) {
    squares += std::pow(lane(*row.side, 0), 2) / row.variance;
  };
  Noise noise(5);
  for (Index batch = 0; batch < batches; ++batch) {
    const Index first = batch / 2;
    std::vector<Vec> x(kLanes * width);
    for (Index p = 0, row = batch * kLanes; p < kLanes; ++p, ++row) {
      q[row] = noise();
      for (Index j = 0; j < width * kLanes; ++j)
        a(row, first * kLanes + j) = lanes(&x[p * width])[j] = noise();
    }
    std::vector<Vec> tiles(x.size());
    for (Index v = 0; v < size_of(tiles); ++v) tiles[v] = x[v % kLanes * width + v / kLanes];
    cholesky.add(tiles.data(), first, width, &q[batch * kLanes]);
    for (Index p = 0; p < kLanes; ++p) {
      std::copy_n(&x[p * width], width, givens.next().x);
      *givens.next().side = Vec::all(q[batch * kLanes + p]);
      givens.absorb(first, width, 1, 0, done);
    }
  }
  givens.finish(done);
  expect_below("Cholesky breaks down", cholesky.finish() ? 0 : 1, 1);
  const Eigen::VectorXd expected = least_squares(a, q);
  expect_below("residuals", std::abs(squares / (a * expected - q).squaredNorm() - 1), 1e-10);
  for (Band& band : bands) {
    Buffer<Vec> solution;
    band.solve(nullptr, solution);
    double error = 0;
    for (Index j = 0; j < a.cols(); ++j) error += std::abs(lane(solution[j], 0) - expected[j]);
    expect_below("banded solve", error, 1e-8);

    // A right-hand side that comes after the factor.
    const Eigen::VectorXd products = a.transpose() * q;
    for (Index j = 0; j < a.cols(); ++j) solution[j] = Vec::all(products[j]);
    band.forward(0, kGroups, solution.data());
    band.solve(nullptr, solution.data(), 0, kGroups, solution.data());
    expect_below("later side", (first_lane(solution, a.cols()) - expected).norm(), 1e-8);
  }
}

// Noisy integrals of a tone, in chains that take turns. A second is a Nyquist interval.
class Bench {
 public:
  static constexpr Index kRows = 241;

  Bench(Index chains, const Setting& setting, Index rejected, bool loose = false)
      : frame_(setting.basis->oversampling, -1, 70), workers_(1) {
    sensors_.channels.resize(chains);
    const auto time = [](Index k) {
      return static_cast<double>(k) / 4 + std::sin(static_cast<double>(k)) / 10;
    };
    Noise noise(7);
    for (Index k = 0; k < kRows; ++k) {
      const double from = time(k);
      const double to = time(k + chains);
      measurements.rows.push_back({from, to, std::sin(to) - std::sin(from) + 1e-3 * noise(),
                                   2 + std::cos(to), static_cast<std::int32_t>(k % chains),
                                   static_cast<std::int16_t>(k % chains), k == rejected});
    }
    measurements.chains = chains;
    measurements.loose = loose;
    measurements.mean_length = static_cast<double>(chains) / 4;
    measurements.longest = measurements.mean_length + 0.2;
    measurements.drive = 2;
    const NoiseScale scale(sensors_, measurements, 1, 70);
    describe_errors(sensors_, scale, measurements);
    const auto builder = [&] {
      return banded_rows(sensors_, *setting.basis, frame_, measurements.longest);
    };
    system = std::make_unique<System>(sensors_, measurements, scale, setting, builder(),
                                      Selection{0, kRows, -1}, workers_);

    const auto rows = builder();
    a = MatrixXd::Zero(kRows, kLanes * vectors_for(rows->columns));
    q = VectorXd::Zero(kRows);
    std::vector<Vec> x(rows->width);
    for (Index k = 0; k < kRows; ++k) {
      if (k == rejected) continue;
      const Extent extent = rows->write(measurements.rows[k], x.data());
      for (Index j = 0; j < extent.count * kLanes; ++j)
        a(k, extent.first * kLanes + j) = lanes(x.data())[j];
      q[k] = system->data(measurements.rows[k]);
    }
  }

  // Of the rows' errors, over that of a usual row.
  [[nodiscard]] MatrixXd covariance() const {
    MatrixXd c = MatrixXd::Zero(kRows, kRows);
    const auto [jitter, noise] = system->level;
    for (Index k = 0; k < kRows; ++k) {
      const RowError& e = measurements.errors[k];
      c(k, k) = system->floor_of(k) + std::pow(noise * e.charge, 2) +
                jitter * jitter * (e.start * e.start + e.end * e.end + e.stray * e.stray);
      if (e.before < 0 || measurements.rows[k].rejected || measurements.rows[e.before].rejected)
        continue;
      c(k, e.before) = c(e.before, k) =
          -jitter * jitter * e.start * measurements.errors[e.before].end;
    }
    return c * std::pow(frame_.rate / system->unit, 2);
  }

  [[nodiscard]] VectorXd ridge() const {
    return VectorXd::Constant(a.cols(), 1 / system->prior().variance);
  }

  Measurements measurements;
  std::unique_ptr<System> system;
  MatrixXd a;
  VectorXd q;

 private:
  Sensors sensors_;
  Frame frame_;
  Workers workers_;
};

Setting noisy(Method method, const NoiseLevel& level) {
  Setting setting{&Basis::get(1.35, 1e-4), 0, 0, method};
  setting.noisy = true;
  setting.level = level;
  setting.whiten = method == Method::kRotations;
  return setting;
}

bool fit_normally(NormalFit& fit, System& system, Band& band, Buffer<Vec>& solution,
                  Residuals& residuals) {
  if (fit.factor(system, band)) fit.solve(solution, &residuals);
  return !solution.empty();
}

// Whitening with knots, and a border of one offset for each chain.
void test_generalised_least_squares(Index chains, const NoiseLevel& level) {
  Bench bench(chains, noisy(Method::kRotations, level), 77);
  System& system = *bench.system;
  Border border{
      1, chains, false, Buffer<double>(Bench::kRows, 1), {}, VectorXd::Constant(chains, 100), {}};
  for (Index c = 0; c < chains; ++c) border.unknown.push_back(c);
  system.border = &border;
  Band band;
  RotatedFit fit(system, band);
  fit.finish();
  const VectorXd precision = border.precision * system.unit * system.unit;
  const BorderSolution theta(fit.rotations.gram, precision);
  Buffer<Vec> solution;
  fit.rotations.solve(theta.values.data(), 0, solution);

  const Index columns = bench.a.cols();
  MatrixXd both = MatrixXd::Zero(Bench::kRows, columns + chains + 1);
  both.leftCols(columns) = bench.a;
  both.col(columns + chains) = bench.q;
  for (Index k = 0; k < Bench::kRows; ++k)
    both(k, columns + k % chains) = k == 77 ? 0 : system.rows->frame.rate;
  both = bench.covariance().llt().matrixL().solve(both).eval();
  VectorXd ridge(columns + chains);
  ridge.head(columns) = bench.ridge();
  ridge.tail(chains) = precision;
  const VectorXd expected =
      least_squares(both.leftCols(columns + chains), both.col(columns + chains), ridge);
  expect_below("whitened solve", (first_lane(solution, columns) - expected.head(columns)).norm(),
               1e-6);
  expect_below("border", (first_lane(theta.values, chains) - expected.tail(chains)).norm(), 1e-7);
}

// This also compares the fast, batched rows with the plain ones.
void test_normal_equations(Index chains, bool loose) {
  Bench bench(chains, noisy(Method::kNormal, {0, 1e-3}), 77, loose);
  Band band;
  Buffer<Vec> solution;
  Residuals residuals;
  NormalFit fit;
  expect_below("normal equations break down",
               fit_normally(fit, *bench.system, band, solution, residuals) ? 0 : 1, 1);
  VectorXd weights = VectorXd::Ones(Bench::kRows);
  if (loose) weights = bench.covariance().diagonal().cwiseSqrt().cwiseInverse();
  const VectorXd expected =
      least_squares(weights.asDiagonal() * bench.a, weights.cwiseProduct(bench.q), bench.ridge());
  expect_below("normal solve", (first_lane(solution, expected.size()) - expected).norm(), 1e-5);
  VectorXd left = first_lane(residuals.values, Bench::kRows);
  expect_below("a rejected row has a residual", residuals.has(77) ? 1 : 0, 1);
  left[77] = 0;
  expect_below("normal residuals", (left - bench.q + bench.a * expected).norm(), 1e-8);
}

// Points and an integral, among the rows and beyond them, by both factorisations.
void test_priors(Method method) {
  Setting setting = noisy(method, {0, 1e-3});
  setting.whiten = false;
  Bench bench(3, setting, 77, true);
  System& system = *bench.system;
  Priors priors;
  for (Index i = 0; i < 90; ++i) {
    const double t = 0.77 * static_cast<double>(i);
    priors.rows.push_back({{i == 40 ? t - 0.5 : t, t, std::cos(t), 0, 0, 0, false}, 0.01, 0.01});
  }
  system.priors = &priors;
  MatrixXd a = MatrixXd::Zero(Bench::kRows + size_of(priors.rows), bench.a.cols());
  VectorXd q(a.rows());
  const VectorXd weights = bench.covariance().diagonal().cwiseSqrt().cwiseInverse();
  a.topRows(Bench::kRows) = weights.asDiagonal() * bench.a;
  q.head(Bench::kRows) = weights.cwiseProduct(bench.q);
  std::vector<Vec> x(system.rows->width);
  for (Index k = Bench::kRows; k < a.rows(); ++k) {
    const auto& [m, sigma, probe] = priors.rows[k - Bench::kRows];
    const double weight = system.unit / (sigma * system.rows->frame.unit(m));
    const Extent extent = system.rows->write(m, x.data());
    for (Index j = 0; j < extent.count * kLanes; ++j)
      a(k, extent.first * kLanes + j) = weight * lanes(x.data())[j];
    q[k] = weight * system.data(m);
  }

  Band band;
  Buffer<Vec> solution;
  if (method == Method::kNormal) {
    Residuals residuals;
    NormalFit fit;
    expect_below("priors break down", fit_normally(fit, system, band, solution, residuals) ? 0 : 1,
                 1);
  } else {
    RotatedFit fit(system, band);
    fit.finish();
    fit.rotations.solve(nullptr, 0, solution);
  }
  const VectorXd expected = least_squares(a, q, bench.ridge());
  expect_below("solve with priors", (first_lane(solution, expected.size()) - expected).norm(),
               1e-5);
}

// One unknown for each chain, beside the band.
void test_normal_border(Index chains) {
  Bench bench(chains, noisy(Method::kNormal, {0, 1e-3}), 77);
  System& system = *bench.system;
  Border border;
  border.fields = 1;
  border.unknowns = chains;
  border.precision = VectorXd::Constant(chains, 1e3);
  border.values.assign(Bench::kRows + kLanes, 1);
  for (Index c = 0; c < chains; ++c) border.unknown.push_back(c);
  system.border = &border;
  Band band;
  Buffer<Vec> solution;
  Residuals residuals;
  NormalFit fit;
  const bool solved = fit_normally(fit, system, band, solution, residuals);
  expect_below("bordered equations break down", solved && fit.theta ? 0 : 1, 1);
  if (!fit.theta) return;

  const Index columns = bench.a.cols();
  MatrixXd both = MatrixXd::Zero(Bench::kRows, columns + chains);
  both.leftCols(columns) = bench.a;
  for (Index k = 0; k < Bench::kRows; ++k)
    both(k, columns + k % chains) = k == 77 ? 0 : system.rows->frame.rate;
  VectorXd ridge(columns + chains);
  ridge << bench.ridge(), border.precision * system.unit * system.unit;
  const VectorXd expected = least_squares(both, bench.q, ridge);
  expect_below("bordered solve", (first_lane(solution, columns) - expected.head(columns)).norm(),
               1e-5);
  expect_below("normal border",
               (first_lane(fit.theta->values, chains) - expected.tail(chains)).norm(), 1e-6);
  const double least = (both * expected - bench.q).squaredNorm() + expected.cwiseAbs2().dot(ridge);
  expect_below("squares that the border leaves",
               std::abs(lane(fit.gram.squares() - fit.theta->explained, 0) / least - 1), 1e-6);
}

// Whitening within panels leaves less of a jitter than none does, and the residuals are its own.
void test_whitened_normal_equations(Index chains) {
  std::array<double, 2> errors{};
  for (const bool whiten : {false, true}) {
    Setting setting = noisy(Method::kNormal, {1e-3, 0});
    setting.whiten = whiten;
    Bench bench(chains, setting, 77);
    Band band;
    Buffer<Vec> solution;
    Residuals residuals;
    NormalFit fit;
    expect_below("whitened equations break down",
                 fit_normally(fit, *bench.system, band, solution, residuals) ? 0 : 1, 1);
    VectorXd left = first_lane(residuals.values, Bench::kRows);
    left[77] = 0;
    expect_below("whitened residuals",
                 (left - bench.q + bench.a * first_lane(solution, bench.a.cols())).norm(), 1e-9);
    const auto root = bench.covariance().llt();
    for (Index seed = 1; seed <= 8; ++seed) {
      fit.draw(setting.level, 0, seed, solution);
      errors[Index{whiten}] +=
          root.matrixL().solve(bench.a * first_lane(solution, bench.a.cols())).squaredNorm();
    }
  }
  expect_below("error of panels", errors[1] / errors[0], 1);
}

// Rows made in batches, against the same rows made one by one. Channels overtake one another.
void test_batches(double leak, double rest, bool points) {
  Sensors sensors;
  sensors.channels = {{leak}, {leak}, {rest > 0 ? 2 * leak : leak}};
  Measurements all;
  for (Index k = 0; k < 300; ++k) {
    const auto time = [&](Index n) {
      return static_cast<double>(n) * (0.7 + 0.03 * double(k % 3));
    };
    const double to = time(k / 3 + 1);
    all.rows.push_back({points ? to : time(k / 3) + rest, to, 0, 1,
                        static_cast<std::int32_t>(k % 3), static_cast<std::int16_t>(k % 3),
                        k == 100});
  }
  std::sort(all.rows.begin(), all.rows.end(),
            [](const auto& x, const auto& y) { return x.b < y.b; });
  all.chains = 3;
  all.loose = points;
  all.longest = 0.8;
  const Setting setting{&Basis::get(1.5, 1e-8)};
  const auto builder = [&] { return banded_rows(sensors, *setting.basis, {1.5, 0, 80}, 0.8); };
  Workers workers(1);
  const System system(sensors, all, {}, setting, builder(), {0, 300, 0}, workers);
  Batches batches;
  const auto batcher = system.batcher();
  for (Index k = 0; k < 300;) {
    const Index first = std::exchange(k, std::min<Index>(k + (k == 48 ? 5 : kStage), 300));
    batcher->make(first, k, nullptr, batches);
  }
  Noise noise(3);
  std::vector<Vec> c(system.rows->columns + 2 * kLanes);
  for (Vec& value : c) value = noise.four();
  std::vector<Vec> left(300, zero());
  batches.subtract(c.data(), 0, left.data());
  const auto rows = builder();
  std::vector<Vec> x(rows->width);
  double error = 0;
  for (Index k = 0; k < 300; ++k) {
    const Measurement& m = all.rows[k];
    const Vec expected =
        m.rejected ? zero() : row_times(x.data(), rows->write(m, x.data()), c.data());
    error += sum(abs(left[k] + expected));
  }
  expect_below("batched rows", error, 1e-9);
}

// Running sums of each chain's rows, with an offset for each chain.
void test_primitives(Index chains) {
  Bench bench(chains, noisy(Method::kPrimitive, {1e-4, 0}), -1);
  Band band;
  Buffer<Vec> solution;
  Residuals residuals;
  NormalFit fit;
  expect_below("primitives break down",
               fit_normally(fit, *bench.system, band, solution, residuals) ? 0 : 1, 1);

  const Index columns = bench.a.cols();
  MatrixXd sums = MatrixXd::Zero(Bench::kRows, columns + chains + 1);
  sums.leftCols(columns) = bench.a;
  sums.col(columns + chains) = bench.q;
  for (Index k = 0; k < Bench::kRows; ++k) {
    if (k < chains) sums(k, columns + k) = 1;
    if (k >= chains) sums.row(k) += sums.row(k - chains);
  }
  for (Index k = 0; k < Bench::kRows; ++k) sums.row(k) /= bench.measurements.errors[k].end;
  const VectorXd expected =
      least_squares(sums.leftCols(columns + chains), sums.col(columns + chains),
                    VectorXd::Constant(columns + chains, 1e-16));
  // The two have different ridges, which show at the ends.
  const auto inner = Eigen::seqN(80, 80);
  const VectorXd left = (bench.q - bench.a * expected.head(columns))(inner);
  const VectorXd of_solution = bench.q - bench.a * first_lane(solution, columns);
  expect_below("primitive solve", (of_solution(inner) - left).norm() / left.norm(), 0.01);
  expect_below("primitive residuals",
               (first_lane(residuals.values, Bench::kRows)(inner) - left).norm() / left.norm(),
               0.01);
}

// It passes a tone at the band's edge up to the ends, and away from them stops one a tenth above.
void test_filter() {
  constexpr Index kSize = 600;
  constexpr Index kInner = 200;
  const Basis& basis = Basis::get(1.5, 1e-5);
  BandFilter filter;
  filter.design(basis, 1e-5, 128);
  Buffer<Vec> inside;
  Buffer<Vec> both;
  for (Index j = 0; j < kSize; ++j) {
    const double angle = kPi * static_cast<double>(j) / basis.oversampling;
    inside.push_back(Vec::all(std::cos(angle)));
    both.push_back(inside.back() + Vec::all(std::cos(1.1 * angle)));
  }
  VectorXd found(kSize);
  filter.apply(inside, 0, kSize, found.data());
  expect_below("pass band", (found - first_lane(inside, kSize)).cwiseAbs().maxCoeff(), 2e-5);
  filter.apply(both, kInner, kInner, found.data());
  expect_below("filter",
               (found.head(kInner) - first_lane(&inside[kInner], kInner)).cwiseAbs().maxCoeff(),
               2e-5);
  expect_below("roughly filtered value",
               std::abs(lane(filter.roughly_at(both, kInner) - filter.at(both, kInner), 0)), 0.02);
  expect_below("filtered value",
               std::abs(lane(filter.at(both, kInner) - basis.at_middle(&inside[kInner], 1), 0)),
               2e-5);
}

}  // namespace

void test_factors() {
  for (const Index width : {1, 2, 3, 4, 5, 9}) test_band(width);
  for (const Index chains : {1, 3, 6}) {
    test_generalised_least_squares(chains, {1e-3, 0});
    test_generalised_least_squares(chains, {1e-3, 1e-3});
    test_normal_equations(chains, false);
    test_normal_equations(chains, true);
    test_normal_border(chains);
    test_primitives(chains);
  }
  test_priors(Method::kNormal);
  test_priors(Method::kRotations);
  test_whitened_normal_equations(1);
  test_whitened_normal_equations(3);
  for (const double leak : {0.0, 0.05, 3.0}) {
    test_batches(leak, 0, false);
    test_batches(leak, 0.1, false);
    test_batches(leak, 0, true);
  }
  test_filter();
}

}  // namespace fasttem
