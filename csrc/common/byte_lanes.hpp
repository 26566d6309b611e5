// A SIMD register of bytes, for kernels whose lanes run across labels. Its even and its odd bytes
// widen to two registers of 16-bit words without a shuffle.
#pragma once

#include "common/pack.hpp"

#ifdef __SSE2__
#include <emmintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace liftcore {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "an even byte is a word's low half");

// AVX-512 takes 32 too: a wider register would be mostly padding for the usual numbers of labels.
constexpr int kByteLanes = kRegisterBytes < 32 ? 16 : 32;

using Byte = std::uint8_t;
using Bytes = Register<Byte, kByteLanes>::Type;
using Words = Register<std::int16_t, kByteLanes / 2>::Type;
using UnsignedWords = Register<std::uint16_t, kByteLanes / 2>::Type;

#if defined(__AVX2__)
#define LIFTCORE_X86(name, ...) _mm256_##name(__VA_ARGS__)
using X86Lanes = __m256i;
#elif defined(__SSE2__)
#define LIFTCORE_X86(name, ...) _mm_##name(__VA_ARGS__)
using X86Lanes = __m128i;
#endif

template <class Lanes = Bytes>
LIFTCORE_INLINE Lanes load_lanes(const void* from) {
  Lanes lanes;
  std::memcpy(&lanes, from, sizeof(lanes));
  return lanes;
}

LIFTCORE_INLINE void store_lanes(void* to, Bytes lanes) { std::memcpy(to, &lanes, sizeof(lanes)); }

LIFTCORE_INLINE Bytes bytes_of(Byte value) { return value - Bytes{}; }
LIFTCORE_INLINE Words words_of(std::int16_t value) { return value - Words{}; }

using detail::larger;
using detail::smaller;

LIFTCORE_INLINE Words even_bytes(Bytes a) { return (Words)a & 0xff; }
LIFTCORE_INLINE Words odd_bytes(Bytes a) { return (Words)((UnsignedWords)a >> 8); }

// The words are from 0 to 255.
LIFTCORE_INLINE Bytes joined_bytes(Words even, Words odd) {
  return (Bytes)((UnsignedWords)even | (UnsignedWords)odd << 8);
}

// The lanes' numbers.
LIFTCORE_INLINE Bytes byte_lanes() {
  static constexpr Byte kNumbers[] = {0,  1,  2,  3,  4,  5,  6,  7,  8,  9,  10,
                                      11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21,
                                      22, 23, 24, 25, 26, 27, 28, 29, 30, 31};
  return load_lanes(kNumbers);
}

// a - b, or 0 if that is negative.
LIFTCORE_INLINE Bytes excess(Bytes a, Bytes b) {
#ifdef LIFTCORE_X86
  return (Bytes)LIFTCORE_X86(subs_epu8, (X86Lanes)a, (X86Lanes)b);
#else
  return larger(a, b) - b;
#endif
}

// Likewise. The words are not negative.
LIFTCORE_INLINE Words excess(Words a, Words b) {
#ifdef LIFTCORE_X86
  return (Words)LIFTCORE_X86(subs_epu16, (X86Lanes)a, (X86Lanes)b);
#else
  return larger(a, b) - b;
#endif
}

// a + b, or 255 if that is more.
LIFTCORE_INLINE Bytes saturated_sum(Bytes a, Bytes b) {
#ifdef LIFTCORE_X86
  return (Bytes)LIFTCORE_X86(adds_epu8, (X86Lanes)a, (X86Lanes)b);
#else
  return smaller(a, ~b) + b;
#endif
}

// Rounds upwards.
LIFTCORE_INLINE Bytes mean_of(Bytes a, Bytes b) {
#ifdef LIFTCORE_X86
  return (Bytes)LIFTCORE_X86(avg_epu8, (X86Lanes)a, (X86Lanes)b);
#else
  return (a | b) - ((a ^ b) >> 1);
#endif
}

// The entries of a table of 16 bytes.
LIFTCORE_INLINE Bytes look_up(const Byte* table, Bytes index) {
#if defined(__AVX2__)
  const __m256i twice = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i*)table));
  return (Bytes)_mm256_shuffle_epi8(twice, (__m256i)index);
#elif defined(__aarch64__)
  return (Bytes)vqtbl1q_u8(vld1q_u8(table), (uint8x16_t)index);
#else
  for (int lane = 0; lane < kByteLanes; ++lane) index[lane] = table[index[lane]];
  return index;
#endif
}

// The register's worth of bytes that starts `First` lanes into `low` and runs on into `high`.
template <int First>
LIFTCORE_INLINE Bytes byte_window(Bytes low, Bytes high) {
#if defined(__AVX2__)
  const __m256i middle = _mm256_permute2x128_si256((__m256i)low, (__m256i)high, 0x21);
  if constexpr (First < 16) return (Bytes)_mm256_alignr_epi8(middle, (__m256i)low, First % 16);
  return (Bytes)_mm256_alignr_epi8((__m256i)high, middle, First % 16);
#elif defined(__SSE2__)
  return (Bytes)(_mm_srli_si128((__m128i)low, First) | _mm_slli_si128((__m128i)high, 16 - First));
#else
  return detail::window<First>(low, high, std::make_integer_sequence<int, kByteLanes>());
#endif
}

// The least word, in every lane. None is negative.
LIFTCORE_INLINE Words least_word(Words a) {
#ifdef __AVX2__
  const __m128i halves =
      _mm_min_epi16(_mm256_castsi256_si128((__m256i)a), _mm256_extracti128_si256((__m256i)a, 1));
  return (Words)_mm256_broadcastw_epi16(_mm_minpos_epu16(halves));
#else
  a = smaller(a, (Words)byte_window<8>((Bytes)a, (Bytes)a));
  a = smaller(a, (Words)byte_window<4>((Bytes)a, (Bytes)a));
  return smaller(a, (Words)byte_window<2>((Bytes)a, (Bytes)a));
#endif
}

#undef LIFTCORE_X86

}  // namespace liftcore
