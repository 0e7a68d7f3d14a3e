// Solves a block of noisy spikes: finds the two noise levels, fits under them, and tells what else
// the residuals hold.
#pragma once

#include "noise_estimate.hpp"
#include "solution.hpp"

namespace fasttem {

class NoisySolver {
 public:
  // A first estimate from a short stretch without faults. It is zero if that stretch is exact.
  NoiseLevel pilot(const Problem& problem, const NoiseScale& scale);
  // `level` stands unless the residuals contradict it, or it is only a guess.
  Solution solve(const Problem& problem, const NoiseScale& scale, NoiseLevel level, Belief belief);
  // For the last solution: a cause of its residuals other than noise, if they show one.
  std::optional<Reason> cause(const Problem& problem, const NoiseScale& scale,
                              const Solution& solution, const std::vector<Chunk>& chunks);
  // The standard error of the last solution, at times from the block's centre: `signals` values a
  // time.
  void standard_error(const Problem& problem, const NoiseScale& scale, const NoiseLevel& level,
                      const double* t, Index count, double* out);

  [[nodiscard]] Index bytes() const { return fitter_.bytes() + trial_fitter_.bytes(); }

 private:
  NoiseLevel pilot(const Problem& problem, const NoiseScale& scale, const Basis& basis);
  void fit(const Problem& problem, const NoiseScale& scale, const NoiseLevel& level);
  void fit_stretch(const Problem& problem, const NoiseScale& scale, const Basis& basis,
                   const NoiseLevel& level, double centre);
  double stretch_misfit(const Problem& problem, const NoiseScale& scale, const Basis& basis,
                        const NoiseLevel& level);
  bool wider_band_explains(const Problem& problem, const NoiseScale& scale,
                           const NoiseLevel& level);
  bool fits_without_threshold(const Problem& problem, const NoiseScale& scale,
                              const NoiseLevel& level, const std::vector<Chunk>& chunks);

  NoisyFitter fitter_;
  NoisyFitter trial_fitter_;
  Fit best_;
  Fit trial_;
  bool wiener_ = false;
};

}  // namespace fasttem
