// What the bindings share. They convert and release the GIL, and decide nothing.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "fasttem/math/parallel.hpp"

namespace fasttem::bindings {

namespace py = pybind11;

using Doubles = py::array_t<double, py::array::c_style>;

// Runs job(workers) without the GIL. Ctrl-C stops it.
template <class Job>
auto released(Index threads, const Job& job) {
  Workers workers(threads, [] {
    const py::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  });
  const py::gil_scoped_release no_gil;
  return job(workers);
}

void register_calibration(py::module_& m);
void register_signals(py::module_& m);
void register_encoder(py::module_& m);
void register_decoder(py::module_& m);
void register_scan(py::module_& m);
void register_measurements(py::module_& m);
void register_stream_decoder(py::module_& m);

}  // namespace fasttem::bindings
