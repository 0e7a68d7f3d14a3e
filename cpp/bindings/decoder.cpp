#include "fasttem/decode/decoder.hpp"

#include <memory>
#include <tuple>
#include <utility>

#include "common.hpp"
#include "fasttem/decode/gram.hpp"
#include "fasttem/reading.hpp"

namespace fasttem::bindings {
namespace {

// Origin in two parts, times, first signs or none, resolution.
using Given = std::tuple<double, double, std::vector<Doubles>, std::vector<double>, double>;

struct Request {
  Options options;
  Reading reading;
};

std::vector<Chunk> borrow(const Plan& plan, const std::vector<Given>& given) {
  const std::size_t trains = plan.sensors().one_sequence ? 1 : plan.sensors().channels.size();
  std::vector<Chunk> chunks;
  chunks.reserve(given.size());
  for (const auto& [high, low, times, signs, resolution] : given) {
    if (times.size() != trains || signs.size() != (plan.sensors().faults_invert ? trains : 0)) {
      throw py::value_error("a chunk needs one train a channel, with signs if they alternate");
    }
    Chunk& chunk = chunks.emplace_back(Chunk{{high, low}, {}, resolution});
    for (std::size_t c = 0; c < trains; ++c) {
      chunk.trains.push_back({times[c].data(), times[c].size(), signs.empty() ? 0 : signs[c]});
    }
  }
  return chunks;
}

py::tuple decode_blocks(const Plan& plan, const std::vector<Given>& given, Index first, Index end,
                        Index threads) {
  const std::vector<Chunk> chunks = borrow(plan, given);
  const Decoding decoding =
      released(threads, [&](Workers& w) { return decode(plan, chunks, first, end, w); });
  py::list findings;
  for (const Finding& f : decoding.findings) {
    findings.append(py::make_tuple(f.begin, f.end, static_cast<int>(f.reason), f.frequency));
  }
  return py::make_tuple(decoding.signal, findings, decoding.repaired, decoding.jitter);
}

void sample(const Piecewise& signal, double rate, Index first, Doubles& out, Index threads) {
  double* data = out.mutable_data();
  const Index count = out.size() / signal.signals();
  released(threads, [&](Workers& workers) { signal.sample(rate, first, count, data, workers); });
}

py::tuple gram(const Plan& plan, const std::vector<Given>& given, double centre, double reach,
               Index max_entries, Index threads) {
  const std::vector<Chunk> chunks = borrow(plan, given);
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

}  // namespace

void register_decoder(py::module_& m) {
  py::class_<Request>(m, "Options", py::module_local())
      .def(py::init([](double fmax, double tol, double jitter, bool estimate_jitter, bool repair,
                       bool merged, bool use_shifts, bool use_delta) {
             return Request{{fmax, tol, jitter, 0, estimate_jitter, repair},
                            {merged, use_shifts, use_delta}};
           }),
           py::kw_only(), py::arg("fmax"), py::arg("tol"), py::arg("jitter"),
           py::arg("estimate_jitter"), py::arg("repair"), py::arg("merged"), py::arg("use_shifts"),
           py::arg("use_delta"));

  py::class_<Plan>(m, "Plan", py::module_local())
      .def_static("banded",
                  [](const Bank& bank, const Request& r, double budget) {
                    return Plan::banded(make_reader(bank, r.reading), r.options, budget);
                  })
      .def_static("dense",
                  [](const Bank& bank, const Request& r, double begin, double end) {
                    return Plan::dense(make_reader(bank, r.reading), r.options, begin, end);
                  })
      .def_static("least_budget",
                  [](const Bank& bank, const Request& r) {
                    return Plan::least_budget(make_reader(bank, r.reading)->sensors(), r.options);
                  })
      .def_property_readonly("block", [](const Plan& plan) { return plan.tiling.length; })
      .def_readonly("margin", &Plan::margin)
      .def_readonly("longest", &Plan::longest)
      .def_readonly("edge", &Plan::edge)
      .def("block_of", [](const Plan& plan, double t) { return plan.tiling.block_of(t); })
      .def("block_start", [](const Plan& plan, Index block) { return plan.tiling.begin(block); })
      .def("first_sample", [](const Plan& plan, Index block, double rate) {
        return plan.tiling.first_sample(block, rate);
      });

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

  m.def("decode", &decode_blocks);
  m.def("banded_gram", &gram);
}

}  // namespace fasttem::bindings
