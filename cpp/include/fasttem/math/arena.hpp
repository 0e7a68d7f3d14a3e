// Memory for many arrays that are made together and live together.
//
// Touching fresh pages of 4 KiB costs a tenth of a fast decode. Where the system has huge pages,
// the arrays share those.
#pragma once

#include <memory>
#include <mutex>

#include "fasttem/math/vec.hpp"

namespace fasttem {

class Arena {
 public:
  // For about this many arrays of like size.
  explicit Arena(Index arrays = 1) : left_(arrays) {}

  // Uncleared doubles, which may outlive the arena. Any thread may call it.
  std::shared_ptr<double> take(Index count);

 private:
  std::mutex mutex_;
  std::shared_ptr<double> slab_;
  Index used_ = 0;
  Index left_;
};

}  // namespace fasttem
