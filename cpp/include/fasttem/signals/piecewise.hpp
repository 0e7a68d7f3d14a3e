// A decoded signal: one kernel series for each block of time that had spikes. Elsewhere it is zero,
// or the level at which a silent machine left it.
#pragma once

#include <Eigen/Core>
#include <memory>
#include <mutex>
#include <vector>

#include "fasttem/math/arena.hpp"
#include "fasttem/math/kernel.hpp"
#include "fasttem/math/wide.hpp"
#include "fasttem/signals/signal.hpp"

namespace fasttem {

// Blocks that tile time. `length` has few digits, so that its multiples are exact.
struct Tiling {
  double start = 0;
  double length = 1;

  [[nodiscard]] double begin(Index block) const {
    return start + static_cast<double>(block) * length;
  }
  // The time from which a block's own, small times count.
  [[nodiscard]] Wide centre(Index block) const {
    return exact_sum(start, (static_cast<double>(block) + 0.5) * length);
  }
  [[nodiscard]] Index block_of(double t) const;
  // The first n for which n/rate lies in `block` or later.
  [[nodiscard]] Index first_sample(Index block, double rate) const;
};

struct Patch {
  // Makes room for the coefficients, and gives them uncleared.
  Eigen::Map<Eigen::MatrixXd> allocate(Index count, Index signals, Arena& arena) {
    rows = count;
    coefficients = arena.take(rows * signals);
    return {coefficients.get(), rows, signals};
  }
  [[nodiscard]] const double* column(Index signal) const {
    return coefficients.get() + signal * rows;
  }

  Index block = 0;
  const Kernel* kernel = nullptr;
  double rate = 0;  // grid steps a second
  // Seconds from the block's centre; the patch is zero outside.
  double begin = 0;
  double end = 0;
  // The cell whose first tap is row 0. One column a signal, padded to whole vectors.
  Index first_cell = 0;
  Index rows = 0;
  std::shared_ptr<double> coefficients;
  // Each signal's value from the end of this block up to the next patch. Empty for zero.
  std::vector<double> level{};
  double phase = 0;   // where the block's centre lies in cell 0, from 0 to 1
  double offset = 0;  // is added to the series
};

class Piecewise {
 public:
  // `patches` are in order of block. `level` is as theirs, for the time before the first.
  Piecewise(const Tiling& tiling, Index signals, std::vector<Patch> patches,
            std::vector<double> level = {});

  [[nodiscard]] Index signals() const { return signals_; }
  [[nodiscard]] const Tiling& tiling() const { return tiling_; }
  [[nodiscard]] const std::vector<Patch>& patches() const { return patches_; }
  // The first patch of `block` or later.
  [[nodiscard]] std::vector<Patch>::const_iterator from(Index block) const;
  // The value in the blocks with no patch that come just before `next`.
  [[nodiscard]] double level_before(std::vector<Patch>::const_iterator next, Index signal) const;

  // With `slope`, the derivative per second.
  void values(Index signal, const double* t, Index count, double* out, bool slope = false) const;
  // Samples n/rate from n = first on, the signals interleaved.
  void sample(double rate, Index first, Index count, double* out, Workers& workers) const;

 private:
  Tiling tiling_;
  Index signals_;
  std::vector<Patch> patches_;
  std::vector<double> level_;
};

// One signal of a Piecewise.
class Decoded final : public Signal {
 public:
  Decoded(std::shared_ptr<const Piecewise> source, Index signal);

  void values(const double* t, Index count, double* out) const override;
  void slopes(const double* t, Index count, double* out) const override;
  [[nodiscard]] double integral(double a, double b) const override;
  [[nodiscard]] Index cost() const override { return 128; }
  // From the cells themselves, which smooth over the small steps between patches.
  [[nodiscard]] double sum_of_means(const Grid& grid, Index first, Index count) const override;

 private:
  [[nodiscard]] Wide primitive(double t) const;
  [[nodiscard]] double held_until(std::vector<Patch>::const_iterator next, double t) const;
  [[nodiscard]] double within(const Patch& patch, double local) const;

  std::shared_ptr<const Piecewise> source_;
  Index signal_;
  mutable std::once_flag summed_;
  mutable std::vector<Wide> before_;  // the integral up to the end of the patch before each
};

}  // namespace fasttem
