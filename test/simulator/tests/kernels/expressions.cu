// Compiled for the device and for the host, which must agree on every bit.
#ifdef __CUDA__
#include "prelude.h"
#else
#define DEVICE
#endif

typedef unsigned long Bits;

template <class T> DEVICE T from_bits(Bits bits) {
  T value;
  __builtin_memcpy(&value, &bits, sizeof value);
  return value;
}

struct Results {
  Bits *next;

  template <class T> DEVICE void add(T value) {
    Bits bits = 0;
    if (value == value) __builtin_memcpy(&bits, &value, sizeof value);
    else bits = 0xBAD;
    *next++ = bits;
  }
  template <class... T> DEVICE void operator()(T... values) { (add(values), ...); }
};

template <class T> DEVICE void comparisons(Results &out, T a, T b) {
  out(a < b, a <= b, a == b, a != b, a > b, a >= b, !(a < b), !(a >= b), a < b ? a : b, a > b ? a : b);
}

template <class T, class Unsigned, class Wide> DEVICE void integers(Results &out, Bits x, Bits y) {
  constexpr int WIDTH = 8 * sizeof(T);
  T a = x, b = y;
  Unsigned u = x, v = y;
  unsigned shift = v % WIDTH;
  comparisons(out, a, b);
  out(T(a + b), T(a - b), T(a * b), T(a * b + a), T(-a), T(a < 0 ? -a : a));
  out(Bits(Wide(a) * b), T(Wide(a) * b >> WIDTH));
  out(T(a & b), T(a | b), T(a ^ b), T(~a), T(u << shift), T(a >> shift), T(a >> 3 & 7), T(T(u << 2) >> 5));
  out(T(a / 7), T(a % 10), b == 0 || b == T(-1) ? T(0) : T(a / b), b == 0 || b == T(-1) ? T(0) : T(a % b));
  out(T(u << shift | u >> (WIDTH - shift) % WIDTH), __builtin_popcountg(u), __builtin_clzg(u, WIDTH));
  out(__builtin_ctzg(u, WIDTH), __builtin_elementwise_bitreverse(u), long(a), float(a), double(a));
}

template <class T> DEVICE void floats(Results &out, T a, T b) {
  comparisons(out, a, b);
  out(a + b, a - b, a * b, a / b, 1 / a, -a, __builtin_elementwise_abs(a), __builtin_elementwise_fma(a, b, a));
  out(__builtin_elementwise_floor(a), __builtin_elementwise_ceil(a), __builtin_elementwise_trunc(a));
  out(__builtin_elementwise_roundeven(a), __builtin_elementwise_sqrt(a), __builtin_elementwise_copysign(a, b));
  out(__builtin_isinf(a), __builtin_isnan(a), __builtin_isunordered(a, b), float(a), double(a));
  out(__builtin_elementwise_maximum(a, b), __builtin_elementwise_minimum(a, b));
  out(a > -2e9f && a < 2e9f ? int(a) : 0, a >= 0 && a < 1e19f ? Bits(a) : 0, a > -100 && a < 100 ? (signed char)a : 0);
}

DEVICE int evaluate(Bits *results, Bits x, Bits y) {
  Results out = {results};
  integers<signed char, unsigned char, short>(out, x, y);
  integers<unsigned char, unsigned char, unsigned short>(out, x, y);
  integers<short, unsigned short, int>(out, x, y);
  integers<unsigned short, unsigned short, unsigned>(out, x, y);
  integers<int, unsigned, long>(out, x, y);
  integers<unsigned, unsigned, Bits>(out, x, y);
  integers<long, Bits, __int128>(out, x, y);
  integers<Bits, Bits, unsigned __int128>(out, x, y);
  floats(out, from_bits<float>(x), from_bits<float>(y));
  floats(out, from_bits<double>(x), from_bits<double>(y));
  _Float16 a = from_bits<_Float16>(x), b = from_bits<_Float16>(y);
  comparisons(out, a, b);
  out(a + b, a * b, float(a), _Float16(from_bits<float>(x)), _Float16(from_bits<double>(x)));
  unsigned __int128 first = (unsigned __int128)x << 64 | y, second = (unsigned __int128)(y / 3) << 64 | x;
  out(Bits((first + second) >> 64), Bits((first - second) >> 64));
  out(__builtin_bswap32(x), __builtin_bswap64(x));
  return out.next - results;
}

#ifdef __CUDA__
KERNEL on_device(Bits *results, const Bits *pairs, int stride) {
  int i = global_thread();
  evaluate(results + i * stride, pairs[2 * i], pairs[2 * i + 1]);
}
#else
extern "C" int on_host(Bits *results, Bits x, Bits y) { return evaluate(results, x, y); }
#endif
