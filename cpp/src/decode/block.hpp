// Decodes one block: chooses a setting, fits, judges the fit, and tries again if it must.
#pragma once

#include <optional>
#include <vector>

#include "fasttem/decode/assess.hpp"

namespace fasttem {

struct BlockResult {
  std::optional<Patch> patch;
  std::vector<Finding> findings;  // in seconds from the block's centre
  Index repaired = 0;
  double jitter = 0;
  double power = 0;  // of the signal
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
  void reassess(const Plan& plan, double jitter, Assessment& assessment) const;

  Collector collector_;
  Fitter fitter_;
  Measurements measurements_;
  Fit best_;
  Fit trial_;
};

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
