// The inner loops of reading text tables: lines into cells, and cells into exact decimals.
// Python chooses the dialect, and words the errors.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>
#include <vector>

namespace fasttem::scan {

// Strings in Arrow's layout: string k is bytes[offsets[k]] up to bytes[offsets[k + 1]].
struct Strings {
  std::vector<std::int32_t> offsets{0};
  std::vector<char> bytes;

  void append(std::string_view text) { bytes.insert(bytes.end(), text.begin(), text.end()); }
  void close() { offsets.push_back(static_cast<std::int32_t>(bytes.size())); }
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

// Reads a decimal as whole + fraction, both of its sign, with |fraction| <= 1. The whole part is
// exact, and the fraction is rounded once from its first 19 significant digits. Gives false for
// anything but a decimal below 2^62.
bool parse_decimal(std::string_view text, char mark, std::int64_t& whole, double& fraction);

}  // namespace fasttem::scan
