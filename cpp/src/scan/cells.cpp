#include <algorithm>
#include <array>
#include <unordered_map>

#include "scan/text.hpp"

namespace fasttem::scan {
namespace {

using namespace std::string_view_literals;

// No-break spaces, the zero-width space and the byte-order mark, in UTF-8.
constexpr std::array kWideBlanks{"\xc2\xa0"sv, "\xe2\x80\xaf"sv, "\xe2\x80\x8b"sv,
                                 "\xef\xbb\xbf"sv};
constexpr std::array kMissing{"nan"sv, "na"sv, "n/a"sv, "#n/a"sv, "null"sv, "none"sv};
constexpr std::size_t kMostFailures = 64;

bool is_blank(char c) { return c == ' ' || c == '\t' || c == '\x1a' || c == '\0'; }
bool is_filler(char c) { return is_blank(c) || c == ',' || c == ';' || c == '|' || c == '"'; }
bool is_ascii(char c) { return static_cast<unsigned char>(c) < 0x80; }
// The length of the wide blank at the front or the back of `text`, or 0.
std::size_t wide_blank(std::string_view text, bool front) {
  for (const std::string_view blank : kWideBlanks) {
    if (text.size() >= blank.size() &&
        text.substr(front ? 0 : text.size() - blank.size(), blank.size()) == blank) {
      return blank.size();
    }
  }
  return 0;
}

template <bool (*kDrops)(char)>
std::string_view trim_front(std::string_view text) {
  while (!text.empty()) {
    const std::size_t size = is_ascii(text[0]) ? kDrops(text[0]) : wide_blank(text, true);
    if (size == 0) break;
    text.remove_prefix(size);
  }
  return text;
}

template <bool (*kDrops)(char)>
std::string_view trim(std::string_view text) {
  text = trim_front<kDrops>(text);
  while (!text.empty()) {
    const std::size_t size = is_ascii(text.back()) ? kDrops(text.back()) : wide_blank(text, false);
    if (size == 0) break;
    text.remove_suffix(size);
  }
  return text;
}

bool is_missing(std::string_view cell) {
  if (cell.empty()) return true;
  if (cell.size() > 4 || ((cell[0] | ' ') != 'n' && cell[0] != '#')) return false;
  return std::any_of(kMissing.begin(), kMissing.end(), [&](std::string_view word) {
    return std::equal(word.begin(), word.end(), cell.begin(), cell.end(),
                      [](char lower, char c) { return lower == (c | ' '); });
  });
}

bool begins_like_comment(std::string_view text) {
  const char c = text[0];
  return c == '#' || c == '%' || c == '!' || c == '*' || c == '/' || c == '`' ||
         (c == '-' && text.size() > 1 && text[1] == '-');
}

// Takes the cells off one line.
class CellReader {
 public:
  explicit CellReader(char delimiter) : delimiter_(delimiter) {}

  // Gives the next cell, and moves `line` past its delimiter.
  std::string_view next(std::string_view& line) {
    while (!line.empty() && (line[0] == ' ' || (line[0] == '\t' && delimiter_ != '\t'))) {
      line.remove_prefix(1);
    }
    if (line.empty() || line[0] != '"') return trim<is_blank>(up_to_delimiter(line));
    line.remove_prefix(1);
    const std::string_view inner = up_to(line, line.find('"'));
    if (line.empty() || line[0] == delimiter_) return trim<is_blank>(skip_one(line, inner));
    // As in RFC 4180, two quotes stand for one.
    unquoted_.assign(inner.begin(), inner.end());
    while (!line.empty() && line[0] == '"') {
      const std::string_view more = up_to(line, line.find('"', 1));
      unquoted_.insert(unquoted_.end(), more.begin(), more.end());
    }
    const std::string_view rest = up_to_delimiter(line);
    unquoted_.insert(unquoted_.end(), rest.begin(), rest.end());
    return trim<is_blank>({unquoted_.data(), unquoted_.size()});
  }

 private:
  static std::string_view skip_one(std::string_view& line, std::string_view cell) {
    line.remove_prefix(line.empty() ? 0 : 1);
    return cell;
  }

  static std::string_view up_to(std::string_view& line, std::size_t end) {
    const std::string_view cell = line.substr(0, end);
    line.remove_prefix(cell.size());
    return skip_one(line, cell);
  }

  std::string_view up_to_delimiter(std::string_view& line) const {
    std::size_t end = line.find(delimiter_);
    if (delimiter_ == ' ') end = std::min(end, line.substr(0, end).find('\t'));
    return up_to(line, end);
  }

  char delimiter_;
  std::vector<char> unquoted_;
};

// Gives the line at `position`, and moves that past its end. `feed` caches the next LF, so that a
// file with none is searched only once.
std::string_view next_line(std::string_view text, std::size_t& position, std::size_t& feed,
                           bool has_returns) {
  if (feed < position) feed = std::min(text.find('\n', position), text.size());
  std::string_view line = text.substr(position, feed - position);
  const std::size_t stop = has_returns ? line.find('\r') : std::string_view::npos;
  const bool lone_return = stop != std::string_view::npos && stop + 1 < line.size();
  position = lone_return ? position + stop + 1 : feed + 1;
  return line.substr(0, stop);
}

// Splits the lines that need no trimming or unquoting, which most are, in one pass.
class PlainReader {
 public:
  PlainReader(char delimiter, std::size_t width) : delimiter_(delimiter), cells_(width) {
    for (char c = '!'; c <= '~'; ++c) plain_[c] = c != '"' && c != delimiter;
  }

