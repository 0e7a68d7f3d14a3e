// Fits by the normal equations, which are three times as fast as rotations and serve easy
// stretches.
#pragma once

#include <array>
#include <functional>
#include <optional>
#include <vector>

#include "fit/system.hpp"
#include "linalg/border.hpp"

namespace fasttem {

// The errors with which the normal equations of exact spikes are probed, on a signal of unit RMS.
struct NormalErrors {
  explicit NormalErrors(const System& system);

  double model;        // of a row
  double jitter;       // of a row, for a jitter of one grid step
  double share;        // of those, the part that harms the fit as an independent error would
  double rounding;     // of an entry of AᵀA·c
  double per_unknown;  // rows
};

// For exact spikes. Calls keep(row, squares) with the residuals of one row in eight, since a fault
// shows in all its neighbours. False if the equations break down.
bool fit_exactly(const System& system, Band& band, Buffer<Vec>& coefficients,
                 const std::function<void(const Measurement&, const Vec&)>& keep);

// For noisy spikes, whose rows it takes as independent. The probes have the true errors, so the
// estimates of the noise and of the error hold all the same.
class NormalFit {
 public:
  // False if the equations break down. The system must outlive the draws. It may have a border if
  // its rows are integrals.
  bool fit(const System& system, Band& band, Buffer<Vec>& coefficients, Residuals& residuals);

  // Four draws from that fit's error, under noise of this level.
  void draw(const NoiseLevel& level, Index seed, Buffer<Vec>& coefficients);

  // With a border: what the band leaves of it, and its solution. Draws overwrite them.
  Gram gram;
  std::optional<BorderSolution> theta;

  [[nodiscard]] Index bytes() const {
    return static_cast<Index>((2 * sides_.capacity() + rows_.capacity()) * sizeof(Vec));
  }

 private:
  struct Kept {
    Index row;  // the batch's first, within the selection
    Extent extent;
    std::array<bool, kLanes> has;
  };

  double set_sides(const ProbeMix& mix, Index seed);
  void take_rows(Cholesky& cholesky, Buffer<Vec>& products);
  template <class Work>
  void for_kept(const Work& work) const;
  void take_border();
  void solve_border(const Buffer<Vec>& forward);
  void solve(const Vec& prior_gains, Buffer<Vec>& solution);
  void substitute(const std::vector<Vec>& known, Buffer<Vec>& sides);
  void find_residuals(const Buffer<Vec>& solution, Residuals& out);
  void undo_sums(Buffer<Vec>& solution) const;

  const System* system_ = nullptr;
  Band* band_ = nullptr;
  double prior_variance_ = 0;
  Buffer<Vec> sides_;       // of each row
  Buffer<double> weights_;  // of each row, as factors
  Buffer<Vec> rows_;        // weighted, batch after batch
  Buffer<Kept> kept_;
  std::vector<Index> left_out_;
  // The system's, or else `offsets_`: each chain of primitives but the first has an unknown offset.
  const Border* border_ = nullptr;
  Border offsets_;
  Gram own_;  // JᵀW·J
  // For each four of its unknowns, their products with A's columns, brought forward through the
  // factor.
  std::vector<Buffer<Vec>> borders_;
};

}  // namespace fasttem
