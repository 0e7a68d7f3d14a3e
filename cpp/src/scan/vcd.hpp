// The value changes of a VCD file (IEEE 1364), which follow its declarations.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <tuple>
#include <unordered_map>
#include <vector>

namespace fasttem::scan {

// One line's values, each from its time on. NaN stands for x and z. A level that is repeated marks
// a pulse of no width.
struct Changes {
  std::vector<std::int64_t> times;
  std::vector<double> values;
};

class VcdScanner {
 public:
  // A line is a variable's identifier code and a bit of it, counting from the right. Bit 2³² − 1
  // stands for a variable of the type `event`.
  using Line = std::tuple<std::string, std::size_t>;

  explicit VcdScanner(const std::vector<Line>& lines);

  // Reads text that ends between two words, and gives each line's changes. Of several at one time
  // only the last counts, so those of the latest time are held back unless `last` is set.
  // Throws std::invalid_argument for what is not VCD.
  std::vector<Changes> push(std::string_view text, bool last);

 private:
  struct State {
    std::size_t bit;
    double value, given;
    bool touched;
  };

  void read(std::string_view word);
  void read_time(std::string_view word);
  void assign(std::string_view value, std::string_view code);
  const std::vector<std::size_t>* lines_of(std::string_view code) const;
  void settle();

  std::unordered_map<std::string, std::vector<std::size_t>> lines_by_code_;
  // Codes of one character, which most are, skip the hash.
  std::array<std::vector<std::size_t>, 256> lines_by_character_;
  std::vector<State> states_;
  std::vector<std::size_t> touched_;
  std::vector<Changes> changes_;
  std::string value_;  // of a vector or a real, while its code is awaited
  std::int64_t time_ = 0;
  bool in_comment_ = false;
  bool went_back_ = false;
};

}  // namespace fasttem::scan
