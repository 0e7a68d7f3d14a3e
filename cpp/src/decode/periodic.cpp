// The record is cut into parts of equally many spikes. Each is solved and diagnosed as any block
// is, but for harmonics. The rows of their triangular factors then go into one more, which gives
// the fit to all of them.
#include "decode/periodic.hpp"

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>

#include "decode/block.hpp"
#include "math/refuse.hpp"
#include "math/statistics.hpp"
#include "model/harmonics.hpp"
#include "model/resolution.hpp"
#include "model/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

// A fit takes 2·columns² operations a row, and some 200 MB at this size.
constexpr Index kMostColumns = 2100;
// A part has at least this many spikes, and eight for each column.
constexpr Index kLeastPart = 16384;

// A harmonic that lies at fmax but for rounding is included.
Index harmonics_up_to(double fmax, double period, Index signals) {
  if (!(period >= 1e-60 && period <= 1e60)) refuse("period must be positive, not ", period);
  const double count = std::floor(fmax * period * (1 + 1e-9));
  const double columns = (2 * count + 1) * static_cast<double>(signals);
  if (columns > kMostColumns) {
    refuse("period=", period, " s at fmax=", fmax, " Hz means ", columns,
           " Fourier coefficients, and at most ", kMostColumns,
           " can be fitted; check the units, or leave out `period=`, which decodes any length");
  }
  return static_cast<Index>(count);
}

// An interval of any length tells of the harmonics, so only a gap in the record is left out.
Plan periodic_plan(std::shared_ptr<const Reader> reader, const Options& options, double period) {
  Plan plan = Plan::banded(std::move(reader), options, HUGE_VAL);
  const Sensors& sensors = plan.sensors();
  plan.form = Form::kPeriodic;
  plan.period = period;
  plan.harmonics = harmonics_up_to(options.fmax, period, sensors.signals());
  plan.longest = std::max(plan.longest,
                          sensors.falls_silent ? 2 * period : kIntervalsInGap * sensors.interval);
  plan.margin = 0;
  return plan;
}

// The time before which this many spikes lie.
double time_of_rank(const std::vector<Chunk>& chunks, const Coverage& coverage, Index rank) {
  double low = coverage.first;
  double high = coverage.last;
  for (int round = 0; round < 64; ++round) {
    const double middle = (low + high) / 2;
    Index count = 0;
    for (const Chunk& chunk : chunks) {
      for (const Train& train : chunk.trains) {
        count +=
            std::lower_bound(train.times, train.times + train.count, middle - chunk.origin.high) -
            train.times;
      }
    }
    (count < rank ? low : high) = middle;
  }
  return high;
}

// The fit to all parts.
class Joint {
 public:
  Joint(const Plan& plan, double variance)
      : rows_(plan.sensors(), {2 / plan.nyquist(), 0, 0}, plan.period, plan.harmonics, 0),
        rotations_(band_, {rows_.width, rows_.width}, {variance}, {}) {}

  // The errors of the part are `gain` times those for which its rows were weighted.
  void add(const Fit& fit, Band& factor, double gain) {
    Buffer<Vec> c = fit.coefficients;
    c[0] = c[0] + Vec::of(fit.offset, 0, 0, 0);
    for (Index j = 0; j < rows_.columns; ++j) {
      const Extent extent{j / kLanes, rows_.width - j / kLanes};
      factor.row(j, row_.data());
      *rotations_.sides() = row_times(row_.data(), extent, c.data());
      rotations_.innovations.push_back(zero());
      rotations_.add({row_.data(), extent}, factor.variance(j) * square(fit.unit * gain),
                     size_of(rotations_.innovations) - 1);
    }
  }

  // A machine that falls silent may fire the same few events in every period. Its outline then
  // decides what they leave open.
  void add_outline(const Plan& plan, const std::vector<Chunk>& chunks, const Coverage& coverage) {
    const double period = plan.period;
    const double centre = coverage.last - std::min(coverage.last - coverage.first, 2 * period) / 2;
    TrainBuffers buffers;
    Measurements near;
    plan.reader->read(chunks, {{centre}, 2 * period, 0}, buffers, near);
    const Outline outline(plan.sensors(), near.silences, period, plan.nyquist());
    const double width = period / static_cast<double>(rows_.terms());
    std::vector<Outline::Guess> guesses;
    for (Index j = 0; j < rows_.terms(); ++j) {
      const double t = static_cast<double>(j) * width - period / 2;
      outline.at(t, width, guesses);
      for (Index s = 0; s < size_of(guesses); ++s) {
        const Extent extent = rows_.write(
            point_of_signal(plan.sensors(), s, std::fmod(centre, period) + t, 0), row_.data());
        *rotations_.sides() = Vec::all(guesses[s].mean);
        rotations_.add({row_.data(), extent}, square(guesses[s].deviation));
      }
    }
  }

