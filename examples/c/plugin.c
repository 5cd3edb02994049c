/* A plugin with one custom op, `mylib::above(Tensor x, float limit)`: the elements of a vector that exceed a limit.
 *
 *     cc -shared -fPIC examples/c/plugin.c -Iapi/c/include -o above.so
 *     dynopt model.pt2 --plugin above.so -o model.dynx
 *     dynrun model.dynx --plugin above.so --input in.npz
 */
#include "dynopt.h"

static int above(const dynopt_call *call, void *user_data) {
    (void)user_data;
    /* The annotation fixes shapes, but the program chooses the types and the keywords. */
    if (call->input_count != 1 || call->inputs[0].dtype != DYNOPT_FLOAT32 || call->keyword_count != 1 ||
        call->keywords[0].kind != DYNOPT_KEYWORD_FLOAT || call->result_count != 1 ||
        call->results[0].dtype != DYNOPT_FLOAT32 || call->results[0].rank != 1)
        return call->fail(call, "it takes a float32 tensor and a float, and gives a float32 vector");

    const float *x = call->inputs[0].data, limit = (float)call->keywords[0].floats[0];
    size_t length = call->inputs[0].bytes / sizeof *x;
    int64_t kept = 0;
    for (size_t i = 0; i < length; i++) kept += x[i] > limit;

    float *result = call->allocate(call, 0, &kept);
    if (!result) return 1;
    for (size_t i = 0; i < length; i++)
        if (x[i] > limit) *result++ = x[i];
    return 0;
}

const dynopt_op *dynopt_plugin_v1(size_t *count) {
    static const dynopt_op ops[] = {{.name = "mylib::above", .annotation = "n^ -> ?", .function = above}};
    *count = sizeof ops / sizeof *ops;
    return ops;
}
