// The event-driven encoder: spike times as roots of the signal's integral.
#pragma once

#include <vector>

#include "fasttem/bank.hpp"
#include "fasttem/math/parallel.hpp"
#include "fasttem/math/wide.hpp"
#include "fasttem/signals/signal.hpp"

namespace fasttem {

// Work is cut into spans of this many cells, and a stream advances by whole spans.
inline constexpr Index kSpanCells = 192;

// One channel between two calls.
struct Integrator {
  Wide z;           // its charge
  double sign = 1;  // of the bias, for a sigma-delta modulator
  double rest = 0;  // what is left of its refractory period, in seconds
  Index ahead = 0;  // levels above z that it has fired at, before z fell back
};

struct EncodeJob {
  Grid grid;
  Index first = 0;
  Index cells = 0;
  // Where encoding starts in the first cell and stops in the last, from −1 to 1.
  double enter = -1;
  double leave = 1;
  // Times are given in seconds after `origin`, which counts from the grid's start. Above zero,
  // `quantum` is a power of two to which they are rounded first, so that no origin changes them.
  double origin = 0;
  double quantum = 0;
  Index max_spikes = 0;
};

// One channel's spike times, in the pieces in which the tasks found them.
using Firing = std::vector<std::vector<double>>;

// Advances `state`, one a channel. The bank's mixing is not applied.
std::vector<Firing> encode(const Signal& signal, const Bank& bank, const EncodeJob& job,
                           std::vector<Integrator>& state, Workers& workers);

Index count_spikes(const Firing& firing);
// Joins each channel's pieces into `out`. Throws if two spikes round to the same time.
void gather(const std::vector<Firing>& firings, const std::vector<double*>& out, Workers& workers);

}  // namespace fasttem
