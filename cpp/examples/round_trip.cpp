// Encodes two tones and decodes them again: as a whole record, and then as a stream.
#include <algorithm>
#include <cmath>
#include <exception>
#include <fasttem/fasttem.hpp>
#include <iostream>
#include <vector>

namespace {

constexpr double kRate = 8000;

double tones(double t) {
  return 0.5 * std::cos(2 * fasttem::kPi * 440 * t) + 0.3 * std::cos(2 * fasttem::kPi * 3100 * t);
}

// One channel that fires 20,000 times a second on zero input. Its threshold `reach` is κ·δ.
fasttem::Bank machine() {
  fasttem::Channel channel;
  channel.reach = 1e-4;
  channel.bias = 4;
  return {{channel}, fasttem::find_kind("TEM")};
}

double whole_record(fasttem::Workers& workers) {
  const fasttem::Tones signal(Eigen::Vector2d(440, 3100), Eigen::Vector2d(0.5, 0.3),
                              Eigen::Vector2d::Zero());
  fasttem::DecodeOptions options;
  options.fmax = 4000;
  const fasttem::Encoded spikes =
      fasttem::encode({&signal}, options.fmax, machine(), 0, 1, workers);
  const fasttem::Reconstruction x = fasttem::decode(machine(), {spikes.chunk()}, options, workers);
  for (const fasttem::Flagged& span : x.report.spans) {
    const fasttem::Finding& found = span.finding;
    std::cout << found.begin << " to " << found.end << " s: " << name_of(found.reason) << '\n';
  }
  const double error = std::abs(fasttem::values(x, {0.4321}, workers)[0] - tones(0.4321));
  return x.report.ok() ? error : 1;
}

double streams(fasttem::Workers& workers) {
  std::vector<double> in(8000);
  for (std::size_t n = 0; n < in.size(); ++n) in[n] = tones(static_cast<double>(n) / kRate);

  fasttem::StreamEncoder encoder(machine(), kRate);
  fasttem::DecodeOptions options;
  options.fmax = encoder.fmax();
  fasttem::StreamOptions stream;
  stream.latency = 0.004;
  fasttem::StreamDecoder decoder(machine(), options, kRate, stream);

  std::vector<double> out;
  const auto keep = [&](const std::vector<double>& x) {
    out.insert(out.end(), x.begin(), x.end());
  };
  const auto pass_on = [&](const std::vector<fasttem::Encoded>& parts) {
    for (const fasttem::Encoded& part : parts) keep(decoder.push(part.chunk(), workers));
  };
  for (std::size_t n = 0; n < in.size(); n += 400) pass_on(encoder.push(&in[n], 400, workers));
  pass_on(encoder.flush(workers));
  keep(decoder.flush(workers));

  double error = decoder.report().ok() ? 0 : 1;
  for (std::size_t n = 0; n < in.size(); ++n) error = std::max(error, std::abs(out.at(n) - in[n]));
  return error;
}

}  // namespace

int main() try {
  fasttem::Workers workers(2);
  const double of_whole = whole_record(workers);
  const double of_streams = streams(workers);
  std::cout << "error: " << of_whole << " as a whole, " << of_streams << " through the streams\n";
  return of_whole < 1e-7 && of_streams < 1e-7 ? 0 : 1;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
