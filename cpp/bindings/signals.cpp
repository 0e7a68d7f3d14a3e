#include <memory>

#include "common.hpp"
#include "fasttem/signals/analytic.hpp"
#include "fasttem/signals/samples.hpp"
#include "math/trig.hpp"
#include "reference/published.hpp"

namespace fasttem::bindings {
namespace {

template <class T>
using SignalClass = py::class_<T, Signal, std::shared_ptr<T>>;

// Gives an array shaped like `like`, which fill(out, workers) has written.
template <class Fill>
Doubles mapped(const Doubles& like, Index threads, const Fill& fill) {
  Doubles result(std::vector<py::ssize_t>(like.shape(), like.shape() + like.ndim()));
  double* out = result.mutable_data();
  released(threads, [&](Workers& workers) { fill(out, workers); });
  return result;
}

Doubles values(const Signal& signal, const Doubles& t, Index threads) {
  return mapped(t, threads, [&, in = t.data(), count = t.size()](double* out, Workers& workers) {
    evaluate(signal, in, count, out, workers);
  });
}

Doubles slopes(const Signal& signal, const Doubles& t, Index threads) {
  return mapped(t, threads, [&, in = t.data(), count = t.size()](double* out, Workers& workers) {
    differentiate(signal, in, count, out, workers);
  });
}

Doubles integrals(const Signal& signal, const Doubles& a, const Doubles& b, Index threads) {
  if (a.size() != b.size()) throw py::value_error("a and b differ in size");
  return mapped(a, threads, [&, count = a.size()](double* out, Workers& workers) {
    integrate(signal, a.data(), b.data(), count, out, workers);
  });
}

Doubles si(const Doubles& x) {
  return mapped(x, 1, [in = x.data(), count = x.size()](double* out, Workers& workers) {
    workers.run_ranges(count, Index{1} << 16, [&](Index begin, Index end) {
      sine_integral(in + begin, end - begin, out + begin);
    });
  });
}

}  // namespace

void register_signals(py::module_& m) {
  m.attr("CELL_CYCLES") = Cell::kMaxCycles;
  m.attr("FULL_BAND_TAPS") = Interpolation::kFullBandTaps;
  m.attr("HALF_BAND_TAPS") = Interpolation::kHalfBandTaps;
  m.def("sine_integral", &si);

  py::class_<Grid>(m, "Grid", py::module_local())
      .def(py::init<double, double>())
      .def_readonly("start", &Grid::start)
      .def_readonly("rate", &Grid::rate);

  py::class_<Signal, std::shared_ptr<Signal>>(m, "Signal", py::module_local())
      .def("values", &values)
      .def("slopes", &slopes)
      .def("integrals", &integrals)
      .def("peak", [](const Signal& signal, const Grid& grid, Index first, Index count,
                      Index threads) {
        return released(threads, [&](Workers& w) { return peak(signal, grid, first, count, w); });
      });

  SignalClass<Tones>(m, "Tones", py::module_local())
      .def(py::init<Eigen::VectorXd, Eigen::VectorXd, const Eigen::VectorXd&>());
  SignalClass<Sincs>(m, "Sincs", py::module_local())
      .def(py::init<const Eigen::VectorXd&, const Grid&>());
  SignalClass<Samples>(m, "Samples", py::module_local())
      .def(py::init([](const Doubles& samples, Index first, const Grid& grid, bool full_band) {
             return std::make_shared<Samples>(
                 samples.data(), samples.size(), first, grid,
                 full_band ? Interpolation::full_band() : Interpolation::half_band());
           }),
           py::arg("samples").noconvert(), py::arg("first"), py::arg("grid"), py::arg("full_band"),
           py::keep_alive<1, 2>());
  SignalClass<KernelSum>(m, "KernelSum", py::module_local())
      .def(py::init<Eigen::VectorXd, Eigen::VectorXd, Eigen::VectorXd, double>())
      .def("matrix", [](const KernelSum& sum, const Eigen::VectorXd& a, const Eigen::VectorXd& b,
                        Index threads) {
        return released(threads, [&](Workers& workers) { return sum.matrix(a, b, workers); });
      });
}

}  // namespace fasttem::bindings
