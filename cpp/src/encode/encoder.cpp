#include "fasttem/encode/encoder.hpp"

#include <algorithm>
#include <functional>
#include <limits>
#include <stdexcept>

#include "crossing.hpp"

namespace fasttem {

std::vector<Firing> encode(const Signal& signal, const Bank& bank, const EncodeJob& job,
                           std::vector<Integrator>& state, Workers& workers) {
  if (size_of(state) != bank.size()) throw std::invalid_argument("need one state a channel");
  if (job.cells <= 0) return std::vector<Firing>(bank.size());
  return bank.ideal() ? encode_ideal(signal, bank, job, state, workers)
                      : encode_serial(signal, bank, job, state, workers);
}

Index count_spikes(const Firing& firing) {
  Index total = 0;
  for (const auto& piece : firing) total += size_of(piece);
  return total;
}

void gather(const std::vector<Firing>& firings, const std::vector<double*>& out, Workers& workers) {
  struct Move {
    const std::vector<double>* piece;
    double* to;
    double after;
  };
  std::vector<Move> moves;
  for (Index c = 0; c < size_of(firings); ++c) {
    Move next{nullptr, out[c], -std::numeric_limits<double>::infinity()};
    for (const auto& piece : firings[c]) {
      if (piece.empty()) continue;
      moves.push_back({&piece, next.to, next.after});
      next = {nullptr, next.to + piece.size(), piece.back()};
    }
  }
  workers.run_ranges(size_of(moves), 32, [&](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) {
      const std::vector<double>& piece = *moves[i].piece;
      if (!(piece.front() > moves[i].after) ||
          std::adjacent_find(piece.begin(), piece.end(), std::greater_equal<>()) != piece.end()) {
        throw std::domain_error(
            "two spikes of a channel are closer than their times can resolve; raise delta, or "
            "move the span closer to time zero");
      }
      std::copy(piece.begin(), piece.end(), moves[i].to);
    }
  });
}

}  // namespace fasttem
