// All of the decoder's tuning. Figures are from the signals of tests/cases.py, over at least five
// seeds. Lengths are in Nyquist intervals, and a density is measurements a Nyquist interval and
// signal. σ is the grid's oversampling.
#pragma once

#include <array>
#include <cstddef>

namespace fasttem::tuning {

using Count = std::ptrdiff_t;

// ---- Blocks ----

// Speed is flat from 1024 to 4096.
inline constexpr double kBlock = 2048;
// A block reads kFullMargin + kRowsInFullMargin·(a measurement's length) beyond each end. At
// density 1.01 its edge shows 48 intervals in; the rest is for noise near a blind spot.
inline constexpr double kFullMargin = 128;
inline constexpr double kRowsInFullMargin = 4;
// At density 2 the edge is out of sight 24 intervals in. Below kFineTol it takes 60, because of the
// regularisation that the normal equations need. Two measurements' lengths are added to either.
inline constexpr double kCoarseMargin = 26;
inline constexpr double kFineMargin = 64;
inline constexpr double kFineTol = 0.99e-6;
// The least length of a block plus its margin, in margins. Shorter blocks would spend more on their
// margins than on themselves, and below kFineTol see too little to fix the channels' shifts.
inline constexpr double kCoarseLeastBudget = 3.5;
inline constexpr double kFineLeastBudget = 6;
// An interval longer than both kLeastGap and kIntervalsInGap usual ones is a gap. So is one beyond
// kLongestRow/signals, since the band's width, and so a block's memory, grows with it.
inline constexpr double kLeastGap = 16;
inline constexpr double kIntervalsInGap = 8;
inline constexpr double kLongestRow = 256;
// Margins stop growing with the measurements' length here.
inline constexpr double kLongestUsualRow = 64;
// The stretch for which the error is estimated. A dense fit has at least kDenseSegments.
inline constexpr double kSegment = 8;
inline constexpr double kDenseSegments = 40;
// How far beyond its spikes a dense fit is given.
inline constexpr double kDenseOverhang = 4;

// ---- Densities ----

// The stretch over which a local density is counted.
inline constexpr double kDensityWindow = 24;
// Spikes closer than this share of their mean spacing count as one.
inline constexpr double kCoincident = 1e-3;
// Below this density everywhere, the signal is not determined.
inline constexpr double kLeastDensity = 0.95;
// Below this, a block's coefficients would take far more memory than its spikes, and tell nothing.
inline constexpr double kNoFitDensity = 1.0 / 64;
// σ stays this far below the lowest local density.
inline constexpr double kHeadroom = 1.12;

// ---- Settings for exact spikes ----

// The normal equations give 171 dB at best, with σ ≥ kCholeskyGrid and measurements up to
// kCholeskyInterval long, and 110 to 150 dB beyond either. √λ is as small as their rounding allows.
inline constexpr double kCholeskyTol = 3e-9;
inline constexpr double kCholeskyGrid = 1.35;
inline constexpr double kCholeskyInterval = 3;
inline constexpr double kCholeskyRidge = 1e-8;
// The usual grids, widest first. A wider one needs a narrower kernel, and is faster.
inline constexpr std::array<double, 4> kGrids = {1.5, kCholeskyGrid, 1.25, 1.15};
// This one has fewer unknowns than 1.5, and is taken if it needs no wider a kernel.
inline constexpr double kCloserGrid = 1.42;
// For Givens, √λ over the aliasing. At 1, close pairs of channels give 35 dB for 74.
inline constexpr double kRidgeOverAliasing = 0.03;
// A √λ below rounding lets a stretch with too few spikes overflow.
inline constexpr double kLeastRidge = 1e-15;
// Where the first setting misses its target, these are tried in turn: σ, and the aliasing over tol.
struct Retry {
  double grid;
  double aliasing;
};
inline constexpr Retry kCareful = {1.25, 1.0 / 100};
inline constexpr Retry kClose = {1.15, 1.0 / 30};
// These two only below kScarceDensity, or with a blind spot just above the band.
inline constexpr Retry kCloser = {1.1, 1.0 / 30};
inline constexpr Retry kClosest = {1.05, 1.0 / 30};
inline constexpr double kScarceDensity = 1.2;
// Intervals from this length to 2 put the blind spot from 0.67 down to 0.5 cycles an interval.
inline constexpr double kNearBlindInterval = 1.5;
// With fewer than this many measurements an unknown, there are modes that the probes barely see.
// Only the closest grid is then tried, and its error estimate is multiplied by kScarceSafety.
inline constexpr double kLeastRowsPerUnknown = 1.02;
inline constexpr double kScarceSafety = 50;
// Between spikes closer than this share of their spacing, rounding decides and no retry helps.
inline constexpr double kRoundingDecides = 1e-6;
// Where the signal is not determined, a √λ this firm keeps the answer to the signal's size.
inline constexpr Retry kUndetermined = {1.5, 1e-3};
inline constexpr double kUndeterminedRidge = 0.3;
// On the paper's records, a dense fit does best with √λ this far above its rounding.
inline constexpr double kDenseRidgeOverRounding = 40;
// Banks with intervals from this length on learn their shifts. With shorter ones the second fit
// saves less than the first costs. The shifts' errors reach the whole block, so their fit, over
// kShiftStretch each way, aliases kShiftAliasing·interval times less than tol.
inline constexpr double kLearnShiftsFrom = 5;
inline constexpr double kShiftStretch = 64;
inline constexpr double kShiftAliasing = 5;

// ---- The error estimate ----

// The error ratio is the estimated error over its target, for the worst signal: a tone at the
// band's edge. At these RMS and peak ratios the next setting is tried.
inline constexpr double kRetryRms = 3;
inline constexpr double kRetryPeak = 10;
// At this peak ratio a span is reported, which keeps errors outside the spans below 100·tol.
inline constexpr double kReportRatio = 16;
// Near such a span, or where no setting met the target, a few modes make the error, and a probe may
// miss them by far. The limit is then this.
inline constexpr double kFewModesRatio = 3;
// A fit that magnifies errors G times more than one of well-spread spikes has its ratios multiplied
// by √(G/kUsualGain). That stops at kFewModesSafety in a short record or at a blind spot, and else,
// as for close channels, at kManyModesSafety. Without it, 11 of 30,000 hard records broke the rule.
inline constexpr double kUsualGain = 3;
inline constexpr double kFewModesSafety = 24;
inline constexpr double kManyModesSafety = 5.5;
// A blind spot's modes span the block, so its peak ratio counts throughout: this times the median.
inline constexpr double kBlindSafety = 2;
// The error of a dense fit rises steeply to its ends, by a few modes, whatever its G.
inline constexpr double kDenseSafety = 16;
// The limit for what a misfit elsewhere in the block leaves in the modes of a blind spot.
inline constexpr double kFarMisfitRatio = 8;
// The limit for the rounding of the times, whose effect is known more closely.
inline constexpr double kRoundingRatio = 70;
// Where rounding is near its limit in this many segments of a block, all limits are multiplied by
// kStrictShare. So are those of a dense fit of exact spikes, whose errors have few modes.
inline constexpr Count kManySegments = 6;
inline constexpr double kStrictShare = 0.25;
// Sound stretches of up to this many segments, between poor ones three times as long, are reported
// too: there, a low estimate is most likely chance.
inline constexpr Count kLongestIsland = 16;
// Errors count against the signal's RMS, or this share of the bias if that is more.
inline constexpr double kQuietest = 0.001;
// A fit tells the signal's power where its relative error has a square below this.
inline constexpr double kTellsPower = 0.1;
// Under noise the target is kNoiseTarget·drive·jitter, the peak error on well-spread spikes. It is
// at most kLoosestTarget times the signal's RMS, so that an error as large as the signal is
// reported under any noise.
inline constexpr double kNoiseTarget = 3;
inline constexpr double kLoosestTarget = 1.0 / 6;
// A residual that jitter below this would explain is the rounding of times that were stored before.
inline constexpr double kExactEnough = 2e-10;
// A segment whose RMS residual is this many times the expected one fits no signal of the band.
inline constexpr double kMisfitRatio = 8;
// Under noise, whose residuals are known closely, so does this over 2·kSustained + 1 segments.
inline constexpr double kSustainedMisfit = 3.5;
inline constexpr Count kSustained = 6;
// How far from a hole or a gap its harm shows.
inline constexpr double kHoleHarm = 64;
// A span is put down to: too few spikes below this density; identical channels if fewer than
// kDistinctShare of the spikes are kApartShare of their spacing apart, and those have a density
// below kAmpleDensity; a blind spot if the channels fire below kBlindRate·fmax.
inline constexpr double kEnoughDensity = 1.05;
inline constexpr double kDistinctShare = 0.8;
inline constexpr double kApartShare = 0.02;
inline constexpr double kAmpleDensity = 1.5;
inline constexpr double kBlindRate = 1.35;

// ---- Noise ----

// Jitter j makes a relative error of about 10·j, so below this share of tol it is ignored.
inline constexpr double kIgnoredJitter = 1.0 / 100;
// Every percent of spare band lets in 0.13 dB of noise, but a closer grid aliases more, and a wider
// kernel is slower and magnifies rounding. For each least jitter, a σ and width whose own error is
// 12 dB or more below the noise. The jitter is that which gives the same error at density 2 and a
// drive of kUsualDrive times the signal's RMS.
struct NoiseGrid {
  double jitter;
  double grid;
  Count width;
};
inline constexpr std::array<NoiseGrid, 10> kNoiseGrids = {{{2e-3, 1.015, 15},
                                                           {5e-4, 1.02, 17},
                                                           {7e-5, 1.03, 17},
                                                           {3e-5, 1.03, 19},
                                                           {6e-6, 1.03, 21},
                                                           {8e-7, 1.04, 21},
                                                           {1.5e-7, 1.05, 21},
                                                           {3e-9, 1.1, 23},
                                                           {1e-10, 1.15, 23},
                                                           {0, 1.25, 21}}};
// A blind spot in or near the band magnifies interval noise by 6 dB or more, and then a percent of
// spare band costs 0.4 dB. These come first, for the jitter that the interval noise alone is like.
inline constexpr std::array<NoiseGrid, 4> kBlindGrids = {
    {{7e-4, 1.01, 21}, {1e-4, 1.015, 21}, {3e-5, 1.02, 21}, {1.2e-5, 1.02, 23}}};
inline constexpr double kUsualDrive = 6;
// The normal equations need a kernel whose gain falls by less than about 1e6 over the band, and so
// a wider grid, which costs 0.1 to 0.7 dB more. They serve up to the interval at which the
// blind spot enters the band, from a distinct density on, and up to an interval noise of
// kPointNoiseShare times that of one spike's jitter.
inline constexpr std::array<NoiseGrid, 6> kPointGrids = {{{2e-4, 1.04, 13},
                                                          {8e-5, 1.05, 13},
                                                          {1.6e-5, 1.06, 15},
                                                          {6e-6, 1.07, 15},
                                                          {1.5e-6, 1.08, 15},
                                                          {6e-7, 1.1, 15}}};
inline constexpr double kPointInterval = 2.1;
inline constexpr double kPointDensity = 1.3;
inline constexpr double kPointNoiseShare = 0.06;
// Their λ over the rows a cell, and the rounding of AᵀA over λ. At 1e-16, λ pulls a tone at the
// band's edge enough to pass for a wrong machine.
inline constexpr double kPointRidge = 4e-18;
inline constexpr double kPointRounding = 8;
// Their rounding shows in the residuals for up to this many kernel widths from the ends of a
// window.
inline constexpr Count kPointEndWidths = 4;
// Slopes are taken from neighbouring spikes if the jitter is below this share of their spacing.
inline constexpr double kPointSlopeJitter = 0.03;
// An interval's own error n acts like a jitter of n·max(1, kLongRowGain·length)/kJitterGain. The
// first is 1/sinc of the band, and the second the RMS of ω over it, π/√3.
inline constexpr double kLongRowGain = 1.3;
inline constexpr double kJitterGain = 1.8;
// Two measurements that share a spike do not see its jitter at quite the same slope. The difference
// is an independent error, of this share of the slope: always, for rounding and aliasing; for each
// leak·length; for each Nyquist interval of rest; and where the bias changes sign.
inline constexpr double kSlopeError = 0.005;
inline constexpr double kSlopeErrorOfLeak = 0.15;
inline constexpr double kSlopeErrorOfRest = 0.1;
inline constexpr double kSlopeErrorOfTurn = 0.15;
// The rounding error of a whitened row over the size of the coefficients, times 100: where that
// exceeds the noise, the fit is made over running sums, at 5 % more time.
inline constexpr double kWhitenedRounding = 1e-13;
// A fault may make one slope absurd, so weights differ from the usual by at most this factor.
inline constexpr double kWeightRange = 100;
// Neighbours' errors are taken as independent where their correlation is below this, which costs
// under 0.1 dB, and with more than kMostChains chains, each of which adds an unknown to every row.
inline constexpr double kLeastCorrelation = 0.15;
inline constexpr Count kMostChains = 96;
// From this error over the signal, in power, the fit takes Wiener's prior at the cost of half its
// time again. Below it, that gains under 0.1 dB.
inline constexpr double kWienerFrom = 0.003;
// Householder reflections take this many rows at once, and twice as many if a row has more than
// kWideBand vectors. A batch's window moves by at most kBatchGroups vectors.
inline constexpr Count kBatchRows = 16;
inline constexpr Count kWideBand = 16;
inline constexpr Count kBatchGroups = 8;
// Vectors of whitened rows held at once: 16 MiB.
inline constexpr Count kPageVectors = Count{1} << 19;
// Draws from which a standard error is found, to 1/√(2·draws) = 12 %.
inline constexpr Count kDraws = 32;

// ---- Estimating the noise ----

// The first estimate is from a stretch of kPilot + 4 intervals' length each way. It assumes that an
// interval's own error is kPilotShare times that from one spike's jitter, and a jitter of
// kPilotJitter, which only sets λ.
inline constexpr double kPilot = 96;
inline constexpr double kPilotShare = 0.3;
inline constexpr double kPilotJitter = 1e-9;
// The aliasing of its first kernel, 13 steps wide, which takes two thirds of the time of the usual
// one.
inline constexpr double kPilotAliasing = 2e-6;
// A close grid leaves the most measurements to spare. These are for densities above and below
// kCheckDensity.
inline constexpr double kCheckGrid = 1.15;
inline constexpr double kScarceCheckGrid = 1.05;
inline constexpr double kCheckDensity = 1.3;
// A residual this many times the mean size is 7 standard deviations: the stretch holds a fault.
inline constexpr double kOutlierRow = 9;
// Residuals are summed in groups of this many rows. A group whose variance is kOutlierGroup times
// that of the group a third of the way up holds a fault, and is left out.
inline constexpr Count kRowsInGroup = 96;
inline constexpr double kOutlierGroup = 9;
// The scores' filter has its pole no further out than this. Nearer to 1, it would magnify the
// residuals' rounding and the prior's pull until they pass for interval noise.
inline constexpr double kScoreCarry = 0.6;
// The standard errors by which the residuals must contradict a level before it is given up.
inline constexpr double kEvidence = 4;
// The same for taking a lattice as jitter: a simulator may round either its times or its intervals.
inline constexpr double kLatticeEvidence = 1.5;
// A stated level stands unless the residuals are this much larger. From kUnderstated on, 6 dB, it
// is reported too.
inline constexpr double kContradicted = 1.2;
inline constexpr double kUnderstated = 2;
// The fit is made again if the level changes by this factor, or the ratio of its two parts does.
// That ratio counts between kLeastShare and kMostShare; beyond them, the result barely changes.
inline constexpr double kRefit = 2.5;
inline constexpr double kLeastShare = 0.03;
inline constexpr double kMostShare = 1.5;
inline constexpr int kMostFits = 5;
// A residual that would take more jitter than this comes from something else, even under "auto".
inline constexpr double kMostJitter = 0.06;
// A lattice is sought among kLatticeGlance intervals, and among kLatticeSample once noise is found.
// It is believed at odds of exp(kLatticeOdds) to 1. With kLatticeValues different intervals in one
// channel, the input is no constant.
inline constexpr Count kLatticeGlance = 32;
inline constexpr Count kLatticeSample = 192;
inline constexpr double kLatticeOdds = 25;
inline constexpr Count kLatticeValues = 4;
// Intervals are stored in few bits, and a simulator's step is usually finer. So up to this many
// steps an interval, noise as large as their rounding is put down to summed intervals.
inline constexpr double kMostCounts = 1024;
// After a noisy block, the next first tries an exact fit to this stretch each way. A residual of
// kPlainMisfit·tol times the drive there saves the exact fit of the whole.
inline constexpr double kQuickCheck = 24;
inline constexpr double kPlainMisfit = 100;

// ---- Telling the causes of a misfit apart ----

// A stated level that explains the residuals to within this factor leaves nothing to be told. The
// rounding of a clock follows a quiet signal, and would pass for a wrong machine.
inline constexpr double kUnexplained = 1.05;
// Nor does a misfit like a jitter below this share of tol, since its error is below tol.
inline constexpr double kHarmlessJitter = 0.1;
// Residuals are correlated with what wrong parameters would leave, over up to kCauseGroups
// stretches of at least kLeastCauseGroup measurements' lengths. Noise passes the limit,
// √χ² = √freedom + kCauseEvidence, about once in 10⁷ tests.
inline constexpr double kCauseGroups = 64;
inline constexpr double kLeastCauseGroup = 6;
inline constexpr double kCauseEvidence = 4.6;
// A correlation above this is never put down to the prior's pull.
inline constexpr double kMostLeftOut = 0.3;
// The kLoudSegments loudest segments are compared with the quieter half, if they have kLoudPower
// times its power. Under noise their median misfits agree to 10 %, far from kLoudMisfit. A click
// has only kClickSegments, which must reach kMisfitRatio.
inline constexpr Count kLoudSegments = 16;
inline constexpr Count kClickSegments = 3;
inline constexpr double kLoudPower = 20;
inline constexpr double kLoudMisfit = 2;
// Channels are given one mean if each covers this share of the time that the others do.
// That, or one gain, is kept if it leaves at most kEqualised of the residuals' RMS.
inline constexpr double kEqualCover = 0.97;
inline constexpr double kEqualised = 0.7;
// Residuals this correlated at one of the first kLags lags, beyond what noise leaves, may be
// content above the band. They are if a wider grid leaves less than kExplained of their variance.
inline constexpr double kColoured = 0.15;
inline constexpr Count kLags = 4;
inline constexpr double kExplained = 0.5;
inline constexpr std::array<double, 5> kWiderGrids = {2, 1.75, 1.5, 1.25, 1.1};

// ---- Lost and extra spikes ----

// The aliasing of the trial fits, and the innovation over the noise that marks a fault.
inline constexpr double kTrialAliasing = 1e-9;
inline constexpr double kFaultOverNoise = 6;
// In measurements: how late a fault may show, and how far a trial looks back and ahead. A fault's
// effect has died away after kTrialBehind small innovations.
inline constexpr Count kFaultLate = 14;
inline constexpr Count kTrialBehind = 160;
inline constexpr Count kTrialAhead = 96;
// The noise is taken from the largest innovation in the quietest of kNoiseTrials stretches, of at
// least kLeastTrial measurements. That is about kPeakOfMany standard deviations among some
// hundreds, and kPeakOfFew in a short record.
inline constexpr Count kNoiseTrials = 8;
inline constexpr Count kLeastTrial = 56;
inline constexpr double kPeakOfMany = 3;
inline constexpr double kPeakOfFew = 1;
// A noisy fit may spread a fault over its whole block, and take it for noise. The residuals' norm
// is then 0.7 of an interval's charge or more, so from this share on a short block is searched.
inline constexpr double kHiddenFault = 0.1;
// A fault's largest innovation is at least kFaultOverLimit times that which marks it. A lost or
// extra spike gives about 0.25 of an interval's charge, and a machine that is 5 % off below 0.02.
// So a misfit under kWholeFault must rise kAbrupt times at once, or be that of one displaced spike.
inline constexpr double kFaultOverLimit = 4;
inline constexpr double kWholeFault = 0.04;
inline constexpr double kAbrupt = 200;
// An innovation is worth a hole in the signal from this share of the drive on.
inline constexpr double kWorthHole = 1e-4;
// The guesses that a search for a cluster of faults keeps: at first, and if that fails.
inline constexpr Count kFewGuesses = 3;
inline constexpr Count kManyGuesses = 32;
// These bound the work on spikes that are wrong throughout.
inline constexpr int kMostRounds = 64;
inline constexpr Count kMostTrials = 12'000;
inline constexpr Count kMostInCluster = 8;
inline constexpr Count kLongestHole = 300;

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
inline constexpr double kOutlineGrid = 1.35;
inline constexpr double kOutlineAliasing = 1e-6;
// A row's RMS error over the aliasing of a tone at the band's edge.
inline constexpr double kUsualAliasing = 0.3;
// A block with no longer gap between its events is first decoded as for any other machine.
inline constexpr double kSteadyGap = 6;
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
// kStubbornExcursion after being drawn back, the events there get a standard error of
// kFirstLoosening, and kLoosening times more in each further round.
inline constexpr double kBoundSlack = 0.03;
inline constexpr double kStubbornExcursion = 0.1;
inline constexpr double kFirstLoosening = 0.005;
inline constexpr double kLoosening = 5;
// The noise is judged on groups of this many spare events, which know a variance to 30 %. A
// variance kLocalNoise times the assumed one is no chance.
inline constexpr double kGroupFreedom = 24;
inline constexpr double kLocalNoise = 8;
// The stopband filter's length, in vectors. Its largest gain, 5e14, is as much as rounding allows.
// On tones at step 1/8 it gains some 50 dB.
inline constexpr Count kStopbandVectors = 21;
// It is used within kConfinedSegments of a gap whose surroundings have kConfinedDensity, and
// dropped if its squared residuals are kStopbandMisfit times those of the probes.
inline constexpr Count kConfinedSegments = 8;
inline constexpr double kConfinedDensity = 1.3;
inline constexpr double kStopbandMisfit = 30;
// A span is reported where the estimated error is this many times the target. A gap has few modes,
// so the probes may miss them by far.
inline constexpr double kOutlineReportRatio = 4;
// Fits of four draws each, which give a standard error to 12 %.
inline constexpr Count kOutlineDraws = 8;

// ---- Listed measurements ----

// From this density on, points are taken to trace a waveform, and are weighted by their spacing.
inline constexpr double kTraceDensity = 8;
// The least standard error of a value, over tol times the signal's peak.
inline constexpr double kLeastSigma = 0.1;
// The most precise measurements, up to this density, decide how precise the fit can be.
inline constexpr double kDecisiveDensity = 1.5;

// ---- Periodic signals ----

// An interval this many times the usual one is a gap in the record.
inline constexpr double kPeriodicGap = 8;
// A row's rounding error over its size. It stays well above the QR's own, so that rounding never
// passes for information. The variance found may exceed its square by kPeriodicExactRatio.
inline constexpr double kPeriodicRounding = 1e-13;
inline constexpr double kPeriodicExactRatio = 30;
// The share by which a slope from the last fit may be off. So much of the jitter is not shared.
inline constexpr double kPeriodicSlopeError = 0.05;
// The most fits that learn the noise, and the most residuals that they learn it from.
inline constexpr int kPeriodicRounds = 6;
inline constexpr Count kPeriodicSample = 16384;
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
// The RMS error, over the target, at which the result is reported.
inline constexpr double kPeriodicReportRatio = 16;

// ---- Streams of low latency ----

namespace running {

// Each step drains the rotations and solves again, so shorter ones would be slow.
inline constexpr double kShortestStep = 5.5;
inline constexpr double kLongestStep = 32;
// The factor is begun afresh after this over √signals, which bounds its memory and the local times.
inline constexpr double kRun = 1024;

// The lookahead that reaches `tol` is ln(kFreeTol/tol)/ln(density), at least kLeastLookahead: the
// error near the newest spike falls geometrically, and faster with spare rows. Where noise is to be
// estimated, it is taken to allow no less than kEstimatedTol.
inline constexpr double kEstimatedTol = 1e-6;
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

// A timing error j gives a relative error near kErrorOfNoise·j. Below kNegligible·tol it is fitted
// as exact.
inline constexpr double kErrorOfNoise = 10;
inline constexpr double kNegligible = 0.03;
// Under noise, spare band lets noise in. So the closest grid is taken whose kernel, at this width,
// aliases at most this many times the timing error. Wider kernels gain under 0.3 dB.
inline constexpr Count kNoisyWidth = 17;
inline constexpr double kNoisyAliasing = 4;
// The regularisation, over the timing error. It is flat from 4 to 40, and 400 costs 10 dB.
inline constexpr double kNoisyRidge = 10;
// A row's error is predicted from this many earlier ones of its chain. Four channels that each fire
// at fmax gain 4 dB from 3, and 6 dB from 7.
inline constexpr Count kWhitening = 7;

// Estimated error over the target: at which another grid is tried, at which a step is
// reported, and at which it is reported if the step before was. Two probes can understate an error
// of few modes, so the second is well below the 100 that holds outside the reported spans.
inline constexpr double kRetry = 4;
inline constexpr double kReport = 8;
inline constexpr double kStillReport = 3;
// An error that is too large in one step may be so this far around it, unseen by the probes.
inline constexpr double kAround = 6;
// After a poor stretch, half its length is reported too, up to this much.
inline constexpr double kLongestHold = 32;
// As kReport, for the rounding of the times, whose effect is known more closely.
inline constexpr double kReportRounding = 40;
// Under noise the target is no less than this·drive·j, the peak error where spikes are well spread.
inline constexpr double kNoiseTarget = 3;
// Below this density a poor step is said to have too few spikes.
inline constexpr double kSparse = 1.05;
// A relative error at which the fit says nothing of the signal.
inline constexpr double kUndetermined = 0.1;

// Residuals this many times the expected ones fit no signal: for exact spikes, and under noise,
// whose residuals are known closely.
inline constexpr double kMisfit = 8;
inline constexpr double kNoisyMisfit = 3.5;
// The probes' usual residual moves by this share towards a larger one in each step, and otherwise
// decays by this factor. So a step whose few probes happen to be small is no misfit.
inline constexpr double kUsualRise = 0.25;
inline constexpr double kUsualDecay = 0.97;
// A fault is searched for only after this many rows that fit. It shows at most this many rows late.
inline constexpr Count kSoundRows = 32;
inline constexpr Count kLateRows = 6;
// A residual above this share of the drive is taken for a fault, and a smaller one for noise.
inline constexpr double kGross = 3e-3;
// The block decoder judges at most this much of the past, and at most this often.
inline constexpr double kDiagnosed = 256;
inline constexpr double kDiagnosisEvery = 32;

}  // namespace running

}  // namespace fasttem::tuning
