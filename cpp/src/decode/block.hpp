// Decodes one block: as exact spikes if they fit so, else as noisy ones, and again without any
// faults that show, or with the flaws of a wrong machine.
#pragma once

#include <optional>
#include <vector>

#include "decode/corrections.hpp"
#include "decode/exact.hpp"
#include "decode/noisy.hpp"
#include "decode/silent.hpp"
#include "diagnose/causes.hpp"
#include "diagnose/lattice.hpp"

namespace fasttem {

struct BlockResult {
  std::optional<Patch> patch;
  std::vector<Finding> findings;  // in seconds from the block's centre
  bool guessed = false;           // whether the patch is an estimate from too few spikes throughout
  Index repaired = 0;
  NoiseLevel level;                // as stated or found
  NoiseLevel uncorrected;          // as in Diagnosis
  std::optional<Reason> standing;  // what is wrong throughout
  std::vector<Energies>
      energies;      // mean squares, for each of the equal segments that tile the block
  double power = 0;  // of the signal
  double drift = 0;  // as in Diagnosis
};

// Holds its buffers from block to block.
class BlockDecoder {
 public:
  // It stays valid until the decoder solves again.
  struct Outcome {
    Problem problem;
    Solution solution{};
    Diagnosis diagnosis{};
    double doubt = 1;   // how many times the probes may understate the variance
    double wander = 0;  // see wander_rate
  };

  // How a block is solved.
  struct Way {
    bool outlined = false;   // near the outline of a machine that falls silent
    bool as_read = false;    // from the measurements as they are, and not by learnt shifts
    bool as_noise = false;   // content above the band is taken as noise, and not looked into
    bool may_draft = false;  // see Solution::draft
  };

  Outcome solve(const Plan& plan, const std::vector<Chunk>& chunks, Index block, const Way& way,
                Workers& workers);

  BlockResult decode(const Plan& plan, const std::vector<Chunk>& chunks, Index block, bool outlined,
                     Arena& arena, Workers& workers);

  // The standard error of each signal at `count` times from the block's centre. It writes nothing
  // for times that the fit does not cover.
  void standard_error(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                      bool outlined, const double* t, Index count, double* out, Workers& workers);

  [[nodiscard]] Index bytes() const;

 private:
  Problem read(const Plan& plan, const std::vector<Chunk>& chunks, Index block, bool noisy,
               bool outlined, Workers& workers);
  void solve_once(Outcome& outcome, const Way& way, const std::vector<Chunk>* read_again);
  std::optional<NoiseBelief> solve_if_exact(Outcome& outcome, const Way& way, StatedNoise& stated);
  void allow_for_overshoot(const Problem& problem, double step, NoiseBelief& noise);
  bool remove_faults(Outcome& outcome, const Way& way);
  void straighten(Outcome& outcome, const Way& way);
  Corrector::Refit refit(Outcome& outcome, const Way& way);
  void mend_displaced(Outcome& outcome, const Way& way);
  void follow(Outcome& outcome, const Way& way, const Cause* found = nullptr);
  void diagnose(Outcome& outcome, const Way& way);
  void try_as_noise(Outcome& outcome, const Way& way);
  void find_cause(Outcome& outcome, const Way& way, bool may_drift);
  bool admit_blind_tone(Outcome& outcome);
  void adopt(Outcome& outcome, const Way& way, const Cause& cause);

  TrainBuffers buffers_;
  Measurements measurements_;
  ExactSolver exact_;
  NoisySolver noisy_;
  OutlineSolver outlined_;
  Examiner examiner_;
  Corrector corrector_;
  // Whether the last block was noisy. It orders the work, and never changes a result.
  bool expect_noise_ = false;
};

}  // namespace fasttem
