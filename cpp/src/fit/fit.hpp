// One regularised least-squares fit of a block's measurements, with its probes:
//
//   c, θ = argmin (q − A·c − J·θ)ᵀ·C⁻¹·(q − A·c − J·θ) + λ·‖c‖² + the priors.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "fit/filter.hpp"
#include "fit/normal.hpp"
#include "fit/rotated.hpp"

namespace fasttem {

// Squares of some signal's four lanes, for each segment.
struct Profile {
  std::vector<Vec> largest;
  std::vector<Vec> mean;
  std::vector<double> level;  // the mean of the first lane itself
};

struct Fit : Probing {
  [[nodiscard]] bool empty() const { return coefficients.empty(); }

  // Filters the result from here on. It then stays `half` cells inside the window.
  void cut_band(double ripple, Index half, const Stretch& window);
  // What the filtered result leaves of the rows within a stretch.
  [[nodiscard]] Residuals filtered_residuals(const Problem& problem, const Stretch& within) const;
  // The data's solution from `from` to `to` seconds after the block's centre.
  [[nodiscard]] Patch patch(Index signals, double from, double to, Arena& arena) const;
  [[nodiscard]] std::unique_ptr<Trace> trace(const Problem& problem, double from, double to,
                                             bool filtered = true) const;

  // Samples coefficients like the fit's own at every `stride`-th cell, in the segments that meet a
  // stretch. The data's lane of the fit's own coefficients gets the offset.
  [[nodiscard]] Profile profile(const Plan& plan, const Buffer<Vec>& c, Index stride,
                                Stretch within = {-HUGE_VAL, HUGE_VAL}, bool filtered = true) const;

  Setting setting;
  Index number = 0;  // among those of its fitter
  // The time that it covers.
  double begin = 0;
  double end = 0;
  Stretch solved{};  // the same, before the filter
  Index first_cell = 0;
  Buffer<Vec> coefficients;  // the signals interleaved; for Form::kPeriodic, of the harmonics
  double offset = 0;         // is added to their series
  BandFilter filter;         // is applied to them, unless it is empty
  double aliasing = 0;       // of its rows
  double unit = 1;           // as in System

  // For each segment: its rows, and the sum of their squared residuals.
  std::vector<Index> rows;
  std::vector<Vec> squares;
  Residuals residuals;  // of noisy rows

  // With a border: what the band leaves of it, and its solution.
  Gram gram;
  std::optional<BorderSolution> theta;

 private:
  // The data's lane of so many cells' coefficients.
  void data(Index signals, Index cell, Index cells, bool filtered, double* out) const;
};

// Keeps its buffers from one fit to the next, and what is needed to look further into the last.
class Fitter {
 public:
  // Fits the measurements that are not rejected and lie within a stretch. Noisy ones must have
  // their errors described. A stopband needs rotations. Priors and a border must outlive any draws.
  void fit(const Problem& problem, const Setting& setting, const Stretch& within, Fit& out,
           const Priors* priors = nullptr, const Border* border = nullptr);

  // The same, but by rotations if the normal equations break down on a close grid.
  void fit_surely(const Problem& problem, Setting setting, const Stretch& within, Fit& out,
                  const Priors* priors, const Border* border = nullptr);

  // Solves the last fit under these priors of its border. It must be one by the normal equations,
  // which leave it empty until then if they find no residuals.
  void solve_border(const Problem& problem, const Eigen::VectorXd& precision, Fit& fit);

  // Whether `fit` was the last.
  [[nodiscard]] bool holds(const Fit& fit) const { return fit.number == fits_; }

  // Fills each buffer with four draws of the error of the last fit's coefficients, under noise of
  // this level and on a signal of this RMS. They need hold only within a stretch.
  void draw(const Fit& fit, double rms, const NoiseLevel& level, const Stretch& within,
            std::vector<Buffer<Vec>>& draws);

  // What the border's solution has changed in the last fit's coefficients.
  [[nodiscard]] Buffer<Vec> correction(const Fit& fit);

  // For rotations that have no knots, the last fit's factor.
  [[nodiscard]] Band& band() { return band_; }
  [[nodiscard]] Index bytes() const { return band_.bytes() + normal_.bytes() + kept_.bytes(); }

 private:
  void rotate(const Segments& segments, Fit& out);
  void sum_residuals(const Segments& segments, Fit& out) const;
  void draw_exactly(double rms, double jitter, const Stretch& within,
                    std::vector<Buffer<Vec>>& draws);
  void to_series(Buffer<Vec>* solutions, Index count) const;

  Band band_;
  std::unique_ptr<System> system_;
  std::unique_ptr<RotatedFit> rotated_;
  Batches kept_;
  NormalFit normal_;
  NoiseScale scale_;
  Index fits_ = 0;
};

// For every measurement that the fit covers, rejected or not: q less what the data's solution
// gives, in the unit of its row. Zero for the others.
std::vector<double> residuals(const Plan& plan, const Measurements& measurements, const Fit& fit);

}  // namespace fasttem
