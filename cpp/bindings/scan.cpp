#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <memory>
#include <stdexcept>
#include <utility>

#include "scan/text.hpp"
#include "scan/trigger.hpp"
#include "scan/vcd.hpp"

namespace fasttem::bindings {

namespace py = pybind11;

namespace {

template <class T>
using Column = py::array_t<T, py::array::c_style>;

// An array that takes over the vector's memory.
template <class T, class Stored>
py::array adopt(std::vector<Stored>& values) {
  auto owned = std::make_unique<std::vector<Stored>>(std::move(values));
  const py::capsule owner(owned.get(),
                          [](void* p) { delete static_cast<std::vector<Stored>*>(p); });
  const std::vector<Stored>* kept = owned.release();
  return {py::dtype::of<T>(), static_cast<py::ssize_t>(kept->size()), kept->data(), owner};
}

py::tuple adopt_strings(scan::Strings& strings) {
  strings.bytes.resize(strings.offsets.back());
  return py::make_tuple(adopt<std::int32_t>(strings.offsets), adopt<std::uint8_t>(strings.bytes));
}

py::list adopt_columns(scan::Rows& rows) {
  py::list columns;
  for (scan::Strings& column : rows.columns) columns.append(adopt_strings(column));
  return columns;
}

std::string_view text_from(const py::bytes& text, std::size_t start, std::size_t width) {
  const std::string_view all = text;
  if (width == 0 || start > all.size() || all.size() >= (std::size_t{1} << 31)) {
    throw std::invalid_argument("the text or the width is out of range");
  }
  return all.substr(start);
}

py::tuple split_rows(const py::bytes& text, std::size_t start, char delimiter, std::size_t width,
                     std::size_t most) {
  scan::Rows rows = scan::split_rows(text_from(text, start, width), delimiter, width, most);
  return py::make_tuple(adopt_columns(rows), adopt<std::int64_t>(rows.lines),
                        adopt<std::int64_t>(rows.blank_lines), adopt<std::int64_t>(rows.odd),
                        adopt<bool>(rows.overfull), adopt_strings(rows.odd_text), rows.bytes_read,
                        rows.lines_read);
}

py::tuple split_words(const py::bytes& text, std::size_t width, std::size_t most) {
  scan::Rows rows = scan::split_words(text_from(text, 0, width), width, most);
  return py::make_tuple(adopt_columns(rows), rows.bytes_read);
}

scan::StringsView borrow_strings(const Column<std::int32_t>& offsets,
                                 const Column<std::uint8_t>& bytes) {
  if (offsets.size() == 0) throw std::invalid_argument("strings need at least one offset");
  return {offsets.data(),
          static_cast<std::size_t>(offsets.size() - 1),
          {reinterpret_cast<const char*>(bytes.data()), static_cast<std::size_t>(bytes.size())}};
}

// Gives the whole parts, the fractions, and the first string that is no decimal, or -1.
py::tuple parse_decimals(const Column<std::int32_t>& offsets, const Column<std::uint8_t>& bytes,
                         char mark) {
  const scan::StringsView cells = borrow_strings(offsets, bytes);
  Column<std::int64_t> whole(offsets.size() - 1);
  Column<double> fraction(whole.size());
  const std::size_t read =
      scan::parse_decimals(cells, mark, whole.mutable_data(), fraction.mutable_data());
  return py::make_tuple(whole, fraction, read < cells.count ? static_cast<py::ssize_t>(read) : -1);
}

py::tuple code_labels(const Column<std::int32_t>& offsets, const Column<std::uint8_t>& bytes) {
  const scan::StringsView cells = borrow_strings(offsets, bytes);
  Column<std::int32_t> codes(offsets.size() - 1);
  return py::make_tuple(scan::code_labels(cells, codes.mutable_data()), codes);
}

py::list push_changes(scan::VcdScanner& scanner, const py::bytes& text, bool last) {
  py::list lines;
  for (scan::Changes& line : scanner.push(text, last)) {
    lines.append(py::make_tuple(adopt<std::int64_t>(line.times), adopt<double>(line.values)));
  }
  return lines;
}

py::tuple push_samples(scan::Trigger& trigger, const Column<double>& times,
                       const Column<double>& values, double advance) {
  if (times.size() != values.size()) throw std::invalid_argument("each value needs a time");
  scan::Crossings found = trigger.push(times.data(), values.data(), times.size(), advance);
  return py::make_tuple(adopt<double>(found.times), adopt<std::int8_t>(found.signs),
                        adopt<std::int64_t>(found.rows));
}

}  // namespace

void register_scan(py::module_& m) {
  m.def("split_rows", &split_rows);
  m.def("split_words", &split_words);
  m.def("code_labels", &code_labels);
  m.def("parse_decimals", &parse_decimals);
  py::class_<scan::VcdScanner>(m, "VcdScanner", py::module_local())
      .def(py::init<const std::vector<scan::VcdScanner::Line>&>())
      .def("push", &push_changes);
  py::class_<scan::Trigger>(m, "Trigger", py::module_local())
      .def(py::init<double, double>())
      .def("push", &push_samples)
      .def_property_readonly("runts", &scan::Trigger::runts);
}

}  // namespace fasttem::bindings
