#include <array>
#include <memory>
#include <string>
#include <utility>

#include "chunks.hpp"
#include "stream/decoder_stream.hpp"

namespace fasttem::bindings {
namespace {

// Keeps the arrays alive for as long as the stream needs them, which may end without the GIL.
std::shared_ptr<const GivenChunks> hold(GivenChunks given) {
  return {new GivenChunks(std::move(given)), [](const GivenChunks* held) {
            const py::gil_scoped_acquire gil;
            delete held;
          }};
}

// Begin, end, reason, frequency, enough power; jitter and noise; signal and error energy before it,
// and within it.
using Pair = std::pair<double, double>;
using SavedSpan = std::tuple<double, double, std::string, double, double, Pair, Pair, Pair>;

py::dict save(const DecoderStream& stream) {
  using namespace py::literals;
  const DecoderStream::State& state = stream.state();
  const ReportBuilder& report = *state.report;
  GivenChunks held;
  for (const Chunk& chunk : stream.needed_spikes()) held.push_back(copy_of(chunk));
  std::vector<std::array<double, 3>> latest;
  latest.reserve(state.latest.size());
  for (const auto& [origin, time] : state.latest) latest.push_back({origin.high, origin.low, time});
  std::vector<SavedSpan> spans;
  spans.reserve(report.flagged.size());
  for (const auto& [found, level, before, within] : report.flagged) {
    spans.emplace_back(found.begin, found.end, name_of(found.reason), found.frequency,
                       found.enough_power, Pair{level.jitter, level.noise},
                       Pair{before.signal, before.error}, Pair{within.signal, within.error});
  }
  std::vector<Pair> levels;
  levels.reserve(report.levels.size());
  for (const NoiseLevel& level : report.levels) levels.emplace_back(level.jitter, level.noise);
  return py::dict("held"_a = held, "latest"_a = latest, "first"_a = state.seen.first,
                  "last"_a = state.seen.last, "closed"_a = state.closed,
                  "reported"_a = state.reported, "position"_a = state.position,
                  "ended"_a = state.ended, "spans"_a = spans, "provisional"_a = report.provisional,
                  "after"_a = Pair{report.after.signal, report.after.error},
                  "repaired"_a = report.repaired, "fitted"_a = report.fitted,
                  "power"_a = report.power, "drift"_a = report.drift, "levels"_a = levels,
                  "stride"_a = report.stride);
}

// What `saved` leaves out stays as it is in the new stream.
void restore(DecoderStream& stream, const py::dict& saved) {
  const auto get = [&](const char* key, auto& value) {
    if (saved.contains(key)) value = saved[key].cast<std::decay_t<decltype(value)>>();
  };
  DecoderStream::State state = stream.state();
  ReportBuilder report = *state.report;
  GivenChunks held;
  std::vector<std::array<double, 3>> latest;
  std::vector<SavedSpan> spans;
  std::vector<Pair> levels;
  Pair after;
  get("held", held);
  get("latest", latest);
  get("first", state.seen.first);
  get("last", state.seen.last);
  get("closed", state.closed);
  get("reported", state.reported);
  get("position", state.position);
  get("ended", state.ended);
  get("spans", spans);
  get("provisional", report.provisional);
  get("after", after);
  get("repaired", report.repaired);
  get("fitted", report.fitted);
  get("power", report.power);
  get("drift", report.drift);
  get("levels", levels);
  get("stride", report.stride);
  for (const auto& [high, low, time] : latest) state.latest.push_back({{high, low}, time});
  for (const auto& [begin, end, reason, frequency, enough, level, before, within] : spans) {
    Finding found{begin, end, reason_named(reason)};
    found.frequency = frequency;
    found.enough_power = enough;
    report.flagged.push_back({found,
                              {level.first, level.second},
                              {before.first, before.second},
                              {within.first, within.second}});
  }
  for (const auto& [jitter, noise] : levels) report.levels.push_back({jitter, noise});
  report.after = {after.first, after.second};
  state.report = std::make_shared<ReportBuilder>(std::move(report));
  const auto owner = hold(std::move(held));
  stream.restore(std::move(state), borrow(*owner), owner);
}

void read_into(DecoderStream& stream, Doubles& out, Index threads) {
  double* data = out.mutable_data();
  const Index count = out.size() / stream.signals();
  released(threads, [&](Workers& workers) { stream.read(count, data, workers); });
}

}  // namespace

void register_stream_decoder(py::module_& m) {
  py::class_<Layout>(m, "Layout", py::module_local())
      .def(py::init<>())
      .def_static("choose",
                  [](const std::shared_ptr<Reader>& reader, const DecodeOptions& options,
                     double rate, std::optional<double> latency, std::optional<double> skew) {
                    return Layout::choose(reader, options, rate, latency, skew);
                  })
      .def_readwrite("block", &Layout::block)
      .def_readwrite("margin", &Layout::margin)
      .def_readwrite("skew", &Layout::skew)
      .def_readwrite("phase", &Layout::phase)
      .def_readwrite("run", &Layout::run)
      .def_readwrite("past", &Layout::past);

  py::class_<DecoderStream>(m, "DecoderStream", py::module_local())
      .def(py::init<std::shared_ptr<Reader>, const DecodeOptions&, double, const Layout&>())
      .def("copy", [](const DecoderStream& stream) { return stream; })
      .def("report_all", &DecoderStream::report_all)
      .def("feed",
           [](DecoderStream& stream, GivenChunks given) {
             const auto owner = hold(std::move(given));
             stream.feed(borrow(*owner), owner);
           })
      .def("began_before", &DecoderStream::began_before)
      .def("complete_until", &DecoderStream::complete_until)
      .def("finish", &DecoderStream::finish)
      .def("read", &read_into, py::arg("out").noconvert(), py::arg("threads"))
      .def("skip", &DecoderStream::skip)
      .def("report_closed",
           [](DecoderStream& stream, Index threads) {
             released(threads, [&](Workers& workers) { stream.report_closed(workers); });
           })
      .def("report", &DecoderStream::report)
      .def("save", &save)
      .def("restore", &restore)
      .def_property_readonly("ok", &DecoderStream::ok)
      .def_property_readonly("ready", &DecoderStream::ready)
      .def_property_readonly("latency", &DecoderStream::latency)
      .def_property_readonly("layout", [](const DecoderStream& s) { return s.layout(); })
      .def_property_readonly("position", [](const DecoderStream& s) { return s.state().position; })
      .def_property_readonly("ended", [](const DecoderStream& s) { return s.state().ended; });
}

}  // namespace fasttem::bindings
