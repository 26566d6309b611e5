// N lanes of T in SIMD registers. The compiler flags choose the instruction set: the whole back end
// is built once for each, and the portable build uses nothing but the compiler's vector extensions.
#pragma once

#include <cmath>
#include <cstring>
#include <type_traits>
#include <utility>

#include "common/cpu_features.hpp"
#include "common/scalar.hpp"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace liftcore {

template <class T, int N>
struct Register {
  typedef T Type __attribute__((vector_size(N * sizeof(T))));
};

// Runs a statement for each register i of a Pack. A loop would add half to GCC's compile time.
#define LIFTCORE_EACH_PART(parts, ...)                  \
  if constexpr (constexpr int i = 0; true) __VA_ARGS__; \
  if constexpr (constexpr int i = 1; i < parts) __VA_ARGS__

// 64-bit lanes take two registers. They are kept apart, as GCC compares oversized vectors lane by
// lane.
template <class T, int N>
struct Pack {
  using Scalar = T;
  static constexpr int kWidth = N * sizeof(T) > kRegisterBytes ? kRegisterBytes / sizeof(T) : N;
  static constexpr int kParts = N / kWidth;
  static_assert(kParts <= 2);
  using Native = typename Register<T, kWidth>::Type;

  Native part[kParts];

  Pack() = default;
  LIFTCORE_INLINE Pack(T value) { LIFTCORE_EACH_PART(kParts, part[i] = value - Native{}); }

  // Loads N numbers and converts them to T.
  template <class Stored>
  static LIFTCORE_INLINE Pack load(const Stored* from) {
    Pack result;
    LIFTCORE_EACH_PART(kParts, result.part[i] = load_part(from + i * kWidth));
    return result;
  }

  // Loads N / 2 numbers from each, in turn.
  template <class Stored>
  static LIFTCORE_INLINE Pack interleaved(const Stored* even, const Stored* odd) {
    Stored both[N];
    for (int lane = 0; lane < N / 2; ++lane)
      both[2 * lane] = even[lane], both[2 * lane + 1] = odd[lane];
    return load(both);
  }

  // Converts the lanes, which must fit, and stores them.
  template <class Stored>
  LIFTCORE_INLINE void store(Stored* to) const {
    LIFTCORE_EACH_PART(kParts, store_part(part[i], to + i * kWidth));
  }

  LIFTCORE_INLINE T operator[](int lane) const { return part[lane / kWidth][lane % kWidth]; }

 private:
  template <class Stored, class From, class To>
  static constexpr bool kConverts =
      std::is_same_v<Stored, From> && std::is_same_v<T, To> && sizeof(Native) == kRegisterBytes;

  template <class Stored>
  static LIFTCORE_INLINE Native load_part(const Stored* from) {
    // GCC splits these widening conversions into halves unless told the instruction.
#if defined(__AVX512F__)
    if constexpr (kConverts<Stored, std::int16_t, std::int32_t>)
      return (Native)_mm512_maskz_cvtepi16_epi32(0xffff, _mm256_loadu_si256((const __m256i*)from));
    if constexpr (kConverts<Stored, std::uint8_t, std::int32_t>)
      return (Native)_mm512_maskz_cvtepu8_epi32(0xffff, _mm_loadu_si128((const __m128i*)from));
    if constexpr (kConverts<Stored, float, double>)
      return _mm512_maskz_cvtps_pd(0xff, _mm256_loadu_ps(from));
#elif defined(__AVX2__)
    if constexpr (kConverts<Stored, std::int16_t, std::int32_t>)
      return (Native)_mm256_cvtepi16_epi32(_mm_loadu_si128((const __m128i*)from));
    if constexpr (kConverts<Stored, std::uint8_t, std::int32_t>)
      return (Native)_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i*)from));
    if constexpr (kConverts<Stored, float, double>) return _mm256_cvtps_pd(_mm_loadu_ps(from));
#endif
    typename Register<Stored, kWidth>::Type stored;
    std::memcpy(&stored, from, sizeof(stored));
    return __builtin_convertvector(stored, Native);
  }

  template <class Stored>
  static LIFTCORE_INLINE void store_part(Native value, Stored* to) {
#if defined(__AVX512F__)
    if constexpr (kConverts<Stored, std::int16_t, std::int32_t>)
      return _mm512_mask_cvtepi32_storeu_epi16(to, 0xffff, (__m512i)value);
#elif defined(__AVX2__)
    if constexpr (kConverts<Stored, std::int16_t, std::int32_t>)
      return _mm_storeu_si128((__m128i*)to,
                              _mm_packs_epi32(_mm256_castsi256_si128((__m256i)value),
                                              _mm256_extracti128_si256((__m256i)value, 1)));
#endif
    const auto stored = __builtin_convertvector(value, typename Register<Stored, kWidth>::Type);
    std::memcpy(to, &stored, sizeof(stored));
  }
};

#define LIFTCORE_LANEWISE(signature, expression)                                 \
  template <class T, int N>                                                      \
  LIFTCORE_INLINE Pack<T, N> signature {                                         \
    Pack<T, N> result;                                                           \
    LIFTCORE_EACH_PART(decltype(result)::kParts, result.part[i] = (expression)); \
    return result;                                                               \
  }

