#include <algorithm>
#include <array>
#include <cmath>

#include "scan/text.hpp"

namespace fasttem::scan {
namespace {

// 10^22 is the largest power of ten that a double holds exactly, and 19 digits fit in 64 bits.
constexpr int kExactPowers = 22;
constexpr int kDigits = 19;
constexpr std::uint64_t kLargestWhole = std::uint64_t{1} << 62;

template <class T, std::size_t kCount>
constexpr std::array<T, kCount> powers_of_ten() {
  std::array<T, kCount> powers{1};
  for (std::size_t k = 1; k < kCount; ++k) powers[k] = 10 * powers[k - 1];
  return powers;
}
constexpr auto kPowers = powers_of_ten<double, kExactPowers + 1>();
constexpr auto kWholePowers = powers_of_ten<std::uint64_t, kDigits + 1>();

bool is_digit(char c) { return c >= '0' && c <= '9'; }

// digits / 10^decimals, carried as the sum of two doubles so that only the result is rounded.
double scaled(std::uint64_t digits, std::ptrdiff_t decimals) {
  if (digits < (std::uint64_t{1} << 53) && decimals <= kExactPowers) {
    return static_cast<double>(static_cast<std::int64_t>(digits)) / kPowers[decimals];
  }
  constexpr std::uint64_t kLowBits = 0x7ff;
  double high = static_cast<double>(digits & ~kLowBits);
  double low = static_cast<double>(digits & kLowBits);
  for (; decimals > 0 && high + low > 0; decimals -= kExactPowers) {
    const double power = kPowers[std::min<std::ptrdiff_t>(decimals, kExactPowers)];
    const double quotient = (high + low) / power;
    // The remainder high + low - quotient * power, from an exact product.
    const double product = quotient * power;
    low = (((high - product) + low) - std::fma(quotient, power, -product)) / power;
    high = quotient;
  }
  return high + low;
}

// A decimal's digits, which its mark parts in two.
struct Digits {
  std::string_view before, after;

  std::ptrdiff_t size() const { return static_cast<std::ptrdiff_t>(before.size() + after.size()); }
  char operator[](std::ptrdiff_t k) const {
    const auto index = static_cast<std::size_t>(k);
    return index < before.size() ? before[index] : after[index - before.size()];
  }
  // The first digit from `k` up to `end` that is not 0, or `end`.
  std::ptrdiff_t skip_zeros(std::ptrdiff_t k, std::ptrdiff_t end) const {
    while (k < end && (*this)[k] == '0') ++k;
    return k;
  }
  // The number that at most 19 digits spell.
  std::uint64_t value(std::ptrdiff_t k, std::ptrdiff_t end) const {
    const auto mark = static_cast<std::ptrdiff_t>(before.size());
    std::uint64_t sum = 0;
    for (; k < std::min(end, mark); ++k) sum = 10 * sum + (before[k] - '0');
    for (; k < end; ++k) sum = 10 * sum + (after[k - mark] - '0');
    return sum;
  }
};

// Also gives the number that they spell, modulo 2^64.
std::string_view take_digits(std::string_view& text, std::uint64_t& value) {
  std::size_t count = 0;
  for (value = 0; count < text.size() && is_digit(text[count]); ++count) {
    value = 10 * value + (text[count] - '0');
  }
  const std::string_view digits = text.substr(0, count);
  text.remove_prefix(count);
  return digits;
}

bool take(std::string_view& text, char c) {
  if (text.empty() || text[0] != c) return false;
  text.remove_prefix(1);
  return true;
}

int take_sign(std::string_view& text) {
  if (take(text, '-')) return -1;
  take(text, '+');
  return 1;
}

}  // namespace

bool parse_decimal(std::string_view text, char mark, std::int64_t& whole, double& fraction) {
  const int sign = take_sign(text);
  std::uint64_t before = 0, after = 0;
  Digits digits{take_digits(text, before), {}};
  if (take(text, mark)) digits.after = take_digits(text, after);
  if (text.empty() && digits.before.size() < kDigits && digits.after.size() <= kDigits) {
    whole = sign * static_cast<std::int64_t>(before);
    fraction = after == 0 ? 0 : sign * scaled(after, static_cast<int>(digits.after.size()));
    return digits.size() > 0;
  }
  // The count of digits before the point, once the exponent has moved it.
  auto point = static_cast<std::ptrdiff_t>(digits.before.size());
  if (take(text, 'e') || take(text, 'E')) {
    const int direction = take_sign(text);
    std::uint64_t exponent = 0;
    const std::size_t length = take_digits(text, exponent).size();
    if (length < 1 || length > 3) return false;
    point += direction * static_cast<std::ptrdiff_t>(exponent);
  }
  const std::ptrdiff_t count = digits.size();
  if (count == 0 || !text.empty()) return false;

  if (count <= kDigits && point < count) {
    // All digits fit in one integer, which the point parts.
    const std::uint64_t all = before * kWholePowers[digits.after.size()] + after;
    const std::uint64_t size = point > 0 ? all / kWholePowers[count - point] : 0;
    const std::uint64_t rest = point > 0 ? all - size * kWholePowers[count - point] : all;
    whole = sign * static_cast<std::int64_t>(size);
    fraction = rest == 0 ? 0 : sign * scaled(rest, count - point);
    return true;
  }

  const std::ptrdiff_t cut = std::clamp<std::ptrdiff_t>(point, 0, count);
  const std::ptrdiff_t first = digits.skip_zeros(0, cut);
  std::uint64_t size = 0;
  if (first < cut) {
    if (point - first > kDigits) return false;
    size = digits.value(first, cut) * kWholePowers[point - cut];
    if (size >= kLargestWhole) return false;
  }
  whole = sign * static_cast<std::int64_t>(size);

  const std::ptrdiff_t begin = count - cut > kDigits ? digits.skip_zeros(cut, count) : cut;
  const std::ptrdiff_t end = std::min(count, begin + kDigits);
  fraction = begin < end ? sign * scaled(digits.value(begin, end), end - point) : 0;
  return true;
}

std::size_t parse_decimals(const StringsView& cells, char mark, std::int64_t* wholes,
                           double* fractions) {
  std::size_t k = 0;
  while (k < cells.count && parse_decimal(cells[k], mark, wholes[k], fractions[k])) ++k;
  return k;
}

}  // namespace fasttem::scan
