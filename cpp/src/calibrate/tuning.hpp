// The calibration's tuning. Residuals are shares of an interval's charge. A parameter's `scale` is
// its natural size: its own value, the mean interval T for a time, and 1/T for a leak. That of a
// delay is at least a Nyquist interval.
#pragma once

#include <array>

#include "fasttem/math/vec.hpp"
#include "model/tuning.hpp"

namespace fasttem::calibration {

// The dense part of each step costs the cube of this.
inline constexpr Index kMaxParameters = 640;
// The banded factor and the rows stay within about this many bytes.
inline constexpr double kMemory = 4e8;
inline constexpr Index kMaxTones = 16;
// More spikes than this add little: by then a circuit's drift exceeds the standard errors.
inline constexpr Index kMaxSpikes = Index{1} << 17;

// Grids and their kernels, from coarse to fine. A close grid leaves the most to be learnt, since
// a wrong parameter shows best just above the band. But to alias less than listed, it would need
// coefficients over 1e5 times the signal, whose rounding would swamp the finite differences.
struct GridChoice {
  double oversampling;
  double aliasing;
};
inline constexpr std::array<GridChoice, 4> kGrids = {
    {{1.05, 1e-3}, {1.1, 5e-6}, {1.15, 2e-8}, {1.25, 2e-11}}};

// An interval this many times longer or shorter than both its neighbours is suspect, unless more
// than kWildShare of all are.
inline constexpr double kSuspectRatio = 1.5;
// Finite differences take this share of a scale, and are then good to about kDerivativeError.
inline constexpr double kDifference = 1e-5;
inline constexpr double kDerivativeError = 1e-6;

// The rough steps minimise ‖r‖² + kPull·‖r₀‖²·‖(parameters − nominal)/scale‖²/channels, where r₀ is
// the residual before the step. With a pull below 1, a large leak wins by shrinking the noise, and
// above about 40 a start 20 % off can stick. They end when ‖r‖² falls by less than kStalled.
// No step moves a parameter by more than kPriorSpread of its scale.
inline constexpr double kPull = 8;
inline constexpr double kStalled = 0.7;

// Where noise makes this share of the curvature in some direction, that counts as unknown.
inline constexpr double kWholeShare = 0.7;
// If a term of a curve is this many times the RMS that it explains, it must explain kOverRest times
// the squares that are left. A transistor's reset lets a false one explain 1.5 times as much.
inline constexpr double kMostMagnified = 2000;
inline constexpr double kOverRest = 4;
// A square term with a larger standard error stays nominal. An input that fills the band gives up
// to 0.004, and one whose square lies within the band 0.03 or more.
inline constexpr double kHiddenSquare = 0.01;
// A leak shrinks the noise in proportion to its size. The predicted times leave up to this share of
// that gain.
inline constexpr double kDeafness = 0.02;
// Heavy noise moves a level by up to this many times its variance.
inline constexpr double kLevelsMoved = 10;
// A sum of many squares is unlikely this many standard deviations above its mean.
inline constexpr double kUnlikely = 5;

// The predicted spike times forget an error over about 1/(1 − kMemoryOfErrors) spikes, so that
// they stay near the recorded ones.
inline constexpr double kMemoryOfErrors = 0.99;
// Parts are commonly a few percent off. A parameter whose standard error exceeds kTolerance of its
// scale stays nominal, unless that raises χ² by kFlawEvidence². The others' errors then allow for
// its being off by kTolerance. All have a prior of kPriorSpread around their nominal values.
inline constexpr double kTolerance = 0.04;
inline constexpr double kPriorSpread = 0.3;

// The noise is estimated from what is left after the signal and the parameters: at least
// kGroupFreedom measurements, and this many more for each parameter.
inline constexpr double kSparePerParameter = 3;
// The input must move the measurements by this many times their residual. Noise alone gives 1.
inline constexpr double kLeastModulation = 6;

}  // namespace fasttem::calibration
