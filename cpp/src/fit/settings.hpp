// From a tolerance and a noise level to a grid, a kernel and a factorisation.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "model/basis.hpp"
#include "model/plan.hpp"

namespace fasttem {

enum class Method : std::uint8_t {
  kRotations,  // Givens rotations on A
  kNormal,     // Cholesky on AᵀA
  kPrimitive,  // the same, where each row is the sum of its chain's rows so far
};

// One way to fit.
struct Setting {
  const Basis* basis = nullptr;
  double margin = 0;
  // The error expected of an exact measurement, in grid steps times the signal's RMS. The
  // regularisation is λ = (row_error/basis.spread)². Under noise, the fit sets it.
  double row_error = 0;
  Method method = Method::kRotations;
  Form form = Form::kBanded;

  // Whether the rows count as their errors under `level` say, and whether neighbours' correlation
  // does too.
  bool noisy = false;
  NoiseLevel level{};
  bool whiten = false;
  bool wide = false;            // whether its result must be filtered
  bool by_length = false;       // whether the normal equations weigh a row by 1/length
  bool finds_residuals = true;  // noisy rows can do without
  bool corrects = false;        // whether its border is to correct the signal, not to test it
  double looseness = 1;         // how many times wider than the signal its prior is
};

// Settings to try in turn on exact spikes, the fastest first.
std::vector<Setting> exact_settings(const Problem& problem);

// Rotations on exact spikes.
Setting rotated_setting(double grid, double aliasing, double margin);

// For noisy spikes: a wide grid, whose result must be filtered; nothing where that costs accuracy.
std::optional<Setting> wide_setting(const Problem& problem, const NoiseLevel& level);

// Half the length of its filter, in grid steps: what the margin has room for.
Index filter_half(const Problem& problem, double grid);
// A grid that keeps noise out by itself, with a kernel of at most this width if it can be.
Setting close_setting(const Problem& problem, const NoiseLevel& level, Index most_width);

// A banded fit whose own errors lie well below the noise, or else below `tol`, and that leaves many
// measurements to spare. Its residuals tell of the spikes.
Setting checking_setting(const Problem& problem, const NoiseLevel& level);

// The same for a test of flaws, by the normal equations if their rounding stays far below the
// noise.
Setting flaw_test_setting(const Problem& problem, const NoiseLevel& level);

// For a fit with a border of flaws, whose signal is kept.
Setting flaw_setting(const Problem& problem, const NoiseLevel& level);
// The same by the normal equations on a wide grid, for a whole block. Nothing where they cannot
// serve.
std::optional<Setting> wide_flaw_setting(const Problem& problem, const NoiseLevel& level);

// How to learn a bank's shifts: from a fit to the stretch within `half` seconds of some time.
struct ShiftFit {
  Setting setting;
  double half = 0;
};

// Nothing where learning them does not pay.
std::optional<ShiftFit> shift_fit(const Problem& problem);

}  // namespace fasttem
