// Gauss-Newton on the parameters, with the signal projected out at each step.
//
// Rough steps come first: with equal weights, a pull towards the nominal values, and a search for
// faults whenever they stall. Fine steps then weigh the measurements by both noises.
#pragma once

#include <vector>

#include "calibrate/model.hpp"
#include "calibrate/step.hpp"

namespace fasttem::calibration {

// A model, and what its last step found.
struct Attempt {
  [[nodiscard]] double variance() const { return noise.size * noise.size; }

  Model model;
  NoiseMix noise = {};
  Index rows = 0;
  double spare = 0;
  NoiseLevel level = {};
  Quadratic quadratic = {};
  Eigen::MatrixXd information =
      {};  // the part of the quadratic's curvature that noise did not make
  std::vector<bool> held = {};
};

class Calibrator {
 public:
  Calibrator(const Bank& nominal, const Record& record, const CalibrateOptions& options,
             Workers& workers);

  // Unknowns that are not active are held.
  [[nodiscard]] Limits limits(const Model& model) const;
  // Whether so many spare measurements can determine the parameters, and `more` unknowns.
  [[nodiscard]] bool enough(double spare, Index more = 0) const;
  // Fits the signal to the nominal machine. False if too few measurements would be left over.
  bool start(Attempt& at);
  void rough_steps(Attempt& at);
  // False if the steps do not settle, or too few measurements are left.
  bool fine_steps(Attempt& at);
  // Finds the information and the undetermined unknowns, without a step.
  void examine(Attempt& at);
  // The part of a model's quadratic that noise in its fitted signal does not make, as doubling that
  // noise shows. False if that is nearly all.
  bool discount(const Model& model, Projection& projection, const NoiseMix& noise,
                Quadratic& quadratic);
  // The curves' square terms, if with these unknowns free the spikes barely tell them.
  [[nodiscard]] std::vector<Index> hidden_squares(const Attempt& at,
                                                  const std::vector<bool>& free) const;
  // The RMS change that the unknowns' errors make in the best signal, beside gain and offset: over
  // the signal's variation, and over the noise. The others than those `fitted` were kept nominal.
  std::pair<double, double> distortion(const Attempt& at, const std::vector<bool>& fitted);

  Parameters parameters;
  Lineariser lineariser;
  double least_variance;

 private:
  void take_step(Attempt& at, Projection& projection, Eigen::VectorXd step);
  // As `error_factor`, with the parameters that are not `free` known exactly.
  [[nodiscard]] Eigen::MatrixXd errors_of(const Attempt& at, const std::vector<bool>& free,
                                          const std::vector<bool>& kept) const;
  double weigh(Attempt& at, Projection& projection, bool& probing);

  const Record* record_;
  const CalibrateOptions* options_;
  Workers* workers_;
  double searched_for_faults_ = HUGE_VAL;  // the noise's size at the last search
};

}  // namespace fasttem::calibration
