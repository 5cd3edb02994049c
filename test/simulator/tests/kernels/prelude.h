// The little of CUDA's headers that these kernels need.
#include <__clang_cuda_builtin_vars.h>

#define KERNEL extern "C" __attribute__((global)) void
#define DEVICE __attribute__((device))
#define SHARED __attribute__((shared))

typedef float float4 __attribute__((ext_vector_type(4)));

constexpr unsigned ALL_LANES = 0xFFFFFFFF;

DEVICE inline unsigned global_thread() { return blockIdx.x * blockDim.x + threadIdx.x; }
