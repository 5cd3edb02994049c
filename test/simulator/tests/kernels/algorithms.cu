#include "prelude.h"

KERNEL scale_every(float *out, const float *__restrict__ in, int stride, int count) {
  int i = global_thread();
  if (i < count) out[i] = 2 * in[i * stride];
}

KERNEL add_vectors(float4 *out, const float4 *__restrict__ a, const float4 *__restrict__ b) {
  out[global_thread()] = a[global_thread()] + b[global_thread()];
}

// Square matrices. Each of 16 x 16 threads computes TILE x TILE results.
template <int TILE> DEVICE void matmul(float *c, const float *a, const float *b, int n) {
  constexpr int SIDE = 16 * TILE, DEPTH = 16;
  SHARED float left[DEPTH][SIDE] __attribute__((aligned(16))), right[DEPTH][SIDE] __attribute__((aligned(16)));
  int x = threadIdx.x, y = threadIdx.y, top = blockIdx.y * SIDE, start = blockIdx.x * SIDE;
  float sums[TILE][TILE] = {};
  for (int k0 = 0; k0 < n; k0 += DEPTH) {
    for (int i = 0; i < TILE; i++) {
      left[x][y + 16 * i] = a[(top + y + 16 * i) * n + k0 + x];
      right[y][x + 16 * i] = b[(k0 + y) * n + start + x + 16 * i];
    }
    __syncthreads();
    for (int k = 0; k < DEPTH; k++)
      for (int i = 0; i < TILE; i++)
        for (int j = 0; j < TILE; j++) sums[i][j] += left[k][y * TILE + i] * right[k][x * TILE + j];
    __syncthreads();
  }
  for (int i = 0; i < TILE; i++)
    for (int j = 0; j < TILE; j++) c[(top + y * TILE + i) * n + start + x * TILE + j] = sums[i][j];
}

KERNEL matmul_1(float *c, const float *a, const float *b, int n) { matmul<1>(c, a, b, n); }
KERNEL matmul_4(float *c, const float *a, const float *b, int n) { matmul<4>(c, a, b, n); }

KERNEL sum(int *total, const int *in, int count) {
  SHARED int partial[32];
  int value = 0;
  for (int i = global_thread(); i < count; i += gridDim.x * blockDim.x) value += in[i];
  for (int distance = 16; distance; distance /= 2) value += __nvvm_shfl_sync_down_i32(ALL_LANES, value, distance, 31);
  if (threadIdx.x % 32 == 0) partial[threadIdx.x / 32] = value;
  __syncthreads();
  if (threadIdx.x >= 32) return;
  value = threadIdx.x < blockDim.x / 32 ? partial[threadIdx.x] : 0;
  for (int distance = 16; distance; distance /= 2) value += __nvvm_shfl_sync_bfly_i32(ALL_LANES, value, distance, 31);
  if (threadIdx.x == 7) __nvvm_atom_add_gen_i(total, value);
}

// Over segments of eight lanes: a running sum, the last lane's value, and which lanes are odd.
KERNEL segments(int *out, const int *in) {
  constexpr int SEGMENTS = (32 - 8) << 8;
  int lane = threadIdx.x, value = in[lane], running = value;
  for (int distance = 1; distance < 8; distance *= 2) {
    int earlier = __nvvm_shfl_sync_up_i32(ALL_LANES, running, distance, SEGMENTS);
    if (lane % 8 >= distance) running += earlier;
  }
  unsigned team = 0xFFu << lane / 8 * 8;
  out[lane] = running;
  out[32 + lane] = __nvvm_shfl_sync_idx_i32(team, value, 7, SEGMENTS | 31);
  out[64 + lane] = __nvvm_vote_ballot_sync(team, value & 1);
  out[96 + lane] = __nvvm_redux_sync_max(value, team);
  out[128 + lane] = __nvvm_bar0_popc(value & 1);
}

KERNEL histogram(float *out, const unsigned char *in) {
  SHARED int bins[256];
  bins[threadIdx.x] = 0;
  __syncthreads();
  __nvvm_atom_add_gen_i(&bins[in[global_thread()]], 1);
  __syncthreads();
  __nvvm_atom_add_gen_f(&out[threadIdx.x], bins[threadIdx.x]);
}

KERNEL collatz(int *steps) {
  int count = 0;
  for (unsigned long n = global_thread() + 1; n != 1; count++) {
    if (__builtin_expect(n % 2, 0)) asm volatile("mad.lo.u64 %0, %0, 3, 1;" : "+l"(n));
    else n /= 2;
  }
  steps[global_thread()] = count;
}

// The rare branch is laid out after the code that follows it.
KERNEL rejoin(int *out, int rounds) {
  for (int round = 0; round < rounds; round++) {
    int value = round;
    if (__builtin_expect(threadIdx.x == round, 0)) asm volatile("neg.s32 %0, %0;" : "+r"(value));
    out[round * 32 + threadIdx.x] = value;
  }
}

struct Range { short low; long high; };

DEVICE __attribute__((noinline)) Range range_of(const int *values, int count) {
  Range range = {(short)values[0], values[0]};
  for (int i = 1; i < count; i++) {
    if (values[i] < range.low) range.low = values[i];
    if (values[i] > range.high) range.high = values[i];
  }
  return range;
}

DEVICE const int TABLE[4] = {40, -7, 19, 3};

// The lanes of one call pass pointers to four different places.
KERNEL ranges(long *out, const int *in) {
  SHARED int staged[32][4];
  int lane = threadIdx.x, own[4];
  for (int i = 0; i < 4; i++) {
    staged[lane][i] = 10 * in[i];
    own[i] = lane * in[i];
  }
  const int *places[] = {in, staged[lane], own, TABLE};
  Range range = range_of(places[lane % 4], 4);
  out[lane] = range.high - range.low;
}

static DEVICE __attribute__((noinline)) int swap_stored(int value) {
  SHARED int stored;
  int previous = stored;
  stored = value;
  return previous;
}

KERNEL call_twice(int *out) {
  swap_stored(5);
  *out = swap_stored(6);
}

KERNEL reverse_bytes(char *data) {
  extern SHARED char staged[];
  staged[threadIdx.x] = data[threadIdx.x];
  __syncthreads();
  data[threadIdx.x] = staged[blockDim.x - 1 - threadIdx.x];
}

KERNEL exchange_in_warp(int *out) {
  SHARED int staged[64];
  staged[threadIdx.x] = threadIdx.x;
  __nvvm_bar_warp_sync(ALL_LANES);
  out[threadIdx.x] = staged[threadIdx.x ^ 1];
}

KERNEL raise_flag(int *flag) { *flag = 1; }

KERNEL read_fresh_shared(float *out) {
  SHARED volatile float staged[1];
  out[blockIdx.x] = staged[0];
  staged[0] = 1;
}
