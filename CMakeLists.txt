cmake_minimum_required(VERSION 3.21)
file(STRINGS pyproject.toml version REGEX "^version = ")
string(REGEX MATCH "[0-9]+(\\.[0-9]+)*" version "${version}")
project(fasttem VERSION ${version} LANGUAGES CXX)
include(GNUInstallDirs)

option(FASTTEM_PYTHON "Build the Python modules" ON)
option(FASTTEM_CORE_TESTS "Build the core's own tests, which need no Python" OFF)
option(FASTTEM_WERROR "Treat compiler warnings as errors" OFF)
set(FASTTEM_SANITIZE "" CACHE STRING "Sanitizers, such as address,undefined or thread")
set(FASTTEM_ISAS "" CACHE STRING "Instruction sets to build: a list, all, or by default this processor's own")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# Each instruction set's copy of Eigen stays inside its own module.
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release)
endif()

if(FASTTEM_PYTHON)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(pybind11 CONFIG REQUIRED)
else()
  find_package(Eigen3 3.4 CONFIG QUIET)
  if(NOT Eigen3_DIR)
    find_package(Python REQUIRED COMPONENTS Interpreter)
  endif()
endif()
find_package(Threads REQUIRED)

# Eigen comes from the pip package cmeel-eigen, unless Eigen3_DIR names another copy or, for the
# core alone, the system has one.
if(NOT Eigen3_DIR)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.metadata as m; print(m.distribution('cmeel-eigen').locate_file('cmeel.prefix').as_posix())"
    OUTPUT_VARIABLE eigen_prefix OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  set(Eigen3_DIR "${eigen_prefix}/share/eigen3/cmake")
endif()
find_package(Eigen3 CONFIG REQUIRED)

# An install from source runs where it is built. A wheel for others needs every instruction set.
if(NOT FASTTEM_ISAS)
  set(FASTTEM_ISAS "$ENV{FASTTEM_ISAS}")
