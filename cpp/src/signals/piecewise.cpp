#include "fasttem/signals/piecewise.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <stdexcept>
#include <utility>

namespace fasttem {
namespace {

constexpr double kFarthest = 0x1p52;

// Evaluates a patch at `count` times, in seconds from its centre, which times(i) gives four at a
// time. A value does not depend on its lane.
template <class Times>
void evaluate(const Patch& patch, Index signal, Index count, const Times& times, double* out,
              Index stride, bool slope = false) {
  const TapTable& table = slope ? patch.kernel->slopes() : patch.kernel->values();
  const Vec scale = Vec::all(slope ? patch.rate : 1);
  const double* column = patch.column(signal);
  const Vec begin = Vec::all(patch.begin);
  const Vec end = Vec::all(patch.end);
  const Vec offset = Vec::all(slope ? 0 : patch.offset);
  with_fixed_vectors(table.vectors(), [&](auto vectors) {
    for (Index i = 0; i < count; i += kLanes) {
      const Vec local = times(i);
      const Vec inside = if_less(local, end, if_less(begin, local, local, begin), end);
      const Vec u = inside * Vec::all(patch.rate) + Vec::all(patch.phase);
      const Vec cell = floor(u);
      std::array<std::int32_t, kLanes> row{};
      store_whole(cell - Vec::all(static_cast<double>(patch.first_cell)), row.data());
      Vec x =
          table.dot<vectors>(mul_add(u - cell, Vec::all(2), Vec::all(-1)),
                             {column + row[0], column + row[1], column + row[2], column + row[3]});
      x = if_less(zero(), abs(local - inside), zero(), mul_add(x, scale, offset));
      if (stride == 1 && i + kLanes <= count) {
        x.store(out + i);
        continue;
      }
      for (Index k = 0; k < std::min(kLanes, count - i); ++k) out[(i + k) * stride] = lane(x, k);
    }
  });
}

}  // namespace

Index Tiling::block_of(double t) const {
  return floor_index(std::min(kFarthest, std::max(-kFarthest, (t - start) / length)));
}

Index Tiling::first_sample(Index block, double rate) const {
  const double n = std::ceil(begin(block) * rate);
  return static_cast<Index>(std::clamp(n, -2 * kFarthest, 2 * kFarthest));
}

Piecewise::Piecewise(const Tiling& tiling, Index signals, std::vector<Patch> patches,
                     std::vector<double> level)
    : tiling_(tiling), signals_(signals), patches_(std::move(patches)), level_(std::move(level)) {}

double Piecewise::level_before(std::vector<Patch>::const_iterator next, Index signal) const {
  const std::vector<double>& level = next == patches_.begin() ? level_ : next[-1].level;
  return level.empty() ? 0 : level[signal];
}

std::vector<Patch>::const_iterator Piecewise::from(Index block) const {
  return std::partition_point(patches_.begin(), patches_.end(),
                              [&](const Patch& patch) { return patch.block < block; });
}

void Piecewise::values(Index signal, const double* t, Index count, double* out, bool slope) const {
  for (Index i = 0; i < count;) {
    const Index block = tiling_.block_of(t[i]);
    const double begin = tiling_.begin(block);
    const double end = begin + tiling_.length;
    Index run = 1;
    while (i + run + kLanes <= count && all_less(Vec::all(begin), Vec::load(t + i + run)) &&
           all_less(Vec::load(t + i + run), Vec::all(end))) {
      run += kLanes;
    }
    while (i + run < count && t[i + run] >= begin && t[i + run] < end) ++run;
    const auto patch = from(block);
    if (patch == patches_.end() || patch->block != block) {
      std::fill_n(out + i, run, slope ? 0 : level_before(patch, signal));
    } else {
      const Wide centre = tiling_.centre(block);
      const double* times = t + i;
      const auto local = [&](Index k) {
        const auto at = [&](Index ahead) { return times[std::min(k + ahead, run - 1)]; };
        const Vec four =
            k + kLanes <= run ? Vec::load(times + k) : Vec::of(at(0), at(1), at(2), at(3));
        return (four - Vec::all(centre.high)) - Vec::all(centre.low);
      };
      evaluate(*patch, signal, run, local, out + i, 1, slope);
    }
    i += run;
  }
}

// A sample's time counts from its block's first sample, so it is the same in every call.
void Piecewise::sample(double rate, Index first, Index count, double* out, Workers& workers) const {
  workers.run_ranges(count, 16384, [&](Index begin, Index end) {
    Index done = begin;
    const auto hold = [&](std::vector<Patch>::const_iterator next, Index until) {
      for (Index signal = 0; signal < signals_; ++signal) {
        const double level = level_before(next, signal);
        for (Index n = done; n < until; ++n) out[n * signals_ + signal] = level;
      }
    };
    auto patch = from(tiling_.block_of(static_cast<double>(first + begin) / rate) - 1);
    for (; patch != patches_.end(); ++patch) {
      const Index base = tiling_.first_sample(patch->block, rate);
      if (base >= first + end) break;
      const Index low = std::max(base, first + begin);
      const Index high = std::min(tiling_.first_sample(patch->block + 1, rate), first + end);
      hold(patch, low - first);
      done = std::max(done, high - first);
      const Wide at_base = quotient({static_cast<double>(base)}, rate);
      const double lead = (at_base - tiling_.centre(patch->block)).rounded();
      const auto local = [&](Index k) {
        const Vec n = Vec::all(static_cast<double>(low - base + k)) + Vec::of(0, 1, 2, 3);
        return Vec::all(lead) + n / Vec::all(rate);
      };
      for (Index signal = 0; signal < signals_ && low < high; ++signal) {
        evaluate(*patch, signal, high - low, local, out + (low - first) * signals_ + signal,
                 signals_);
      }
    }
    hold(patch, end);
  });
}

Decoded::Decoded(std::shared_ptr<const Piecewise> source, Index signal)
    : source_(std::move(source)), signal_(signal) {
  if (signal < 0 || signal >= source_->signals()) throw std::out_of_range("no such signal");
}

void Decoded::values(const double* t, Index count, double* out) const {
  source_->values(signal_, t, count, out);
}

void Decoded::slopes(const double* t, Index count, double* out) const {
  source_->values(signal_, t, count, out, true);
}

// The integral from the start of the patch's block.
double Decoded::within(const Patch& patch, double local) const {
  const double half = source_->tiling().length / 2;
  const auto column = Eigen::VectorXd::Map(patch.column(signal_), patch.rows);
  const auto primitive = [&](double t) {
    const double u =
        std::clamp(std::clamp(t, -half, half), patch.begin, patch.end) * patch.rate + patch.phase;
    const Index cell = floor_index(u);
    const Index row = cell - patch.first_cell;
    const double s = 2 * (u - static_cast<double>(cell)) - 1;
    return column.head(row).sum() + patch.kernel->primitives().dot(s, column.data() + row) +
           patch.offset * u;
  };
  return (primitive(local) - primitive(-half)) / patch.rate;
}

// The integral of the level that holds before `next`: from the patch before, or else from time
// zero.
double Decoded::held_until(std::vector<Patch>::const_iterator next, double t) const {
  const bool first = next == source_->patches().begin();
  const double since = first ? 0 : source_->tiling().begin(next[-1].block + 1);
  return source_->level_before(next, signal_) * (t - since);
}

Wide Decoded::primitive(double t) const {
  const Index block = source_->tiling().block_of(t);
  const auto patch = source_->from(block);
  const bool between = patch == source_->patches().end() || patch->block != block;
  const Wide before = before_[patch - source_->patches().begin()] +
                      Wide{held_until(patch, between ? t : source_->tiling().begin(block))};
  if (between) return before;
  return before + Wide{within(*patch, (Wide{t} - source_->tiling().centre(block)).rounded())};
}

double Decoded::integral(double a, double b) const {
  std::call_once(summed_, [&] {
    before_.assign(1, Wide{});
    for (auto patch = source_->patches().begin(); patch != source_->patches().end(); ++patch) {
      const Wide held{held_until(patch, source_->tiling().begin(patch->block))};
      const double whole = within(*patch, std::numeric_limits<double>::infinity());
      before_.push_back(before_.back() + held + Wide{whole});
    }
  });
  return (primitive(b) - primitive(a)).rounded();
}

double Decoded::sum_of_means(const Grid& grid, Index first, Index count) const {
  return add_up_cells(grid, first, count);
}

}  // namespace fasttem
