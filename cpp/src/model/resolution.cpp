#include "model/resolution.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace fasttem {
namespace {

// Calls visit(origin, first, end) with each train's spikes from `from` to `to` seconds after the
// window's centre, if it has any.
template <class Visit>
void each_train(const std::vector<Chunk>& chunks, const Window& window, double from, double to,
                const Visit& visit) {
  for (const Chunk& chunk : chunks) {
    const Wide shift = chunk.origin - window.centre;
    for (const Train& train : chunk.trains) {
      const double* end = train.times + train.count;
      const double* first = std::partition_point(
          train.times, end, [&](double t) { return add_rounded(shift, t) < from; });
      end = std::partition_point(first, end, [&](double t) { return add_rounded(shift, t) <= to; });
      if (first != end) visit(chunk.origin, first, end);
    }
  }
}

// The spacing of floats of `digits` bits at the spike farthest from zero. It is 0 unless the spikes
// near that one are all such floats, and some need its last bits: times on a coarser lattice are
// exact. value(origin, t) gives the number.
template <class Value>
double step_in_use(const std::vector<Chunk>& chunks, const Window& window, int digits,
                   const Value& value) {
  double largest = 0;
  double place = 0;
  each_train(chunks, window, -window.half, window.half,
             [&](const Wide& origin, const double* first, const double* end) {
               for (const double t : {*first, end[-1]}) {
                 const double size = std::abs(value(origin, t).high);
                 if (size <= largest) continue;
                 largest = size;
                 place = add_rounded(origin - window.centre, t);
               }
             });
  bool all_fit = true;
  bool last_bits = false;
  each_train(chunks, window, std::max(place - 2 * window.longest, -window.half),
             std::min(place + 2 * window.longest, window.half),
             [&](const Wide& origin, const double* first, const double* end) {
               for (const double* t = first; t != end && all_fit; ++t) {
                 const Wide x = value(origin, *t);
                 int exponent = 0;
                 const double bits = std::ldexp(std::frexp(x.high, &exponent), digits);
                 all_fit = x.low == 0 && bits == std::floor(bits);
                 last_bits = last_bits || std::fmod(bits, 256) != 0;
               }
             });
  return all_fit && last_bits ? std::ldexp(1.0, std::ilogb(largest) + 1 - digits) : 0;
}

}  // namespace

void settle_resolution(const Window& window, std::vector<Chunk>& chunks) {
  const auto any = [&](auto holds) { return std::any_of(chunks.begin(), chunks.end(), holds); };
  if (any([](const Chunk& chunk) { return chunk.resolution > 0; })) {
    // Times that came as float32 state the step at their chunk's end.
    const double step = step_in_use(chunks, window, std::numeric_limits<float>::digits,
                                    [](const Wide& /*origin*/, double t) { return Wide{t}; });
    for (Chunk& chunk : chunks) {
      if (step > 0) chunk.resolution = std::min(chunk.resolution, step);
    }
  } else if (any([](const Chunk& chunk) { return chunk.origin.high != 0; })) {
    // Times cut from one array keep its rounding when they get a nearer origin.
    const double step = step_in_use(chunks, window, std::numeric_limits<double>::digits,
                                    [](const Wide& origin, double t) { return origin + Wide{t}; });
    for (Chunk& chunk : chunks) chunk.resolution = step;
  }
}

}  // namespace fasttem
