// Asks the processor what it can run, before any vector code is loaded. The build asks too.
#pragma once

#if defined(_MSC_VER) && defined(_M_X64)
#include <immintrin.h>
#include <intrin.h>
#endif

inline bool runs_avx2() {
#if defined(_MSC_VER) && defined(_M_X64)
  int registers[4];
  __cpuid(registers, 1);
  constexpr int kFmaOsxsaveAvx = (1 << 12) | (1 << 27) | (1 << 28);
  if ((registers[2] & kFmaOsxsaveAvx) != kFmaOsxsaveAvx || (_xgetbv(0) & 6) != 6) return false;
  __cpuidex(registers, 7, 0);
  return (registers[1] & (1 << 5)) != 0;
#elif defined(__x86_64__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}
