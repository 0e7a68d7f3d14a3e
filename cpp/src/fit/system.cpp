#include "fit/system.hpp"

#include <utility>

#include "model/tuning.hpp"

namespace fasttem {

System::System(const Sensors& of, const Measurements& rows_of, const NoiseScale& scale,
               const Setting& how, std::unique_ptr<RowBuilder> builder, const Selection& chosen,
               Workers& threads)
    : sensors(&of),
      measurements(&rows_of),
      setting(how),
      rows(std::move(builder)),
      selection(chosen),
      workers(&threads),
      mix(ProbeMix::beside_data(how.noisy)),
      step(1 / rows->frame.rate) {
  if (!setting.noisy) return;
  if (setting.method == Method::kPrimitive)
    rows->width = vectors_for(setting.basis->kernel.width() + kLanes) + 1;
  // A kernel's figure is for a tone at the band's edge. Most signals alias less, and the rest of
  // their residuals is noise.
  if (setting.level.any()) rows->aliasing /= kPointGain;
  level = scale.with_rounding(setting.level);
  offset = scale.mean;
  deviation = scale.deviation;
  // Aliasing is an error of the primitive, as jitter is. As an error of each row by itself, it
  // would undo the whitening.
  floor = deviation * (1e-16 * rows->spread + (setting.whiten ? 0 : rows->aliasing / kPointGain));
  const double per_second = rows_of.mean_length > 0 ? rows->frame.rate : 1 / scale.nyquist;
  unit = std::hypot(scale.row_error(level) * per_second, floor);
  setting.row_error =
      std::max(unit / (deviation * setting.looseness), tuning::kLeastRidge * rows->spread);
}

bool System::covers(const Measurement& prior) const {
  const Frame& frame = rows->frame;
  return rows->per_cell == 0 ||
         (frame.locate(prior.a).cell >= 0 && frame.locate(prior.b).cell < frame.cells);
}

Vec System::side_of_prior(Index i) const {
  const PriorRow& prior = priors->rows[i];
  const Vec drawn = Vec::load(Noise::run(seed + ~i) + 3 * kLanes) * mix.model;
  return mul_add(mix.data, Vec::all(data(prior.row)),
                 drawn * Vec::all(prior.probe * rows->frame.unit(prior.row) / deviation));
}

void System::write_sides(Index first, Index end, Vec* sides) const {
  // A vector's store may change any memory, for all that the compiler knows. These it cannot.
  const NoisyProbes probes(*rows, deviation, mix, seed);
  const Measurement* all = measurements->rows.data();
  const RowError* errors = measurements->errors.data();
  const Vec in_data = mix.data;
  if (measurements->loose) {
    for (Index k = first; k < end; ++k)
      *sides++ = mul_add(in_data, Vec::all(data(all[k])), probes.of(all[k], errors[k], k));
    return;
  }
  const Vec mean = Vec::all(offset);
  const Vec rate = Vec::all(rows->frame.rate);
  const bool leaks = sensors->leaks();
  const Sensor* channels = sensors->channels.data();
  for (Index k = first; k < end; k += kLanes) {
    const Index last = std::min(kLanes, end - k) - 1;
    const auto four = [&](const auto& of) {
      const auto at = [&](Index p) { return of(all[k + std::min(p, last)]); };
      return Vec::of(at(0), at(1), at(2), at(3));
    };
    Vec response = four([](const Measurement& m) { return m.b - m.a; });
    if (leaks) {
      const Vec leak = four([&](const Measurement& m) { return channels[m.channel].leak; });
      response = if_less(zero(), leak, lost_share(leak * response) / leak, response);
    }
    const Vec own = (four([](const Measurement& m) { return m.q; }) - mean * response) * rate;
    for (Index p = 0; p <= last; ++p)
      *sides++ = mul_add(in_data, Vec::all(lane(own, p)), probes.of_integral(errors[k + p], k + p));
  }
}

}  // namespace fasttem
