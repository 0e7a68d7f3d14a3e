#include "block.hpp"
namespace fasttem {
Index repair(const Plan&, const Survey&, double, Fitter&, Measurements&, Workers&) { return 0; }
}
