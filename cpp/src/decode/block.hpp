// Decodes one block: chooses a setting, fits, judges the fit, and tries again if it must.
#pragma once

#include <optional>
#include <vector>

#include "fasttem/decode/assess.hpp"

namespace fasttem {

// Mean squares over one segment: of the decoded signal, and of its estimated error. Both are zero
// where the fit has no spikes.
struct Energy {
  double signal = 0;
  double error = 0;
};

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
  [[nodiscard]] Index bytes() const;

 private:
  double estimate_jitter(const Plan& plan, const Survey& surveyed, Workers& workers);
  Assessment fit_best(const Plan& plan, const Survey& surveyed, double jitter, Workers& workers);
  std::optional<Assessment> fit_by_learnt_shifts(const Plan& plan, const Survey& surveyed,
                                                 Workers& workers);
  void reassess(const Plan& plan, double jitter, Assessment& assessment) const;

  TrainBuffers buffers_;
  Fitter fitter_;
  Measurements measurements_;
  Measurements steps_;
  Fit best_;
  Fit trial_;
};

// The largest excess on the stretch from which shifts were learnt. Their errors bring at most as
// much to the rest of the block.
struct ShiftDoubt {
  double own = 0;
  double rounding = 0;
};

// Writes into `steps` the measurements from each spike to the next, if that pays and the shifts
// can be told well. `fit` is scratch.
std::optional<ShiftDoubt> learn_shifts(const Plan& plan, const Survey& surveyed, Fitter& fitter,
                                       const Measurements& measurements, Workers& workers, Fit& fit,
                                       Measurements& steps);

struct Faults {
  bool any = false;
  Index repaired = 0;  // within the block itself
  std::vector<Hole> holes;
};

// Rejects the measurements that lost and extra spikes have spoilt: with `repair` just those, and
// otherwise all that are near, so that their harm at least stays there.
Faults isolate_faults(const Plan& plan, const Survey& surveyed, double jitter, Fitter& fitter,
                      Measurements& measurements, Workers& workers);

}  // namespace fasttem
