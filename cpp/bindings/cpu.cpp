// The module _cpu. One function needs no pybind11, whose headers are slow to compile.
#include "cpu.hpp"

#include <Python.h>

#include <array>

namespace {

PyObject* has_avx2(PyObject* /*module*/, PyObject* /*arguments*/) {
  return PyBool_FromLong(runs_avx2() ? 1 : 0);
}

}  // namespace

PyMODINIT_FUNC PyInit__cpu() {  // NOLINT(bugprone-reserved-identifier): Python fixes this name
  static std::array<PyMethodDef, 2> methods = {{{"has_avx2", has_avx2, METH_NOARGS, nullptr}, {}}};
  static PyModuleDef definition = {PyModuleDef_HEAD_INIT,
                                   "_cpu",
                                   nullptr,
                                   0,
                                   methods.data(),
                                   nullptr,
                                   nullptr,
                                   nullptr,
                                   nullptr};
  return PyModuleDef_Init(&definition);
}
