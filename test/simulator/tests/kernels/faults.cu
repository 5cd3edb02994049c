// Each kernel breaks one rule, at least for some `n`.
#include "prelude.h"

KERNEL load_byte(char *data, int n) { data[0] = data[n]; }
KERNEL store_word(char *data, int n) { *(int *)(data + n) = 1; }
KERNEL load_vector(char *data, int n) { *(float4 *)data = *(float4 *)(data + n); }

KERNEL index_shared(int *data, int n) {
  SHARED volatile int first[8], second[8];
  second[0] = 1;
  first[n] = 2;
}

KERNEL index_local(int *data, int n) {
  volatile int own[8];
  own[n] = 2;
}

KERNEL read_after_write(int *data, int n) {
  SHARED volatile int staged[64];
  staged[threadIdx.x] = 1;
  data[threadIdx.x] = staged[threadIdx.x ^ n];
}

KERNEL write_after_read(int *data, int n) {
  SHARED volatile int staged[64];
  staged[threadIdx.x] = 1;
  __syncthreads();
  data[threadIdx.x] = staged[threadIdx.x ^ n];
  staged[threadIdx.x] = 2;
}

KERNEL write_after_broadcast(int *data, int n) {
  SHARED volatile int staged[1];
  data[threadIdx.x] = staged[0];
  if (threadIdx.x == n) staged[0] = 2;
}

KERNEL write_long_after_read(int *data, int n) {
  SHARED volatile int staged[2048];
  if (threadIdx.x == 0) data[0] = staged[2047];
  for (int i = 0; i < 5000; i++) data[threadIdx.x] = staged[0];
  if (threadIdx.x == 32) staged[n] = 2;
}

KERNEL write_after_write(int *data, int n) {
  SHARED volatile char staged[64];
  staged[threadIdx.x & ~n] = threadIdx.x;
}

KERNEL read_after_atomic(int *data, int n) {
  SHARED int count;
  __nvvm_atom_add_gen_i(&count, 1);
  if (n == 0) __syncthreads();
  data[threadIdx.x] = count;
}

KERNEL exchange_after_warp_barrier(int *data, int n) {
  SHARED volatile int staged[64];
  staged[threadIdx.x] = 1;
  __nvvm_bar_warp_sync(ALL_LANES);
  data[threadIdx.x] = staged[threadIdx.x ^ n];
}

KERNEL skip_barrier(int *data, int n) {
  if (threadIdx.x < n) __syncthreads();
}

KERNEL split_barrier(int *data, int n) {
  if (threadIdx.x < n) asm volatile("bar.sync 0; // one");
  else asm volatile("bar.sync 0; // other");
}

KERNEL skip_shuffle(int *data, int n) {
  if (threadIdx.x < n) data[threadIdx.x] = __nvvm_shfl_sync_idx_i32(ALL_LANES, n, 0, 31);
}

KERNEL shuffle_from(int *data, int n) {
  if (threadIdx.x < 16) data[threadIdx.x] = __nvvm_shfl_sync_idx_i32(0xFFFF, threadIdx.x, n, 31);
}

KERNEL vote_with_mask(int *data, int n) { data[threadIdx.x] = __nvvm_vote_any_sync(n, true); }

KERNEL overlap_blocks(char *data, int n) { data[blockIdx.x * n] = blockIdx.x; }

KERNEL store_block_number(int *data, int n) {
  if (n == 0) __atomic_store_n(data, blockIdx.x, __ATOMIC_RELAXED);
  else *(volatile int *)data = blockIdx.x;
}

KERNEL clear_and_count(int *data, int n) {
  if (blockIdx.x == 0) data[n] = 0;
  __nvvm_atom_add_gen_i(data + 1, 1);
}

KERNEL read_other_block(volatile int *data, int n) { data[blockIdx.x + 1] = data[blockIdx.x * n] + 1; }

KERNEL read_other_thread(volatile int *data, int n) {
  data[threadIdx.x] = 1;
  if (n == 0) __syncthreads();
  data[64 + threadIdx.x] = data[threadIdx.x ^ 1];
}

KERNEL read_stale(int *data, int n) {
  data[0] = 1;
  asm volatile("ld.global.nc.b32 %0, [%1];" : "=r"(data[2]) : "l"(data + n) : "memory");
}

KERNEL spin(volatile int *data, int n) {
  while (data[0] != n) {}
}

KERNEL trap_if(int *data, int n) {
  if (n) __builtin_trap();
}

extern "C" __attribute__((global, launch_bounds(128))) void bounded(int *data, int n) {}
