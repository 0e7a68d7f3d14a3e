// The parameters of a bank of machines, in seconds, and what each kind of machine must define.
#pragma once

#include <Eigen/Core>
#include <array>
#include <memory>
#include <string_view>
#include <vector>

#include "fasttem/math/vec.hpp"
#include "fasttem/trains.hpp"

namespace fasttem {

// A bent input stage: g(x) = x + terms[0]·x² + terms[1]·x³ + …
struct Transfer {
  static constexpr Index kTerms = 8;

  // The highest power of x.
  [[nodiscard]] Index degree() const {
    Index count = kTerms;
    while (count > 0 && terms[count - 1] == 0) --count;
    return count + 1;
  }

  // g(x) − x and g′(x).
  [[nodiscard]] double excess(double x) const {
    double total = 0;
    for (Index k = degree() - 2; k >= 0; --k) total = total * x + terms[k];
    return total * x * x;
  }

  [[nodiscard]] double slope(double x) const {
    double total = 0;
    for (Index k = degree() - 2; k >= 0; --k)
      total = total * x + static_cast<double>(k + 2) * terms[k];
    return 1 + total * x;
  }

  std::array<double, kTerms> terms{};
};

// An integrator is held as a charge z = κ·y, which follows z' = g(x) + bias − leak·z.
struct Channel {
  double reach = 1;  // the threshold: κ·δ for an integrator, or a step of the input itself
  double bias = 0;
  double leak = 0;  // 1/τ
  double refractory = 0;
  double initial = 0;  // the value where encoding starts
  double delay = 0;    // from the true event to its recorded time
  double down = 0;     // the threshold downwards, for a kind in which it differs from `reach`

  Transfer curve{};  // g

  [[nodiscard]] double charge() const { return 2 * reach; }
};

// What a machine's spikes carry beside their times.
enum class Signs : std::uint8_t { kNone, kAlternating, kFree };

// What a channel does until its next spike. It fires +1 where the value that it watches reaches
// `high`, and −1 where that reaches `low`. Either may be infinite.
struct Course {
  double start;  // an integrator's charge after the last spike, or else the thresholds' reference
  double bias;
  double low;
  double high;
};

struct Bank;
struct Reading;
class Reader;

// A kind of machine: how it fires, and what its spikes measure. Each is one file in src/machines.
struct Kind {
  const char* name;
  const char* threshold;  // the name by which users know `reach`
  Signs signs;
  bool integrates;  // whether it watches its charge, or the input itself
  // Whether, with no leak or refractory period, it fires where ∫(x + bias) reaches levels that
  // are 2·reach apart.
  bool evenly_spaced;
  // After the spikes that `fired` counts.
  Course (*course)(const Channel& channel, const Tally& fired);
  // The spikes a second while the input is x and changes by `slope` a second.
  double (*rate)(const Channel& channel, double x, double slope);
  std::shared_ptr<const Reader> (*reader)(const Bank& bank, const Reading& reading);
};

// By the name of its Python class, such as "TEM". Throws if there is none.
const Kind* find_kind(std::string_view name);

// The carrier of a pulse-width modulator. The decoder finds all but `natural` from the edges.
struct Carrier {
  enum class Align : std::uint8_t { kUnknown, kStart, kCentre, kEnd };

  double frequency = 0;  // 0 if it is not known
  Align align = Align::kUnknown;
  bool natural = false;  // whether x is compared with it at each edge, or sampled once a period
};

// What a calibration leaves uncertain: the error that this gives a signal, over the signal's RMS.
// It holds up to the mean square `power`, and beyond that grows with the signal.
struct Distortion {
  double share = 0;
  double power = 0;
};

struct Bank {
  std::vector<Channel> channels;
  const Kind* kind = find_kind("TEM");
  // One row a channel, one column a signal. Empty for one signal that all channels see.
  Eigen::MatrixXd mixing = {};
  Carrier carrier = {};
  Distortion distortion = {};

  [[nodiscard]] Index size() const { return size_of(channels); }
  [[nodiscard]] Index signals() const { return mixing.size() == 0 ? 1 : mixing.cols(); }
  [[nodiscard]] Signs signs() const { return kind->signs; }
  [[nodiscard]] double gain(Index channel, Index signal) const {
    return mixing.size() == 0 ? 1 : mixing(channel, signal);
  }

  // Whether the channels are equal: they see one input, and differ in `initial` at most.
  [[nodiscard]] bool alike() const;
  // Whether each channel fires where the plain integral of x + bias reaches evenly spaced levels.
  // Channels that are both alike and ideal keep their shifts, and fire in turn.
  [[nodiscard]] bool ideal() const;
  // Throws unless there are channels, their parameters are in range, and `mixing` fits them.
  void check() const;
};

}  // namespace fasttem
