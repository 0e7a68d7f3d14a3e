// The paper's H̃, which the decoder's kernel makes exactly banded.
#pragma once

#include <Eigen/Core>
#include <vector>

#include "fasttem/math/parallel.hpp"
#include "model/plan.hpp"

namespace fasttem {

struct BandedGram {
  // H̃ = A·Aᵀ in LAPACK's lower band storage, in seconds: A's entries are integrals of the kernel
  // φ(t/step − j)/√step, where φ has unit area.
  Eigen::MatrixXd gram;
  // One column a measurement: its row of A, from the unknown in `first` on.
  Eigen::MatrixXd rows;
  std::vector<Index> first;
  Eigen::VectorXd q;
  // With Aᵀ·weights/√step as its coefficients, this is the signal.
  Patch patch;
};

// For all the spikes, which lie within `reach` seconds of `centre`.
BandedGram banded_gram(const Plan& plan, const std::vector<Chunk>& chunks, double centre,
                       double reach, Index max_entries, Workers& workers);

}  // namespace fasttem
