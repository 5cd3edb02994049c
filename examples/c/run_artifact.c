/* Loads an artifact, and runs it on inputs that are filled with 1, 2, 3, ...
 *
 *     cc examples/c/run_artifact.c -Iapi/c/include -Ltarget/release -ldynopt_rt -o run_artifact
 *     LD_LIBRARY_PATH=target/release ./run_artifact model.dynx 8
 *
 * The second argument is the size of every axis that is dynamic. The inputs must be of float32.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "dynopt.h"

enum { MAX_ELEMENTS = 1 << 28, ELEMENTS_SHOWN = 8 };

static void fail(const char *kind, const char *message) {
    fprintf(stderr, "error (%s): %s\n", kind, message);
    exit(1);
}

static void check(dynopt_status status) {
    if (status != DYNOPT_OK) fail(dynopt_status_name(status), dynopt_last_error());
}

static void *allocate(size_t count, size_t size) {
    void *memory = calloc(count + 1, size);
    if (!memory) fail("example", "out of memory");
    return memory;
}

static dynopt_tensor make_input(dynopt_tensor type, int64_t dynamic_size) {
    if (type.dtype != DYNOPT_FLOAT32) fail("example", "an input is not of float32");
    int64_t *shape = allocate(type.rank, sizeof *shape), count = 1;
    for (size_t axis = 0; axis < type.rank; axis++) {
        shape[axis] = type.shape[axis] < 0 ? dynamic_size : type.shape[axis];
        if (count > 0 && shape[axis] > MAX_ELEMENTS / count) fail("example", "an input is too large");
        count *= shape[axis];
    }
    float *data = allocate(count, sizeof *data);
    for (int64_t i = 0; i < count; i++) data[i] = (float)(i + 1);
    return (dynopt_tensor){DYNOPT_FLOAT32, type.rank, shape, data, count * sizeof *data};
}

static void print(const char *name, dynopt_tensor tensor) {
    printf("%s [", name);
    for (size_t axis = 0; axis < tensor.rank; axis++) printf("%s%" PRId64, axis ? ", " : "", tensor.shape[axis]);
    printf("]");
    size_t count = tensor.dtype == DYNOPT_FLOAT32 ? tensor.bytes / sizeof(float) : 0;
    for (size_t i = 0; i < count && i < ELEMENTS_SHOWN; i++) printf(" %g", ((const float *)tensor.data)[i]);
    puts(count > ELEMENTS_SHOWN ? " ..." : "");
}

int main(int argc, char **argv) {
    char *end = NULL;
    int64_t size = argc == 3 ? strtoll(argv[2], &end, 10) : -1;
    if (size < 0 || *end || end == argv[2]) {
        fprintf(stderr, "usage: run_artifact ARTIFACT SIZE\n");
        return 2;
    }
    dynopt_program *program;
    size_t input_count, result_count;
    check(dynopt_program_load(argv[1], NULL, 0, &program));
    check(dynopt_program_counts(program, &input_count, &result_count));

    dynopt_tensor *inputs = allocate(input_count, sizeof *inputs);
    for (size_t i = 0; i < input_count; i++) {
        dynopt_tensor type;
        check(dynopt_program_input(program, i, NULL, &type));
        inputs[i] = make_input(type, size);
    }
    dynopt_results *results;
    check(dynopt_program_run(program, inputs, input_count, &results));
    for (size_t i = 0; i < result_count; i++) {
        const char *name;
        dynopt_tensor result;
        check(dynopt_program_result(program, i, &name, NULL));
        check(dynopt_results_get(results, i, &result));
        print(name, result);
    }

    for (size_t i = 0; i < input_count; i++) {
        free((void *)inputs[i].shape);
        free((void *)inputs[i].data);
    }
    free(inputs);
    dynopt_free(results);
    dynopt_free(program);
    return 0;
}
