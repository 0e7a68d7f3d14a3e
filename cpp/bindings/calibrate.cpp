#include "fasttem/calibrate.hpp"

#include <string>
#include <utility>
#include <vector>

#include "chunks.hpp"
#include "common.hpp"

namespace fasttem::bindings {
namespace {

using Names = std::vector<std::string>;

// `signal` and `progress` are functions or None.
Calibration run_calibration(const Bank& bank, const GivenChunk& given, double fmax,
                            const Names& fit, const py::object& signal, const py::object& progress,
                            Index tones) {
  CalibrateOptions options{fmax, fit, {}, {}, tones};
  if (!signal.is_none()) {
    options.signal = [&signal](const Eigen::VectorXd& times) {
      const py::gil_scoped_acquire gil;
      return signal(Doubles(times.size(), times.data())).cast<Eigen::MatrixXd>();
    };
  }
  if (!progress.is_none()) {
    options.progress = [&progress](double residual) {
      const py::gil_scoped_acquire gil;
      progress(residual);
    };
  }
  const GivenChunks held = {given};
  const Chunk chunk = borrow(held).front();
  return released(1, [&](Workers& workers) { return calibrate(bank, chunk, options, workers); });
}

const char* outcome_name(const Calibration& found) {
  switch (found.outcome) {
    case Calibration::Outcome::kCalibrated:
      return "calibrated";
    case Calibration::Outcome::kNominal:
      return "nominal";
    case Calibration::Outcome::kTooShort:
      return "too short";
    case Calibration::Outcome::kTooSparse:
      return "too sparse";
    case Calibration::Outcome::kSilent:
      return "silent";
    case Calibration::Outcome::kMisfit:
      break;
  }
  return "misfit";
}

py::list estimates_of(const Calibration& found) {
  py::list estimates;
  for (const Estimate& e : found.estimates) {
    const char* status = e.status == Estimate::Status::kFitted   ? "fitted"
                         : e.status == Estimate::Status::kHidden ? "hidden"
                                                                 : "undetermined";
    estimates.append(
        py::make_tuple(e.name, e.channel, e.signal, e.value, e.standard_error, status));
  }
  return estimates;
}

}  // namespace

void register_calibration(py::module_& m) {
  py::class_<Calibration>(m, "Calibration", py::module_local())
      .def_property_readonly("outcome", &outcome_name)
      .def_property_readonly("estimates", &estimates_of)
      .def_readonly("jitter", &Calibration::jitter)
      .def_readonly("noise", &Calibration::noise)
      .def_readonly("residual", &Calibration::residual)
      .def_readonly("density", &Calibration::density)
      .def_property_readonly("distortion",
                             [](const Calibration& c) {
                               return std::pair(c.bank.distortion.share, c.bank.distortion.power);
                             })
      .def_readonly("sines", &Calibration::sines)
      .def_readonly("limited", &Calibration::limited)
      .def_readonly("outside", &Calibration::outside)
      .def_readonly("drift", &Calibration::drift)
      .def_readonly("until", &Calibration::until)
      .def_readonly("intervals", &Calibration::intervals)
      .def_readonly("rejected", &Calibration::rejected);

  m.def("calibration_limit", [](const Bank& bank, double fmax, const Names& fit) {
    const StretchLimit limit = calibration_limit(bank, {fmax, fit, {}, {}});
    return std::pair(limit.spikes, limit.seconds);
  });
  m.def("calibrate", &run_calibration);
}

}  // namespace fasttem::bindings
