#include "fasttem/math/parallel.hpp"

#include <algorithm>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <utility>
#include <vector>

namespace fasttem {
namespace {

constexpr std::chrono::milliseconds kPollEvery{50};

struct Stopped : std::exception {};

thread_local Index own_rank = 0;

}  // namespace

Workers::Workers(Index threads, std::function<void()> poll)
    : threads_(threads), poll_(std::move(poll)) {}

Index Workers::rank() { return own_rank; }

void Workers::check() {
  if (stopped_.load(std::memory_order_relaxed)) throw Stopped();
  if (!poll_ || std::this_thread::get_id() != caller_) return;
  const auto now = std::chrono::steady_clock::now();
  if (now - polled_ < kPollEvery) return;
  polled_ = now;
  poll_();
}

void Workers::run(Index count, const std::function<void(Index)>& task) {
  std::atomic<Index> next{0};
  std::exception_ptr failure;
  const auto guarded = [&](const auto& job) {
    try {
      job();
    } catch (...) {
      if (!stopped_.exchange(true)) failure = std::current_exception();
    }
  };
  const auto drain = [&] {
    for (Index i = next++; i < count; i = next++) {
      check();
      task(i);
    }
  };

  std::mutex mutex;
  std::condition_variable one_finished;
  std::size_t finished = 0;
  std::vector<std::thread> helpers;
  const Index wanted = std::max<Index>(std::min(threads_, count) - 1, 0);
  helpers.reserve(wanted);
  for (Index i = 0; i < wanted; ++i) {
    try {
      helpers.emplace_back([&, i] {
        own_rank = i + 1;
        guarded(drain);
        const std::scoped_lock lock(mutex);
        ++finished;
        one_finished.notify_one();
      });
    } catch (const std::system_error&) {
      break;  // The system has no more threads; those we have do all the work.
    }
  }
  guarded(drain);
  const auto all_finished = [&] {
    std::unique_lock lock(mutex);
    return one_finished.wait_for(lock, kPollEvery, [&] { return finished == helpers.size(); });
  };
  while (!all_finished()) guarded([&] { check(); });
  for (std::thread& helper : helpers) helper.join();
  if (!failure) return;
  stopped_ = false;  // So that these workers can serve another call.
  std::rethrow_exception(failure);
}

void Workers::run_ranges(Index count, Index grain, const std::function<void(Index, Index)>& task) {
  run((count + grain - 1) / grain,
      [&](Index i) { task(i * grain, std::min(count, (i + 1) * grain)); });
}

}  // namespace fasttem
