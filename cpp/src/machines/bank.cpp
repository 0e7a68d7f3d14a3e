#include "fasttem/bank.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <string>

#include "machines/reading.hpp"

namespace fasttem {

extern const Kind kTem, kPulseRate, kPwm, kAsdm, kDeltaModulator, kBipolarTem;

const Kind* find_kind(std::string_view name) {
  for (const Kind* kind : {&kTem, &kPulseRate, &kPwm, &kAsdm, &kDeltaModulator, &kBipolarTem}) {
    if (name == kind->name) return kind;
  }
  throw std::invalid_argument("there is no kind of machine named " + std::string(name));
}

std::shared_ptr<const Reader> make_reader(const Bank& bank, const Reading& reading) {
  if (bank.channels.empty()) throw std::invalid_argument("a bank needs channels");
  const bool in_turn = reading.use_shifts || (reading.merged && bank.size() > 1);
  if (in_turn && !(bank.ideal() && bank.alike())) {
    throw std::invalid_argument("known shifts and unlabelled spikes need equal, ideal channels");
  }
  return bank.kind->reader(bank, reading);
}

bool Bank::alike() const {
  const auto same = [&first = channels[0]](const Channel& c) {
    return c.reach == first.reach && c.bias == first.bias && c.leak == first.leak &&
           c.refractory == first.refractory && c.delay == first.delay && c.down == first.down &&
           c.curve.terms == first.curve.terms;
  };
  for (Index c = 1; c < mixing.rows(); ++c) {
    if (mixing.row(c) != mixing.row(0)) return false;
  }
  return std::all_of(channels.begin(), channels.end(), same);
}

bool Bank::ideal() const {
  const auto lossless = [](const Channel& c) { return c.leak == 0 && c.refractory == 0; };
  return kind->evenly_spaced && std::all_of(channels.begin(), channels.end(), lossless);
}

void Bank::check() const {
  if (channels.empty() || (mixing.size() > 0 && mixing.rows() != size()) || !mixing.allFinite()) {
    throw std::invalid_argument("a bank needs channels, and one finite row of mixing for each");
  }
  for (const Channel& c : channels) {
    const double all =
        c.curve.excess(1) + c.reach + c.bias + c.leak + c.refractory + c.initial + c.delay + c.down;
    if (!std::isfinite(all) || !(c.reach > 0) ||
        std::min({c.bias, c.leak, c.refractory, c.down}) < 0) {
      throw std::invalid_argument(
          "a channel needs finite parameters, a positive threshold, and no negative bias, leak or "
          "refractory period");
    }
  }
}

}  // namespace fasttem
