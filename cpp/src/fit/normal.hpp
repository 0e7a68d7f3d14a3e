// Fits noisy spikes by the normal equations, which are three times as fast as rotations and serve
// easy stretches.
#pragma once

#include <optional>
#include <vector>

#include "fit/system.hpp"
#include "linalg/border.hpp"

namespace fasttem {

// It takes the rows as independent, or whitens them within short panels. The
// probes have the true errors, so the estimates of the noise and of the error hold all the same.
class NormalFit {
 public:
  // False if the equations break down. The system must outlive the draws. It may have a border if
  // its rows are integrals.
  bool factor(System& system, Band& band);
  // Replaces the border's prior, for rows whose usual error is 1.
  void set_prior(const Eigen::VectorXd& precision);
  // Once for each factor. It leaves no coefficients if they are not finite.
  void solve(Buffer<Vec>& coefficients, Residuals* residuals);

  // What the border's solution has changed in the coefficients.
  void correction(Buffer<Vec>& change);

  // Four draws from that fit's error, under noise of this level. Where the weights are the true
  // ones, a usual row's `deviation` lets the factor give them. With 0 they are probes, which know
  // no priors.
  void draw(const NoiseLevel& level, double deviation, Index seed, Buffer<Vec>& coefficients);

  // With a border: what the band leaves of it, and its solution. Draws overwrite them.
  Gram gram;
  std::optional<BorderSolution> theta;

  [[nodiscard]] Index bytes() const {
    return static_cast<Index>(2 * sides_.capacity() * sizeof(Vec)) + kept_.bytes();
  }

 private:
  void set_weights();
  double set_sides();
  void weigh_sides(Index first, Index end);
  void whiten_border(Index first, Index end);
  void choose_border();
  void make_priors();
  void take_priors(Index end, Cholesky& cholesky);
  bool take_rows();
  void take_border(const Batch& batch, const Vec* x);
  void solve_border();
  void find_residuals(const Buffer<Vec>& solution, Residuals& out);
  void undo_sums(Buffer<Vec>& solution) const;

  System* system_ = nullptr;
  Band* band_ = nullptr;
  Prior prior_;
  Buffer<double> weights_;  // of each row, as factors; empty if all are 1
  Buffer<double> carries_;  // as from the Whitener; empty if the rows are not whitened
  // Both have the weights and the whitening.
  Buffer<Vec> sides_;
  Batches kept_;
  Buffer<Vec> prior_sides_;
  Batches priors_;
  Batches::Mark next_prior_;
  // Of each chain's last whitened row: its side, and its place in the border.
  std::vector<Vec> running_;
  std::vector<const double*> last_entries_;
  std::vector<Index> left_out_;
  // The system's, or else `own_border_`. That is the same whitened, or has an unknown offset for
  // each chain of primitives but the first.
  const Border* border_ = nullptr;
  Border own_border_;
  Eigen::VectorXd precision_;
};

}  // namespace fasttem
