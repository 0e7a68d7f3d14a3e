#include "series_fit.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "../decode/outline.hpp"
#include "../decode/resolution.hpp"
#include "fasttem/decode/tuning.hpp"

namespace fasttem {
namespace {

using namespace tuning;

constexpr Index kListedFaults = 1024;

double length_of(const Measurement& m) { return m.is_point() ? 1 : m.b - m.a; }

// The time since a period last began.
double phase_of(const Wide& time, double period) { return std::fmod(time.high, period) + time.low; }

void note_fault(const Finding& fault, SeriesFit& fit) {
  const bool listed = fit.fault_count == size_of(fit.faults);
  if (!fit.faults.empty() && fault.begin <= fit.faults.back().end) {
    fit.faults.back().end = std::max(fit.faults.back().end, fault.end);
    return;
  }
  ++fit.fault_count;
  if (listed && size_of(fit.faults) < kListedFaults) {
    fit.faults.push_back(fault);
  } else {
    fit.faults.back().end = fault.end;
  }
}

}  // namespace

// The measurements that end within one block.
class SeriesFitter::Rows {
 public:
  explicit Rows(const SeriesFitter& fitter)
      : one(fitter.harmonics_->terms()), fitter_(&fitter), scratch_(one.size()) {}

  void read(Task task) {
    const Plan& plan = *fitter_->plan_;
    centre = plan.tiling.centre(task.block);
    const bool noisy = plan.options.jitter > 0 || plan.options.estimate_noise;
    const Window window{centre, plan.reach(), plan.longest, noisy};
    settle_resolution(window, task.chunks);
    all.reset();
    plan.reader->read(task.chunks, window, buffers_, all);
    first = all.ending_from(-plan.tiling.length / 2);
    end = all.ending_from(plan.tiling.length / 2);
    shift_ = phase_of(centre, fitter_->harmonics_->period());
    // The times' rounding, and that of their phases.
    timing_ = std::hypot(all.rounding, 1e-15 * plan.reach());
    steps_.resize(plan.sensors().size());
    for (const Silence& s : all.silences) steps_[s.channel] = (s.high - s.low) / 2;
    break_chains();
  }
  void break_chains() { ends_.assign(all.chains, HUGE_VAL); }
  void break_chain(Index chain) { ends_[chain] = HUGE_VAL; }

  // Writes the row into `one`. Without `exact_slopes`, the mean slope stands for both ends.
  RowError describe(const Measurement& m, const SeriesFit* fit, bool exact_slopes) {
    const Plan& plan = *fitter_->plan_;
    const Harmonics& harmonics = *fitter_->harmonics_;
    harmonics.measure(m, shift_, one.data());
    RowError error{m.is_point() ? 0 : m.slope, m.slope, charge(m)};
    error.floor = std::pow(kPeriodicRounding * fitter_->input_ * length_of(m), 2) +
                  2 * std::pow(timing_ * m.slope, 2);
    error.chain = m.chain;
    const double rested = ends_[m.chain] + plan.sensors().channels[m.channel].rest;
    error.linked = !all.loose && std::abs(m.a - rested) < 1e-6 * plan.nyquist();
    ends_[m.chain] = m.b;
    if (fit == nullptr) return error;
    error.residual = m.q - harmonics.seen(m.channel, one, fit->c);
    if (exact_slopes) find_slopes(m, fit->c, error);
    return error;
  }

  Measurements all;
  const Measurement* first = nullptr;
  const Measurement* end = nullptr;
  Wide centre;
  Eigen::VectorXd one;

 private:
  // The amount of which `noise` is a share.
  [[nodiscard]] double charge(const Measurement& m) const {
    if (!all.sigma.empty()) return all.sigma[&m - all.rows.data()] / fitter_->sigma_share_;
    if (!all.silences.empty()) return steps_[m.channel];
    return (all.loose ? fitter_->input_ : std::abs(m.slope)) * length_of(m);
  }

