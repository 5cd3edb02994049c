/* src/abi.rs as generated code sees it. */
#include <stdint.h>
#include <string.h>

typedef void Kernel(const void *args, int64_t task, uint8_t *scratch);

typedef struct {
    void *context;
    int64_t *dims;
    const void *const *inputs;
    const uint8_t *weights;
    int64_t threads;
    int32_t (*parallel)(void *, Kernel *, const void *args, int64_t tasks, int64_t scratch, int64_t index);
    void *(*reserve)(void *, int64_t arena, int64_t bytes);
    void *(*output)(void *, int64_t index);
    void (*fail)(void *, int64_t check, int64_t value, int64_t limit);
    uint8_t *fault;
    int32_t (*launch)(void *, int64_t index, const uint64_t *args, int64_t words, int64_t blocks, int64_t threads);
    int32_t (*read)(void *, void *host, const void *device, int64_t bytes);
    int32_t (*copy)(void *, void *to, const void *from, int64_t bytes);
    int32_t (*sync_shape)(void *, int64_t transfer);
    int32_t (*start_transfer)(void *, int64_t transfer, const void *operand, void *result);
    int32_t (*wait_transfer)(void *, int64_t transfer);
    int32_t (*custom)(void *, int64_t site, void **buffers);
} Call;

#define MAIN int32_t dynopt_main(const Call *call)
#define PARALLEL(...) if (call->parallel(call->context, __VA_ARGS__)) return 1
#define RESERVE(type, name, arena, bytes) type *name = call->reserve(call->context, arena, bytes); if (!name) return 1
#define OUTPUT(type, name, index) type *name = call->output(call->context, index); if (!name) return 1
#define READ(...) if (call->read(call->context, __VA_ARGS__)) return 1
#define COPY(...) if (call->copy(call->context, __VA_ARGS__)) return 1
#define SYNC(transfer) if (call->sync_shape(call->context, transfer)) return 1
#define START(...) if (call->start_transfer(call->context, __VA_ARGS__)) return 1
#define WAIT(transfer) if (call->wait_transfer(call->context, transfer)) return 1
#define LAUNCH(index, blocks, threads, ...) do { \
        uint64_t args[] = {__VA_ARGS__}; \
        if (call->launch(call->context, index, args, sizeof args / 8, blocks, threads)) return 1; \
    } while (0)
#define SCALAR(index) (*(const int64_t *)call->inputs[index])
