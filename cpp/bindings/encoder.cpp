#include "fasttem/encode/encoder.hpp"

#include <map>
#include <memory>
#include <string>
#include <tuple>
#include <utility>

#include "common.hpp"
#include "encode/job.hpp"

namespace fasttem::bindings {
namespace {

using Pair = std::pair<double, double>;
using Counts = std::pair<Index, Index>;
// Charge, rest, levels ahead, spikes fired, and the last recorded time.
using SavedChannel = std::tuple<Pair, double, Index, Counts, std::optional<Pair>>;

// `columns` has one value a channel for some of Channel's members, and `curves` one row a channel.
Bank make_bank(const std::string& kind, const std::map<std::string, std::vector<double>>& columns,
               const std::optional<Eigen::MatrixXd>& mixing,
               const std::vector<std::vector<double>>& curves, const Pair& distortion,
               const std::tuple<double, std::optional<std::string>, bool>& carrier) {
  static const std::map<std::optional<std::string>, Carrier::Align> kAlignments = {
      {std::nullopt, Carrier::Align::kUnknown},
      {"start", Carrier::Align::kStart},
      {"centre", Carrier::Align::kCentre},
      {"end", Carrier::Align::kEnd}};
  static const std::map<std::string, double Channel::*> kMembers = {
      {"reach", &Channel::reach},
      {"bias", &Channel::bias},
      {"leak", &Channel::leak},
      {"initial", &Channel::initial},
      {"refractory", &Channel::refractory},
      {"delay", &Channel::delay},
      {"down", &Channel::down}};
  Bank bank{std::vector<Channel>(columns.at("reach").size()), find_kind(kind),
            mixing.value_or(Eigen::MatrixXd())};
  for (const auto& [name, values] : columns) {
    for (Index c = 0; c < bank.size(); ++c) bank.channels[c].*kMembers.at(name) = values.at(c);
  }
  for (Index c = 0; c < size_of(curves); ++c) {
    auto& terms = bank.channels.at(c).curve.terms;
    for (Index k = 0; k < size_of(curves[c]); ++k) terms.at(k) = curves[c][k];
  }
  bank.distortion = {distortion.first, distortion.second};
  const auto& [frequency, align, natural] = carrier;
  bank.carrier = {frequency, kAlignments.at(align), natural};
  bank.check();
  return bank;
}

std::vector<double> rates(const Bank& bank, const std::vector<double>& x) {
  std::vector<double> found(bank.size());
  for (Index c = 0; c < bank.size(); ++c) {
    const Channel& channel = bank.channels[c];
    found[c] = firing_rate(bank, channel, x.at(c) + channel.curve.excess(x.at(c)), 0);
  }
  return found;
}

// Read-only arrays that take over the vectors' memory.
template <class Vector>
py::tuple as_arrays(std::vector<Vector>& vectors) {
  py::list arrays;
  for (Vector& values : vectors) {
    auto kept = std::make_unique<Vector>(std::move(values));
    const py::capsule owner(kept.get(), [](void* p) { delete static_cast<Vector*>(p); });
    const Vector* held = kept.release();
    const py::array_t<typename Vector::value_type> array(size_of(*held), held->data(), owner);
    array.attr("setflags")(false);
    arrays.append(array);
  }
  return {arrays};
}

// Origin, times, tally, resolution and signs.
py::tuple as_part(Encoded encoded) {
  py::list tally;
  for (const Tally& t : encoded.before) tally.append(Counts{t.ups, t.downs});
  return py::make_tuple(encoded.origin, as_arrays(encoded.times), py::tuple(tally),
                        encoded.resolution, as_arrays(encoded.signs));
}

py::list as_parts(std::vector<Encoded> parts) {
  py::list list;
  for (Encoded& part : parts) list.append(as_part(std::move(part)));
  return list;
}

py::tuple encode_span(const std::vector<const Signal*>& signals, double fmax, const Bank& bank,
                      double start, double stop, const EncodeOptions& options, Index threads) {
  return as_part(released(
      threads, [&](Workers& w) { return encode(signals, fmax, bank, start, stop, w, options); }));
}

py::list push(StreamEncoder& stream, const Doubles& samples, Index threads) {
  const Index count = samples.size() / stream.bank().signals();
  const double* data = samples.data();
  return as_parts(released(threads, [&](Workers& w) { return stream.push(data, count, w); }));
}

py::dict saved(const StreamEncoder& stream) {
  using namespace py::literals;
  const StreamEncoder::State& state = stream.state();
  std::vector<SavedChannel> channels;
  for (const ChannelState& c : state.channels) {
    std::optional<Pair> recorded;
    if (c.recorded) recorded = Pair{c.recorded->high, c.recorded->low};
    channels.emplace_back(Pair{c.z.high, c.z.low}, c.rest, c.ahead,
                          Counts{c.fired.ups, c.fired.downs}, recorded);
  }
  return py::dict("lead"_a = state.lead, "cell"_a = state.cell, "received"_a = state.received,
                  "held"_a = Doubles(size_of(state.held), state.held.data()),
                  "channels"_a = channels, "flushed"_a = state.flushed);
}

void restore_encoder(StreamEncoder& stream, Index lead, Index cell, Index received,
                     const Doubles& held, const std::vector<SavedChannel>& channels, bool flushed) {
  StreamEncoder::State state{lead, cell,   received, {held.data(), held.data() + held.size()},
                             {},   flushed};
  for (const auto& [z, rest, ahead, fired, recorded] : channels) {
    state.channels.push_back({{z.first, z.second}, rest, ahead, {fired.first, fired.second}, {}});
    if (recorded) state.channels.back().recorded = Wide{recorded->first, recorded->second};
  }
  stream.restore(std::move(state));
}

}  // namespace

void register_encoder(py::module_& m) {
  using namespace py::literals;
  m.attr("CURVE_TERMS") = Transfer::kTerms;
  py::class_<Bank>(m, "Bank", py::module_local())
      .def(py::init(&make_bank), "kind"_a, "columns"_a, "mixing"_a, "curves"_a = py::tuple(),
           "distortion"_a = Pair{0, 0}, "carrier"_a = py::make_tuple(0.0, py::none(), false))
      .def("alike", &Bank::alike)
      .def("ideal", &Bank::ideal)
      .def("rates", &rates)
      .def("interval_at_rest", &interval_at_rest);
  py::class_<EncodeOptions>(m, "EncodeOptions", py::module_local())
      .def(py::init<double, double, std::uint64_t, double, double, Index>(), py::kw_only(),
           py::arg("jitter"), py::arg("noise"), py::arg("seed"), py::arg("clock"), py::arg("phase"),
           py::arg("max_spikes"))
      .def("check", &EncodeOptions::check);
  py::class_<StreamEncoder>(m, "StreamEncoder", py::module_local())
      .def(py::init<Bank, double, const EncodeOptions&>())
      .def_property_readonly("fmax", &StreamEncoder::fmax)
      .def("push", &push)
      .def("flush",
           [](StreamEncoder& stream, Index threads) {
             return as_parts(released(threads, [&](Workers& w) { return stream.flush(w); }));
           })
      .def("state", &saved)
      .def("restore", &restore_encoder, py::kw_only(), py::arg("lead"), py::arg("cell"),
           py::arg("received"), py::arg("held"), py::arg("channels"), py::arg("flushed"));
  m.def("encode", &encode_span);
  m.def("lead_in", &lead_in);
  m.def("plain_grid", &plain_grid);
}

}  // namespace fasttem::bindings
