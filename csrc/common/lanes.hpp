// SIMD lanes that work together on one pixel's labels. warp_lanes.cuh offers the same for a warp.
#pragma once

#include "common/pack.hpp"

namespace liftcore {

template <class T>
struct Lanes {
  static constexpr int kWidth = kRegisterBytes / sizeof(T);
  using V = Pack<T, kWidth>;

  // Scalar work: each(count, ...) shares it out, and what one lane must do goes to the leader.
  // sync() makes the lanes' stores visible to each other.
  static LIFTCORE_INLINE bool leader() { return true; }
  static LIFTCORE_INLINE void sync() {}
  template <class Visitor>
  static LIFTCORE_INLINE void each(int count, Visitor visit) {
    _Pragma("GCC ivdep") for (int i = 0; i < count; ++i) visit(i);
  }

  // An array for each lane, in aligned memory.
  static LIFTCORE_INLINE V* own(T* memory) { return reinterpret_cast<V*>(memory); }

  static LIFTCORE_INLINE V index() {
    return permuted<true>(V(0), [](int lane) { return lane; }, Sequence());
  }

  // 1 in the lanes of this parity, and 0 in the others.
  static LIFTCORE_INLINE V alternating(int parity) {
    const V odd = permuted<true>(V(0), [](int lane) { return lane % 2; }, Sequence());
    return parity ? odd : V(1) - odd;
  }

  template <class Stored>
  static LIFTCORE_INLINE V load(const Stored* from) {
    if constexpr (std::is_integral_v<Stored> && std::is_same_v<T, float>)
      return of(__builtin_convertvector(Pack<std::int32_t, kWidth>::load(from).part[0], Native));
    return V::load(from);
  }

  // Lanes from `count` on are 0, and touch no memory.
  template <class Stored>
  static LIFTCORE_INLINE V load(const Stored* from, int count) {
#if defined(__AVX512F__)
    if constexpr (std::is_same_v<Stored, float> && std::is_same_v<T, float>)
      return of(_mm512_maskz_loadu_ps(mask(count), from));
    if constexpr (std::is_same_v<Stored, float> && std::is_same_v<T, double>)
      return of(_mm512_maskz_cvtps_pd(0xff, _mm256_maskz_loadu_ps(mask(count), from)));
#endif
    if (count >= kWidth) return load(from);
#if defined(__AVX2__) && !defined(__AVX512F__)
    if constexpr (std::is_same_v<Stored, float> && std::is_same_v<T, float>)
      return of(_mm256_maskload_ps(from, mask(count)));
#endif
    return load_few(from, count);
  }

  template <class Stored>
  static LIFTCORE_INLINE void store(Stored* to, V value) {
    // Unlike memcpy, a vector store does not make the compiler reload every pointer.
    typedef Stored Loose __attribute__((vector_size(kWidth * sizeof(Stored)), aligned(1)));
    *reinterpret_cast<Loose*>(to) = __builtin_convertvector(value.part[0], Loose);
  }

  static LIFTCORE_INLINE void store(T* to, int count, V value) {
    if (count >= kWidth) return store(to, value);
#if defined(__AVX512F__)
    if constexpr (std::is_same_v<T, float>)
      return _mm512_mask_storeu_ps(to, mask(count), value.part[0]);
#elif defined(__AVX2__)
    if constexpr (std::is_same_v<T, float>)
      return _mm256_maskstore_ps(to, mask(count), value.part[0]);
#endif
    for (int lane = 0; lane < count; ++lane) to[lane] = value[lane];
  }

  // Lanes whose `flag` is 0 keep their values.
  static LIFTCORE_INLINE void store_where(T* to, V flag, V value) {
    store(to, if_less(V(0), flag, value, load(to)));
  }

  // Each lane takes the one `By` below it, or the nearest that exists.
  template <int By>
  static LIFTCORE_INLINE V slide(V value) {
    return permuted(
        value, [](int lane) { return lane < By            ? 0
                                     : lane - By < kWidth ? lane - By
                                                          : kWidth - 1; },
        Sequence());
  }

  template <int By = kWidth / 2, class Join>
  static LIFTCORE_INLINE T reduce(V value, Join join) {
    if constexpr (By == 0)
      return value[0];
    else
      return reduce<By / 2>(
          join(value, permuted(value, [](int lane) { return lane ^ By; }, Sequence())), join);
  }

  // Lane i gets the least lane of row(i), for i below `count`. Each level of the tree halves the
  // lanes of two rows at once.
  template <int By = 1, class Row>
  static LIFTCORE_INLINE V fold(int count, Row row, int first = 0) {
    if constexpr (By == kWidth) {
      return row(minimum(first, count - 1));
    } else {
      const V a = fold<2 * By>(count, row, first);
      const V b = first + By < count ? fold<2 * By>(count, row, first + By) : a;
      return minimum(mixed<By, 0>(a, b, Sequence()), mixed<By, By>(a, b, Sequence()));
    }
  }

  static LIFTCORE_INLINE bool any_less(V a, V b) { return any_above(b, a); }

 private:
  using Native = typename V::Native;
  using Sequence = std::make_integer_sequence<int, kWidth>;

  static LIFTCORE_INLINE V of(Native native) {
    V value;
    value.part[0] = native;
    return value;
  }

  template <bool Numbers = false, class Source, int... Lane>
  static LIFTCORE_INLINE V permuted(V value, Source source, std::integer_sequence<int, Lane...>) {
    if constexpr (Numbers) return of(Native{T(source(Lane))...});
    return of(detail::shuffled<source(Lane)...>(value.part[0], value.part[0]));
  }

  // Lanes with the bit `By` come from b, and the others from a.
  template <int By, int Flip, int... Lane>
  static LIFTCORE_INLINE V mixed(V a, V b, std::integer_sequence<int, Lane...>) {
    return of(
        detail::shuffled<((Lane ^ Flip) + (Lane & By ? kWidth : 0))...>(a.part[0], b.part[0]));
  }

  template <class Stored>
  __attribute__((noinline)) static V load_few(const Stored* from, int count) {
    V value(0);
    for (int lane = 0; lane < count; ++lane) value.part[0][lane] = from[lane];
    return value;
  }

#if defined(__AVX512F__)
  static LIFTCORE_INLINE unsigned mask(int count) { return (1u << minimum(count, 16)) - 1; }
#elif defined(__AVX2__)
  static LIFTCORE_INLINE __m256i mask(int count) {
    return _mm256_cmpgt_epi32(_mm256_set1_epi32(count), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  }
#endif
};

}  // namespace liftcore
