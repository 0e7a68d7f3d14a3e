// The fit for machines that can fall silent: exact where events suffice, and near their outline
// elsewhere. The outline's rows are priors, beside which the events' errors are tiny. So they
// decide only what the events leave open.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "decode/solution.hpp"
#include "model/outline.hpp"

namespace fasttem {

class OutlineSolver {
 public:
  // Takes the problem's mean and deviation from the outline.
  Solution solve(Problem& problem, NoiseBelief noise);

  // These are of the last solution.
  [[nodiscard]] std::vector<double> level_at_rest() const { return outline_->at_rest(); }
  // Where the events jump by about a step, as they do at one that was lost or added.
  [[nodiscard]] std::vector<Stretch> lost_events(const Problem& problem) const;
  // Calls those findings a misfit where the events had to be taken as less exact than elsewhere.
  void name_misfits(const Plan& plan, std::vector<Finding>& findings) const;

  [[nodiscard]] Index bytes() const { return fitter_.bytes(); }

 private:
  void lay_outline(Problem& problem);
  void fit(const Problem& problem);
  bool learn_inflation(const Problem& problem);
  void inflate(const Problem& problem);
  void confine_to_band(const Problem& problem);
  bool add_bounds(const Problem& problem, bool again);
  bool bound(const Problem& problem, const Arc& arc, bool again, RowBuilder& rows,
             std::vector<double>& wild);

  [[nodiscard]] double usual_variance(const Problem& problem, Index k) const;

  std::unique_ptr<Outline> outline_;
  Setting setting_;
  Whitener usual_{{}, 0};  // for the level of the last fit
  double half_ = 0;
  double peak_ = 0;  // of the outline, about its mean
  Priors priors_;
  // For each segment, by how much its events' variance exceeds the usual one, where something local
  // such as a burst above fmax fits no signal of the band.
  std::vector<double> inflation_;
  Fitter fitter_;
  Fit fit_;
};

// Where events come steadily, silence adds nothing, and the fit of other machines is several times
// faster.
struct SteadyBlock {
  // Whether that fit is to be kept, given its findings and whether it found noise.
  [[nodiscard]] bool accepts(const std::vector<Finding>& findings, bool noisy) const;

  Plan plan;  // for that fit
  // Where the events begin and end, if they do within its window; else infinite.
  double first;
  double last;
};

std::optional<SteadyBlock> steady_block(const Plan& plan, const std::vector<Chunk>& chunks,
                                        Index block);

// How far from a block's centre the events matter to its outline. Unless they are sparse at its
// ends, that is far less than the plan's window.
double outlined_half(const Plan& plan, const std::vector<Chunk>& chunks, Index block);

// The estimate of each signal at a time that is further than the plan's margin from any spike.
std::vector<double> level_at_rest(const Plan& plan, const std::vector<Chunk>& chunks, double t);

}  // namespace fasttem
