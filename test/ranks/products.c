/* Custom ops for test_partitioned.py: a matrix product with a vector added to each row, or multiplied into it. */
#include "dynopt.h"

static int product(const dynopt_call *call, void *adds) {
    const float *x = call->inputs[0].data, *w = call->inputs[1].data, *vector = call->inputs[2].data;
    int64_t rows = call->inputs[0].shape[0], depth = call->inputs[1].shape[0], columns = call->inputs[1].shape[1];
    float *result = call->allocate(call, 0, NULL);
    if (!result) return 1;
    for (int64_t i = 0; i < rows; i++) {
        for (int64_t j = 0; j < columns; j++) {
            float sum = 0;
            for (int64_t k = 0; k < depth; k++) sum += x[i * depth + k] * w[k * columns + j];
            result[i * columns + j] = adds ? sum + vector[j] : sum * vector[j];
        }
    }
    return 0;
}

const dynopt_op *dynopt_plugin_v1(size_t *count) {
    static const dynopt_op ops[] = {
        {.name = "biased", .function = product, .user_data = "adds"},
        {.name = "scaled", .function = product},
    };
    *count = sizeof ops / sizeof *ops;
    return ops;
}
