// The checks that Python makes of its arguments, for callers in C++.
#include "fasttem/fasttem.hpp"

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>

#include "machines/reading.hpp"
#include "math/refuse.hpp"
#include "stream/decoder_stream.hpp"

namespace fasttem {
namespace {

constexpr Index kMostValues = Index{1} << 25U;

std::shared_ptr<const Reader> checked_reader(const Bank& bank, const DecodeOptions& options) {
  bank.check();
  if ((options.use_shifts || options.merged) && !(bank.alike() && bank.ideal())) {
    refuse("use_shifts and merged need equal, ideal channels, whose shifts stay constant");
  }
  if (bank.signs() == Signs::kAlternating ? options.repair : !options.use_delta) {
    refuse("repair is not for a machine whose signs alternate, and use_delta=false only for one");
  }
  return make_reader(bank, options);
}

void check_spikes(const Chunk& chunk, Signs signs) {
  const auto sound = [](double t) { return std::abs(t) <= 1e60; };
  const auto unit = [](std::int8_t sign) { return sign == 1 || sign == -1; };
  if (!sound(chunk.origin.high) || !sound(chunk.origin.low)) refuse("an origin must be finite");
  for (const Train& train : chunk.trains) {
    if (train.count == 0) continue;
    const double* end = train.times + std::max<Index>(train.count, 0);
    if (train.count < 0 || !std::all_of(train.times, end, sound) ||
        !std::is_sorted(train.times, end)) {
      refuse("a train's times must be finite and rising");
    }
    if ((train.signs != nullptr) != (signs == Signs::kFree) ||
        (train.signs != nullptr && !std::all_of(train.signs, train.signs + train.count, unit))) {
      refuse("a train needs one sign of ±1 a spike if the machine's signs are free, and else none");
    }
  }
}

DecoderStream new_stream(const Bank& bank, const DecodeOptions& options, double rate,
                         const StreamOptions& stream) {
  const std::shared_ptr<const Reader> reader = checked_reader(bank, options);
  const Layout layout = Layout::choose(reader, options, rate, stream.latency, stream.skew);
  DecoderStream made(reader, options, rate, layout);
  made.report_all();
  return made;
}

}  // namespace

Reconstruction decode(const Bank& bank, const std::vector<Chunk>& spikes,
                      const DecodeOptions& options, Workers& workers) {
  for (const Chunk& chunk : spikes) check_spikes(chunk, bank.signs());
  return decode(checked_reader(bank, options), options, spikes, workers);
}

std::vector<double> values(const Reconstruction& decoded, const std::vector<double>& t,
                           Workers& workers) {
  if (!std::all_of(t.begin(), t.end(), [](double x) { return std::isfinite(x); })) {
    refuse("t must be finite");
  }
  const Index signals = decoded.signal->signals();
  std::vector<double> one(t.size());
  std::vector<double> all(t.size() * signals);
  for (Index signal = 0; signal < signals; ++signal) {
    evaluate(Decoded(decoded.signal, signal), t.data(), size_of(t), one.data(), workers);
    for (Index k = 0; k < size_of(t); ++k) all[k * signals + signal] = one[k];
  }
  return all;
}

StreamDecoder::StreamDecoder(const Bank& bank, const DecodeOptions& options, double rate,
                             const StreamOptions& stream)
    : signs_(bank.signs()),
      stream_(std::make_shared<DecoderStream>(new_stream(bank, options, rate, stream))) {}

void StreamDecoder::skip(Index count) {
  DecoderStream next = *stream_;
  next.skip(count);
  stream_ = std::make_shared<DecoderStream>(std::move(next));
}

Index StreamDecoder::position() const { return stream_->state().position; }
double StreamDecoder::latency() const { return stream_->latency(); }
Report StreamDecoder::report() const { return stream_->report(); }

std::vector<double> StreamDecoder::push(const Chunk& spikes, Workers& workers) {
  check_spikes(spikes, signs_);
  const auto copy = std::make_shared<Encoded>();
  Chunk chunk = spikes;
  for (Train& train : chunk.trains) {
    train.times = copy->times.emplace_back(train.times, train.times + train.count).data();
    if (train.signs == nullptr) continue;
    train.signs = copy->signs.emplace_back(train.signs, train.signs + train.count).data();
  }
  DecoderStream next = *stream_;
  next.feed({std::move(chunk)}, copy);
  return read(std::move(next), workers);
}

std::vector<double> StreamDecoder::flush(Workers& workers) {
  DecoderStream next = *stream_;
  next.finish();
  return read(std::move(next), workers);
}

std::vector<double> StreamDecoder::read(DecoderStream next, Workers& workers) {
  const Index count = next.ready();
  if (count > kMostValues / next.signals()) {
    refuse("this would return ", count, " samples, over the limit of ", kMostValues,
           " values for one call; push smaller chunks, or first skip over a gap");
  }
  std::vector<double> samples(count * next.signals());
  next.read(count, samples.data(), workers);
  stream_ = std::make_shared<DecoderStream>(std::move(next));
  return samples;
}

}  // namespace fasttem
