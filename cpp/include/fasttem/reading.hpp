// From a bank of machines to the reader of its spikes.
#pragma once

#include <memory>

#include "fasttem/bank.hpp"
#include "fasttem/decode/measurements.hpp"

namespace fasttem {

// How to read the spikes.
struct Reading {
  bool merged = false;
  bool use_shifts = false;
  bool use_delta = true;
};

std::shared_ptr<const Reader> make_reader(const Bank& bank, const Reading& reading);

}  // namespace fasttem
