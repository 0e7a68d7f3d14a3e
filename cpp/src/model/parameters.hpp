// Parameters as a border: a few dense columns J beside the band, in q = A·c + J·θ + e.
#pragma once

#include <Eigen/Core>
#include <cstdint>
#include <vector>

#include "model/errors.hpp"
#include "model/probes.hpp"
#include "model/trace.hpp"

namespace fasttem {

// A row depends on its own channel's parameters only, so it has one entry for each kind of
// parameter, or field.
struct Border {
  // Which set of unknowns a row has.
  [[nodiscard]] Index owner(const Measurement& m) const { return by_chain ? m.chain : m.channel; }
  [[nodiscard]] const double* row(Index k) const { return &values[(k - first_row) * fields]; }

  // Adds row k's entries, times `unit`, to their unknowns' places in `out`.
  FASTTEM_INLINE void write(const Measurement& m, Index k, double unit, double* out) const {
    const Index* own = &unknown[owner(m) * fields];
    const double* entries = row(k);
    for (Index f = 0; f < fields; ++f) {
      if (own[f] >= 0) out[own[f]] += unit * entries[f];
    }
  }

  // Row k of J·θ.
  [[nodiscard]] FASTTEM_INLINE Vec times(const Measurement& m, Index k, const Vec* theta) const {
    const Index* own = &unknown[owner(m) * fields];
    const double* entries = row(k);
    Vec total = zero();
    for (Index f = 0; f < fields; ++f) {
      if (own[f] >= 0) total = mul_add(Vec::all(entries[f]), theta[own[f]], total);
    }
    return total;
  }

  // The unknowns of the fields from `first` up to `end`.
  [[nodiscard]] std::vector<Index> of_fields(Index first, Index end) const;

  Index fields = 0;
  Index unknowns = 0;
  bool by_chain = false;  // for spikes without labels, whose chains are their channels
  // For each row from `first_row` on and each field, in the unit of q; and then a spare vector.
  Buffer<double> values;
  std::vector<Index> unknown;  // for each channel and field; −1 for none
  Eigen::VectorXd precision;   // of each unknown's prior
  // What the noise may add to each unknown's score, since it also moves columns and weights.
  Eigen::VectorXd bias;
  Index first_row = 0;
};

// How a real integrator may differ from its parameters, to first order. Each unknown is a share of
// its natural size. The fields from kFlaws on are the threshold's drift: its Legendre polynomials
// over the fit's time, from degree 1.
enum Flaw : std::uint8_t { kThreshold, kGain, kDelay, kDeadTime, kLeak, kFlaws };

// Whether these rows each belong to one integrator.
bool can_show_flaws(const Sensors& sensors, const Measurements& measurements);

// The columns for some rows, which left these residuals when `signal` was fitted. No spike reveals
// a common gain, offset or delay, so those are the first channel's.
//
// Residuals that are mostly flaw are better left out, as null. The gain's column is then the rows
// as read, in which a mismatch is linear however large it is.
Border flaws_of(const Sensors& sensors, const Measurements& measurements, const NoiseScale& scale,
                const Selection& selection, const Trace& signal, const Residuals* residuals,
                Index drift);

// The highest degree of drift that a border has room for; 0 if no drift could show.
Index most_drift(const Sensors& sensors, const Measurements& measurements);

}  // namespace fasttem