  // An integrator's slope is x + bias, and the measurement holds its mean.
  void find_slopes(const Measurement& m, const Eigen::VectorXd& c, RowError& error) {
    const Harmonics& harmonics = *fitter_->harmonics_;
    if (m.is_point()) {
      harmonics.slope(shift_ + m.b, scratch_.data());
      error.end = harmonics.seen(m.channel, scratch_, c);
      return;
    }
    const auto input = [&](double t) {
      harmonics.value(shift_ + t, scratch_.data());
      return harmonics.seen(m.channel, scratch_, c);
    };
    const double bias = all.loose ? 0 : m.slope - m.q / one[0];
    // The leak takes leak·y from the slope, and y runs from −reach, or from rest, to reach.
    const double leak = fitter_->plan_->sensors().channels[m.channel].leak;
    const double left = std::exp(-leak * (m.b - m.a));
    const bool from_rest = !all.silences.empty();
    const double leaking = leak * m.slope * one[0] / (from_rest ? 1 : 1 + left);
    error.start = left * (input(m.a) + bias + (from_rest ? 0 : leaking));
    error.end = input(m.b) + bias - leaking;
  }

  const SeriesFitter* fitter_;
  TrainBuffers buffers_;
  Eigen::VectorXd scratch_;
  std::vector<double> ends_;   // of each chain's last row
  std::vector<double> steps_;  // from rest to a threshold, for a machine that falls silent
  double shift_ = 0;
  double timing_ = 0;
};

SeriesFitter::SeriesFitter(const Plan& plan, const Harmonics& harmonics,
                           const std::vector<Chunk>& chunks, const Coverage& coverage,
                           Workers& workers)
    : plan_(&plan),
      harmonics_(&harmonics),
      chunks_(&chunks),
      coverage_(coverage),
      workers_(&workers),
      tasks_(find_tasks(plan, chunks, plan.tiling.block_of(coverage.first) - 1,
                        plan.tiling.block_of(coverage.last) + 2)),
      stated_{plan.options.jitter, plan.options.noise} {
  gauge();
}

void SeriesFitter::gauge() {
  Rows rows(*this);
  double logarithms = 0;
  double count = 0;
  bool sigma_stated = false;
  for (const Task& task : tasks_) {
    workers_->check();
    rows.read(task);
    const Measurements& all = rows.all;
    if (!all.rows.empty()) input_ = std::max(input_, all.drive);
    sigma_stated = sigma_stated || (!all.sigma.empty() && !all.sigma_relative);
    for (Index k = 0; k < size_of(all.sigma); ++k, ++count) {
      logarithms += std::log(all.sigma[k] / length_of(all.rows[k]));
    }
    for (const Silence& s : all.silences) {
      if (!plan_->sensors().watches_integral) input_ = std::max({input_, s.high, -s.low});
    }
  }
  if (!(input_ > 0)) input_ = 1;
  const Eigen::MatrixXd& mixing = plan_->sensors().mixing;
  amplitude_ =
      input_ / (mixing.size() == 0 ? 1 : mixing.cwiseAbs().colwise().maxCoeff().minCoeff());
  if (count > 0) sigma_share_ = std::exp(logarithms / count) / input_;
  if (sigma_stated) stated_.noise = sigma_share_;
}

// A machine that falls silent may fire the same few events in every period. Its outline then
// decides what they leave open, as in the banded fit.
void SeriesFitter::add_prior(DenseSolver& solver) const {
  const Index columns = harmonics_->columns();
  const Index terms = harmonics_->terms();
  for (Index j = 0; j < columns; ++j)
    solver.add(Eigen::VectorXd::Unit(columns + 1, j) / amplitude_);
  if (!plan_->sensors().falls_silent) return;
  const double period = harmonics_->period();
  const Wide centre{coverage_.last - std::min(coverage_.last - coverage_.first, 2 * period) / 2};
  TrainBuffers buffers;
  Measurements near;
  plan_->reader->read(*chunks_, {centre, 2 * period, 0}, buffers, near);
  const Outline outline(plan_->sensors(), near.silences, period, plan_->nyquist());
  const double width = period / static_cast<double>(terms);
  std::vector<Outline::Guess> guesses;
  Eigen::VectorXd row(columns + 1);
  for (Index j = 0; j < terms; ++j) {
    const double t = static_cast<double>(j) * width - period / 2;
    outline.at(t, width, guesses);
    for (Index s = 0; s < size_of(guesses); ++s) {
      row.setZero();
      harmonics_->value(phase_of(centre, period) + t, &row[s * terms]);
      row[columns] = guesses[s].mean;
      solver.add(row / guesses[s].deviation);
    }
  }
}

void SeriesFitter::add_blocks(Index first, Index end, const SeriesFit* last, bool screen,
                              DenseSolver& solver, SeriesFit& sums) const {
  const Index columns = harmonics_->columns();
  const NoiseLevel& level = sums.level;
  Rows rows(*this);
  Eigen::VectorXd row(columns + 1);
  std::vector<Eigen::VectorXd> running;
  for (Index i = first; i < end; ++i) {
    workers_->check();
    rows.read(tasks_[i]);
    Whitener whitener(level, rows.all.chains);
    running.resize(std::max(size_of(running), rows.all.chains));
    for (const Measurement* m = rows.first; m != rows.end; ++m) {
      const RowError error = rows.describe(*m, last, level.jitter > 0);
      const double variance = error.variance(level);
      if (screen && std::abs(error.residual) > kPeriodicOutlier * std::sqrt(variance)) {
        const auto time = [&](double t) { return add_rounded(rows.centre, t); };
        const double slack = m->is_point() ? plan_->nyquist() / 2 : 0;
        note_fault({time(m->a - slack), time(m->b + slack), Reason::kMisfit}, sums);
        rows.break_chain(m->chain);
        continue;
      }
      harmonics_->mix(m->channel, rows.one, row.data());
      row[columns] = m->q;
      const Whitener::Step step = whitener.next(error);
      if (step.carry != 0) row += step.carry * running[m->chain];
      if (level.jitter > 0) running[m->chain] = row;
      solver.add(row *= step.weight);
      ++sums.rows;
      sums.energy += m->q * m->q;
      sums.variance += variance;
      sums.signal_variance +=
          variance / std::pow(m->is_point() ? 1 : std::min(m->b - m->a, plan_->nyquist()), 2);
    }
  }
}

// The blocks are cut into a number of groups that does not depend on the threads.
SeriesFit SeriesFitter::fit(const NoiseLevel& level, const SeriesFit* last, bool screen) const {
  constexpr Index kMostGroups = 16;
  constexpr Index kRowsForEachColumn = 32;
  constexpr Index kMostEntries = Index{1} << 22U;
  const Index columns = harmonics_->columns();
  const Index most = std::min({coverage_.spikes / (kRowsForEachColumn * columns),
                               kMostEntries / (columns * columns), size_of(tasks_)});
  const Index groups = std::clamp<Index>(most, 1, kMostGroups);
  std::vector<DenseSolver> solvers(groups, DenseSolver(columns, *workers_));
  std::vector<SeriesFit> parts(groups);
  workers_->run(groups, [&](Index g) {
    parts[g].level = level;
    add_blocks(size_of(tasks_) * g / groups, size_of(tasks_) * (g + 1) / groups, last, screen,
               solvers[g], parts[g]);
  });
  SeriesFit fit = parts[0];
  for (Index g = 1; g < groups; ++g) {
    solvers[0].add(solvers[g]);
    fit.rows += parts[g].rows;
    fit.energy += parts[g].energy;
    fit.variance += parts[g].variance;
    fit.signal_variance += parts[g].signal_variance;
    for (const Finding& fault : parts[g].faults) note_fault(fault, fit);
    fit.fault_count += parts[g].fault_count - size_of(parts[g].faults);
  }
  // Householder's method keeps the digits of light rows if they come last.
  add_prior(solvers[0]);
  static_cast<DenseSolver::Solution&>(fit) = solvers[0].solve();
  fit.open = fit.root.squaredNorm() / (amplitude_ * amplitude_);
  return fit;
}

// Runs of consecutive rows, spread evenly over the record.
ResidualSample SeriesFitter::residuals(const SeriesFit& fit) const {
  const Index run = std::max<Index>(256, 16 * plan_->sensors().size());
  const Index stride = coverage_.spikes / std::max(kPeriodicSample, 8 * run) + 1;
  Rows rows(*this);
  std::vector<RowError> sample;
  Index number = 0;
  for (const Task& task : tasks_) {
    workers_->check();
    rows.read(task);
    for (const Measurement* m = rows.first; m != rows.end; ++m, ++number) {
      if (number / run % stride != 0) continue;
      if (stride > 1 && number % run == 0) rows.break_chains();
      sample.push_back(rows.describe(*m, &fit, true));
    }
  }
  return {std::move(sample), fit.freedom() / fit.rows, fit.level};
}

}  // namespace fasttem
