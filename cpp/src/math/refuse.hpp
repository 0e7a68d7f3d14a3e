// Errors whose messages hold numbers.
#pragma once

#include <locale>
#include <sstream>
#include <stdexcept>

namespace fasttem {

// Throws std::invalid_argument with the parts, one after another, as its message.
template <class... Parts>
[[noreturn]] void refuse(const Parts&... parts) {
  std::ostringstream message;
  message.imbue(std::locale::classic());
  (message << ... << parts);
  throw std::invalid_argument(message.str());
}

}  // namespace fasttem
