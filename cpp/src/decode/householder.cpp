#include "householder.hpp"

#include <algorithm>
#include <array>
#include <cmath>

namespace fasttem {
namespace {

// Nothing is assumed of a state, but its pivot must not be zero.
constexpr double kStatePivot = 1e-100;

// The four reflections that clear one vector of `rows` rows into a diagonal tile of R. Reflection j
// is I − scale·v·vᵀ, where v is `head` at the tile's row j, and column j of the rows below.
struct Panel {
  // Finding a reflection is a pass over the rows and then one long chain. The four steps are
  // separate so that other work can run during each chain.
  template <int J>
  FASTTEM_INLINE void step(Index pitch) {
    std::array<Vec, kLanes> sums = {zero(), zero(), zero(), zero()};
    Vec* row = x;
    if constexpr (J == 0) {
      for (Index k = 0; k < rows; k += kLanes) {
        for (Index p = 0; p < kLanes; ++p, row += pitch)
          sums[p] = mul_add(Vec::all(lanes(row)[0]), *row, sums[p]);
      }
    } else {
      const Vec share = pending;
      const Vec own_share = share.spread<J>();
      for (Index k = 0; k < rows; k += kLanes) {
        for (Index p = 0; p < kLanes; ++p, row += pitch) {
          const Vec before = Vec::all(lanes(row)[J - 1]);
          const Vec own = mul_sub(before, own_share, Vec::all(lanes(row)[J]));
          const Vec updated = mul_sub(before, share, *row);
          *row = updated;
          sums[p] = mul_add(own, updated, sums[p]);
        }
      }
    }
    const Vec dot = dots[J] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    const Vec pivot = Vec::all(lanes(tile + J)[J]);
    const Vec square = mul_add(pivot, pivot, dot.spread<J>());
    const Vec norm = sqrt(square);
    head[J] = pivot + norm;
    scale[J] = Vec::all(1) / mul_add(pivot, norm, square);
    const Vec lane_number = Vec::of(0, 1, 2, 3);
    const Vec after = if_less(Vec::all(J), lane_number, mul_add(head[J], tile[J], dot), zero());
    pending = after * scale[J];
    tile[J] = if_less(Vec::all(J), lane_number, head[J] * pending - tile[J],
                      if_less(lane_number, Vec::all(J), zero(), norm));
  }

  // Applies all four to `Count` vectors of the rows from `target` on, and their tiles of R.
  template <Index Count>
  void apply(Vec* target, Vec* const* tiles, Index pitch) const {
    std::array<std::array<Vec, Count>, kLanes> w;
    for (auto& each : w) each.fill(zero());
    const Vec* v = x;
    Vec* row = target;
    for (Index k = 0; k < rows; k += 2) {
      for (Index p = 0; p < 2; ++p, v += pitch, row += pitch) {
        for (Index j = 0; j < kLanes; ++j) {
          const Vec factor = Vec::all(lanes(v)[j]);
          for (Index c = 0; c < Count; ++c) w[j][c] = mul_add(factor, row[c], w[j][c]);
        }
      }
    }
    FASTTEM_UNROLL
    for (Index j = 0; j < kLanes; ++j) {
      FASTTEM_UNROLL
      for (Index c = 0; c < Count; ++c) {
        Vec sum = mul_add(head[j], tiles[c][j], w[j][c]);
        for (Index i = 0; i < j; ++i) sum = mul_sub(Vec::all(lane(dots[j], i)), w[i][c], sum);
        w[j][c] = sum * scale[j];
        tiles[c][j] = mul_add(head[j], w[j][c], zero() - tiles[c][j]);
      }
    }
    v = x;
    row = target;
    for (Index k = 0; k < rows; k += 2) {
      for (Index p = 0; p < 2; ++p, v += pitch, row += pitch) {
        std::array<Vec, Count> left;
        for (Index c = 0; c < Count; ++c) left[c] = row[c];
        for (Index j = 0; j < kLanes; ++j) {
          const Vec factor = Vec::all(lanes(v)[j]);
          for (Index c = 0; c < Count; ++c) left[c] = mul_sub(factor, w[j][c], left[c]);
        }
        for (Index c = 0; c < Count; ++c) row[c] = left[c];
      }
    }
  }

