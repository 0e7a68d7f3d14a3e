#include "fasttem/math/arena.hpp"

#include "fasttem/math/buffer.hpp"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace fasttem {
namespace {

constexpr std::size_t kHugePage = std::size_t{2} << 20U;
constexpr Index kSlab = kHugePage / sizeof(double);

// Null if there is none.
std::shared_ptr<double> huge_page() {
#ifdef MADV_HUGEPAGE
  // Twice the size holds one aligned page. The rest is never touched, and takes no memory.
  std::size_t room = 2 * kHugePage;
  void* whole = mmap(nullptr, room, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (whole == MAP_FAILED) return nullptr;
  void* page = whole;
  std::align(kHugePage, kHugePage, page, room);
  madvise(page, kHugePage, MADV_HUGEPAGE);
  return {static_cast<double*>(page), [whole](double*) { munmap(whole, 2 * kHugePage); }};
#else
  return nullptr;
#endif
}

}  // namespace

void prefer_huge_pages([[maybe_unused]] void* memory, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  if (std::align(kHugePage, kHugePage, memory, bytes) != nullptr)
    madvise(memory, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

std::shared_ptr<double> Arena::take(Index count) {
  const std::scoped_lock lock(mutex_);
  const Index to_come = count * left_--;
  if (!slab_ || used_ + count > kSlab) {
    slab_ = to_come >= kSlab / 2 && count <= kSlab / 8 ? huge_page() : nullptr;
    used_ = 0;
  }
  if (!slab_) return {new double[count], [](const double* p) { delete[] p; }};
  used_ += count;
  return {slab_, slab_.get() + (used_ - count)};
}

}  // namespace fasttem
