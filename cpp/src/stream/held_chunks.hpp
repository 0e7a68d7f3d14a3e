// The chunks that a stream still needs, in order of arrival.
#pragma once

#include <limits>
#include <memory>
#include <vector>

#include "decode/whole.hpp"

namespace fasttem {

// A stream is copied in every call, and may hold thousands of small chunks. So copies share all but
// the newest few.
class HeldChunks {
 public:
  // The chunk's arrays must live as long as `owner`.
  void add(Chunk chunk, const Coverage& coverage, std::shared_ptr<const void> owner);
  // These keep, or give, the chunks that have a spike at `time` or later. The last chunk is always
  // among them, for the tally of its signs.
  void drop_before(double time);
  [[nodiscard]] std::vector<Chunk> from(double time) const;

  [[nodiscard]] bool empty() const { return newest_.empty(); }
  [[nodiscard]] Index spikes() const { return spikes_; }

 private:
  struct Held {
    Chunk chunk;
    Coverage coverage;
    std::shared_ptr<const void> owner;
  };
  using List = std::vector<std::shared_ptr<const Held>>;

  void add(std::shared_ptr<const Held> held);
  template <class Visit>
  void each_from(double time, const Visit& visit) const;

  std::vector<std::shared_ptr<const List>> older_;
  List newest_;
  Index spikes_ = 0;
  // The earliest time after which a chunk can be dropped.
  double droppable_ = std::numeric_limits<double>::infinity();
};

}  // namespace fasttem
