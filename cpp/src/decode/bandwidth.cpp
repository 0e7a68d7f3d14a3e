#include "decode/bandwidth.hpp"

#include <cmath>
#include <numeric>

#include "decode/block.hpp"
#include "decode/whole.hpp"
#include "math/refuse.hpp"
#include "math/spectrum.hpp"
#include "math/statistics.hpp"
#include "model/resolution.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

constexpr Index kBins = 1024;

// A stretch of the record, and the times of its first and last spike.
struct Sampled {
  [[nodiscard]] double span() const { return coverage.last - coverage.first; }

  const std::vector<Chunk>* chunks;
  Coverage coverage;
};

// Measurements a second and signal: where they are sparse, and where they are dense. Cuts the
// stretches at their gaps, unless those are silences.
std::pair<double, double> rates_of(const Reader& reader, std::vector<Sampled>& stretches) {
  const Sensors& sensors = reader.sensors();
  const auto run = static_cast<Index>(kDensityWindow) * sensors.size();
  std::vector<double> rates;
  double rows = 0;
  double time = 0;
  TrainBuffers buffers;
  Measurements read;
  std::vector<Sampled> runs;
  for (const Sampled& stretch : stretches) {
    const double centre = (stretch.coverage.first + stretch.coverage.last) / 2;
    reader.read(*stretch.chunks, {{centre}, stretch.span(), stretch.span()}, buffers, read);
    for (Index k = run; k < size_of(read.rows); k += run)
      rates.push_back(static_cast<double>(run) / (read.rows[k].b - read.rows[k - run].b));
    rows += static_cast<double>(read.rows.size());
    time += stretch.span();
    if (sensors.falls_silent || rates.empty()) continue;
    const double gap = kLongestRow * static_cast<double>(sensors.size()) / median(rates);
    for (Index first = 0, k = 1; k <= size_of(read.rows); ++k) {
      if (k < size_of(read.rows) && read.rows[k].b - read.rows[k - 1].b < gap) continue;
      if (k - first > run)
        runs.push_back(
            {stretch.chunks, {centre + read.rows[first].b, centre + read.rows[k - 1].b}});
      first = k;
    }
  }
  if (!sensors.falls_silent) stretches = std::move(runs);
  const double per = 1 / static_cast<double>(sensors.signals());
  // A silence is no lack of measurements.
  const double sparse =
      sensors.falls_silent ? std::min(rows / time, median(rates)) : quantile(rates, 0.1);
  return {sparse * per, quantile(rates, 0.9) * per};
}

// The longest run of the block's segments that can be trusted.
Stretch sound_stretch(const BlockDecoder::Outcome& outcome) {
  const Problem& problem = outcome.problem;
  const Assessment& assessment = outcome.solution.assessment;
  const Segments segments(*problem.plan);
  const auto& rows = problem.measurements->rows;
  if (rows.empty()) return {0, 0};
  const double usual = std::max(own_median(segments, assessment, assessment.peak), 1.0);
  Stretch best{0, 0};
  for (Index i = segments.first_own, first = i; i < segments.end_own; ++i) {
    const bool inside = segments.start(i) > rows.front().b && segments.start(i + 1) < rows.back().b;
    // The outline keeps a silence to its size.
    const bool sound = problem.sensors().falls_silent || assessment.peak[i] < kLimit * usual;
    if (!inside || !assessment.covered(i) || !sound) {
      first = i + 1;
    } else if (segments.start(i + 1) - segments.start(first) > best.end - best.begin) {
      best = {segments.start(first), segments.start(i + 1)};
    }
  }
  return best;
}

// From 0 where a stretch's error is spread evenly, towards 1 where one segment has it all. The
// probes may then miss it by as much.
double unevenness(const BlockDecoder::Outcome& outcome, const Stretch& within) {
  const Segments segments(*outcome.problem.plan);
  double total = 0;
  double squares = 0;
  double count = 0;
  for (Index i = segments.of(within.begin); i < segments.of(within.end); ++i, ++count) {
    const double error = outcome.solution.assessment.energies[i].error;
    total += error;
    squares += error * error;
  }
  return total > 0 ? std::sqrt(std::max(squares / square(total) - 1 / count, 0.0)) : 0;
}

