#include <memory>
#include <utility>

#include "chunks.hpp"
#include "decode/bandwidth.hpp"
#include "decode/gram.hpp"
#include "machines/reading.hpp"

namespace fasttem::bindings {
namespace {

void sample(const Piecewise& signal, double rate, Index first, Doubles& out, Index threads) {
  double* data = out.mutable_data();
  const Index count = out.size() / signal.signals();
  released(threads, [&](Workers& workers) { signal.sample(rate, first, count, data, workers); });
}

py::tuple gram(const std::shared_ptr<Reader>& reader, const DecodeOptions& options,
               const GivenChunks& given, Index max_entries, Index threads) {
  const Plan plan = Plan::banded(reader, options, HUGE_VAL);
  if (plan.sensors().bent() || plan.sensors().finds_scales)
    throw py::value_error("this machine's measurements are not linear in the signal; use decode");
  const std::vector<Chunk> chunks = borrow(plan.sensors(), given);
  Coverage coverage;
  for (const Chunk& chunk : chunks) add_coverage(plan.sensors(), chunk, coverage);
  refuse_far(coverage, options);
  const double centre = (coverage.first + coverage.last) / 2;
  const double reach = (coverage.last - coverage.first) / 2 + plan.nyquist();
  BandedGram made = released(threads, [&](Workers& w) {
    return banded_gram(plan, chunks, centre, reach, max_entries, w);
  });
  Patch patch = made.patch;
  const Index signals = plan.sensors().signals();
  const py::cpp_function as_signal([=](const Eigen::MatrixXd& weighted) {
    Patch filled = patch;
    const Index rows = floor_index(patch.end * patch.rate) - patch.first_cell;
    Arena arena;
    auto coefficients = filled.allocate(std::max(rows, weighted.rows()) + kMaxFixedVectors * kLanes,
                                        signals, arena);
    coefficients.setZero();
    if (weighted.cols() != signals) throw py::value_error("need one column a signal");
    coefficients.topRows(weighted.rows()) = weighted * std::sqrt(patch.rate);
    return std::make_shared<Piecewise>(Tiling{centre - reach, 2 * reach}, signals,
                                       std::vector<Patch>{filled});
  });
  return py::make_tuple(std::move(made.gram), std::move(made.rows), made.first, made.q, as_signal);
}

// Python sets each of its declared options by name.
void register_options(py::module_& m) {
  py::enum_<Solver>(m, "Solver", py::module_local())
      .value("auto", Solver::kAuto)
      .value("banded", Solver::kBanded)
      .value("dense", Solver::kDense);
  py::class_<DecodeOptions>(m, "Options", py::module_local())
      .def(py::init<>())
      .def_readwrite("fmax", &DecodeOptions::fmax)
      .def_readwrite("tol", &DecodeOptions::tol)
      .def_readwrite("method", &DecodeOptions::method)
      .def_readwrite("jitter", &DecodeOptions::jitter)
      .def_readwrite("noise", &DecodeOptions::noise)
      .def_readwrite("estimate_noise", &DecodeOptions::estimate_noise)
      .def_readwrite("use_shifts", &DecodeOptions::use_shifts)
      .def_readwrite("repair", &DecodeOptions::repair)
      .def_readwrite("fills_band", &DecodeOptions::fills_band)
      .def_readwrite("use_delta", &DecodeOptions::use_delta)
      .def_readwrite("merged", &DecodeOptions::merged)
      .def("with_clock", &DecodeOptions::with_clock);
  py::class_<Reader, std::shared_ptr<Reader>>(m, "Reader", py::module_local())
      .def_property_readonly("falls_silent",
                             [](const Reader& r) { return r.sensors().falls_silent; });
  m.def("make_reader", [](const Bank& bank, const DecodeOptions& options) {
    return std::const_pointer_cast<Reader>(make_reader(bank, options));
  });
}

void register_report(py::module_& m) {
  m.attr("REASONS") = reason_names();
  m.def("is_fault", [](const std::string& kind) { return is_fault(reason_named(kind)); });
  py::class_<Flagged>(m, "Span", py::module_local())
      .def_property_readonly("begin", [](const Flagged& s) { return s.finding.begin; })
      .def_property_readonly("end", [](const Flagged& s) { return s.finding.end; })
      .def_property_readonly("reason", [](const Flagged& s) { return name_of(s.finding.reason); })
      .def_property_readonly("frequency", [](const Flagged& s) { return s.finding.frequency; })
      .def_property_readonly("jitter", [](const Flagged& s) { return s.level.jitter; })
      .def_property_readonly("noise", [](const Flagged& s) { return s.level.noise; })
      .def_property_readonly("snr", [](const Flagged& s) { return s.within.snr(); });
  py::class_<Report>(m, "Report", py::module_local())
      .def_property_readonly("ok", &Report::ok)
      .def_readonly("spans", &Report::spans)
      .def_readonly("repaired", &Report::repaired)
      .def_readonly("drift", &Report::drift)
      .def_readonly("distortion", &Report::distortion)
      .def_property_readonly("jitter", [](const Report& r) { return r.level.jitter; })
      .def_property_readonly("noise", [](const Report& r) { return r.level.noise; })
      .def_property_readonly("snr", &Report::snr);
  m.def("joint_snr", [](const std::vector<Report>& reports) {
    Energies total;
    for (const Report& report : reports) total += report.trusted;
    return total.snr();
  });
}

Doubles errors_at(const Reconstruction& made, const GivenChunks& given, const Doubles& t,
                  Index threads) {
  const std::vector<Chunk> chunks = borrow(made.plan->sensors(), given);
  Doubles errors({t.size(), made.plan->sensors().signals()});
  released(threads, [&, times = t.data(), count = t.size(), out = errors.mutable_data()](
                        Workers& w) { standard_errors(*made.plan, chunks, times, count, out, w); });
  return errors;
}

}  // namespace

void register_decoder(py::module_& m) {
  register_options(m);
  register_report(m);
  py::class_<Piecewise, std::shared_ptr<Piecewise>>(m, "Piecewise", py::module_local())
      .def("sample", &sample, py::arg("rate"), py::arg("first"), py::arg("out").noconvert(),
           py::arg("threads"))
      .def_property_readonly("blocks", [](const Piecewise& signal) {
        std::vector<Index> blocks;
        for (const Patch& patch : signal.patches()) blocks.push_back(patch.block);
        return blocks;
      });
  py::class_<Decoded, Signal, std::shared_ptr<Decoded>>(m, "Decoded", py::module_local())
      .def(py::init<std::shared_ptr<Piecewise>, Index>());

  py::class_<Reconstruction>(m, "Reconstruction", py::module_local())
      .def_readonly("signal", &Reconstruction::signal)
      .def_readonly("report", &Reconstruction::report)
      .def_property_readonly("first", [](const Reconstruction& r) { return r.coverage.first; })
      .def_property_readonly("last", [](const Reconstruction& r) { return r.coverage.last; })
      .def("block_start", [](const Reconstruction& r, Index k) { return r.plan->tiling.begin(k); })
      .def("standard_errors", &errors_at);

  m.def("decode", [](const std::shared_ptr<Reader>& reader, const DecodeOptions& options,
                     const GivenChunks& given, Index threads) {
    const std::vector<Chunk> chunks = borrow(given);
    return released(threads, [&](Workers& w) { return decode(reader, options, chunks, w); });
  });
  m.def("find_band", [](const std::shared_ptr<Reader>& reader, const DecodeOptions& options,
                        const std::vector<GivenChunks>& given, Index threads) {
    std::vector<std::vector<Chunk>> stretches;
    stretches.reserve(given.size());
    for (const GivenChunks& chunks : given) stretches.push_back(borrow(chunks));
    const FoundBand found =
        released(threads, [&](Workers& w) { return find_band(reader, options, stretches, w); });
    py::list spectra;
    for (const Spectrum& each : found.spectra)
      spectra.append(py::make_tuple(each.fmax, each.signal, each.noise));
    return py::make_tuple(found.fmax, found.filled, spectra);
  });
  m.def("refuse_dense", &refuse_dense);
  m.def("banded_gram", &gram);
}

}  // namespace fasttem::bindings
