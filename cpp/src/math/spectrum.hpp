// Power spectra of short sequences.
#pragma once

#include <Eigen/Core>
#include <memory>

#include "fasttem/math/vec.hpp"

namespace fasttem {

// Under a Kaiser window, whose main lobe reaches β/π cycles a sequence each way.
class Periodogram {
 public:
  // The transform has at least `points`, and at least `length`.
  Periodogram(Index length, double beta, Index points = 0);
  Periodogram(const Periodogram&) = delete;
  Periodogram& operator=(const Periodogram&) = delete;
  ~Periodogram();

  // Of `length` samples less their mean, from 0 to half a cycle a sample in `bins()` equal steps.
  // Its mean is the samples' variance.
  [[nodiscard]] Eigen::ArrayXd operator()(const Eigen::ArrayXd& samples) const;

  [[nodiscard]] Index bins() const { return bins_; }
  [[nodiscard]] const Eigen::ArrayXd& window() const { return window_; }

 private:
  struct Transform;

  Eigen::ArrayXd window_;
  Index bins_ = 1;
  std::unique_ptr<Transform> transform_;
};

}  // namespace fasttem
