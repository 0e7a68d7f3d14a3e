#include <memory>
#include <optional>

#include "chunks.hpp"
#include "fasttem/decode/listed.hpp"

namespace fasttem::bindings {
namespace {

// The reader borrows the arrays.
std::shared_ptr<Reader> make_list_reader(const Doubles& a, const Doubles& b, const Doubles& values,
                                         const std::optional<Doubles>& sigma, double fmax) {
  if (a.size() != b.size() || values.size() != b.size() || (sigma && sigma->size() != b.size())) {
    throw py::value_error("need arrays of one length");
  }
  const MeasurementList list{a.data(), b.data(), values.data(), sigma ? sigma->data() : nullptr,
                             b.size()};
  return std::const_pointer_cast<Reader>(make_reader(list, fmax));
}

}  // namespace

void register_measurements(py::module_& m) {
  m.def("make_list_reader", &make_list_reader, py::arg("a").noconvert(), py::arg("b").noconvert(),
        py::arg("values").noconvert(), py::arg("sigma").noconvert(), py::arg("fmax"));
}

}  // namespace fasttem::bindings