LIFTCORE_LANEWISE(operator+(Pack<T, N> a, Pack<T, N> b), a.part[i] + b.part[i])
LIFTCORE_LANEWISE(operator-(Pack<T, N> a, Pack<T, N> b), a.part[i] - b.part[i])
LIFTCORE_LANEWISE(operator*(Pack<T, N> a, Pack<T, N> b), a.part[i] * b.part[i])
LIFTCORE_LANEWISE(operator/(Pack<T, N> a, Pack<T, N> b), a.part[i] / b.part[i])
LIFTCORE_LANEWISE(operator>>(Pack<T, N> a, int bits), a.part[i] >> bits)
LIFTCORE_LANEWISE(if_less(Pack<T, N> a, Pack<T, N> b, Pack<T, N> then, Pack<T, N> otherwise),
                  a.part[i] < b.part[i] ? then.part[i] : otherwise.part[i])

namespace detail {

// GCC turns these into one instruction for integers, but into a comparison and a blend for floats.
template <class Native>
LIFTCORE_INLINE Native smaller(Native a, Native b) {
  return a < b ? a : b;
}
template <class Native>
LIFTCORE_INLINE Native larger(Native a, Native b) {
  return a > b ? a : b;
}

template <class Native>
LIFTCORE_INLINE Native root(Native a) {
  for (unsigned lane = 0; lane < sizeof(a) / sizeof(a[0]); ++lane) a[lane] = std::sqrt(a[lane]);
  return a;
}

template <class Native>
LIFTCORE_INLINE Native inverse_root(Native a) {
  return 1 / root(a);
}

template <bool OrEqual, class Native>
LIFTCORE_INLINE bool any_greater(Native a, Native b) {
  const auto holds = OrEqual ? a >= b : a > b;
#if defined(__AVX512F__)
  if constexpr (sizeof(a) == 64 && std::is_same_v<std::decay_t<decltype(a[0])>, float>)
    return _mm512_cmp_ps_mask(a, b, OrEqual ? _CMP_GE_OQ : _CMP_GT_OQ);
  if constexpr (sizeof(a) == 64 && std::is_same_v<std::decay_t<decltype(a[0])>, double>)
    return _mm512_cmp_pd_mask(a, b, OrEqual ? _CMP_GE_OQ : _CMP_GT_OQ);
#elif defined(__AVX2__)
  if constexpr (sizeof(a) == 32) return _mm256_movemask_ps((__m256)holds);
#endif
  auto any = holds[0];
  for (unsigned lane = 1; lane < sizeof(a) / sizeof(a[0]); ++lane) any |= holds[lane];
  return any;
}

using Floats = Register<float, kLanes>::Type;
using Doubles = Register<double, kLanes / 2>::Type;

// One Newton step makes the hardware's estimate of 1/sqrt(a) good to float rounding.
LIFTCORE_INLINE Floats refine_inverse_root(Floats a, Floats estimate) {
  return estimate * (1.5f - (0.5f * a) * (estimate * estimate));
}

#if defined(__AVX512F__)
// The masked forms compile to the plain instructions, without GCC 12's false warnings about them.
LIFTCORE_INLINE Floats smaller(Floats a, Floats b) { return _mm512_maskz_min_ps(0xffff, a, b); }
LIFTCORE_INLINE Floats larger(Floats a, Floats b) { return _mm512_maskz_max_ps(0xffff, a, b); }
LIFTCORE_INLINE Doubles smaller(Doubles a, Doubles b) { return _mm512_maskz_min_pd(0xff, a, b); }
LIFTCORE_INLINE Doubles larger(Doubles a, Doubles b) { return _mm512_maskz_max_pd(0xff, a, b); }
LIFTCORE_INLINE Doubles root(Doubles a) { return _mm512_maskz_sqrt_pd(0xff, a); }
LIFTCORE_INLINE Floats inverse_root(Floats a) {
  return refine_inverse_root(a, _mm512_maskz_rsqrt14_ps(0xffff, a));
}
LIFTCORE_INLINE Floats root(Floats a) { return _mm512_maskz_sqrt_ps(0xffff, a); }
#elif defined(__AVX2__)
LIFTCORE_INLINE Floats smaller(Floats a, Floats b) { return _mm256_min_ps(a, b); }
LIFTCORE_INLINE Floats larger(Floats a, Floats b) { return _mm256_max_ps(a, b); }
LIFTCORE_INLINE Doubles smaller(Doubles a, Doubles b) { return _mm256_min_pd(a, b); }
LIFTCORE_INLINE Doubles larger(Doubles a, Doubles b) { return _mm256_max_pd(a, b); }
LIFTCORE_INLINE Doubles root(Doubles a) { return _mm256_sqrt_pd(a); }
LIFTCORE_INLINE Floats inverse_root(Floats a) { return refine_inverse_root(a, _mm256_rsqrt_ps(a)); }
LIFTCORE_INLINE Floats root(Floats a) { return _mm256_sqrt_ps(a); }
#endif

// Lanes are numbered through `low` and on into `high`.
template <int... Lane, class Native>
LIFTCORE_INLINE Native shuffled(Native low, Native high) {
#ifdef __clang__
  return __builtin_shufflevector(low, high, Lane...);
#else
  return __builtin_shuffle(low, high, decltype(low < high){Lane...});
#endif
}

// The register's worth of lanes that starts `First` lanes into `low` and runs on into `high`.
template <int First, class Native, int... Lane>
LIFTCORE_INLINE Native window(Native low, Native high, std::integer_sequence<int, Lane...>) {
  return shuffled<(First + Lane)...>(low, high);
}

}  // namespace detail

