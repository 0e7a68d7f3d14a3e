#include "stream/held_chunks.hpp"

#include <algorithm>
#include <utility>

namespace fasttem {

void HeldChunks::add(Chunk chunk, const Coverage& coverage, std::shared_ptr<const void> owner) {
  add(std::make_shared<const Held>(Held{std::move(chunk), coverage, std::move(owner)}));
}

void HeldChunks::add(std::shared_ptr<const Held> held) {
  constexpr Index kShared = 32;  // chunks in a list that copies share
  if (!empty()) droppable_ = std::min(droppable_, newest_.back()->coverage.last);
  if (size_of(newest_) == kShared) {
    older_.push_back(std::make_shared<const List>(std::exchange(newest_, {})));
  }
  spikes_ += held->coverage.spikes;
  newest_.push_back(std::move(held));
}

template <class Visit>
void HeldChunks::each_from(double time, const Visit& visit) const {
  const auto in = [&](const List& list) {
    for (const auto& held : list) {
      if (held->coverage.last >= time || held == newest_.back()) visit(held);
    }
  };
  for (const auto& list : older_) in(*list);
  in(newest_);
}

void HeldChunks::drop_before(double time) {
  if (!(droppable_ < time)) return;
  HeldChunks kept;
  each_from(time, [&](const auto& held) { kept.add(held); });
  *this = std::move(kept);
}

std::vector<Chunk> HeldChunks::from(double time) const {
  std::vector<Chunk> chunks;
  each_from(time, [&](const auto& held) { chunks.push_back(held->chunk); });
  return chunks;
}

}  // namespace fasttem
