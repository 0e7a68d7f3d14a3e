// From a bank of machines to the reader of its spikes.
#pragma once

#include <memory>

#include "fasttem/bank.hpp"
#include "fasttem/options.hpp"
#include "model/measurements.hpp"

namespace fasttem {

std::shared_ptr<const Reader> make_reader(const Bank& bank, const Reading& reading);

}  // namespace fasttem
