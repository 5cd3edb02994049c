/* Compiles the ONNX model at argv[1], runs it on three uint64 numbers, and prints its result or the error. */
#include <inttypes.h>
#include <stdio.h>

#include "dynopt.h"

int main(int argc, char **argv) {
    const uint64_t numbers[] = {0, 7, UINT64_MAX};
    const int64_t shape[] = {3};
    const dynopt_tensor input = {DYNOPT_UINT64, 1, shape, numbers, sizeof numbers};
    dynopt_source *source;
    dynopt_compiler *compiler;
    dynopt_artifact *artifact;
    dynopt_program *program;
    dynopt_results *results;
    dynopt_tensor result;
    const void *bytes;
    size_t length;
    const char *name;

    if (argc != 2 || dynopt_source_file(argv[1], &source) || dynopt_compiler_new(&compiler) ||
        dynopt_compile(compiler, source, &artifact) || dynopt_artifact_bytes(artifact, &bytes, &length) ||
        dynopt_program_load_bytes(bytes, length, NULL, 1, &program) || dynopt_program_result(program, 0, &name, NULL) ||
        dynopt_program_run(program, &input, 1, &results) || dynopt_results_get(results, 0, &result)) {
        puts(dynopt_last_error());
        return 1;
    }
    printf("%s", name);
    for (size_t i = 0; result.dtype == DYNOPT_UINT64 && i < result.bytes / sizeof(uint64_t); i++) {
        printf(" %" PRIu64, ((const uint64_t *)result.data)[i]);
    }
    return 0;
}
