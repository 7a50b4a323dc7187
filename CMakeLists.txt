cmake_minimum_required(VERSION 3.18...3.31)
project(qls_xp LANGUAGES NONE)

set(QLS_FLAGS "" CACHE STRING "More compiler and linker flags, such as -fsanitize=address")

# Without a compiler or Python's headers the package still installs, on its NumPy path.
include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
  # An older compiler, such as GCC 9, counts as none.
  include(CheckCXXSourceCompiles)
  set(CMAKE_CXX_STANDARD 20)
  check_cxx_source_compiles("
    #include <algorithm>
    #include <bit>
    #include <span>
    int main() {
      float values[1] = {};
      std::ranges::sort(std::span<float>(values));
      return std::bit_cast<int>(values[0]);
    }" QLS_HAS_CXX20)
endif()
if(QLS_HAS_CXX20)
  find_package(Python COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
endif()
if(NOT Python_Development.Module_FOUND)
  message(WARNING "No C++20 compiler or no Python headers: building without the selection kernel")
  return()
endif()

find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)
separate_arguments(QLS_FLAG_LIST NATIVE_COMMAND "${QLS_FLAGS}")

# A module for each instruction set, so that no function of one can leak into another.
function(add_kernel isa)
  nanobind_add_module(_${isa} STABLE_ABI NOMINSIZE backends/qls_backends/kernels/cpu/cpp/module.cpp)
  target_compile_features(_${isa} PRIVATE cxx_std_20)
  target_compile_definitions(_${isa} PRIVATE QLS_MODULE=_${isa})
  target_compile_options(_${isa} PRIVATE ${ARGN} ${QLS_FLAG_LIST})
  target_link_libraries(_${isa} PRIVATE Threads::Threads)
  target_link_options(_${isa} PRIVATE ${QLS_FLAG_LIST})
  install(TARGETS _${isa} LIBRARY DESTINATION qls_backends/kernels/cpu)
endfunction()

add_kernel(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT MSVC)
  set(AVX2 -mavx2 -mbmi -mbmi2 -mpopcnt)
  add_kernel(avx2 ${AVX2})
  add_kernel(avx512 ${AVX2} -mavx512f -mavx512bw -mavx512dq -mavx512vl -mavx512cd -mprefer-vector-width=512)
endif()