  // Gives by how many times more than their errors the parts disagree.
  double solve(PeriodicReconstruction& out, Workers& workers) {
    rotations_.finish();
    Buffer<Vec> c;
    rotations_.solve(nullptr, 0, c);
    const Index terms = rows_.terms();
    out.signal.resize(terms, rows_.columns / terms);
    for (Index j = 0; j < rows_.columns; ++j) out.signal.data()[j] = lane(c[j], kDataLane);

    // With root = R⁻¹, the covariance is root·rootᵀ.
    Eigen::MatrixXd root = Eigen::MatrixXd::Zero(rows_.columns, rows_.width * kLanes);
    for (Index g = 0; g < rows_.width; ++g) {
      workers.check();
      c.assign((g + 1) * kLanes, zero());
      for (Index p = 0; p < kLanes; ++p)
        lanes(&c[g * kLanes + p])[p] = std::sqrt(band_.variance(g * kLanes + p));
      band_.solve(nullptr, c.data(), 0, g + 1, c.data());
      for (Index i = 0; i < std::min(size_of(c), rows_.columns) * kLanes; ++i) {
        root(i / kLanes, g * kLanes + i % kLanes) = lanes(c.data())[i];
      }
    }
    out.variance.resize(2 * terms - 1, out.signal.cols());
    for (Index s = 0; s < out.signal.cols(); ++s) {
      const Eigen::MatrixXd own = root.middleRows(s * terms, terms);
      out.variance.col(s) = variance_series(outer(own, own));
    }
    double squares = 0;
    const Index spare = size_of(rotations_.innovations) - rows_.columns;
    for (Index k = 0; k < spare; ++k)
      squares += lane(rotations_.innovations[rows_.columns + k], kDataLane);
    return std::sqrt(squares / static_cast<double>(std::max<Index>(spare, 1)));
  }

 private:
  HarmonicRows rows_;
  Band band_;
  Rotations rotations_;
  std::vector<Vec> row_ = std::vector<Vec>(rows_.width);
};

// What the parts say together.
struct Tallied {
  std::vector<Finding> faults;
  std::vector<double> jitters;
  std::vector<double> noises;
  std::optional<Reason> standing;
  double rows = 0;
  double distinct = 0;  // rows whose errors are not those of others again
  NoiseScale scale;
};

void note(const BlockDecoder::Outcome& outcome, Tallied& all, Report& report) {
  const Problem& problem = outcome.problem;
  const Diagnosis& diagnosis = outcome.diagnosis;
  const Wide centre = problem.plan->tiling.centre(0);
  for (const Stretch& hole : diagnosis.faults.holes) {
    all.faults.push_back({add_rounded(centre, hole.begin), add_rounded(centre, hole.end),
                          reason_for_fault(problem.sensors())});
  }
  report.drift = std::max(report.drift, diagnosis.drift);
  report.repaired += size_of(diagnosis.faults.mended);
  all.jitters.push_back(diagnosis.noise.level.jitter);
  all.noises.push_back(diagnosis.noise.level.noise);
  if (!all.standing || fitted_as_noise(*all.standing)) {
    const std::optional<Reason> standing = standing_reason(problem, diagnosis);
    if (standing) all.standing = standing;
    if (!diagnosis.cause && outcome.solution.assessment.any_unfit())
      all.standing = Reason::kNotPeriodic;
  }
  // What repeats within a part does so from part to part too.
  const auto rows = static_cast<double>(problem.measurements->rows.size());
  all.distinct = diagnosis.repeats > 2
                     ? std::max(all.distinct, rows / diagnosis.repeats)
                     : all.distinct + rows / diagnosis.repeats / diagnosis.noise.doubt;
  all.rows += rows;
  all.scale = problem.scale;
}