// Adds the block's spectra, each times the time that it stands for. Gives that time.
double add_spectra(const BlockDecoder::Outcome& outcome, Spectrum& sums) {
  const Problem& problem = outcome.problem;
  const Plan& plan = *problem.plan;
  const Fit& fit = *outcome.solution.fit;
  const auto [begin, end] = sound_stretch(outcome);
  if (end - begin < kNearby / 3 * plan.nyquist()) return 0;
  const Index first = floor_index(begin * fit.rate) + 1;
  const Index cells = floor_index(end * fit.rate) - first;
  const Index signals = plan.sensors().signals();
  const NoiseLevel& level = outcome.solution.noise.level;
  const Yardstick yardstick(plan.options, problem.scale, fit, level, problem.scale.timing);
  const double power = outcome.solution.assessment.mean_power;
  // The side lobes lie below the least error, and the windows overlap so that no passage is lost.
  const double error =
      std::max(problem.scale.signal_error(level) / problem.scale.deviation, plan.options.tol);
  const Index length =
      std::min(2 * cells / 3, static_cast<Index>(kBins * fit.setting.basis->oversampling));
  const Periodogram periodogram(length, 5 - std::log(std::min(error, kQuietest)));
  const Index windows = 4 * (cells - length) / length + 2;
  // The probes are independent, so their sum is one draw of the whole error.
  const auto gain_of = [&](Index p) {
    Vec alone = zero();
    lanes(&alone)[p] = 1;
    return std::sqrt(yardstick.error(alone, power));
  };
  const Vec gains = Vec::of(0, gain_of(1), gain_of(2), gain_of(3));
  Eigen::ArrayX2d samples(cells, 2);
  Eigen::ArrayX2d squares = Eigen::ArrayX2d::Zero(periodogram.bins() + 1, 2);
  for (Index signal = 0; signal < signals; ++signal) {
    for (Index cell = 0; cell < cells; ++cell) {
      const Vec* c = &fit.coefficients[(first + cell - fit.first_cell) * signals + signal];
      const Vec value = fit.setting.basis->at_middle(c, signals);
      samples.row(cell) << lane(value, kDataLane), sum(value * gains);
    }
    for (Index i = 0; i < 2 * windows; ++i) {
      const Index start = i / 2 * (cells - length) / (windows - 1);
      squares.col(i % 2) += periodogram(samples.col(i % 2).segment(start, length));
    }
  }
  if (!squares.allFinite()) return 0;
  // The probes do not see the errors of the channels' scales, which a blind spot magnifies.
  const bool magnified = plan.sensors().finds_scales && problem.survey.blind;
  const double least = std::max(plan.options.tol, magnified ? kScaleError : 0);
  const double scale = (end - begin) * 2 / fit.rate / static_cast<double>(windows * signals);
  const double per_bin =
      static_cast<double>(periodogram.bins()) / fit.setting.basis->oversampling / kBins;
  // A clock's rounding that repeats is a few lines, each of which may be far above their mean.
  const NoiseBelief& noise = outcome.solution.noise;
  const double tick = outcome.diagnosis.tick();
  const bool lines = tick > 0 && noise.as_stated && count_repeats(problem, tick) > 2;
  const double uneven = std::max(2 * kStandsOut * unevenness(outcome, {begin, end}), 1.0);
  const double doubt = outcome.doubt * (lines ? kStandsOut : uneven);
  for (Index k = 0; k < kBins; ++k) {
    const auto row = squares.row(floor_index((static_cast<double>(k) + 0.5) * per_bin + 0.5));
    sums.signal[k] += scale * row[0];
    sums.noise[k] += scale * doubt * row[1] + (end - begin) * square(least) * power / sums.fmax;
  }
  if (noise.coloured() && noise.is_guess() && error > kOverflow &&
      outcome.diagnosis.cause != Reason::kDifferentInputs)
    sums.overflows += end - begin;
  const Survey& survey = problem.survey;
  if (survey.lowest_density < 2 * kScarceDensity ||
      (survey.blind && survey.interval > 2 / kScarceDensity))
    sums.magnifies += end - begin;
  // That of a point counts over a Nyquist interval, which differs from trial to trial.
  const double per = problem.measurements->mean_length > 0 ? 1 : 1 / plan.nyquist();
  sums.row_error += (end - begin) * problem.scale.row_error(level) * per;
  return end - begin;
}

// From blocks that are spread evenly over the stretches.
Spectrum try_band(const std::shared_ptr<const Reader>& reader, Options options, double fmax,
                  const std::vector<Sampled>& stretches, Workers& workers) {
  options.fmax = fmax;
  const Plan whole = Plan::banded(reader, options, HUGE_VAL);
  const double length = whole.tiling.length;
  const auto blocks_in = [&](const Sampled& s) { return std::ceil(s.span() / length); };
  double total = 0;
  for (const Sampled& stretch : stretches) total += blocks_in(stretch);
  const auto count = static_cast<Index>(std::min<double>(total, kStretches));
  const Spectrum none{fmax, Eigen::ArrayXd::Zero(kBins), Eigen::ArrayXd::Zero(kBins)};
  std::vector<Spectrum> sums(count, none);
  std::vector<double> times(count);
  workers.run(count, [&](Index i) {
    double block = std::floor((static_cast<double>(i) + 0.5) * total / static_cast<double>(count));
    const Sampled* stretch = stretches.data();
    for (; stretch != &stretches.back() && block >= blocks_in(*stretch); ++stretch)
      block -= blocks_in(*stretch);
    Plan plan = whole;
    const double own = stretch->span() / blocks_in(*stretch);
    plan.tiling = {stretch->coverage.first + block * own, own};
    std::vector<Chunk> chunks = *stretch->chunks;
    settle_resolution({plan.tiling.centre(0), plan.half_window(), plan.longest}, chunks);
    const auto decoder = std::make_unique<BlockDecoder>();
    const BlockDecoder::Outcome outcome =
        decoder->solve(plan, chunks, 0, {plan.sensors().falls_silent, false, true}, workers);
    if (outcome.solution.fit != nullptr && !outcome.problem.survey.undetermined())
      times[i] = add_spectra(outcome, sums[i]);
  });
  Spectrum mean = none;
  const double time = std::accumulate(times.begin(), times.end(), 0.0);
  if (time == 0) return {fmax, {}, {}};
  for (const Spectrum& part : sums) {
    mean.signal += part.signal / time;
    mean.noise += part.noise / time;
    mean.overflows += part.overflows / time;
    mean.magnifies += part.magnifies / time;
    mean.row_error += part.row_error / time;
  }
  return mean;
}

