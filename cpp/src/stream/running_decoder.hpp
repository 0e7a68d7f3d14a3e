// Decoding at a latency of a few Nyquist intervals.
//
// Only the future is scarce. So one fit is carried forward, and at fixed times it is solved for one
// short step, a `lookahead` behind its newest row. Steps are the blocks of the plan's tiling. They
// come in runs, each of which begins a new fit on some of the past. A step therefore depends on the
// spikes alone: not on their chunks, on the thread, or on whether the stream was saved.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "diagnose/assess.hpp"
#include "stream/decoder_stream.hpp"
#include "stream/running_fit.hpp"
#include "stream/running_rows.hpp"

namespace fasttem::running {

// The least time that a step and its lookahead take, and the layout for a given time.
double least_budget(const Plan& plan);
Layout layout_for(const Plan& plan, double budget);

// The first step of the run that holds `step`.
Index run_start(const Layout& layout, Index step);

// Decodes the steps of one run after another. The plan's margin is the lookahead.
class RunningDecoder {
 public:
  struct Output {
    std::vector<Patch> patches;
    std::vector<BlockSummary> steps;
  };

  RunningDecoder(Plan plan, const Layout& layout) : plan_(std::move(plan)), layout_(layout) {}

  // The steps from `first` up to `end`, which lie in one run. It goes on where it stopped if that
  // is `first`, and otherwise goes through the run from its start.
  void decode(const std::vector<Chunk>& chunks, Index first, Index end, Workers& workers,
              Output& out);
  // Whether it would go on.
  [[nodiscard]] bool is_at(Index step) const { return intact_ && next_ == step; }
  // If it does, it reads no spike before this time.
  [[nodiscard]] double needs_from() const;

 private:
  // A step's own stretch, and how far its rows reach.
  struct Step {
    Index number = 0;
    double begin = 0;
    double end = 0;
    double horizon = 0;
    Index first_row = 0;  // the rows that are new in this step
    Index end_row = 0;
  };

  // What a solved step says of itself.
  struct Verdict {
    bool covered = false;  // whether rows lie on both sides of it
    Vec mean = zero();     // the squares of the lanes over the step
    Vec largest = zero();
    double level = 0;  // the mean of the signal itself
    double power = 0;  // against which errors count
    // Estimated error over the target; that from the times' rounding apart.
    double ratio = HUGE_VAL;
    double rounding_ratio = 0;
    bool misfit = false;
  };

  // All that one step hands to the next, beside the fit and the rows.
  struct Memory {
    bool started = false;
    Index rows_taken = 0;
    bool opens_record = false;
    Index grid = 0;  // in the ladder for exact spikes
    double retry_at = -HUGE_VAL;
    NoiseLevel level;
    NoiseLevel weights;              // the same, with what a wrong machine adds
    double renew_at = HUGE_VAL;      // when to estimate it again
    std::optional<Reason> standing;  // what the block decoder made of that noise
    double diagnosed_at = -HUGE_VAL;
    std::optional<Finding> cause;  // of poor steps, according to the block decoder
    double explained_at = -HUGE_VAL;
    double power = 0;  // the sum over `steps` sound steps
    double level_sum = 0;
    double steps = 0;
    Vec usual = zero();    // the mean square innovation of a row
    Vec squares = zero();  // and their sum over the fit
    // Whether the last step was poor, and whether its rows fitted no signal.
    bool poor = false;
    bool misfit = false;
    Finding why{0, 0, Reason::kTooFew};  // steps are poor, up to `poor_until`
    double poor_from = -HUGE_VAL;
    double poor_until = -HUGE_VAL;
    double sparse_until = -HUGE_VAL;
    double fault_until = -HUGE_VAL;  // the end of the last row that a fault spoilt
    double cut_at = -HUGE_VAL;       // the horizon at which the fit last began again after one
  };

  void start_run(Index first);
  Verdict first_step(Step& step);
  void take_step(const std::vector<Chunk>& chunks, Step step, Output* out);
  [[nodiscard]] double density(const Step& step, double from) const;
  [[nodiscard]] Yardstick yardstick() const;
  Verdict refit(const Step& step, Index first_row);
  Verdict judge(const Step& step);
  void try_other_grids(const Step& step, Verdict& verdict);
  Patch patch(const Step& step);
  void add_estimate(const std::vector<Chunk>& chunks, const Step& step, Output& out) const;

  // In running_faults.cpp.
  Index look_into(const std::vector<Chunk>& chunks, const Step& step, bool first, Verdict& verdict);
  bool isolate_fault(const Step& step, Verdict& verdict, Index& repaired);
  [[nodiscard]] double diagnosed()
      const;  // how much of the past the block decoder sees, in seconds
  [[nodiscard]] BlockSummary diagnose(const std::vector<Chunk>& chunks, const Step& step) const;
  bool adopt_diagnosis(const std::vector<Chunk>& chunks, const Step& step, Verdict& verdict);
  void follow_innovations(const Step& step, bool is_noise, Verdict& verdict);
  [[nodiscard]] bool is_young(const Step& step) const;
  std::optional<Finding> finding(const std::vector<Chunk>& chunks, const Step& step,
                                 const Verdict& verdict);
  Finding why_poor(const std::vector<Chunk>& chunks, const Step& step, const Verdict& verdict);

  Plan plan_;
  Layout layout_;
  bool intact_ = false;  // false while it works, so that an interrupted run is begun again
  Index next_ = 0;
  Index middle_ = 0;  // the step from whose centre the run's times count
  double half_ = 0;
  Memory memory_;
  RunningRows rows_;
  RunningFit fit_;
  NoiseScale scale_;
  Workers* workers_ = nullptr;  // of the present call
  // Patches share slabs of memory.
  std::shared_ptr<double> slab_;
  Index slab_left_ = 0;
};

// As `decode`, for the steps from `first` up to `end`. `carried` is the decoder that an earlier
// call left, or null, and becomes the one that decoded the last step.
Decoding decode_running(const Plan& plan, const Layout& layout, const std::vector<Chunk>& chunks,
                        Index first, Index end, std::shared_ptr<RunningDecoder>& carried,
                        Workers& workers);

}  // namespace fasttem::running
