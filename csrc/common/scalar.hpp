// The vocabulary of the per-element mathematics, for plain numbers. pack.hpp overloads it for SIMD
// lanes, so that one template serves a CPU vector and a GPU thread.
#pragma once

#include <cmath>
#include <cstdint>

#ifdef __CUDACC__
#define LIFTCORE_INLINE __device__ __forceinline__
#define LIFTCORE_OUTLINED __device__ inline
#define LIFTCORE_LAMBDA
#elif defined(LIFTCORE_SANITIZED)  // forced inlining would take five times as long to compile
#define LIFTCORE_INLINE inline
#define LIFTCORE_OUTLINED inline
#define LIFTCORE_LAMBDA
#else
#define LIFTCORE_INLINE inline __attribute__((always_inline))
#define LIFTCORE_OUTLINED inline __attribute__((noinline))
#define LIFTCORE_LAMBDA __attribute__((always_inline))
#endif

// A CPU build keeps one copy of such a function, where a GPU thread needs its arguments in
// registers.
#ifdef LIFTCORE_GPU
#define LIFTCORE_INLINE_ON_GPU LIFTCORE_INLINE
#else
#define LIFTCORE_INLINE_ON_GPU LIFTCORE_OUTLINED
#endif

// For loops of unknown length in bulky code, which nvcc would take a minute to unroll.
#ifdef __CUDA_ARCH__
#define LIFTCORE_FOR _Pragma("unroll 1") for
#else
#define LIFTCORE_FOR for
#endif

// Loops over axes or registers must be unrolled for their arrays to stay in registers.
#if defined(__CUDACC__) || defined(__clang__)
#define LIFTCORE_UNROLL _Pragma("unroll")
#define LIFTCORE_UNROLL_FULLY _Pragma("unroll")
#define LIFTCORE_UNROLL_TWICE _Pragma("unroll 2")
#else
#define LIFTCORE_UNROLL _Pragma("GCC unroll 8")
#define LIFTCORE_UNROLL_FULLY _Pragma("GCC unroll 16")
#define LIFTCORE_UNROLL_TWICE _Pragma("GCC unroll 2")
#endif

namespace liftcore {

using Index = std::int64_t;

// Carries a compile-time number into a generic lambda.
template <int Number>
struct Constant {
  static constexpr int value = Number;
};

template <class T>
LIFTCORE_INLINE T minimum(T a, T b) {
  return a < b ? a : b;
}

template <class T>
LIFTCORE_INLINE T maximum(T a, T b) {
  return a > b ? a : b;
}

template <class T>
LIFTCORE_INLINE T if_less(T a, T b, T then, T otherwise) {
  return a < b ? then : otherwise;
}

template <class T>
LIFTCORE_INLINE T absolute(T a) {
  return maximum(a, T(0) - a);
}

template <class T>
LIFTCORE_INLINE T clamp(T a, T lowest, T highest) {
  return minimum(maximum(a, lowest), highest);
}

template <class T>
LIFTCORE_INLINE bool any_above(T a, T b) {
  return a > b;
}

// `index` holds a whole number.
template <class T>
LIFTCORE_INLINE T look_up(const T* table, T index) {
  return table[static_cast<int>(index)];
}

template <class T>
LIFTCORE_INLINE T root(T a) {
  return std::sqrt(a);
}

LIFTCORE_INLINE double logarithm(double a) { return std::log(a); }

template <class T>
LIFTCORE_INLINE T inverse_root(T a) {
#ifdef __CUDA_ARCH__
  return rsqrt(a);
#else
  return 1 / root(a);
#endif
}

// An over-relaxed step.
template <class V>
LIFTCORE_INLINE V relaxed(V old, V stepped, V overshoot) {
  return stepped + overshoot * (stepped - old);
}

// Rounds an integer times `factor` towards zero.
template <class T, class Real>
LIFTCORE_INLINE T scale_down(T a, Real factor) {
  return static_cast<T>(static_cast<Real>(a) * factor);
}

LIFTCORE_INLINE Index divide_up(Index count, Index group) { return (count + group - 1) / group; }

}  // namespace liftcore
