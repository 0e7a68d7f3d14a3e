// A vector that does not clear what it adds, for buffers that are written at once.
#pragma once

#include <memory>
#include <vector>

namespace fasttem {

template <class T>
struct Uncleared : std::allocator<T> {
  template <class U>
  struct rebind {
    using other = Uncleared<U>;
  };

  Uncleared() = default;
  template <class U>
  explicit Uncleared(const Uncleared<U>& /*other*/) noexcept {}

  template <class U>
  void construct(U* place) noexcept {
    ::new (static_cast<void*>(place)) U;
  }
};

template <class T>
using Buffer = std::vector<T, Uncleared<T>>;

}  // namespace fasttem
