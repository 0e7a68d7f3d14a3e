#include "whitened.hpp"

#include <algorithm>
#include <utility>

#include "fasttem/decode/tuning.hpp"

namespace fasttem {

Index WhitenedRows::bytes() const {
  const auto vectors = held_.capacity() + running_.capacity() + decay_.capacity();
  return static_cast<Index>(vectors * sizeof(Vec) + rows.capacity() * sizeof(Row));
}

// Each window starts no later than the last one ended, so empty batches step through a gap.
void WhitenedRows::cut() {
  const Index count = size_of(rows);
  const Index usual = count == 0 ? 0 : rows[count / 2].end - rows[count / 2].first;
  most_rows_ = std::max(usual > tuning::kWideBand ? 2 * tuning::kBatchRows : tuning::kBatchRows,
                        kLanes * vectors_for(chains_));
  batches_.clear();
  Index high = 0;
  for (Index k = 0; k < count || high < groups_;) {
    const Index next = k < count ? rows[k].first : groups_;
    Batch batch{k, k, high, std::min(next, high + tuning::kBatchGroups), 0, 0};
    if (next <= high) {
      const Index limit = std::max<Index>(high, rows[k].end) + tuning::kBatchGroups;
      for (const Index stop = std::min(k + most_rows_, count); k < stop && rows[k].end <= limit;
           ++k)
        batch.low = std::min<Index>(batch.low, rows[k].first);
      batch.end = k;
      batch.high = std::max<Index>(high, rows[k - 1].end);
    }
    high = batch.high;
    batches_.push_back(batch);
  }
  for (Index n = size_of(batches_) - 2; n >= 0; --n)
    batches_[n].low = std::min(batches_[n].low, batches_[n + 1].low);
}

void WhitenedRows::arrange(Index groups, Index chains, Writer writer) {
  groups_ = groups;
  chains_ = chains;
  writer_ = std::move(writer);
  cut();
  const Index states = vectors_for(chains);
  decay_.assign(size_of(batches_) * states, Vec::all(1));
  pages_.assign(1, {0, {}});
  widest_ = 0;
  Index used = 0;
  Index largest = 0;
  for (Index n = 0; n < size_of(batches_); ++n) {
    Batch& batch = batches_[n];
    if (used > tuning::kPageVectors) {
      pages_.push_back({n, {}});
      used = 0;
    }
    batch.page = size_of(pages_) - 1;
    batch.offset = used;
    used += (batch.end - batch.begin) * batch.width();
    largest = std::max(largest, used);
    widest_ = std::max(widest_, batch.width());
    double* decay = lanes(decay_.data() + n * states);
    for (Index k = batch.begin; k < batch.end; ++k) {
      Row& row = rows[k];
      row.tail = row.chain < 0 ? 0 : row.weight * (decay[row.chain] *= row.carry);
    }
  }
  held_.resize(largest + kMaxFixedVectors);
  running_.resize(chains * groups);
  for (Index page = 0; page < size_of(pages_); ++page) make(page);
}

const Vec* WhitenedRows::load(Index n) {
  if (batches_[n].page != loaded_) make(batches_[n].page);
  return &held_[batches_[n].offset];
}

void WhitenedRows::make(Index page) {
  const Index first = pages_[page].first_batch;
  const Index end = page + 1 < size_of(pages_) ? pages_[page + 1].first_batch : size_of(batches_);
  const Index low = batches_[first].low;
  const Index open = first == 0 ? 0 : batches_[first - 1].high;
  std::vector<Vec>& saved = pages_[page].running;
  const bool again = !saved.empty();
  saved.resize(chains_ * (open - low));
  for (Index chain = 0; chain < chains_; ++chain) {
    Vec* z = &running_[chain * groups_];
    Vec* copy = saved.data() + chain * (open - low);
    std::copy_n(again ? copy : z + low, open - low, again ? z + low : copy);
    std::fill(z + open, z + batches_[end - 1].high, zero());
  }
  for (Index n = first; n < end; ++n) {
    const Batch& batch = batches_[n];
    Vec* x = &held_[batch.offset];
    std::fill_n(x, (batch.end - batch.begin) * batch.width(), zero());
    writer_(batch, x);
    whiten(batch, x);
  }
  loaded_ = page;
}

void WhitenedRows::whiten(const Batch& batch, Vec* x) {
  // A tail that decayed into subnormal numbers would slow some processors a hundredfold.
  const Vec least = Vec::all(1e-100);
  const Index width = batch.width();
  for (Index k = batch.begin; k < batch.end; ++k, x += width) {
    const Vec weight = Vec::all(rows[k].weight);
    if (rows[k].chain < 0) {
      for (Index v = 0; v < width; ++v) x[v] = x[v] * weight;
      continue;
    }
    const Vec carry = Vec::all(rows[k].carry);
    Vec* z = running_.data() + rows[k].chain * groups_ + batch.low;
    for (Index v = 0; v < width; ++v) {
      const Vec sum = mul_add(carry, z[v], x[v]);
      z[v] = sum + least;
      x[v] = sum * weight;
    }
  }
}

}  // namespace fasttem
