#include <memory>
#include <optional>

#include "chunks.hpp"
#include "decode/periodic.hpp"
#include "model/listed.hpp"

namespace fasttem::bindings {
namespace {

// The reader borrows the arrays.
std::shared_ptr<Reader> make_list_reader(const Doubles& a, const Doubles& b, const Doubles& values,
                                         const std::optional<Doubles>& sigma,
                                         const DecodeOptions& options) {
  if (a.size() != b.size() || values.size() != b.size() || (sigma && sigma->size() != b.size())) {
    throw py::value_error("need arrays of one length");
  }
  const MeasurementList list{a.data(), b.data(), values.data(), sigma ? sigma->data() : nullptr,
                             b.size()};
  return std::const_pointer_cast<Reader>(make_reader(list, options));
}

py::tuple periodic(const std::shared_ptr<Reader>& reader, const DecodeOptions& options,
                   double period, const GivenChunks& given, Index threads) {
  const std::vector<Chunk> chunks = borrow(given);
  const PeriodicReconstruction made = released(
      threads, [&](Workers& w) { return decode_periodic(reader, options, period, chunks, w); });
  return py::make_tuple(made.signal, made.variance, made.coverage.first, made.coverage.last,
                        made.report);
}

}  // namespace

void register_measurements(py::module_& m) {
  m.def("make_list_reader", &make_list_reader, py::arg("a").noconvert(), py::arg("b").noconvert(),
        py::arg("values").noconvert(), py::arg("sigma").noconvert(), py::arg("options"));
  m.def("decode_periodic", &periodic);
}

}  // namespace fasttem::bindings
