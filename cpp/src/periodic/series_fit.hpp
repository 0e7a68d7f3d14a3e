// One pass over a record's measurements, into a generalised least-squares fit of a Fourier series.
#pragma once

#include <vector>

#include "../decode/tasks.hpp"
#include "dense_solver.hpp"
#include "fasttem/stream/whole.hpp"
#include "harmonics.hpp"
#include "row_errors.hpp"

namespace fasttem {

struct SeriesFit : DenseSolver::Solution {
  NoiseLevel level;  // that it assumed
  double rows = 0;   // that it took
  double open = 0;   // unknowns that those rows left to the prior
  // Sums over the rows: of q², and of their variances, in the signal's unit too.
  double energy = 0;
  double variance = 0;
  double signal_variance = 0;
  // The rows that it left out, joined where they touch. Only the first are listed.
  std::vector<Finding> faults;
  Index fault_count = 0;

  [[nodiscard]] double freedom() const { return rows - (static_cast<double>(c.size()) - open); }
};

class SeriesFitter {
 public:
  // The plan's blocks are the stretches that are read at once.
  SeriesFitter(const Plan& plan, const Harmonics& harmonics, const std::vector<Chunk>& chunks,
               const Coverage& coverage, Workers& workers);

  // The last fit, if there is one, gives the slopes at the spikes. With `screen`, rows that are far
  // from it are left out.
  [[nodiscard]] SeriesFit fit(const NoiseLevel& level, const SeriesFit* last, bool screen) const;
  [[nodiscard]] ResidualSample residuals(const SeriesFit& fit) const;

  // The options' level, or that of the measurements' own standard errors.
  [[nodiscard]] NoiseLevel stated() const { return stated_; }
  // A rough bound on the signals, and so the prior's standard deviation of each coefficient.
  [[nodiscard]] double amplitude() const { return amplitude_; }

 private:
  class Rows;

  void gauge();
  void add_prior(DenseSolver& solver) const;
  void add_blocks(Index first, Index end, const SeriesFit* last, bool screen, DenseSolver& solver,
                  SeriesFit& sums) const;

  const Plan* plan_;
  const Harmonics* harmonics_;
  const std::vector<Chunk>* chunks_;
  Coverage coverage_;
  Workers* workers_;
  std::vector<Task> tasks_;
  NoiseLevel stated_;
  double input_ = 0;  // as `amplitude_`, for a channel's input
  double amplitude_ = 0;
  double sigma_share_ = 1;  // the geometric mean of σ/(input·length)
};

}  // namespace fasttem
