// Probes: right-hand sides that are a random draw of one kind of error.
//
// A fit is linear, so a probe's solution is a draw of the error that this kind leaves in the
// signal, and its residual a draw of what it leaves in q − A·c. A vector has four lanes, and the
// data needs one, so three probes come at almost no cost.
#pragma once

#include <cstdint>
#include <vector>

#include "fasttem/report.hpp"
#include "math/noise.hpp"
#include "model/rows.hpp"

namespace fasttem {

inline constexpr Index kDataLane = 0;
// Aliasing, rounding and the prior's pull, on a signal of unit RMS.
inline constexpr Index kModelLane = 1;
// For noisy spikes, an interval noise of 1. For exact ones, a second draw of the model's error.
inline constexpr Index kNoiseLane = 2;
// A jitter of one grid step.
inline constexpr Index kJitterLane = 3;

// How much of each kind of error is in each lane.
struct ProbeMix {
  static ProbeMix beside_data(bool noisy) {
    return {Vec::of(0, 1, noisy ? 0 : 1, 0), Vec::of(0, 0, 0, 1), Vec::of(0, 0, noisy ? 1 : 0, 0),
            Vec::of(1, 0, 0, 0)};
  }
  // Four draws of all errors together, on a signal of this RMS and a grid of `rate` steps a second.
  static ProbeMix total(double rms, const NoiseLevel& level, double rate) {
    return {Vec::all(rms), Vec::all(level.jitter * rate), Vec::all(level.noise), zero()};
  }

  Vec model;
  Vec jitter;
  Vec noise;
  Vec data;
};

// From the squares of some quantity in the four lanes, to the variance that each error gives it.
struct Probing {
  [[nodiscard]] double model_part(const Vec& probed) const {
    const double first = lane(probed, kModelLane);
    return noisy ? first : (first + lane(probed, kNoiseLane)) / 2;
  }
  [[nodiscard]] double noise_part(const Vec& probed, const NoiseLevel& level) const {
    const double steps = level.jitter * rate;
    return lane(probed, kJitterLane) * steps * steps +
           lane(probed, kNoiseLane) * level.noise * level.noise;
  }

  bool noisy = false;
  double rate = 0;  // grid steps a second
};

// What each row of a fit leaves, in the unit of the row. The data's lane is NaN if it was not
// taken.
struct Residuals : Probing {
  [[nodiscard]] bool has(Index i) const { return !std::isnan(lane(values[i], kDataLane)); }

  Index first = 0;  // the row of values[0]
  Buffer<Vec> values;
};

// Aliases lie near 0.6 cycles a step, so they are this many times larger in x than in its
// primitive.
inline constexpr double kPointGain = 3;

// The errors of exact spikes' rows, which must come in order.
class ExactProbes {
 public:
  ExactProbes(const RowBuilder& rows, Index chains, const ProbeMix& mix, Index seed)
      : frame_(rows.frame),
        smooth_(mix.model * Vec::all(rows.aliasing / kPointGain)),
        // Rounding error of a row: ε·(the size of its coefficients + its position in cells / 8).
        rounding_(mix.model *
                  Vec::all(1e-16 * (rows.spread + static_cast<double>(frame_.cells) / 8))),
        jitter_(mix.jitter),
        seed_(seed << 32U),
        draws_(seed_),
        ends_(chains) {}

  FASTTEM_INLINE Vec next(const Measurement& m) {
    const Draw at_b = draw(m.b);
    if (m.is_point()) {
      return mul_add(at_b.model, Vec::all(kPointGain),
                     at_b.jitter * Vec::all(m.slope / frame_.rate));
    }
    Draw& last = ends_[m.chain];
    if (last.t != m.a) last = draw(m.a);
    const Vec error =
        mul_add(at_b.jitter - last.jitter, Vec::all(m.slope), at_b.model - last.model);
    last.model = at_b.model;
    last.jitter = at_b.jitter;
    last.t = m.b;
    return error;
  }

 private:
  // The errors of the primitive at one spike.
  struct Draw {
    Vec model = zero();
    Vec jitter = zero();
    double t = kNowhere;
  };

  // Aliasing is smooth within a cell, so that two close spikes see nearly the same.
  FASTTEM_INLINE Draw draw(double t) {
    const Place at = frame_.locate(t);
    const Vec smooth = Vec::load(Noise::run(seed_ + at.cell)) * Vec::all(1 - at.s * at.s);
    const double* white = Noise::run(--draws_);
    return {mul_add(Vec::load(white), rounding_, smooth * smooth_),
            Vec::load(white + kLanes) * jitter_, t};
  }

  Frame frame_;
  Vec smooth_;
  Vec rounding_;
  Vec jitter_;
  Index seed_;
  Index draws_;
  std::vector<Draw> ends_;
};

// The errors of rows that have a RowError, in any order.
class NoisyProbes {
 public:
  // `deviation` is the signal's, for which the model's lane stands.
  NoisyProbes(const RowBuilder& rows, double deviation, const ProbeMix& mix, Index seed)
      : rate_(rows.frame.rate),
        aliasing_(mix.model * Vec::all(rows.aliasing / kPointGain)),
        own_(mix.model / Vec::all(deviation)),
        jitter_(mix.jitter),
        noise_(mix.noise),
        seed_(static_cast<Index>(static_cast<std::uint64_t>(seed) << 32U) / 2) {}

  // The error of the primitive at the spike that ends row k.
  [[nodiscard]] FASTTEM_INLINE Vec at_end(const RowError& error, Index k) const {
    return Vec::load(Noise::run(seed_ + k)) * mul_add(jitter_, Vec::all(error.end), aliasing_);
  }

  // That of the interval itself.
  [[nodiscard]] FASTTEM_INLINE Vec within(const RowError& error, Index k) const {
    return Vec::load(Noise::run(seed_ + k) + kLanes) * noise_ * Vec::all(error.charge * rate_);
  }

  // That of row k, in its unit.
  [[nodiscard]] FASTTEM_INLINE Vec of(const Measurement& m, const RowError& error, Index k) const {
    if (!m.is_point()) return of_integral(error, k);
    const Vec gain =
        mul_add(jitter_, Vec::all(error.end / rate_), aliasing_ * Vec::all(kPointGain));
    return mul_add(Vec::load(Noise::run(seed_ + k)), gain, own(error, k));
  }

  [[nodiscard]] FASTTEM_INLINE Vec of_integral(const RowError& error, Index k) const {
    const Vec start =
        Vec::load(Noise::run(error.before >= 0 ? seed_ + error.before : ~(seed_ + k)));
    Vec total = mul_add(own(error, k), Vec::all(rate_), at_end(error, k));
    total = mul_sub(start, mul_add(jitter_, Vec::all(error.start), aliasing_), total);
    const Vec stray = jitter_ * Vec::all(error.stray);
    if (error.inner < 0)
      return mul_add(Vec::load(Noise::run(seed_ + k) + 2 * kLanes), stray, total);
    // A pair of intervals also has the noise of the one that it shares.
    return mul_add(Vec::load(Noise::run(seed_ + error.inner)), stray, total) +
           within(error, error.inner);
  }

 private:
  [[nodiscard]] FASTTEM_INLINE Vec own(const RowError& error, Index k) const {
    return mul_add(noise_, Vec::all(error.charge), own_ * Vec::all(error.own)) *
           Vec::load(Noise::run(seed_ + k) + kLanes);
  }

  double rate_;
  Vec aliasing_;
  Vec own_;
  Vec jitter_;
  Vec noise_;
  Index seed_;
};

}  // namespace fasttem