  std::array<Vec, kLanes> head;
  std::array<Vec, kLanes> scale;
  std::array<Vec, kLanes> dots;  // of column j with the others
  Vec pending;                   // the last reflection's effect on the later columns
  Vec* x;
  Vec* tile;
  Index rows;  // a multiple of kLanes
};

Index padded(Index rows) { return kLanes * vectors_for(rows); }

}  // namespace

void Householder::open(Index g, Index low, const Prior& prior, const Vec& with_means) {
  Vec* own = group(g);
  std::fill(own, band_tile(g, low) + kLanes, zero());
  const double weight = 1 / std::sqrt(prior.variance);
  const Vec* means = &(*prior.means)[(g * kLanes) & (size_of(*prior.means) - 1)];
  for (Index i = 0; i < kLanes; ++i) {
    own[i] = means[i] * with_means * Vec::all(weight);
    lanes(band_tile(g, g) + i)[i] = weight;
  }
}

void Householder::reset_states() {
  for (Index s = 0; s < states_; ++s) {
    Vec* own = group(groups_ + s);
    std::fill_n(own, kLanes * (1 + states_), zero());
    for (Index i = 0; i < kLanes; ++i) lanes(own + kLanes * (1 + s) + i)[i] = kStatePivot;
  }
}

// Writes the states of batch n + 1 as those of batch n and the columns between their windows. The
// states' own rows of R then start at those columns, so they join the batch as `state_rows`.
void Householder::substitute(const WhitenedRows& rows, Index n, Vec* state_rows, Index pitch) {
  const WhitenedRows::Batch& batch = rows.batches()[n];
  const Index old_low = rows.batches()[n + 1].low;
  const Vec* decay = rows.decay(n);
  // Calls put(group, tile) with each new tile of these four rows of R.
  const auto expand = [&](Vec* own, const auto& put) {
    Vec* border = own + kLanes;
    for (Index g = batch.low; g < old_low; ++g) {
      std::array<Vec, kLanes> tile = {zero(), zero(), zero(), zero()};
      for (Index chain = 0; chain < rows.chains(); ++chain) {
        const double* column = lanes(border + (chain & -kLanes)) + (chain & (kLanes - 1));
        const Vec z = rows.passed(chain)[g];
        for (Index i = 0; i < kLanes; ++i)
          tile[i] = mul_add(Vec::all(column[i * kLanes]), z, tile[i]);
      }
      put(g, tile);
    }
    for (Index s = 0; s < states_; ++s) {
      for (Index i = 0; i < kLanes; ++i) border[s * kLanes + i] = border[s * kLanes + i] * decay[s];
    }
  };
  for (Index live = old_low; live < batch.high; ++live) {
    expand(group(live), [&](Index g, const std::array<Vec, kLanes>& tile) {
      for (Index i = 0; i < kLanes; ++i) band_tile(live, g)[i] = tile[i];
    });
  }
  for (Index s = 0; s < states_; ++s, state_rows += kLanes * pitch) {
    Vec* own = group(groups_ + s);
    expand(own, [&](Index g, const std::array<Vec, kLanes>& tile) {
      for (Index i = 0; i < kLanes; ++i)
        state_rows[i * pitch + 1 + states_ + g - batch.low] = tile[i];
    });
    for (Index v = 0; v <= states_; ++v) {
      for (Index i = 0; i < kLanes; ++i) state_rows[i * pitch + v] = own[v * kLanes + i];
    }
  }
}

// Clears the work rows from their last vector to their first. The states' rows take part from the
// vector before `joining` on.
void Householder::reflect(const WhitenedRows& rows, Index n, Index joining, Index pitch) {
  const WhitenedRows::Batch& batch = rows.batches()[n];
  const Index count = batch.end - batch.begin;
  const Index band = 1 + states_;
  // R's tile for the rows that vector v is cleared into, and the columns of vector u.
  const auto tile = [&](Index v, Index u) {
    Vec* own = group(v < band ? groups_ + v - 1 : batch.low + v - band);
    return own + kLanes * (u < band ? u : band + v - u);
  };
  Index reaching = 0;  // the latest rows come first, and reach furthest
  const auto begin_panel = [&](Panel& panel, Index v) {
    while (reaching < count && rows.rows[batch.end - 1 - reaching].end > batch.low + v - band)
      ++reaching;
    panel.x = &work_[v];
    panel.tile = tile(v, v);
    panel.rows = v < joining ? padded(count) + kLanes * states_ : padded(reaching);
  };
  // Applies the reflections of vector v to up to `most` of the vectors before `left`.
  const auto apply = [&](const Panel& panel, Index v, Index& left, Index most) {
    const Index taken = std::min(left, most);
    if (taken == 0) return;
    left -= taken;
    std::array<Vec*, 3> tiles{};
    for (Index c = 0; c < taken; ++c) tiles[c] = tile(v, left + c);
    if (taken == 3) {
      panel.apply<3>(&work_[left], tiles.data(), pitch);
    } else if (taken == 2) {
      panel.apply<2>(&work_[left], tiles.data(), pitch);
    } else {
      panel.apply<1>(&work_[left], tiles.data(), pitch);
    }
  };

  std::array<Panel, 2> panels;
  Index left = 0;  // the vectors that the panel before has yet to be applied to
  for (Index v = band + batch.width() - 1; v > 0; --v) {
    Panel& panel = panels[v & 1];
    const Panel& before = panels[~v & 1];
    const auto share = [&] { return left == 4 ? 2 : 3; };
    begin_panel(panel, v);
    panel.step<0>(pitch);
    apply(before, v + 1, left, share());
    panel.step<1>(pitch);
    apply(before, v + 1, left, share());
    panel.step<2>(pitch);
    apply(before, v + 1, left, share());
    panel.step<3>(pitch);
    while (left > 0) apply(before, v + 1, left, share());
    left = v;
    apply(panel, v, left, share());
  }
}

void Householder::factor(WhitenedRows& rows, const Vec* sides, const Prior& prior,
                         const Vec& with_means, Workers& workers) {
  groups_ = rows.groups();
  states_ = vectors_for(rows.chains());
  const Index band = 1 + states_;
  const Index pitch = band + rows.widest();
  stride_ = kLanes * pitch;
  if (size_of(factor_) < (groups_ + states_) * stride_)
    factor_.resize((groups_ + states_) * stride_);
  work_.resize((rows.most_rows() + kLanes * states_) * pitch);
  Index opened = groups_;
  Index effort = 0;
  for (Index n = size_of(rows.batches()) - 1; n >= 0; --n) {
    const WhitenedRows::Batch& batch = rows.batches()[n];
    const Index count = batch.end - batch.begin;
    const Index width = batch.width();
    const Vec* window = rows.load(n);
    Vec* x = work_.data();
    for (Index k = batch.end - 1; k >= batch.begin; --k, x += pitch) {
      const WhitenedRows::Row& row = rows.rows[k];
      x[0] = sides[k];
      const Vec tail = Vec::all(row.tail);
      for (Index s = 0; s < states_; ++s) {
        const Vec apart =
            Vec::of(0, 1, 2, 3) - Vec::all(static_cast<double>(row.chain - s * kLanes));
        x[1 + s] = if_less(abs(apart), Vec::all(0.5), tail, zero());
      }
      const Vec* from = window + (k - batch.begin) * width;
      for (Index v = 0; v < width; ++v) x[band + v] = from[v];
    }
    std::fill_n(x, (padded(count) - count + kLanes * states_) * pitch, zero());
    if (n + 1 < size_of(rows.batches()))
      substitute(rows, n, work_.data() + padded(count) * pitch, pitch);
    reset_states();
    const Index joining = band + opened - batch.low;
    for (; opened > batch.low; --opened) open(opened - 1, batch.low, prior, with_means);
    reflect(rows, n, joining, pitch);
    effort += count * pitch * pitch;
    if (effort < (Index{1} << 20)) continue;
    effort = 0;
    workers.check();
  }
}

// Advances the states to batch n, and solves for the groups that it is the first to reach.
void Householder::back_substitute(const WhitenedRows& rows, Index n, Noise* white, Vec* solution) {
  const WhitenedRows::Batch& batch = rows.batches()[n];
  if (n == 0) state_.assign(kLanes * states_, zero());
  for (Index chain = 0; n > 0 && chain < rows.chains(); ++chain) {
    Vec state = state_[chain] * Vec::all(lanes(rows.decay(n - 1))[chain]);
    const double* z = lanes(rows.passed(chain));
    for (Index j = kLanes * rows.batches()[n - 1].low; j < kLanes * batch.low; ++j)
      state = mul_add(Vec::all(z[j]), solution[j], state);
    state_[chain] = state;
  }
  for (Index g = n == 0 ? 0 : rows.batches()[n - 1].high; g < batch.high; ++g) {
    const Vec* own = group(g);
    std::array<Vec, kLanes> c = {own[0], own[1], own[2], own[3]};
    std::array<Vec, kLanes> other = {zero(), zero(), zero(), zero()};
    for (Index i = 0; white != nullptr && i < kLanes; ++i) c[i] = white->four();
    const auto subtract = [&](const Vec* tile, const Vec* unknowns) {
      for (Index k = 0; k < kLanes; k += 2) {
        for (Index i = 0; i < kLanes; ++i) {
          c[i] = mul_sub(Vec::all(lanes(tile + i)[k]), unknowns[k], c[i]);
          other[i] = mul_sub(Vec::all(lanes(tile + i)[k + 1]), unknowns[k + 1], other[i]);
        }
      }
    };
    for (Index s = 0; s < states_; ++s) subtract(own + kLanes * (1 + s), &state_[kLanes * s]);
    for (Index u = batch.low; u < g; ++u) subtract(band_tile(g, u), solution + kLanes * u);
    const Vec* tile = band_tile(g, g);
    std::array<Vec, kLanes> inverse;
    for (Index i = 0; i < kLanes; ++i) {
      c[i] = c[i] + other[i];
      inverse[i] = Vec::all(1 / lanes(tile + i)[i]);
    }
    for (Index k = kLanes - 1; k >= 0; --k) {
      const Vec found = solution[g * kLanes + k] = c[k] * inverse[k];
      for (Index i = 0; i < k; ++i) c[i] = mul_sub(Vec::all(lanes(tile + i)[k]), found, c[i]);
    }
  }
}

void Householder::solve(WhitenedRows& rows, Vec* sides, Buffer<Vec>& solution) {
  solution.resize(groups_ * kLanes);
  for (Index n = 0; n < size_of(rows.batches()); ++n) {
    back_substitute(rows, n, nullptr, solution.data());
    const WhitenedRows::Batch& batch = rows.batches()[n];
    const double* window = lanes(rows.load(n));
    const Index columns = kLanes * batch.width();
    const Vec* c = solution.data() + kLanes * batch.low;
    constexpr Index kTogether = 8;
    for (Index k = batch.begin; k < batch.end; k += kTogether) {
      const Index count = std::min(kTogether, batch.end - k);
      std::array<const double*, kTogether> row{};
      std::array<Vec, kTogether> fitted;
      for (Index p = 0; p < kTogether; ++p) {
        row[p] = window + (k - batch.begin + std::min(p, count - 1)) * columns;
        fitted[p] = zero();
      }
      for (Index j = 0; j < columns; ++j) {
        FASTTEM_UNROLL
        for (Index p = 0; p < kTogether; ++p)
          fitted[p] = mul_add(Vec::all(row[p][j]), c[j], fitted[p]);
      }
      FASTTEM_UNROLL
      for (Index p = 0; p < kTogether; ++p) {
        if (p >= count) break;
        const WhitenedRows::Row& own = rows.rows[k + p];
        if (own.chain >= 0) fitted[p] = mul_add(Vec::all(own.tail), state_[own.chain], fitted[p]);
        sides[k + p] = sides[k + p] - fitted[p];
      }
    }
  }
}

void Householder::draw(const WhitenedRows& rows, Noise& white, Buffer<Vec>& solution) {
  solution.resize(groups_ * kLanes);
  for (Index n = 0; n < size_of(rows.batches()); ++n)
    back_substitute(rows, n, &white, solution.data());
}

}  // namespace fasttem
