// The inner loops of reading text tables: lines into cells, and cells into labels or decimals.
// Python chooses the dialect, and words the errors.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <string_view>
#include <vector>

namespace fasttem::scan {

inline bool is_space(char c) { return static_cast<unsigned char>(c) <= ' '; }

// Strings in Arrow's layout: string k is bytes[offsets[k]] up to bytes[offsets[k + 1]].
struct Strings {
  std::vector<std::int32_t> offsets{0};
  std::vector<char> bytes;  // may have room to spare

  void push(std::string_view text) {
    const std::size_t end = offsets.back() + text.size();
    if (end > bytes.size()) bytes.resize(end + end / 8 + 256);
    std::copy(text.begin(), text.end(), bytes.begin() + offsets.back());
    offsets.push_back(static_cast<std::int32_t>(end));
  }
};

// The same layout, borrowed.
struct StringsView {
  const std::int32_t* offsets;
  std::size_t count;
  std::string_view bytes;

  std::string_view operator[](std::size_t k) const {
    return bytes.substr(offsets[k], offsets[k + 1] - offsets[k]);
  }
};

struct Rows {
  // Trimmed and unquoted. A missing value, such as "NaN" or "n/a", is empty.
  std::vector<Strings> columns;
  // The line of each row, and the lines that hold nothing, counting from 0.
  std::vector<std::int64_t> lines, blank_lines;
  // The rows that begin like a comment or have too many cells; whether the latter; their text.
  std::vector<std::int64_t> odd;
  std::vector<std::uint8_t> overfull;
  Strings odd_text;
  std::size_t bytes_read = 0;
  std::int64_t lines_read = 0;
};

// Splits up to `most` rows of UTF-8 into `width` columns. The delimiter ' ' is any run of blanks,
// and '\n' gives one column. Lines end in LF, CR LF or CR.
Rows split_rows(std::string_view text, char delimiter, std::size_t width, std::size_t most);

// Deals words into `width` columns in turn, for up to `most` whole rows, whatever the line ends.
// Sets only `columns` and `bytes_read`.
Rows split_words(std::string_view text, std::size_t width, std::size_t most);

// Gives the distinct strings in the order in which they first occur, and which each one is.
std::vector<std::string_view> code_labels(const StringsView& cells, std::int32_t* codes);

// Reads a decimal as whole + fraction, both of its sign, with |fraction| <= 1. The whole part is
// exact, and the fraction is rounded once from its first 19 significant digits. Gives false for
// anything but a decimal below 2^62.
bool parse_decimal(std::string_view text, char mark, std::int64_t& whole, double& fraction);

// Reads cells up to the first that is no such decimal, and counts them.
std::size_t parse_decimals(const StringsView& cells, char mark, std::int64_t* wholes,
                           double* fractions);

}  // namespace fasttem::scan
