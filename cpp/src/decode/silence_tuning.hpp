// Tuning for machines that fall silent.
#pragma once

#include <cstddef>

namespace fasttem::tuning {

// ---- Machines that fall silent ----

// Figures here are from speech, ECG and tones, at steps from 1/8 to 1/128 of the peak.
// An event shapes the outline up to this far away, and blocks read as far beyond their ends.
inline constexpr double kSilenceHorizon = 1024;
// An arc that turns back ends this many times as steeply as its chord; a parabola would give 2
// to 4.
inline constexpr double kTurnSteepness = 3;
// How much later a rise comes for each unit of steepness at its end. The SNR is flat from 8 to 16.
inline constexpr double kRiseDecay = 12;
// The input's standard deviation about the outline, in steps.
inline constexpr double kOutlineDeviation = 0.4;
// Events this close together are a burst.
inline constexpr double kAtOnce = 1e-4;
// The grid, and the kernel's aliasing over tol. Gaps between events magnify aliasing up to 1e5
// times.
inline constexpr double kOutlineGrid = 1.25;
inline constexpr double kOutlineAliasing = 1e-4;
// A row's RMS error over the aliasing of a tone at the band's edge.
inline constexpr double kUsualAliasing = 0.3;
// The fit reaches this far beyond its block.
inline constexpr double kOutlineMargin = 128;
// Within this of the first or last event in sight, the recording may have stopped.
inline constexpr double kOpenEnd = 24;
// There the fit may overshoot, and is wild only beyond this many times the outline's peak.
inline constexpr double kOpenEndOvershoot = 6;
// Noise up to this many times a row's own rounding and aliasing is not reported.
inline constexpr double kNegligibleNoise = 30;
// The most fits that learn the noise, and that draw the fit back between the thresholds.
inline constexpr int kNoiseRounds = 6;
inline constexpr int kBoundRounds = 5;
// In steps: the fit may pass a threshold by kBoundSlack. If it still passes one by
// kStubbornExcursion after being drawn back, the events there get a standard error of kFirstDoubt,
// and kDoubtGrowth times more in each further round.
inline constexpr double kBoundSlack = 0.03;
inline constexpr double kStubbornExcursion = 0.1;
inline constexpr double kFirstDoubt = 0.005;
inline constexpr double kDoubtGrowth = 5;
// The noise is judged on groups of this many spare events, which know a variance to 30 %. A
// variance kLocalNoise times the assumed one is no chance.
inline constexpr double kGroupFreedom = 24;
inline constexpr double kLocalNoise = 8;
// The stopband filter's length, in vectors. Its largest gain, 1e13, is as much as rounding allows.
// On tones at step 1/8 it turns 105 dB into 160.
inline constexpr std::ptrdiff_t kStopbandVectors = 24;
// It is used within kConfinedSegments of a gap whose surroundings have kConfinedDensity, and
// dropped if its squared residuals are kStopbandMisfit times those of the probes.
inline constexpr std::ptrdiff_t kConfinedSegments = 8;
inline constexpr double kConfinedDensity = 1.3;
inline constexpr double kStopbandMisfit = 30;
// A span is reported where the estimated error is this many times the aim. A gap has few modes, so
// the probes may miss them by far.
inline constexpr double kOutlineExcess = 4;
// Fits of four draws each, which give a standard error to 12 %.
inline constexpr std::ptrdiff_t kOutlineDraws = 8;

// ---- Periodic signals ----

// An interval this many times the usual one is a gap in the record.
inline constexpr double kPeriodicGap = 8;
// A row's rounding error over its size. It stays well above the QR's own, so that rounding never
// passes for information. The variance found may exceed its square by kPeriodicExactExcess.
inline constexpr double kPeriodicRounding = 1e-13;
inline constexpr double kPeriodicExactExcess = 30;
// The share by which a slope from the last fit may be off. So much of the jitter is not shared.
inline constexpr double kPeriodicSlopeError = 0.05;
// The most fits that learn the noise, and the most residuals that they learn it from.
inline constexpr int kPeriodicRounds = 6;
inline constexpr std::ptrdiff_t kPeriodicSample = 16384;
// Fewer spare rows than this can tell neither the two noises apart, nor a fault from noise.
inline constexpr double kPeriodicFewRows = 16;
// The gain in 2·log likelihood for which both noises are assumed; chance gives 4 once in 40.
inline constexpr double kPeriodicBothNoises = 4;
// A residual of this many standard deviations is a fault.
inline constexpr double kPeriodicOutlier = 8;
// The signal does not repeat if more than this share of the rows are faults, or of their energy is
// noise that was not stated; if the residuals' variance changes by kPeriodicDrift along the record;
// or if neighbours among them have this correlation.
inline constexpr double kPeriodicFaultShare = 0.05;
inline constexpr double kPeriodicNoiseShare = 0.2;
inline constexpr double kPeriodicDrift = 3;
inline constexpr double kPeriodicCorrelation = 0.25;
// The RMS error, over the aim, at which the result is reported.
inline constexpr double kPeriodicExcess = 16;

}  // namespace fasttem::tuning
