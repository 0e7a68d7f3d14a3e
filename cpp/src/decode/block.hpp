// Decodes one block: as exact spikes if they fit so, else as noisy ones, and again without any
// faults that show.
#pragma once

#include <optional>
#include <vector>

#include "exact_solver.hpp"
#include "faults.hpp"
#include "noisy_solver.hpp"

namespace fasttem {

struct BlockResult {
  std::optional<Patch> patch;
  std::vector<Finding> findings;  // in seconds from the block's centre
  bool guessed = false;           // whether the patch is an estimate from too few spikes throughout
  Index repaired = 0;
  // As stated or found: seconds, and a share of an interval's charge.
  double jitter = 0;
  double noise = 0;
  std::vector<Energy> energies;  // for each of the equal segments that tile the block
  double power = 0;              // of the signal
};

// Holds its buffers from block to block.
class BlockDecoder {
 public:
  BlockResult decode(const Plan& plan, const std::vector<Chunk>& chunks, Index block, Arena& arena,
                     Workers& workers);
  // The standard error of each signal at `count` times from the block's centre. It writes nothing
  // for times that the fit does not cover.
  void standard_error(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                      const double* t, Index count, double* out, Workers& workers);
  [[nodiscard]] Index bytes() const;

 private:
  struct Outcome {
    Problem problem;
    Solution solution;
    NoiseLevel stated;  // by the options, or by a lattice
    Faults faults;
    double drift = 0;             // see drift_rate
    std::optional<Reason> cause;  // of a misfit throughout, other than noise
  };

  void read(const Plan& plan, const std::vector<Chunk>& chunks, Index block, bool noisy);
  Outcome solve(const Plan& plan, const std::vector<Chunk>& chunks, Index block, Workers& workers);
  void solve_once(Outcome& outcome, const std::vector<Chunk>* read_again);
  std::optional<NoiseLevel> keep_if_better(const Problem& problem, Measurements& other);
  std::optional<NoiseLevel> equalise_means(const Problem& problem, Reason cause);
  void equalise_gains(Outcome& outcome);
  void try_as_noise(Outcome& outcome);
  void find_cause(Outcome& outcome, const std::vector<Chunk>& chunks);
  [[nodiscard]] std::optional<Reason> misfit_throughout(const Outcome& outcome) const;

  TrainBuffers buffers_;
  Measurements measurements_;
  ExactSolver exact_;
  NoisySolver noisy_;
  // Whether the last block was noisy. It orders the work, and never changes a result.
  bool expect_noise_ = false;
};

}  // namespace fasttem
