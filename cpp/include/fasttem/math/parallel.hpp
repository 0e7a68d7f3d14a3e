// Threads and interruption. No thread outlives its call, so a fork finds nothing half done.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <thread>

#include "fasttem/math/vec.hpp"

namespace fasttem {

// The threads that one call may use, and the way to stop it.
class Workers {
 public:
  // `poll` runs now and then on the calling thread, and throws to stop the work.
  explicit Workers(Index threads = 1, std::function<void()> poll = {});

  [[nodiscard]] Index threads() const { return threads_; }
  // Runs task(0) to task(count − 1). The first exception stops the rest, and is thrown here.
  void run(Index count, const std::function<void(Index)>& task);
  // Runs task(begin, end) over [0, count), in ranges of `grain`.
  void run_ranges(Index count, Index grain, const std::function<void(Index, Index)>& task);
  // For long tasks to call, from any thread. Throws if the work is to stop.
  void check();
  // Which of a call's threads this is; the caller is 0.
  static Index rank();

 private:
  Index threads_;
  std::function<void()> poll_;
  std::thread::id caller_ = std::this_thread::get_id();
  std::chrono::steady_clock::time_point polled_ = std::chrono::steady_clock::now();
  std::atomic<bool> stopped_{false};
};

}  // namespace fasttem
