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
// How far the harm of a gap, a hole or a record's end shows.
inline constexpr double kNearby = 64;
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
// Below this, a block's coefficients would take far more memory than its spikes, and tell nothing.
inline constexpr double kNoFitDensity = 1.0 / 64;
// σ stays this far below the lowest local density.
inline constexpr double kHeadroom = 1.12;
// Below this density, errors die away slowly, and only the closest grids leave rows to spare. The
// search for fmax starts there, and the most precise measurements up to it decide a fit's
// precision.
inline constexpr double kScarceDensity = 1.25;
// Intervals from this length on put a bank's blind spot within the usual grid's band.
inline constexpr double kBlindInterval = 1.45;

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
// The last two serve only scarce spikes, and a blind spot just above the band.
struct Retry {
  double grid;
  double aliasing;
};
inline constexpr std::array<Retry, 4> kRetries = {
    {{1.25, 0.01}, {1.15, 0.033}, {1.1, 0.033}, {1.05, 0.033}}};
// The error ratio is the estimated error over its target, for the worst signal: a tone at the
// band's edge. At this RMS ratio, or a peak that would be reported, the next setting is tried.
inline constexpr double kRetryRms = 3;
// Between spikes closer than this share of their spacing, rounding decides and no retry helps.
inline constexpr double kRoundingDecides = 1e-6;
// Where the signal is not determined, a √λ this firm keeps the answer to the signal's size.
inline constexpr double kUndeterminedRidge = 0.3;
// On the paper's records, a dense fit does best with √λ this far above its rounding.
inline constexpr double kDenseRidgeOverRounding = 40;
// Banks with intervals from this length on learn their shifts. With shorter ones the second fit
// saves less than the first costs. The shifts' errors reach the whole block, so their fit aliases
// this many times less than long intervals need.
inline constexpr double kLearnShiftsFrom = 5;

// ---- The errors of the rows ----

// So many rows stand for all: for the signal's size, the usual slope, and a lattice.
inline constexpr Count kSample = 256;
// Errors count against the signal's RMS, or this share of the drive if that is more.
inline constexpr double kQuietest = 0.001;
// An interval's own error n acts like a jitter of n·max(1, kLongRowGain·length)/kJitterGain. The
// first is 1/sinc of the band, and the second the RMS of ω over it, π/√3.
inline constexpr double kLongRowGain = 1.3;
inline constexpr double kJitterGain = 1.8;
// Two measurements that share a spike do not see its jitter at quite the same slope. The difference
// is an independent error, of this share of the slope: always, and until a decoded signal gives the
// slopes, for each leak·length or Nyquist interval of rest, and where the bias changes sign.
inline constexpr double kLeastStray = 0.005;
inline constexpr double kUnknownStray = 0.15;
// A fault may make one slope absurd, so slopes differ from the usual by at most this factor.
inline constexpr double kWeightRange = 100;
// Neighbours' errors are taken as independent where their correlation is below this, which costs
// under 0.1 dB, and with more than kMostChains chains, each of which widens the band. A
// border has no more unknowns than that either.
inline constexpr double kLeastCorrelation = 0.15;
inline constexpr Count kMostChains = 64;

// ---- Settings for noisy spikes ----