  // Adds the line at `position` and moves past it; or does nothing, and gives false.
  bool read(std::string_view text, std::size_t& position, std::vector<Strings>& columns) {
    const char* next = text.data() + position;
    const char* const end = text.data() + text.size();
    if (is_filler(*next) || begins_like_comment({next, static_cast<std::size_t>(end - next)})) {
      return false;
    }
    for (std::string_view& cell : cells_) {
      const char* const begin = next;
      while (next < end && plain_[static_cast<unsigned char>(*next)]) ++next;
      cell = {begin, static_cast<std::size_t>(next - begin)};
      if (end - next < 2 || is_missing(cell)) return false;
      const bool last = &cell == &cells_.back();
      if (last && *next == '\r') ++next;
      if (*next++ != (last ? '\n' : delimiter_)) return false;
    }
    for (std::size_t i = 0; i < cells_.size(); ++i) columns[i].push(cells_[i]);
    position = next - text.data();
    return true;
  }

 private:
  char delimiter_;
  std::array<bool, 256> plain_{};
  std::vector<std::string_view> cells_;
};

void reserve(Rows& rows, std::size_t width, std::size_t bytes) {
  rows.columns.resize(width);
  // Only the pages that are written take memory.
  for (Strings& column : rows.columns) {
    column.bytes.reserve(4 * bytes / width);
    column.offsets.reserve(bytes / (4 * width) + 2);
  }
}

}  // namespace

Rows split_rows(std::string_view text, char delimiter, std::size_t width, std::size_t most) {
  Rows rows;
  reserve(rows, width, text.size());
  rows.lines.reserve(rows.columns[0].offsets.capacity());
  PlainReader plain(delimiter, width);
  CellReader reader(delimiter);
  const bool has_returns = text.find('\r') != std::string_view::npos;
  std::size_t position = 0, feed = std::min(text.find('\n'), text.size());
  std::size_t failures = 0;
  for (; position < text.size() && rows.lines.size() < most; ++rows.lines_read) {
    // After many lines in a row that were not plain, the rest will hardly be.
    if (failures < kMostFailures && plain.read(text, position, rows.columns)) {
      rows.lines.push_back(rows.lines_read);
      failures = 0;
      continue;
    }
    ++failures;
    const std::string_view line = next_line(text, position, feed, has_returns);
    const std::string_view content = trim_front<is_filler>(line);
    if (content.empty()) {
      rows.blank_lines.push_back(rows.lines_read);
      continue;
    }
    std::string_view rest = delimiter == ' ' ? trim<is_blank>(line) : line;
    for (Strings& column : rows.columns) {
      const std::string_view cell = reader.next(rest);
      column.push(is_missing(cell) ? std::string_view() : cell);
    }
    bool overfull = false;
    while (!rest.empty() && !overfull) overfull = !is_missing(reader.next(rest));
    if (overfull || begins_like_comment(content)) {
      rows.odd.push_back(static_cast<std::int64_t>(rows.lines.size()));
      rows.overfull.push_back(overfull ? 1 : 0);
      rows.odd_text.push(trim<is_filler>(content));
    }
    rows.lines.push_back(rows.lines_read);
  }
  rows.bytes_read = std::min(position, text.size());
  return rows;
}

Rows split_words(std::string_view text, std::size_t width, std::size_t most) {
  Rows rows;
  reserve(rows, width, text.size());
  std::vector<std::string_view> row(width);
  std::size_t position = 0;
  for (std::size_t count = 0; count < most; ++count) {
    for (std::string_view& word : row) {
      while (position < text.size() && is_space(text[position])) ++position;
      const std::size_t begin = position;
      while (position < text.size() && !is_space(text[position])) ++position;
      // A word at the very end may be cut.
      if (position == text.size()) return rows;
      word = text.substr(begin, position - begin);
    }
    for (std::size_t i = 0; i < width; ++i) rows.columns[i].push(row[i]);
    rows.bytes_read = position;
  }
  return rows;
}

std::vector<std::string_view> code_labels(const StringsView& cells, std::int32_t* codes) {
  std::vector<std::string_view> labels;
  std::unordered_map<std::string_view, std::int32_t> known;
  // Labels are few, and mostly differ in their last two bytes, so these index a cache of codes.
  std::array<std::int32_t, 1024> recent{};
  for (std::size_t k = 0; k < cells.count; ++k) {
    const std::string_view label = cells[k];
    std::size_t slot = label.size();
    for (const char c : label.substr(label.size() < 2 ? 0 : label.size() - 2)) {
      slot = 31 * slot + static_cast<unsigned char>(c);
    }
    std::int32_t& code = recent[slot % recent.size()];
    if (labels.empty() || labels[code] != label) {
      const auto [entry, added] =
          known.try_emplace(label, static_cast<std::int32_t>(labels.size()));
      if (added) labels.push_back(label);
      code = entry->second;
    }
    codes[k] = code;
  }
  return labels;
}

}  // namespace fasttem::scan