// As a share of the spectrum's band.
double best_edge(const Spectrum& spectrum) {
  // From the top down, since the noise may be far below the rounding of the signal's sum.
  double above = 0;
  double least = 0;
  Index edge = kBins;
  for (Index k = kBins - 1; k >= 0; --k) {
    above += spectrum.signal[k] - 2 * spectrum.noise[k];
    if (above > least) continue;
    least = above;
    edge = k;
  }
  return static_cast<double>(edge) / kBins;
}

}  // namespace

FoundBand find_band(const std::shared_ptr<const Reader>& reader, const Options& options,
                    const std::vector<std::vector<Chunk>>& stretches, Workers& workers) {
  std::vector<Sampled> sampled;
  for (const std::vector<Chunk>& chunks : stretches) {
    Sampled stretch{&chunks, {}};
    for (const Chunk& chunk : chunks) {
      check_trains(reader->sensors(), chunk);
      add_coverage(reader->sensors(), chunk, stretch.coverage);
    }
    if (stretch.span() > 0) sampled.push_back(stretch);
  }
  const auto [sparse, dense] = rates_of(*reader, sampled);
  double span = 0;
  for (const Sampled& stretch : sampled) span = std::max(span, stretch.span());
  const double widest = sparse / (2 * kScarceDensity);
  if (!(2 * widest * span >= kNearby && widest > 1e-60 && widest < 1e60 &&
        widest * span < 0x1p40)) {
    refuse("these spikes are too few or too uneven to find fmax, which takes a run of about ",
           kNearby * kScarceDensity, " measurements; give `fmax=`, or record for longer");
  }
  const double densest = std::min(dense / (2 * kNarrowestDensity), widest);
  double narrowest = std::max(densest, kNearby / 2 / span);
  double ceiling = widest;
  Options trial = options;
  trial.estimate_noise = true;
  FoundBand found;
  double band = widest;
  for (int round = 0; round < kMostRounds; ++round) {
    Spectrum spectrum = try_band(reader, trial, band, sampled, workers);
    if (spectrum.signal.size() == 0) {
      if (found.fmax > 0 || band <= narrowest) break;
      band = ceiling = std::max(band / kScarceDensity, narrowest);
      continue;
    }
    const double edge = best_edge(spectrum);
    const bool full = edge > 1 - kApartShare;
    const bool doubtful = spectrum.magnifies > 0;
    // This band has cut off what the last one took for signal. If that was real, it now shows.
    const double shows = kCutShows[found.spectra.size() == 1 ? 0 : 1];
    if (band < found.fmax &&
        (spectrum.row_error > shows * found.spectra.back().row_error || (full && !doubtful)))
      break;
    found.spectra.push_back(std::move(spectrum));
    found.fmax = std::max({edge * band, densest, kNearby / 2 / span});
    found.filled = full && band == ceiling;
    // What the wider trials have missed lies above this band.
    if (full && !doubtful) narrowest = std::min(2 * band, ceiling);
    double next = std::max({edge * band * kScarceDensity, band / kBandStep, narrowest});
    if (doubtful && next * kScarceDensity > band)
      next = std::max(band / square(kScarceDensity), narrowest);
    if (next <= band && next * kScarceDensity > band) break;
    if (next > band && !(full && band < ceiling)) break;
    band = std::min(next, ceiling);
  }
  if (found.fmax == 0)
    refuse("no stretch of these spikes is even enough to find fmax; give `fmax=`");
  // Content above the widest band was taken for noise, and so has hidden what lies below.
  const Spectrum& last = found.spectra.back();
  if (last.overflows > kExplained && (found.spectra.front().overflows > kExplained ||
                                      last.signal.sum() < kLeastSnr * last.noise.sum())) {
    found.fmax = ceiling;
    found.filled = true;
  }
  return found;
}

}  // namespace fasttem
