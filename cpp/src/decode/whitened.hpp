// Rows whose errors are correlated along chains, made independent and of equal variance.
//
// If the errors of a chain have a tridiagonal covariance C = L·D·Lᵀ, the whitened rows are
//
//   z[k] = a[k] + carry[k]·z[k − 1],   row[k] = weight[k]·z[k],
//
// with carry = −L's subdiagonal and weight = D^−½. So a row has a tail over all earlier columns.
// But beyond any column, the tails of one chain are multiples of one another. A batch of rows is
// therefore held over a window of columns, and the product of a chain's tail with the unknowns
// before the window is one more unknown, the chain's state:
//
//   row[k]·c = window[k]·c + tail[k]·state[chain],
//   next batch's state = decay·state + z·c, over the columns that leave the window.
#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "fasttem/math/buffer.hpp"
#include "fasttem/math/vec.hpp"

namespace fasttem {

class WhitenedRows {
 public:
  // Columns come in groups of kLanes.
  struct Row {
    std::int32_t first;  // the groups that a[k] covers; `end` never falls from row to row
    std::int32_t end;
    std::int32_t chain;  // negative if its error is independent of all others
    double carry;
    double weight;
    double tail;  // set by `arrange`
  };
  struct Batch {
    [[nodiscard]] Index width() const { return high - low; }

    Index begin;  // its rows
    Index end;
    Index low;  // its window, in groups
    Index high;
    Index page;
    Index offset;  // within the page
  };
  // Writes a[k] for the rows of a batch, each `width()` vectors after the last, onto zeros. It may
  // write zeros up to kMaxFixedVectors beyond a row.
  using Writer = std::function<void(const Batch&, Vec*)>;

  // Cuts `rows` into batches, whose windows cover all `groups`.
  void arrange(Index groups, Index chains, Writer writer);
  // The rows of batch n over its window. Asking for another batch may overwrite them.
  const Vec* load(Index n);

  [[nodiscard]] const std::vector<Batch>& batches() const { return batches_; }
  [[nodiscard]] Index groups() const { return groups_; }
  [[nodiscard]] Index chains() const { return chains_; }
  [[nodiscard]] Index widest() const { return widest_; }
  [[nodiscard]] Index most_rows() const { return most_rows_; }
  // One factor a chain, padded to whole vectors.
  [[nodiscard]] const Vec* decay(Index n) const { return decay_.data() + n * vectors_for(chains_); }
  // A chain's z by group, as it was when each group left the window.
  [[nodiscard]] const Vec* passed(Index chain) const { return &running_[chain * groups_]; }
  [[nodiscard]] Index bytes() const;

  Buffer<Row> rows;

 private:
  // As many batches as are held at once. Only very dense spikes need more than one page, and each
  // is then made again when it is needed, from the running rows z at its start.
  struct Page {
    Index first_batch;
    std::vector<Vec> running;
  };

  void cut();
  void make(Index page);
  void whiten(const Batch& batch, Vec* x);

  Writer writer_;
  std::vector<Batch> batches_;
  std::vector<Page> pages_;
  Buffer<Vec> held_;
  Buffer<Vec> running_;
  Buffer<Vec> decay_;
  Index loaded_ = 0;
  Index groups_ = 0;
  Index chains_ = 0;
  Index widest_ = 0;
  Index most_rows_ = 0;
};

}  // namespace fasttem