endif()
if(NOT FASTTEM_ISAS OR FASTTEM_ISAS STREQUAL "all")
  include(CheckCXXSourceCompiles)
  include(CheckCXXSourceRuns)
  check_cxx_source_compiles("
    #if !defined(__x86_64__) && !defined(_M_X64)
    #error
    #endif
    int main() {}" FASTTEM_X86_64)
  if(NOT FASTTEM_X86_64)
    set(FASTTEM_ISAS baseline)
  elseif(FASTTEM_ISAS OR CMAKE_CROSSCOMPILING OR NOT FASTTEM_PYTHON)
    set(FASTTEM_ISAS baseline avx2)
  else()
    check_cxx_source_runs("
      #include \"${PROJECT_SOURCE_DIR}/cpp/bindings/cpu.hpp\"
      int main() { return runs_avx2() ? 0 : 1; }" FASTTEM_RUNS_AVX2)
    if(FASTTEM_RUNS_AVX2)
      set(FASTTEM_ISAS avx2)
    else()
      set(FASTTEM_ISAS baseline)
    endif()
  endif()
endif()

add_library(fasttem_flags INTERFACE)
target_compile_features(fasttem_flags INTERFACE cxx_std_17)
set_target_properties(fasttem_flags PROPERTIES EXPORT_NAME flags)
if(MSVC)
  target_compile_options(fasttem_flags INTERFACE /utf-8 /bigobj)
  add_compile_options(/W3 $<$<BOOL:${FASTTEM_WERROR}>:/WX>)
  set(avx2_flags /arch:AVX2)
else()
  # Error-free sums need every rounding where it is written, so nothing may be fused unasked.
  target_compile_options(fasttem_flags INTERFACE -ffp-contract=off)
  add_compile_options(-fno-math-errno -Wall -Wextra -Wshadow $<$<BOOL:${FASTTEM_WERROR}>:-Werror>)
  set(avx2_flags -mavx2 -mfma)
endif()
if(FASTTEM_SANITIZE)
  set(sanitize -fsanitize=${FASTTEM_SANITIZE} -fno-sanitize-recover=all -fno-omit-frame-pointer)
  target_compile_options(fasttem_flags INTERFACE ${sanitize} -D_GLIBCXX_ASSERTIONS)
  target_link_options(fasttem_flags INTERFACE ${sanitize})
endif()

file(GLOB_RECURSE core_sources CONFIGURE_DEPENDS cpp/src/*.cpp)
# Each folder is compiled as one unit, which instantiates its templates once.
foreach(source IN LISTS core_sources)
  cmake_path(GET source PARENT_PATH folder)
  cmake_path(GET folder FILENAME folder)
  set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${folder})
endforeach()
set(binding_sources module.cpp signals.cpp encoder.cpp decoder.cpp stream_decoder.cpp
                    measurements.cpp scan.cpp calibrate.cpp)
list(TRANSFORM binding_sources PREPEND cpp/bindings/)
# Compiling Eigen's and pybind11's headers once halves the build, but tools such as clang-tidy need
# a plain command for each file.
if(CMAKE_EXPORT_COMPILE_COMMANDS)
  set(share_headers OFF)
else()
  set(share_headers ON)
endif()

# What C++ users need is installed with the core alone, or on request. A wheel has none of it.
set(for_cpp COMPONENT development)
if(FASTTEM_PYTHON)
  list(APPEND for_cpp EXCLUDE_FROM_ALL)
endif()

foreach(isa IN LISTS FASTTEM_ISAS)
  add_library(fasttem_${isa} STATIC ${core_sources})
  target_include_directories(fasttem_${isa} PUBLIC
    $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>
    $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/src>
    $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
  set_target_properties(fasttem_${isa} PROPERTIES EXPORT_NAME ${isa}
    UNITY_BUILD ${share_headers} UNITY_BUILD_MODE GROUP)
  install(TARGETS fasttem_${isa} EXPORT fasttem ${for_cpp})
  target_compile_options(fasttem_${isa} PUBLIC ${${isa}_flags})
  target_compile_definitions(fasttem_${isa} PUBLIC EIGEN_MPL2_ONLY)
  target_link_libraries(fasttem_${isa} PUBLIC fasttem_flags Eigen3::Eigen Threads::Threads)
  if(share_headers)
    target_precompile_headers(fasttem_${isa} PRIVATE <Eigen/Core> <algorithm> <array> <functional>
      <map> <memory> <mutex> <optional> <thread> <vector>)
    # GCC copies a struct in halves of a vector, and a whole load of it must then wait for the cache.
    # Clang's tools do not know these flags.
    if(isa STREQUAL "avx2" AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU"
       AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 12)
      target_compile_options(fasttem_${isa} PRIVATE -mmove-max=256 -mstore-max=256)
    endif()
  endif()

  if(FASTTEM_PYTHON)
    pybind11_add_module(_core_${isa} NO_EXTRAS ${binding_sources})
    set_target_properties(_core_${isa} PROPERTIES UNITY_BUILD ${share_headers})
    # The bindings only pass arguments on.
    target_compile_options(_core_${isa} PRIVATE $<$<NOT:$<BOOL:${MSVC}>>:-O1>)
    target_link_libraries(_core_${isa} PRIVATE fasttem_${isa})
    target_compile_definitions(_core_${isa} PRIVATE
      FASTTEM_MODULE=_core_${isa}
      FASTTEM_COMPILER="${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}"
      FASTTEM_EIGEN_VERSION="${Eigen3_VERSION}")
    install(TARGETS _core_${isa} DESTINATION fasttem)
  endif()

  if(FASTTEM_CORE_TESTS)
    enable_testing()
    add_executable(core_tests_${isa} cpp/tests/core_tests.cpp cpp/tests/factor_tests.cpp)
    target_link_libraries(core_tests_${isa} PRIVATE fasttem_${isa})
    add_test(NAME core_${isa} COMMAND core_tests_${isa})
    # Built on request only, but with a compile command for clang-tidy.
    add_executable(round_trip_${isa} EXCLUDE_FROM_ALL cpp/examples/round_trip.cpp)
    target_link_libraries(round_trip_${isa} PRIVATE fasttem_${isa})
  endif()
endforeach()

include(CMakePackageConfigHelpers)
set(package ${CMAKE_INSTALL_LIBDIR}/cmake/fasttem)
configure_file(cpp/cmake/fasttem-config.cmake.in fasttem-config.cmake @ONLY)
write_basic_package_version_file(fasttem-config-version.cmake COMPATIBILITY SameMinorVersion)
install(TARGETS fasttem_flags EXPORT fasttem ${for_cpp})
install(EXPORT fasttem FILE fasttem-targets.cmake NAMESPACE fasttem:: DESTINATION ${package}
        ${for_cpp})
install(FILES ${PROJECT_BINARY_DIR}/fasttem-config.cmake
              ${PROJECT_BINARY_DIR}/fasttem-config-version.cmake DESTINATION ${package} ${for_cpp})
install(DIRECTORY cpp/include/fasttem TYPE INCLUDE ${for_cpp})

if(FASTTEM_PYTHON)
  Python_add_library(_cpu MODULE WITH_SOABI cpp/bindings/cpu.cpp)
  target_link_libraries(_cpu PRIVATE fasttem_flags)
  install(TARGETS _cpu DESTINATION fasttem)
endif()