// The result repeats, so any fault but a lost spike's is everywhere.
void write_report(const Plan& plan, Tallied& all, double disagreement,
                  PeriodicReconstruction& out) {
  Report& report = out.report;
  report.level = {median(all.jitters), median(all.noises)};
  Energies energies;
  for (Index s = 0; s < out.signal.cols(); ++s)
    energies += {mean_square(out.signal.col(s)), out.variance(0, s)};
  const double power = std::max(energies.signal / static_cast<double>(out.signal.cols()),
                                square(kQuietest * all.scale.drive()));
  if (plan.sensors().counts_variation) energies.signal -= square(out.signal(0, 0));
  const Yardstick yardstick(plan.options, all.scale, {true, 1}, report.level, 0);
  const double worst = out.variance.row(0).maxCoeff();
  const double ratio = yardstick.ratio(worst, power);

  std::optional<Reason> reason = all.standing;
  if (!reason && Yardstick::unfit(disagreement, ratio, yardstick.noise_rules(power)))
    reason = Reason::kNotPeriodic;
  if ((!reason || fitted_as_noise(*reason)) && (all.rows == 0 || ratio > kLimit)) {
    const bool of_times =
        all.rows > 0 && worst < square(kLimit * all.scale.signal_error({all.scale.timing, 0}));
    reason = of_times ? Reason::kCoarseTimes : Reason::kTooFew;
  }
  if (!reason && report.level.any() && is_swamped(energies)) reason = Reason::kSwamped;
  if (!reason || fitted_as_noise(*reason)) report.trusted = energies;
  add_distortion(plan.sensors().distortion, power, report);
  if (reason) {
    const double last = std::max(out.coverage.last, out.coverage.first + plan.period);
    all.faults = {{std::min(out.coverage.first, 0.0), last, *reason}};
  }
  std::sort(all.faults.begin(), all.faults.end(),
            [](const auto& x, const auto& y) { return x.begin < y.begin; });
  for (const Finding& found : all.faults)
    report.spans.push_back({found, report.level, {}, reason ? energies : Energies{}});
}

}  // namespace

PeriodicReconstruction decode_periodic(std::shared_ptr<const Reader> reader, const Options& options,
                                       double period, const std::vector<Chunk>& chunks,
                                       Workers& workers) {
  PeriodicReconstruction out;
  out.coverage = checked_coverage(reader->sensors(), options, chunks);
  const Coverage& coverage = out.coverage;
  Plan plan = periodic_plan(std::move(reader), options, period);
  const Index columns = (2 * plan.harmonics + 1) * plan.sensors().signals();
  const Index parts = std::max<Index>(coverage.spikes / std::max(kLeastPart, 8 * columns), 1);

  Joint joint(plan, 1e150);
  Tallied all;
  const auto decoder = std::make_unique<BlockDecoder>();
  double begin = coverage.first -
                 std::min(plan.longest, coverage.last - coverage.first + plan.longest / 2) -
                 plan.nyquist();
  for (Index part = 1; part <= parts; ++part) {
    const double end = part == parts
                           ? coverage.last + plan.nyquist()
                           : time_of_rank(chunks, coverage, coverage.spikes * part / parts);
    if (!(end > begin)) continue;
    plan.tiling = {begin, end - begin};
    plan.segment = plan.tiling.length / kDenseSegments;
    begin = end;
    std::vector<Chunk> own = chunks;
    settle_resolution({plan.tiling.centre(0), plan.half_window(), plan.longest}, own);
    const BlockDecoder::Outcome outcome = decoder->solve(plan, own, 0, {}, workers);
    const Solution& solution = outcome.solution;
    if (solution.fit == nullptr) continue;
    const NoiseScale& scale = outcome.problem.scale;
    const NoiseLevel& weighted = solution.fit->setting.level;
    joint.add(*solution.fit, solution.fitter->band(),
              weighted.any() && solution.noise.level.any()
                  ? scale.row_error(solution.noise.level) / scale.row_error(weighted)
                  : 1);
    note(outcome, all, out.report);
  }
  if (plan.sensors().falls_silent) joint.add_outline(plan, chunks, coverage);
  const double disagreement = joint.solve(out, workers);
  if (all.rows > 0) out.variance *= all.rows / all.distinct;
  write_report(plan, all, disagreement, out);
  return out;
}

}  // namespace fasttem
