// The one assembly of the report, for whole records, streams and files.
#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "fasttem/report.hpp"
#include "model/plan.hpp"

namespace fasttem {

// Whether the misfit was fitted as noise, so that the error estimate holds within its span.
bool fitted_as_noise(Reason reason);

// Whether a noisy result may have more error than signal.
bool is_swamped(const Energies& energies);

// Counts what a calibration leaves uncertain, for a signal of this mean square.
void add_distortion(const Distortion& distortion, double power, Report& report);

// What one block adds to the report. Times are in seconds from the tiling's zero.
struct BlockSummary {
  Index block = 0;
  bool fitted = false;  // whether it has a patch
  std::vector<Flagged> flagged;
  Energies after;  // since the end of the last of those
  Index repaired = 0;
  NoiseLevel level;
  double power = 0;  // of the signal
  // As in BlockResult.
  NoiseLevel uncorrected{};
  std::optional<Reason> standing{};
  double drift = 0;
};

// Takes the blocks of a record one by one, in order. So the report does not depend on how many were
// decoded at once, and its memory is bounded. The fields are public so that a stream can be saved.
struct ReportBuilder {
  static constexpr Index kStreamSpans = 1024;

  // Adds those that have spikes among the blocks from `first` up to `end`.
  void add(const Plan& plan, const std::vector<BlockSummary>& blocks, Index first, Index end);
  // For a record whose first spike is at `first` and, once it has ended, its last at `last`.
  [[nodiscard]] Report report(const Plan& plan, double first, std::optional<double> last) const;
  // The same without its `level`.
  [[nodiscard]] Report spans(const Plan& plan, double first, std::optional<double> last) const;

  // Past this many spans the closest are joined, so every fault stays covered. 0 is no limit.
  Index limit = 0;
  std::vector<Flagged> flagged;
  Index provisional = 0;  // those of coarse times that follow another such
  Energies after;         // since the end of the last
  Index repaired = 0;
  double drift = 0;
  Index fitted = 0;  // blocks with a patch
  double power = 0;  // the sum of their signal powers
  // The noise of every `stride`-th of them. The stride doubles whenever the list is full.
  std::vector<NoiseLevel> levels;
  Index stride = 1;

 private:
  void append(const Plan& plan, Flagged next);
  void note(const BlockSummary& block);
};

}  // namespace fasttem
