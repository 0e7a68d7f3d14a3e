// A vector that does not clear what it adds, for buffers that are written at once.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

namespace fasttem {

// Asks the system for huge pages, if it has them and the memory holds any. Touching fresh pages of
// 4 KiB would cost as much as the work on them.
void prefer_huge_pages(void* memory, std::size_t bytes);

template <class T>
struct Uncleared : std::allocator<T> {
  template <class U>
  struct rebind {
    using other = Uncleared<U>;
  };

  Uncleared() = default;
  template <class U>
  explicit Uncleared(const Uncleared<U>& /*other*/) noexcept {}

  T* allocate(std::size_t count) {
    T* memory = std::allocator<T>::allocate(count);
    prefer_huge_pages(memory, count * sizeof(T));
    return memory;
  }

  template <class U>
  void construct(U* place) noexcept {
    ::new (static_cast<void*>(place)) U;
  }
};

template <class T>
using Buffer = std::vector<T, Uncleared<T>>;

}  // namespace fasttem
