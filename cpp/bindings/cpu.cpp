// Asks the processor what it can run, before any vector code is loaded.
#include <pybind11/pybind11.h>

#if defined(_MSC_VER)
#include <immintrin.h>
#include <intrin.h>
#endif

namespace {

bool has_avx2() {
#if !defined(FASTTEM_HAS_AVX2_BUILD)
  return false;
#elif defined(_MSC_VER)
  int registers[4];
  __cpuid(registers, 1);
  constexpr int kFmaOsxsaveAvx = (1 << 12) | (1 << 27) | (1 << 28);
  if ((registers[2] & kFmaOsxsaveAvx) != kFmaOsxsaveAvx || (_xgetbv(0) & 6) != 6) return false;
  __cpuidex(registers, 7, 0);
  return (registers[1] & (1 << 5)) != 0;
#else
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#endif
}

}  // namespace

PYBIND11_MODULE(_cpu, m) { m.def("has_avx2", &has_avx2); }
