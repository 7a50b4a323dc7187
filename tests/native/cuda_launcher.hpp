// Follows sweep.cu. Takes pointers to the arguments, as cuLaunchKernel does.
#include <utility>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

template <class... Parameters, std::size_t... I>
void call_with(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
  kernel(*static_cast<Parameters*>(arguments[I])...);
}

template <class... Parameters>
int launch_checked(void (*kernel)(Parameters...), unsigned blocks, unsigned threads,
                   void** arguments, const std::size_t* sizes, std::size_t count) {
  if (std::vector(sizes, sizes + count) != std::vector{sizeof(Parameters)...}) return 1;
  launch(blocks, threads, [=] {
#ifdef __SSE__
    if (sizeof(REAL) == 4) _mm_setcsr(_mm_getcsr() | 0x8040);  // As CuPy's -ftz=true does.
#endif
    call_with(kernel, arguments, std::index_sequence_for<Parameters...>{});
  });
  return 0;
}

// Returns 1 if the arguments do not match the kernel's parameters.
extern "C" int launch_sweep(unsigned blocks, unsigned threads, void** arguments,
                            const std::size_t* sizes, std::size_t count) {
  return launch_checked(sweep, blocks, threads, arguments, sizes, count);
}
