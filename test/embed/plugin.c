/* Ops for test_custom_ops.py. They come with no annotation. */
#include <stdio.h>
#include <string.h>

#include "dynopt.h"

/* x * scale + shift, with its last axis repeated `times` times over. */
static int stretch(const dynopt_call *call, void *user_data) {
    (void)user_data;
    const dynopt_tensor *x = &call->inputs[0];
    double scale = 1;
    int64_t times = 1, shape[8];
    for (size_t i = 0; i < call->keyword_count; i++) {
        const dynopt_keyword *keyword = &call->keywords[i];
        if (!strcmp(keyword->name, "scale")) scale = keyword->floats[0];
        if (!strcmp(keyword->name, "times")) times = keyword->ints[0];
    }
    memcpy(shape, x->shape, x->rank * sizeof *shape);
    shape[x->rank - 1] *= times;
    float *result = call->allocate(call, 0, shape);
    if (!result) return 1;
    float shift = call->input_count > 1 ? *(const float *)call->inputs[1].data : 0;
    for (size_t i = 0; i < x->bytes / sizeof(float) * times; i++)
        result[i] = ((const float *)x->data)[i / times] * (float)scale + shift;
    return 0;
}

/* Prints what it is given. */
static int report(const dynopt_call *call, void *user_data) {
    printf("%s %zu", (const char *)user_data, call->input_count);
    for (size_t i = 0; i < call->keyword_count; i++) {
        const dynopt_keyword *keyword = &call->keywords[i];
        printf(" %s:%d=%s", keyword->name, keyword->kind, keyword->text ? keyword->text : "");
        for (size_t k = 0; k < keyword->count && !keyword->text; k++)
            printf("%g,", keyword->ints ? (double)keyword->ints[k] : keyword->floats[k]);
    }
    printf("\n");
    return fflush(stdout);
}

const dynopt_op *dynopt_plugin_v1(size_t *count) {
    static const dynopt_op ops[] = {
        {.name = "mylib::stretch", .function = stretch},
        {.name = "mylib::report", .function = report, .user_data = "report"},
    };
    *count = sizeof ops / sizeof *ops;
    return ops;
}
