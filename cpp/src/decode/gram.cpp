#include "decode/gram.hpp"

#include <cmath>
#include <stdexcept>
#include <string>

#include "diagnose/assess.hpp"
#include "fit/settings.hpp"
#include "model/rows.hpp"

namespace fasttem {

BandedGram banded_gram(const Plan& plan, const std::vector<Chunk>& chunks, double centre,
                       double reach, Index max_entries, Workers& workers) {
  Measurements measurements;
  TrainBuffers buffers;
  plan.reader->read(chunks, {{centre}, reach, plan.longest}, buffers, measurements);
  const auto& all = measurements.rows;
  const Index count = size_of(all);
  if (count == 0)
    throw std::invalid_argument("too few spikes for this fmax: no interval is short enough");
  const auto refuse_above = [&](Index each) {
    if (count * each <= max_entries) return;
    throw std::length_error("the matrix would have more than " + std::to_string(max_entries) +
                            " entries; take a shorter stretch of spikes");
  };

  const Basis& basis = *exact_settings({plan, 0, measurements, workers}).front().basis;
  const Frame frame(basis.oversampling / plan.nyquist(), -reach, reach);
  const auto builder = banded_rows(plan.sensors(), basis, frame, measurements.longest);
  RowBuilder& rows = *builder;
  refuse_above(rows.width * kLanes);

  BandedGram out;
  out.patch = {0, &basis.kernel, frame.rate, -reach, reach, frame.first_cell, 0, {}};
  out.rows.setZero(rows.width * kLanes, count);
  out.q.resize(count);
  std::vector<Vec> x(rows.width);
  std::vector<Index> ends;
  Index band = 1;
  for (Index k = 0; k < count; ++k) {
    if (k % 4096 == 0) workers.check();
    const Measurement& m = all[k];
    const Extent extent = rows.write(m, x.data());
    const Index size = extent.count * kLanes;
    out.rows.col(k).head(size) =
        Eigen::VectorXd::Map(lanes(x.data()), size) / std::sqrt(frame.rate);
    out.first.push_back(extent.first * kLanes);
    out.q[k] = m.q;
    ends.push_back((frame.locate(m.b).cell + basis.kernel.width()) * plan.sensors().signals());
    const Index start = frame.locate(m.a).cell * plan.sensors().signals();
    band = std::max<Index>(band, ends.end() - std::upper_bound(ends.begin(), ends.end(), start));
  }

  refuse_above(band);
  out.gram.setZero(band, count);
  workers.run_ranges(count, 256, [&](Index begin, Index end) {
    for (Index j = begin; j < end; ++j) {
      for (Index i = j; i < std::min(j + band, count); ++i) {
        const Index left = out.first[i] < out.first[j] ? i : j;
        const Index right = i + j - left;
        const Index shared = out.rows.rows() - (out.first[right] - out.first[left]);
        if (shared <= 0) continue;
        out.gram(i - j, j) = out.rows.col(left).tail(shared).dot(out.rows.col(right).head(shared));
      }
    }
  });
  return out;
}

}  // namespace fasttem