// Jitter j makes a relative error of about 10·j, so below this share of tol it is ignored.
inline constexpr double kIgnoredJitter = 1.0 / 100;
// An error this much smaller than another adds nothing to it. So it is a kernel's aliasing, and a
// filter's ripple, over the relative error that the noise gives. A close grid may alias more, since
// only a tone at the band's very edge has it.
inline constexpr double kNegligible = 0.1;
inline constexpr double kCloseAliasing = 0.45;
// The same for the rounding of the normal equations, where they test for flaws. Since a flaw may be
// most of the error, that counts only up to this too.
inline constexpr double kQuietRounding = 1e-3;
// A narrower kernel is hardly faster, and would cost a decibel where the noise is overestimated.
inline constexpr Count kLeastWideWidth = 7;
// Half the filter's length, in grid steps. At 100 dB it cuts off at 1.04·fmax.
inline constexpr Count kLongestFilter = 128;
// For each end of a record, a wide fit needs this much of it. The shorter filters there then cost
// about 0.2 dB.
inline constexpr double kLeastWideRun = 768;
// A wide fit whose error has this many times the variance of well-spread spikes is done again.
inline constexpr double kWideLoss = 3;
// The normal equations whiten rows until they have grown by so many groups of columns, and then
// start afresh. That costs an ASDM 0.13 dB.
inline constexpr Count kPanelGroups = 2;
// Primitives serve up to the interval at which the blind spot enters the band.
inline constexpr double kPrimitiveInterval = 2.1;
// Every percent of spare band lets in 0.13 dB of noise, and near a blind spot 0.4 dB of interval
// noise. But a closer grid needs a wider kernel, which is slower. The widest kernels: as a rule,
// near a blind spot, at low latency, and for fits that only look at the residuals.
inline constexpr Count kCloseWidth = 21;
inline constexpr Count kBlindWidth = 25;
inline constexpr Count kRunningWidth = 17;
inline constexpr Count kCheckWidth = 13;
// Those, and calibration, have a prior this many times wider than the signal, or a flaw could gain
// by shrinking it.
inline constexpr double kCheckLooseness = 10;
// From this error over the signal, in power, the fit takes Wiener's prior at the cost of half its
// time again. Below it, that gains under 0.1 dB.
inline constexpr double kWienerFrom = 0.003;
// The most fits of any one loop.
inline constexpr int kMostFits = 5;

// ---- Estimating the noise ----

// A first estimate, or a first look for a cause, takes this plus 4 intervals' length each way.
inline constexpr double kPilot = 96;
// Residuals are summed in groups of this many degrees of freedom. A group whose variance is
// kOutlierGroup times that of the group a third of the way up holds a fault, and is left out.
inline constexpr double kGroupFreedom = 24;
inline constexpr double kOutlierGroup = 9;
// The standard errors by which the residuals must contradict a level before it is given up.
inline constexpr double kEvidence = 4;
// A level from f degrees of freedom may misjudge the error's variance by kFewResiduals/f.
inline constexpr double kFewResiduals = 72;
// A stated level stands unless the residuals are this much larger. From kUnderstated on, 6 dB, it
// is reported too.
inline constexpr double kContradicted = 1.2;
inline constexpr double kUnderstated = 2;
// The fit is made again if the level changes by this factor, or the ratio of its two parts does.
// That ratio counts between kLeastShare and kMostShare; beyond them, the result barely changes.
inline constexpr double kRefit = 2.5;
inline constexpr double kLeastShare = 0.03;
inline constexpr double kMostShare = 1.5;
// A residual that jitter below this would explain is the rounding of times that were stored before.
inline constexpr double kExactEnough = 2e-10;
// One that would take more jitter than this comes from something else, even under "auto".
inline constexpr double kMostJitter = 0.06;
// Neighbouring intervals of a Poisson train differ by 0.69 of their mean, in the median. Beyond
// this share, a bare rate's pulses are random, which no jitter explains.
inline constexpr double kRandomScatter = 0.45;
// A lattice is sought among kLatticeGlance intervals, and among kSample once noise is found.
// It is believed at odds of exp(kLatticeOdds) to 1. With kLatticeValues different intervals in one
// channel, the input is no constant.
inline constexpr Count kLatticeGlance = 32;
inline constexpr double kLatticeOdds = 25;
inline constexpr Count kLatticeValues = 4;
// Intervals are stored in few bits, and a simulator's step is usually finer. So up to this many
// steps an interval, noise as large as their rounding is put down to summed intervals.
inline constexpr double kMostCounts = 1024;

// So many spikes on consecutive ticks, over half a Nyquist interval or more, have outrun the clock.
inline constexpr Count kSaturatedRun = 16;

// ---- Telling the causes of a misfit apart ----

// Each flaw's prior, as a share of its natural size.
inline constexpr double kFlawSpread = 0.1;
// A shared flaw is half corrected if this share of its effect shows in the residuals.
inline constexpr double kLeastVisible = 0.01;

