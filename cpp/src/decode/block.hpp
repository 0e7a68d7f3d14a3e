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
};

// Holds its buffers from block to block.
class BlockDecoder {
 public:
  BlockResult decode(const Plan& plan, const std::vector<Chunk>& chunks, Index block,
                     Workers& workers);
  [[nodiscard]] Index bytes() const;

 private:
  double estimate_jitter(const Plan& plan, const Survey& surveyed, Workers& workers);
  Assessment fit_best(const Plan& plan, const Survey& surveyed, double jitter, Workers& workers);

  Collector collector_;
  Fitter fitter_;
  Measurements measurements_;
  Fit best_;
  Fit trial_;
};

// Rejects the measurements that lost and extra spikes have spoilt, and gives the number of faults
// within the block itself. Gives nothing if it has rejected none.
std::optional<Index> repair(const Plan& plan, const Survey& surveyed, double jitter, Fitter& fitter,
             Measurements& measurements, Workers& workers);

}  // namespace fasttem
