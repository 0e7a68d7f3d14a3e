// Tests of the core that need no Python: for other processors, compilers and sanitizers.
#include <Eigen/Dense>
#include <cmath>
#include <cstdio>
#include <exception>
#include <stdexcept>
#include <vector>

#include "decode/decoder.hpp"
#include "fasttem/encode/encoder.hpp"
#include "fasttem/signals/analytic.hpp"
#include "fasttem/signals/samples.hpp"
#include "fit/batches.hpp"
#include "machines/reading.hpp"
#include "math/noise.hpp"
#include "math/trig.hpp"

namespace fasttem {
namespace {

int passed = 0;
int failed = 0;

void expect_below(const char* what, double error, double limit) {
  ++(error < limit ? passed : failed);
  if (!(error < limit)) std::printf("%s: %g is not below %g\n", what, error, limit);
}

void test_sine_integral() {
  // From mpmath.
  std::vector<double> x = {1, 3.5, 4.5, 10, -100};
  const std::vector<double> expected = {0.94608307036718301, 1.8331253986659970, 1.6541404143792440,
                                        1.6583475942188740, -1.5622254668890563};
  sine_integral(x.data(), size_of(x), x.data());
  for (Index i = 0; i < size_of(x); ++i)
    expect_below("Si", std::abs(x[i] / expected[i] - 1), 1e-15);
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
  Cholesky cholesky(bands[1], kGroups, width, {1 / kRidge, &zeros}, 0, zero());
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
    cholesky.add({x.data(), &x[width], &x[2 * width], &x[3 * width]},
                 {zeros.data(), zeros.data(), zeros.data(), zeros.data()},
                 Vec::load(&q[batch * kLanes]), first, width);
    for (Index p = 0; p < kLanes; ++p) {
      std::copy_n(&x[p * width], width, givens.next().x);
      *givens.next().side = Vec::all(q[batch * kLanes + p]);
      givens.absorb(first, width, 1, 0, done);
    }
  }
  givens.finish(done);
  expect_below("Cholesky breaks down", cholesky.finish() ? 0 : 1, 1);
  const Eigen::VectorXd expected = a.householderQr().solve(q);
  expect_below("residuals", std::abs(squares / (a * expected - q).squaredNorm() - 1), 1e-10);
  for (Band& band : bands) {
    Buffer<Vec> solution;
    band.solve(nullptr, solution);
    double error = 0;
    for (Index j = 0; j < a.cols(); ++j) error += std::abs(lane(solution[j], 0) - expected[j]);
    expect_below("banded solve", error, 1e-8);
  }
}

// The fast rows, batched, against the plain ones.
void test_rows() {
  constexpr Index kChains = 3;
  const Basis& basis = Basis::get(1.5, 1e-8);
  const Frame frame(1.5, 0, 110);
  std::vector<Measurement> all;
  all.reserve(200);
  const auto time = [](Index k) {
    return static_cast<double>(k) / 2 + std::sin(static_cast<double>(k)) / 5;
  };
  for (Index k = 0; k < 200; ++k) {
    all.push_back(
        {time(k), time(k + kChains), 0, 1, 0, static_cast<std::int16_t>(k % kChains), k == 77});
  }
  Sensors sensors;
  sensors.channels.resize(1);
  GeneralRows plain(sensors, basis, frame, kChains, 2);
  IdealRows<4> fast(basis, frame, kChains, 2);
  double error = 0;
  double rows = 0;
  for_batches(fast, frame, {all.data(), all.data() + all.size(), 0}, kChains,
              [&](const Batch& batch) {
                for (Index p = 0; p < kLanes; ++p) {
                  if (batch.to[p] == batch.from[p]) continue;
                  const Measurement& m = batch.measurements[p];
                  std::vector<Vec> x(2 * plain.width, zero());
                  const Place a = frame.locate(m.a);
                  const Place b = frame.locate(m.b);
                  plain.interval(m, a, b, false, &x[plain.extent(a, b).first - batch.extent.first]);
                  for (Index v = 0; v < batch.extent.count; ++v)
                    error += sum(abs(batch.to[p][v] - batch.from[p][v] - x[v]));
                  ++rows;
                }
              });
  expect_below("fast rows", error, 1e-12);
  expect_below("rows missed", std::abs(rows - 199), 1);
}

void test_round_trip(const char* what, const Signal& signal, const Bank& bank,
                     const Options& options, double limit) {
  constexpr double kDuration = 7000;
  Workers workers(3);
  const Encoded spikes = encode({&signal}, 0.5, bank, 0, kDuration, workers);
  const Chunk chunk = spikes.chunk();

  const Decoding decoding =
      decode(Plan::banded(make_reader(bank, {}), options, HUGE_VAL), {chunk}, 0, 4, workers);
  const Eigen::VectorXd t = Eigen::VectorXd::LinSpaced(40'000, 128, kDuration - 128);
  Eigen::VectorXd truth(t.size());
  Eigen::VectorXd found(t.size());
  evaluate(signal, t.data(), t.size(), truth.data(), workers);
  evaluate(Decoded(decoding.signal, 0), t.data(), t.size(), found.data(), workers);
  expect_below(what, (found - truth).norm() / truth.norm(), limit);
}

void test_round_trips() {
  const Tones tones(Eigen::VectorXd::LinSpaced(7, 0.5, 0.013), Eigen::VectorXd::Constant(7, 0.2),
                    Eigen::VectorXd::LinSpaced(7, 0, 40).cwiseAbs2());
  const Bank ideal{{{1.5, 2, 0, 0, -1.2}, {1.5, 2, 0, 0, 0.1}, {1.5, 2, 0, 0, 0.9}}};
  Options options;
  for (const double tol : {1e-6, 1e-10, 1e-8}) {
    options.tol = tol;
    test_round_trip("ideal", tones, ideal, options, tol);
  }
  test_round_trip("leaky", tones, {{{0.35, 2, 0.5, 0.04, 0}}}, options, 1e-8);
  test_round_trip("sigma-delta", tones, {{{0.35, 2}}, find_kind("ASDM")}, options, 1e-8);

  std::vector<double> values(6000);
  Noise noise(6);
  for (double& value : values) value = noise() / 5;
  const Grid grid{0, 0.5 / Interpolation::kFullBandCycles};
  const Samples samples(values.data(), size_of(values), 0, grid, Interpolation::full_band());
  test_round_trip("samples", samples, ideal, options, 1e-8);
  options.jitter = 1e-7;
  test_round_trip("by points", tones, ideal, options, 1e-5);
}

void test_a_failing_task_stops_the_rest() {
  Workers workers(4);
  double unnoticed = 1;
  try {
    workers.run(Index{1} << 40, [](Index i) {
      if (i == 1000) throw std::domain_error("on purpose");
    });
  } catch (const std::domain_error&) {
    unnoticed = 0;
  }
  expect_below("exception lost", unnoticed, 1);
}

}  // namespace
}  // namespace fasttem

int main() try {
  fasttem::test_sine_integral();
  for (const fasttem::Index width : {1, 2, 3, 4, 5, 9}) fasttem::test_band(width);
  fasttem::test_rows();
  fasttem::test_round_trips();
  fasttem::test_a_failing_task_stops_the_rest();
  std::printf("%s: %d passed, %d failed\n", fasttem::kInstructionSet, fasttem::passed,
              fasttem::failed);
  return fasttem::failed == 0 ? 0 : 1;
} catch (const std::exception& error) {
  std::printf("%s\n", error.what());
  return 1;
}