// The share of the spikes' noise in a flaw's column that may be in step with the residuals, for a
// signal as large as the drive.
inline constexpr double kColumnNoise = 0.3;
// Noise passes √χ² = √unknowns + kFlawEvidence about once in 50,000 tests.
inline constexpr double kFlawEvidence = 3.3;
// A cause explains the residuals if it leaves less than this share of their variance.
inline constexpr double kExplained = 0.5;
// Residuals that are correlated at one of so many lags may be content above the band.
inline constexpr Count kLags = 4;

// ---- Drift and curves ----

// A drift is a polynomial over a block, at first of this degree, which doubles while that helps.
inline constexpr Count kDriftDegree = 4;
// A bent row is integrated in pieces of this length, to about 1e-9 of the curve's excess.
inline constexpr double kCurvePiece = 0.3;
// A curve counts as rising while g′ is above this. So large a share of the rows may lie beyond.
inline constexpr double kLeastCurveSlope = 0.1;
inline constexpr double kBeyondCurve = 0.01;
// This share of the rows may be wild: they need not settle, and say nothing of the input's range.
inline constexpr double kWildShare = 0.05;
// The most rounds of a loop that converges slowly, as straightening and calibration may.
inline constexpr int kMostRounds = 40;
// Two inputs differ if they disagree by this share of their variation: those of two channels, or
// one and a pure sine.
inline constexpr double kDifferentInputs = 0.15;

// ---- Finding fmax ----

// The narrowest band that is tried leaves this density, and holds kNearby intervals of the record.
inline constexpr double kNarrowestDensity = 512;
// So many stretches stand for a whole: the blocks of a trial, or the parts of a block with faults.
inline constexpr Count kStretches = 12;
// A trial's band is at most this many times narrower than the last, so that short passages are not
// missed.
inline constexpr double kBandStep = 4;
// A narrower band has cut off some of the signal if its residuals are this much larger: than those
// of the widest, which has few and may find the noise a third too low, or than those of any other.
inline constexpr std::array<double, 2> kCutShows = {1.6, 1.1};
// Coloured residuals that give this relative error are content above the band. Near a blind spot,
// the channels' scales may give kScaleError however exact the spikes are.
inline constexpr double kOverflow = 0.03;
inline constexpr double kScaleError = 1e-4;

// ---- The judge ----

// A span is reported where the standard error is this many times the target. The rule's 100 is then
// 8 standard errors away, which Student's t passes once in 250,000 times for kHardDraws draws.
inline constexpr double kLimit = 12.5;
inline constexpr Count kHardDraws = 12;
// Those are taken where a segment's error is this many times the usual. Elsewhere so many segments
// on each side stand in for them.
inline constexpr double kStandsOut = 4;
inline constexpr Count kPooled = 4;
// Draws from which `uncertainty` is found, to 1/√(2·draws) = 12 %.
inline constexpr Count kDraws = 32;
// Under noise the target is this many standard errors of well-spread spikes: their peak error. But
// an error of kMostError times the signal's RMS is reported under any noise.
inline constexpr double kNoiseTarget = 3;
inline constexpr double kMostError = 0.7;
// A span goes on while the error is this many times the usual, or for exact spikes within this
// factor of the limit.
inline constexpr double kSkirt = 2.5;
// The SNR allows for this many standard deviations of the error's energy. With one mode alone, the
// truth is then 6 dB worse once in 200 times.
inline constexpr double kSpreadAllowed = 0.7;
// Below this ratio of powers, the true one may be below 1.
inline constexpr double kLeastSnr = 4;
// A segment whose RMS residual is this many times the expected one fits no signal of the band: for
// exact spikes, and under noise, whose residuals are known closely.
inline constexpr double kMisfitRatio = 8;
inline constexpr double kNoisyMisfit = 4;
// So many measurements for each unknown are enough. Below this density, a span is put down to too
// few spikes, and below its inverse everywhere, the signal is not determined. Spikes within
// kApartShare of their spacing may be those of identical channels.
inline constexpr double kEnoughDensity = 1.05;
inline constexpr double kApartShare = 0.02;

