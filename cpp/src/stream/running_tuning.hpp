// The tuning of streams of low latency. Lengths are in Nyquist intervals, and densities in
// measurements a Nyquist interval and signal. Figures are from the signals of tests/cases.py.
#pragma once

#include <array>

#include "fasttem/math/vec.hpp"

namespace fasttem::running {

// A step costs as much as about 6 rows, so shorter ones would be slow. Longer ones gain nothing.
inline constexpr double kShortestStep = 4;
inline constexpr double kLongestStep = 32;
// The factor is begun afresh after this long, which bounds its memory and the size of local times.
inline constexpr double kRun = 1024;

// The lookahead that reaches `tol` is kLookahead·ln(kFreeTol/tol)/ln(density), at least
// kLeastLookahead: the error near the newest spike falls geometrically, and faster with spare rows.
inline constexpr double kLookahead = 1.0;
inline constexpr double kFreeTol = 1e-4;
inline constexpr double kLeastLookahead = 3;
// The density taken for a machine whose rate depends wholly on its input, and the least for any.
inline constexpr double kUsualDensity = 4;
inline constexpr double kLeastDensity = 1.2;

// For exact spikes, in the order tried: grid steps a Nyquist interval, and aliasing over tol.
struct ExactGrid {
  double oversampling;
  double aliasing;
};
inline constexpr std::array<ExactGrid, 5> kGrids = {
    {{1.5, 1}, {1.35, 1}, {1.25, 0.01}, {1.15, 0.03}, {1.05, 0.03}}};
// A grid stays this far below the density.
inline constexpr double kHeadroom = 1.25;
// The regularisation for exact spikes, as a share of the aliasing.
inline constexpr double kRidge = 0.03;

// Noise below this share of tol is fitted as exact: a timing error σ gives an error near 10·σ.
inline constexpr double kNegligible = 0.03;
// Under noise, spare band lets noise in. So the closest grid is taken whose kernel, at this width,
// aliases at most this many times the timing error. Wider kernels gain under 0.3 dB.
inline constexpr Index kNoisyWidth = 17;
inline constexpr double kNoisyAliasing = 4;
// The regularisation, over the timing error. It is flat from 4 to 40, and 400 costs 10 dB.
inline constexpr double kNoisyRidge = 10;
// A row's error is predicted from this many earlier ones of its chain. Four channels that each fire
// at fmax gain 4 dB from 3, and 6 dB from 7.
inline constexpr Index kWhitening = 7;
// A residual that would take more noise than this comes from something else.
inline constexpr double kMostNoise = 0.03;
// Timing noise below this counts as the rounding of the times.
inline constexpr double kRounding = 2e-10;

// Estimated error over the error aimed for: at which another grid is tried, at which a step is
// reported, and at which it is reported if the step before was. Two probes can understate an error
// of few modes, so the second is well below the 100 that holds outside the reported spans.
inline constexpr double kRetry = 4;
inline constexpr double kReport = 8;
inline constexpr double kStillReport = 3;
// An error that is too large in one step may be so this far around it, unseen by the probes.
inline constexpr double kAround = 6;
// As kReport, for the rounding of the times, whose effect is known more closely.
inline constexpr double kReportRounding = 40;
// Errors count relative to the signal's RMS, or to this much of the drive if that is more.
inline constexpr double kQuietest = 0.001;
// A relative error at which the fit says nothing of the signal.
inline constexpr double kUndetermined = 0.1;

// Residuals this many times the expected ones fit no signal: for exact spikes, and under noise,
// whose residuals are known closely.
inline constexpr double kMisfit = 8;
inline constexpr double kNoisyMisfit = 3.5;
// A fault is searched for only after this many rows that fit. It shows at most this many rows late.
inline constexpr Index kSoundRows = 32;
inline constexpr Index kLateRows = 6;
// A residual above this share of the drive is taken for a fault, and a smaller one for noise.
inline constexpr double kGross = 3e-3;
// The block decoder judges at most this much of the past, and at most this often.
inline constexpr double kDiagnosed = 256;
inline constexpr double kDiagnosisEvery = 32;

}  // namespace fasttem::running
