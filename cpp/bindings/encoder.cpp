#include "fasttem/encode/encoder.hpp"

#include <tuple>

#include "common.hpp"

namespace fasttem::bindings {
namespace {

using State = std::tuple<double, double, double, double, Index>;

Bank make_bank(const std::vector<std::array<double, 5>>& channels, bool alternating,
               const std::optional<Eigen::MatrixXd>& mixing) {
  Bank bank{{}, alternating, mixing.value_or(Eigen::MatrixXd())};
  for (const auto& c : channels) bank.channels.push_back({c[0], c[1], c[2], c[3], c[4]});
  if (channels.empty() || (mixing && mixing->rows() != bank.size())) {
    throw py::value_error("a bank needs channels, and one row of mixing for each");
  }
  return bank;
}

py::tuple encode_job(const Signal& signal, const Bank& bank, const EncodeJob& job,
                     const std::vector<State>& before, Index threads) {
  std::vector<Integrator> state;
  state.reserve(before.size());
  for (const auto& [high, low, sign, rest, ahead] : before) {
    state.push_back({{high, low}, sign, rest, ahead});
  }
  const std::vector<Firing> firings = released(
      threads, [&](Workers& workers) { return encode(signal, bank, job, state, workers); });
  py::list times;
  py::list after;
  std::vector<double*> out;
  for (Index c = 0; c < bank.size(); ++c) {
    Doubles array(count_spikes(firings[c]));
    out.push_back(array.mutable_data());
    times.append(array);
    const Integrator& s = state[c];
    after.append(State{s.z.high, s.z.low, s.sign, s.rest, s.ahead});
  }
  released(threads, [&](Workers& workers) { gather(firings, out, workers); });
  return py::make_tuple(times, after);
}

}  // namespace

void register_encoder(py::module_& m) {
  m.attr("SPAN_CELLS") = kSpanCells;
  py::class_<Bank>(m, "Bank", py::module_local()).def(py::init(&make_bank));
  py::class_<EncodeJob>(m, "EncodeJob", py::module_local())
      .def(py::init<Grid, Index, Index, double, double, double, double, Index>(), py::arg("grid"),
           py::arg("first"), py::arg("cells"), py::kw_only(), py::arg("enter") = -1.0,
           py::arg("leave") = 1.0, py::arg("origin") = 0.0, py::arg("quantum") = 0.0,
           py::arg("max_spikes"));
  m.def("encode", &encode_job);
}

}  // namespace fasttem::bindings
