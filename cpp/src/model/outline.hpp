// A first guess at the input of a machine that can fall silent. It passes through the events and
// stays between the thresholds, and is not bandlimited. docs/events.md gives the equations.
#pragma once

#include <vector>

#include "model/measurements.hpp"

namespace fasttem {

// What one channel watches, from one event to the next.
struct Arc {
  [[nodiscard]] double step() const { return (silence.high - silence.low) / 2; }
  [[nodiscard]] double at(double t) const;

  Silence silence;
  double begin;  // the event before it, which lies before `silence.a` by the dead time
  double span;   // its length T, or the horizon if that is less
  double rise;   // from the rest level to the threshold reached; 0 if none was
  // The slope at the end over rise/T, and the slope at the start times T that the rise does not
  // explain.
  double steepness = 1;
  double bulge = 0;
  // Events in a row next to it that fired as a dead time ended. The input outran as many steps.
  double lag = 0;
};

class Outline {
 public:
  // An event has no effect further than `horizon` seconds away, so that neighbouring blocks agree.
  Outline(const Sensors& sensors, const std::vector<Silence>& silences, double horizon,
          double nyquist);

  struct Guess {
    double mean;
    double deviation;      // the standard deviation of the input about it
    double unwatched = 0;  // more, if it swings without firing, or the recording has stopped
  };
  // Each signal, within a grid step of `width` seconds around t.
  void at(double t, double width, std::vector<Guess>& signals) const;
  // Whether t lies just beyond the first or last event in sight, where the recording may have
  // stopped.
  [[nodiscard]] bool near_open_end(double t) const;
  // Each signal, far from any event after the last.
  [[nodiscard]] std::vector<double> at_rest() const;
  // Of each channel, in order.
  [[nodiscard]] const std::vector<std::vector<Arc>>& arcs() const { return channels_; }

 private:
  [[nodiscard]] double unwatched(Index channel, double t) const;
  [[nodiscard]] Guess from_value(Index channel, double t) const;
  [[nodiscard]] Guess from_integral(Index channel, double t, double width) const;

  const Sensors* sensors_;
  double nyquist_;
  Eigen::MatrixXd unmixing_;  // from the channels' inputs to the signals
  std::vector<std::vector<Arc>> channels_;
};

}  // namespace fasttem
