#include "common.hpp"

// One module for each instruction set. Their classes are module-local, so both can be loaded.
PYBIND11_MODULE(FASTTEM_MODULE, m) {
  m.attr("INSTRUCTION_SET") = fasttem::kInstructionSet;
  m.attr("COMPILER") = FASTTEM_COMPILER;
  m.attr("EIGEN_VERSION") = FASTTEM_EIGEN_VERSION;
  fasttem::bindings::register_signals(m);
  fasttem::bindings::register_encoder(m);
  fasttem::bindings::register_decoder(m);
  fasttem::bindings::register_scan(m);
  fasttem::bindings::register_stream_decoder(m);
  fasttem::bindings::register_measurements(m);
  fasttem::bindings::register_calibration(m);
}
