// The parameters of a bank of machines, in seconds.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <vector>

#include "fasttem/math/vec.hpp"

namespace fasttem {

// The integrator is held as a charge z = κ·y, which follows z' = x + bias − leak·z.
struct Channel {
  double reach = 1;  // κ·δ: z runs from −reach to reach
  double bias = 0;
  double leak = 0;  // 1/τ
  double refractory = 0;
  double initial = 0;  // z where encoding starts

  [[nodiscard]] double charge() const { return 2 * reach; }
};

struct Bank {
  std::vector<Channel> channels;
  // A sigma-delta modulator: in place of a reset, the bias changes sign at each threshold.
  bool alternating = false;
  // One row a channel, one column a signal. Empty for one signal that all channels see.
  Eigen::MatrixXd mixing;

  [[nodiscard]] Index size() const { return size_of(channels); }
  [[nodiscard]] Index signals() const { return mixing.size() == 0 ? 1 : mixing.cols(); }

  [[nodiscard]] double gain(Index channel, Index signal) const {
    return mixing.size() == 0 ? 1 : mixing(channel, signal);
  }
  [[nodiscard]] bool leaks() const {
    return std::any_of(channels.begin(), channels.end(),
                       [](const Channel& c) { return c.leak > 0; });
  }

  // Whether all channels are ideal, alike and on one input, so that they keep their shifts.
  [[nodiscard]] bool uniform() const {
    const auto alike = [&](const Channel& c) {
      return c.reach == channels[0].reach && c.bias == channels[0].bias;
    };
    return ideal() && mixing.size() == 0 && std::all_of(channels.begin(), channels.end(), alike);
  }

  // Whether each channel fires where the plain integral of x + bias reaches evenly spaced levels.
  [[nodiscard]] bool ideal() const {
    bool plain = !alternating;
    for (const Channel& c : channels) plain = plain && c.leak == 0 && c.refractory == 0;
    return plain;
  }
};

}  // namespace fasttem
