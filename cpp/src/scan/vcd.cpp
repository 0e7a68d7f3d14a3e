#include "scan/vcd.hpp"

#include <cmath>
#include <limits>
#include <stdexcept>
#include <utility>

#include "scan/text.hpp"

namespace fasttem::scan {
namespace {

constexpr double kUnknown = std::numeric_limits<double>::quiet_NaN();
// In place of a line's bit, this marks a variable of type `event`. Each trigger is given as a 1.
constexpr std::size_t kEvent = std::numeric_limits<std::uint32_t>::max();
// No level equals this, so a line that has it as its last given value is given again.
constexpr double kStale = -1;

char lower(char c) { return static_cast<char>(c | ' '); }

// H and L are the weak levels of VHDL simulators.
double level(char c) {
  if (c == '1' || lower(c) == 'h') return 1;
  return c == '0' || lower(c) == 'l' ? 0 : kUnknown;
}

// A vector's leading bits may be left out: they are 0, or unknown if the first one given is.
double bit_of(std::string_view bits, std::size_t bit) {
  if (bit < bits.size()) return level(bits[bits.size() - 1 - bit]);
  return bits.empty() || std::isnan(level(bits[0])) ? kUnknown : 0;
}

double real_of(std::string_view text) {
  std::int64_t whole = 0;
  double fraction = 0;
  if (!parse_decimal(text, '.', whole, fraction)) return kUnknown;
  return static_cast<double>(whole) + fraction;
}

[[noreturn]] void refuse(std::string_view word, std::int64_t time, const char* problem) {
  std::string shown(word.substr(0, 40));
  for (char& c : shown) c = c < ' ' || c > '~' ? '?' : c;
  throw std::invalid_argument("after #" + std::to_string(time) + ", '" + shown + "' " + problem);
}

}  // namespace

VcdScanner::VcdScanner(const std::vector<Line>& lines) {
  for (const auto& [code, bit] : lines) {
    (code.size() == 1 ? lines_by_character_[static_cast<unsigned char>(code[0])]
                      : lines_by_code_[code])
        .push_back(states_.size());
    states_.push_back({bit, kUnknown, kUnknown, false});
  }
}

std::vector<Changes> VcdScanner::push(std::string_view text, bool last) {
  changes_.assign(states_.size(), {});
  for (std::size_t end = 0; end < text.size(); ++end) {
    const std::size_t begin = end;
    while (end < text.size() && !is_space(text[end])) ++end;
    if (end > begin) read(text.substr(begin, end - begin));
  }
  if (last) settle();
  return std::exchange(changes_, {});
}

void VcdScanner::read(std::string_view word) {
  if (in_comment_) {
    in_comment_ = word != "$end";
  } else if (!value_.empty()) {
    assign(value_, word);
    value_.clear();
  } else if (word[0] == '#') {
    read_time(word);
  } else if (word[0] == '$') {
    // The values in $dumpvars, $dumpon, $dumpoff and $dumpall are changes like any other.
    in_comment_ = word != "$end" && word.substr(0, 5) != "$dump";
  } else if (const char c = lower(word[0]); c == 'b' || c == 'r' || c == 's') {
    value_ = word;
  } else if (c == '0' || c == '1' ||
             std::string_view("xzuwhl-").find(c) != std::string_view::npos) {
    assign(word.substr(0, 1), word.substr(1));
  } else {
    refuse(word, time_, "is no change of a value");
  }
}

void VcdScanner::read_time(std::string_view word) {
  std::int64_t time = 0;
  double fraction = 0;
  // A bare '#' or a smaller time may only be where the file was cut, so `assign` refuses it.
  went_back_ = word.size() == 1;
  if (went_back_) return;
  if (!parse_decimal(word.substr(1), '.', time, fraction) || fraction != 0) {
    refuse(word, time_, "is not a whole time below 2^62");
  }
  went_back_ = time < time_;
  if (time > time_) {
    settle();
    time_ = time;
  }
}

void VcdScanner::assign(std::string_view value, std::string_view code) {
  if (went_back_) refuse(value, time_, "changes at an earlier time");
  const std::vector<std::size_t>* lines = lines_of(code);
  if (lines == nullptr) return;
  const char kind = lower(value[0]);
  for (const std::size_t line : *lines) {
    State& state = states_[line];
    const bool event = state.bit == kEvent;
    state.value = kind == 'r' ? real_of(value.substr(1))
                              : bit_of(value.substr(kind == 'b' ? 1 : 0), event ? 0 : state.bit);
    // A scalar that leaves its level is given even if it is back before time moves on, so that a
    // repeated level stands for a pulse of no width. Vectors only settle.
    const bool scalar = kind != 'r' && kind != 'b' && kind != 's';
    if (event || (scalar && state.value + state.given == 1)) state.given = kStale;
    if (!std::exchange(state.touched, true)) touched_.push_back(line);
  }
}

const std::vector<std::size_t>* VcdScanner::lines_of(std::string_view code) const {
  if (code.size() == 1) return &lines_by_character_[static_cast<unsigned char>(code[0])];
  const auto found = lines_by_code_.find(std::string(code));
  return found == lines_by_code_.end() ? nullptr : &found->second;
}

void VcdScanner::settle() {
  for (const std::size_t line : touched_) {
    State& state = states_[line];
    state.touched = false;
    if (state.value == state.given || (std::isnan(state.value) && std::isnan(state.given)))
      continue;
    state.given = state.value;
    changes_[line].times.push_back(time_);
    changes_[line].values.push_back(state.value);
  }
  touched_.clear();
}

}  // namespace fasttem::scan