// ---- Lost and extra spikes ----

// The aliasing of the trial fits, and the innovation over the noise that marks a fault.
inline constexpr double kTrialAliasing = 1e-9;
inline constexpr double kFaultOverNoise = 6;
// In measurements: how late a fault may show, and how far a trial looks back and ahead. A fault's
// effect has died away after kTrialBehind small innovations.
inline constexpr Count kFaultLate = 14;
inline constexpr Count kTrialBehind = 160;
inline constexpr Count kTrialAhead = 96;
// The noise is taken from the largest innovation in the quietest of kStretches stretches, of at
// least kLeastTrial measurements.
inline constexpr Count kLeastTrial = 56;
// A fault's large innovations together are kFaultOverLimit times that which marks it. A lost or
// extra spike gives about 0.25 of an interval's charge, and a machine that is 5 % off below 0.02. A
// lost event gives up to half a step, and 0.05 where few are spare.
// So a misfit under kWholeFault must rise kAbrupt times at once, or be that of one displaced spike.
inline constexpr double kFaultOverLimit = 2;
inline constexpr double kWholeFault = 0.04;
inline constexpr double kAbrupt = 200;
// An innovation is worth a hole in the signal from this share of the drive on.
inline constexpr double kWorthHole = 1e-4;
// The guesses that a search for a cluster of faults keeps: at first, and if that fails.
inline constexpr Count kFewGuesses = 3;
inline constexpr Count kManyGuesses = 32;
// These bound the work on spikes that are wrong throughout.
inline constexpr Count kMostTrials = 12'000;
inline constexpr Count kMostInCluster = 8;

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
// The kernel's aliasing over tol. Gaps between events magnify aliasing up to 1e5 times.
inline constexpr double kOutlineAliasing = 1e-6;
// A block with no longer gap between its events is first decoded as for any other machine.
inline constexpr double kSteadyGap = 6;
// Near the first or last event in sight the fit may overshoot, and is wild only beyond this many
// times the outline's peak.
inline constexpr double kOpenEndOvershoot = 6;
// In steps: the fit may pass a threshold by kBoundSlack. If it still passes one after being drawn
// back, the events there get a standard error of kBoundSlack/kLoosening, and kLoosening times more
// in each further round.
inline constexpr double kBoundSlack = 0.03;
inline constexpr double kLoosening = 5;
// The stopband filter's length, in vectors. Its largest gain, 5e14, is as much as rounding allows.
// On tones at step 1/8 it gains some 50 dB. It is used near a gap whose surroundings have enough
// events.
inline constexpr Count kStopbandVectors = 21;

// ---- Listed measurements ----

// From this density on, points are taken to trace a waveform, and are weighted by their spacing.
inline constexpr double kTraceDensity = 8;

// ---- Periodic signals ----

// A row's rounding error over its size. It stays well above the factor's own, so that rounding
// never passes for information.
inline constexpr double kPeriodicRounding = 3e-13;

// ---- Streams of low latency ----

// Each step drains the rotations and solves again, so shorter ones would be slow.
inline constexpr double kShortestStep = 5.5;
inline constexpr double kLongestStep = 32;

// The lookahead that reaches `tol` is ln(kFreeTol/tol)/ln(density), at least kLeastLookahead: the
// error near the newest spike falls geometrically, and faster with spare rows.
inline constexpr double kFreeTol = 1e-4;
inline constexpr double kLeastLookahead = 3;
// The density taken for a machine whose rate depends wholly on its input.
inline constexpr double kUsualDensity = 4;
// The probes' usual residual moves by this share towards a larger one in each step, and otherwise
// decays by this factor. So a step whose few probes happen to be small is no misfit.
inline constexpr double kUsualRise = 0.25;
inline constexpr double kUsualDecay = 0.97;
// A fault is searched for only after this many rows.
inline constexpr Count kSoundRows = 32;
// The block decoder judges at most this much of the past, and at most once in a longest step.
inline constexpr double kDiagnosed = 256;

}  // namespace fasttem::tuning
