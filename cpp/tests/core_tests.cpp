// Tests of the core that need no Python: for other processors, compilers and sanitizers.
#include <cmath>
#include <cstdio>
#include <exception>
#include <stdexcept>
#include <vector>

#include "decode/decoder.hpp"
#include "expect.hpp"
#include "fasttem/encode/encoder.hpp"
#include "fasttem/signals/analytic.hpp"
#include "fasttem/signals/samples.hpp"
#include "machines/reading.hpp"
#include "math/noise.hpp"
#include "math/trig.hpp"

namespace fasttem {
namespace {

int passed = 0;
int failed = 0;

void test_sine_integral() {
  // From mpmath.
  std::vector<double> x = {1, 3.5, 4.5, 10, -100};
  const std::vector<double> expected = {0.94608307036718301, 1.8331253986659970, 1.6541404143792440,
                                        1.6583475942188740, -1.5622254668890563};
  sine_integral(x.data(), size_of(x), x.data());
  for (Index i = 0; i < size_of(x); ++i)
    expect_below("Si", std::abs(x[i] / expected[i] - 1), 1e-15);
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
  test_round_trip("jitter", tones, ideal, options, 1e-5);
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

void expect_below(const char* what, double error, double limit) {
  ++(error < limit ? passed : failed);
  if (!(error < limit)) std::printf("%s: %g is not below %g\n", what, error, limit);
}

}  // namespace fasttem

int main() try {
  fasttem::test_sine_integral();
  fasttem::test_factors();
  fasttem::test_round_trips();
  fasttem::test_a_failing_task_stops_the_rest();
  std::printf("%s: %d passed, %d failed\n", fasttem::kInstructionSet, fasttem::passed,
              fasttem::failed);
  return fasttem::failed == 0 ? 0 : 1;
} catch (const std::exception& error) {
  std::printf("%s\n", error.what());
  return 1;
}