LIFTCORE_LANEWISE(minimum(Pack<T, N> a, Pack<T, N> b), detail::smaller(a.part[i], b.part[i]))
LIFTCORE_LANEWISE(maximum(Pack<T, N> a, Pack<T, N> b), detail::larger(a.part[i], b.part[i]))
LIFTCORE_LANEWISE(root(Pack<T, N> a), detail::root(a.part[i]))
LIFTCORE_LANEWISE(inverse_root(Pack<T, N> a), detail::inverse_root(a.part[i]))

// Moves every lane up by one; lane 0 receives the last lane of `before`.
LIFTCORE_LANEWISE(shift_up(Pack<T, N> before, Pack<T, N> a),
                  (detail::window<Pack<T, N>::kWidth - 1>(
                      i > 0 ? a.part[0] : before.part[Pack<T, N>::kParts - 1], a.part[i],
                      std::make_integer_sequence<int, Pack<T, N>::kWidth>())))

// Moves every lane down by one; the last lane receives lane 0 of `after`.
LIFTCORE_LANEWISE(shift_down(Pack<T, N> a, Pack<T, N> after),
                  (detail::window<1>(a.part[i],
                                     i + 1 < Pack<T, N>::kParts ? a.part[Pack<T, N>::kParts - 1]
                                                                : after.part[0],
                                     std::make_integer_sequence<int, Pack<T, N>::kWidth>())))

#undef LIFTCORE_LANEWISE

template <class T, int N, bool OrEqual = false>
LIFTCORE_INLINE bool any_above(Pack<T, N> a, Pack<T, N> b) {
  bool any = false;
  LIFTCORE_EACH_PART(decltype(a)::kParts,
                     any |= detail::any_greater<OrEqual>(a.part[i], b.part[i]));
  return any;
}

template <class T, int N>
LIFTCORE_INLINE bool any_at_least(Pack<T, N> a, Pack<T, N> b) {
  return any_above<T, N, true>(a, b);
}

template <class T, int N>
LIFTCORE_INLINE Pack<T, N> look_up(const T* table, Pack<T, N> index) {
  std::int32_t indices[N];
  T found[N];
  index.store(indices);
  LIFTCORE_UNROLL
  for (int lane = 0; lane < N; ++lane) found[lane] = table[indices[lane]];
  return Pack<T, N>::load(found);
}

template <class T, int N>
LIFTCORE_INLINE Pack<T, N> logarithm(Pack<T, N> a) {
  T values[N];
  a.store(values);
  for (T& value : values) value = logarithm(value);
  return Pack<T, N>::load(values);
}

// The entries of `table` at `place`, rounded down, and at the next index. Also returns the fraction
// that was dropped. All indices lie within two registers, so a shuffle can stand for a gather.
template <class T, int N>
LIFTCORE_INLINE Pack<T, N> look_up_pairs(const T* table, Pack<T, N> place, Pack<T, N>& here,
                                         Pack<T, N>& next) {
  using V = Pack<T, N>;
  static_assert(V::kParts == 1);
  const auto whole = __builtin_convertvector(place.part[0], typename Register<int, N>::Type);
#if defined(__AVX2__) && !defined(__clang__)
  const auto index = __builtin_convertvector(whole, decltype(place.part[0] < place.part[0]));
  const auto low = V::load(table).part[0], high = V::load(table + N).part[0];
  here.part[0] = __builtin_shuffle(low, high, index);
  next.part[0] = __builtin_shuffle(low, high, index + 1);
#else
  here = look_up(table, place), next = look_up(table + 1, place);
#endif
  place.part[0] -= __builtin_convertvector(whole, typename V::Native);
  return place;
}

template <class T, int N>
LIFTCORE_INLINE T sum_of_lanes(Pack<T, N> a) {
  T sum = 0;
  for (int lane = 0; lane < N; ++lane) sum += a[lane];
  return sum;
}

// Rounds integer lanes times `factor` towards zero.
template <class T, int N, class Real>
LIFTCORE_INLINE Pack<T, N> scale_down(Pack<T, N> a, Real factor) {
  using Native = typename Pack<T, N>::Native;
  using Reals = typename Register<Real, Pack<T, N>::kWidth>::Type;
  LIFTCORE_EACH_PART(decltype(a)::kParts,
                     a.part[i] = __builtin_convertvector(
                         __builtin_convertvector(a.part[i], Reals) * factor, Native));
  return a;
}

#undef LIFTCORE_EACH_PART

}  // namespace liftcore
