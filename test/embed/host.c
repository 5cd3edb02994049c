/* Uses the whole C interface, well and badly. It prints nothing but the first expectation that fails.
 * Its argument is a folder to write in. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dynopt.h"

#define EXPECT(claim)                                                                          \
    do {                                                                                       \
        if (!(claim)) {                                                                        \
            printf("line %d: %s\nlast error: %s\n", __LINE__, #claim, dynopt_last_error());    \
            exit(1);                                                                           \
        }                                                                                      \
    } while (0)
#define OK(call) EXPECT((call) == DYNOPT_OK)
#define FAILS(call, code, words) EXPECT((call) == DYNOPT_ERROR_##code && strstr(dynopt_last_error(), words))

/* y = reverse(x) * w, and a count of the calls. */
static const char TEXT[] =
    "!t = tensor<?xf32, #dyn.shape<[n]>>\n"
    "func.func @main(%x: !t, %calls: tensor<f32> {dyn.state = \"w\"})\n"
    "    -> (!t {dyn.name = \"y\"}, tensor<f32>, tensor<f32> {dyn.updates = 1}) {\n"
    "  %w = dyn.weight \"w\" : tensor<f32>\n"
    "  %all = dyn.broadcast %w : tensor<f32> -> !t\n"
    "  %r = dyn.custom \"reverse\"(%x) \"n -> n\" : (!t) -> !t\n"
    "  %y = dyn.mul %r, %all : !t\n"
    "  %next = dyn.add %calls, %w : tensor<f32>\n"
    "  return %y, %calls, %next : !t, tensor<f32>, tensor<f32>\n"
    "}\n"
    "func.func @count(%calls: tensor<f32> {dyn.state = \"w\"}) -> tensor<f32> attributes {dyn.entry} {\n"
    "  return %calls : tensor<f32>\n"
    "}\n";

enum fault { NONE, MESSAGE, STATUS, NO_RESULT, WRONG_SHAPE, NEGATIVE, HUGE_SHAPE, WRONG_INDEX, TWICE, REENTERS, CANCELS };

static dynopt_program *program;
static dynopt_cancel_token *token;

static int reverse(const dynopt_call *call, void *user_data) {
    int64_t n = call->inputs[0].shape[0], longer = n + 1, negative = -1, huge = INT64_MAX;
    switch (*(enum fault *)user_data) {
    case MESSAGE: return call->fail(call, "not today");
    case STATUS: return 7;
    case NO_RESULT: return 0;
    case WRONG_SHAPE: return !call->allocate(call, 0, &longer);
    case NEGATIVE: return !call->allocate(call, 0, &negative);
    case HUGE_SHAPE: return !call->allocate(call, 0, &huge);
    case WRONG_INDEX: return !call->allocate(call, 1, NULL);
    case TWICE: return !call->allocate(call, 0, NULL) || !call->allocate(call, 0, NULL);
    case REENTERS: return dynopt_program_reset_state(program) ? call->fail(call, dynopt_last_error()) : 0;
    case CANCELS: OK(dynopt_cancel(token)); break;
    case NONE: break;
    }
    float *y = call->allocate(call, 0, NULL);
    for (int64_t i = 0; i < n; i++) y[i] = ((const float *)call->inputs[0].data)[n - 1 - i];
    return 0;
}

/* The same count, as the second entry sees it. */
static float calls_of(const dynopt_program *session) {
    dynopt_program *entry;
    dynopt_results *results;
    dynopt_tensor calls;
    OK(dynopt_program_entry(session, "count", &entry));
    OK(dynopt_program_run(entry, NULL, 0, &results));
    OK(dynopt_results_get(results, 0, &calls));
    float count = *(const float *)calls.data / 2 - 1;
    OK(dynopt_free(results));
    OK(dynopt_free(entry));
    return count;
}

static void use_entries_and_sessions(float calls) {
    size_t count;
    const char *name;
    dynopt_program *other;
    OK(dynopt_program_entry_count(program, &count));
    OK(dynopt_program_entry_name(program, 1, &name));
    EXPECT(count == 2 && !strcmp(name, "count"));
    FAILS(dynopt_program_entry(program, "step", &other), MISUSE, "it has main, count");
    OK(dynopt_program_new_session(program, &other));
    EXPECT(calls_of(other) == 0 && calls_of(program) == calls);

    dynopt_results *copy;
    dynopt_tensor state;
    OK(dynopt_program_state_count(program, &count));
    OK(dynopt_program_state_name(program, 0, &name));
    EXPECT(count == 1 && !strcmp(name, "calls"));
    FAILS(dynopt_program_state(program, "cache", &copy), MISUSE, "no state called 'cache'");
    OK(dynopt_program_state(program, name, &copy));
    OK(dynopt_results_get(copy, 0, &state));
    FAILS(dynopt_program_set_state(other, "cache", &state), MISUSE, "cache");
    FAILS(dynopt_program_set_state(other, name, NULL), MISUSE, "null");
    OK(dynopt_program_set_state(other, name, &state));
    OK(dynopt_free(copy));
    EXPECT(calls_of(other) == calls);
    OK(dynopt_free(other));
}

/* Returns the count of earlier calls. */
static float run_and_check(int64_t n) {
    float x[8] = {1, 2, 3, 4, 5, 6, 7, 8};
    dynopt_tensor input = {DYNOPT_FLOAT32, 1, &n, n ? x : NULL, n * sizeof *x}, y, calls;
    dynopt_results *results;
    OK(dynopt_program_run(program, &input, 1, &results));
    OK(dynopt_results_get(results, 0, &y));
    EXPECT(y.dtype == DYNOPT_FLOAT32 && y.rank == 1 && y.shape[0] == n && y.bytes == input.bytes);
    for (int64_t i = 0; i < n; i++) EXPECT(((const float *)y.data)[i] == 2 * (n - i));
    OK(dynopt_results_get(results, 1, &calls));
    float earlier = *(const float *)calls.data / 2 - 1;
    FAILS(dynopt_results_get(results, 2, &y), MISUSE, "no result 2");
    FAILS(dynopt_results_get(results, 0, NULL), MISUSE, "null");
    OK(dynopt_free(results));
    return earlier;
}

static void *run_often(void *unused) {
    EXPECT(!*dynopt_last_error());
    for (int call = 0; call < 50; call++) run_and_check(call % 9);
    return unused;
}

static dynopt_artifact *compile(const char *folder) {
    dynopt_compiler *compiler;
    dynopt_source *source, *missing;
    dynopt_artifact *artifact;
    OK(dynopt_compiler_new(&compiler));
    OK(dynopt_compiler_set(compiler, "cache-dir", folder));
    OK(dynopt_compiler_set(compiler, "dim", "x[0]=max(8)"));
    FAILS(dynopt_compiler_set(compiler, "colour", "red"), INVALID_OPTION, "colour");
    FAILS(dynopt_compiler_set(compiler, "weights-as-inputs", "maybe"), INVALID_OPTION, "maybe");
    FAILS(dynopt_compiler_set(compiler, "ranks", "-1"), INVALID_OPTION, "whole number");
    FAILS(dynopt_compiler_set(compiler, "cpu", NULL), MISUSE, "null");
    FAILS(dynopt_compiler_set(compiler, "cpu", "\xff"), MISUSE, "UTF-8");
    FAILS(dynopt_compiler_add_ops(compiler, NULL), MISUSE, "null");
    FAILS(dynopt_source_bytes(NULL, 4, &source), MISUSE, "null");
    FAILS(dynopt_source_bytes(TEXT, SIZE_MAX, &source), MISUSE, "length");
    OK(dynopt_source_file("/no/such.pt2", &missing));
    FAILS(dynopt_compile(compiler, missing, &artifact), IO, "/no/such.pt2");
    OK(dynopt_source_bytes(TEXT, strlen(TEXT), &source));
    FAILS(dynopt_compile(compiler, source, &artifact), WEIGHTS, "weight w");
    EXPECT(artifact == NULL);
    float two = 2;
    OK(dynopt_source_set_weight(source, "w", &(dynopt_tensor){DYNOPT_FLOAT32, 0, NULL, &two, sizeof two}));

    OK(dynopt_compiler_set(compiler, "products", "f64"));
    FAILS(dynopt_compile(compiler, source, &artifact), INVALID_OPTION, "f64");
    OK(dynopt_compiler_set(compiler, "products", "direct"));

    OK(dynopt_cancel_token_new(&token) || dynopt_cancel(token));
    FAILS(dynopt_compile_cancellable(compiler, source, token, &artifact), CANCELLED, "cancelled");
    dynopt_compiler *misled;
    OK(dynopt_compiler_new(&misled) || dynopt_compiler_set(misled, "dim", "x[9]=max(1)"));
    FAILS(dynopt_compile(misled, source, &artifact), INVALID_OPTION, "dynopt_compiler_set(compiler, \"dim\"");
    OK(dynopt_free(misled) | dynopt_free(token));

    dynopt_report *report;
    const char *text;
    OK(dynopt_explain(compiler, source, &report, &text));
    EXPECT(strstr(text, "max(8)"));
    int was_cached;
    for (int round = 0; round < 2; round++) {
        OK(dynopt_free(artifact));
        OK(dynopt_compile(compiler, source, &artifact));
        OK(dynopt_artifact_info(artifact, &text, &was_cached));
        EXPECT(was_cached == round && !*text);
    }
    OK(dynopt_free(report) | dynopt_free(missing) | dynopt_free(source) | dynopt_free(compiler));
    return artifact;
}

static void load(const dynopt_artifact *artifact, enum fault *fault) {
    const void *bytes;
    size_t length, inputs, results;
    dynopt_ops *ops;
    OK(dynopt_artifact_bytes(artifact, &bytes, &length));
    FAILS(dynopt_artifact_save(artifact, "/no/such/folder"), IO, "/no/such/folder");
    FAILS(dynopt_program_load_bytes(bytes, length, NULL, 1, &program), CUSTOM_OP_MISSING, "reverse");
    OK(dynopt_ops_new(&ops));
    FAILS(dynopt_ops_add(ops, NULL), MISUSE, "null");
    FAILS(dynopt_ops_add(ops, &(dynopt_op){.function = reverse}), MISUSE, "no name");
    FAILS(dynopt_ops_add_plugin(ops, "/no/such.so"), PLUGIN, "/no/such.so");
    OK(dynopt_ops_add(ops, &(dynopt_op){.name = "reverse", .function = reverse, .user_data = fault}));
    FAILS(dynopt_program_load_bytes(bytes, length - 1, ops, 1, &program), INVALID_ARTIFACT, "truncated");
    FAILS(dynopt_program_load_bytes(bytes, length, ops, SIZE_MAX, &program), THREADS, "limit");
    FAILS(dynopt_program_load_bytes(bytes, length, ops, 1, NULL), MISUSE, "null");
    FAILS(dynopt_program_load(NULL, ops, 1, &program), MISUSE, "null");
    OK(dynopt_program_load_bytes(bytes, length, ops, 2, &program));
    OK(dynopt_free(ops));

    const char *name;
    dynopt_tensor type;
    OK(dynopt_program_counts(program, &inputs, &results));
    EXPECT(inputs == 1 && results == 2);
    OK(dynopt_program_result(program, 0, &name, &type));
    EXPECT(!strcmp(name, "y") && type.dtype == DYNOPT_FLOAT32 && type.rank == 1 && type.shape[0] == -1);
    FAILS(dynopt_program_input(program, 1, &name, &type), MISUSE, "no input 1");
}

static dynopt_status run_on(int32_t dtype, size_t rank, int64_t size, const void *data, size_t bytes) {
    dynopt_results *results;
    return dynopt_program_run(program, &(dynopt_tensor){dtype, rank, &size, data, bytes}, 1, &results);
}

static void refuse_bad_calls(enum fault *fault) {
    float x[9] = {0};
    dynopt_results *results;
    FAILS(dynopt_program_run(program, NULL, 1, &results), MISUSE, "null");
    FAILS(dynopt_program_run(program, NULL, SIZE_MAX, &results), INPUT_COUNT, "takes 1 input");
    FAILS(run_on(0, 1, 2, x, 8), MISUSE, "unknown dtype");
    FAILS(run_on(DYNOPT_FLOAT32, SIZE_MAX, 2, x, 8), MISUSE, "rank");
    FAILS(run_on(DYNOPT_FLOAT32, 1, -2, x, 8), MISUSE, "negative");
    FAILS(run_on(DYNOPT_FLOAT32, 1, INT64_MAX, x, 8), MISUSE, "does not take 8 bytes");
    FAILS(run_on(DYNOPT_FLOAT32, 1, 2, NULL, 8), MISUSE, "data of input 0 is null");
    FAILS(run_on(DYNOPT_INT32, 1, 2, x, 8), INPUT_TYPE, "int32");
    FAILS(run_on(DYNOPT_FLOAT32, 1, 9, x, 36), INPUT_SHAPE, "max is 8");
    const char *words[] = {"",      "not today", "returned 7", "did not allocate", "needs float32 [2]", "[-1]",
                           "overf", "result 1",  "twice",      "from inside"};
    for (*fault = MESSAGE; *fault <= REENTERS; ++*fault) {
        int code = *fault == WRONG_SHAPE ? DYNOPT_ERROR_CUSTOM_OP_RESULT : DYNOPT_ERROR_CUSTOM_OP_FAILED;
        EXPECT(run_on(DYNOPT_FLOAT32, 1, 2, x, 8) == code && strstr(dynopt_last_error(), words[*fault]));
    }
    *fault = NONE;
}

static void cancel_a_call(enum fault *fault) {
    int64_t n = 0;
    dynopt_tensor input = {DYNOPT_FLOAT32, 1, &n, NULL, 0};
    dynopt_results *results;
    OK(dynopt_cancel_token_new(&token));
    OK(dynopt_program_run_cancellable(program, &input, 1, token, &results) || dynopt_free(results));
    *fault = CANCELS;
    FAILS(dynopt_program_run_cancellable(program, &input, 1, token, &results), CANCELLED, "cancelled");
    *fault = NONE;
    OK(dynopt_free(token));
    FAILS(dynopt_program_run_cancellable(program, &input, 1, token, &results), MISUSE, "freed");
    FAILS(dynopt_cancel(NULL), MISUSE, "null");
}

int main(int argc, char **argv) {
    EXPECT(argc == 2 && dynopt_api_version() == DYNOPT_API_VERSION && strchr(dynopt_version(), '.'));
    EXPECT(!strcmp(dynopt_status_name(DYNOPT_ERROR_IO), "io") && !strcmp(dynopt_status_name(-5), "unknown"));
    enum fault fault = NONE;
    dynopt_artifact *artifact = compile(argv[1]);
    load(artifact, &fault);
    FAILS(dynopt_program_reset_state((dynopt_program *)artifact), MISUSE, "another kind");
    OK(dynopt_free(artifact));
    FAILS(dynopt_free(artifact), MISUSE, "freed");
    FAILS(dynopt_free(&fault), MISUSE, "not a handle");

    refuse_bad_calls(&fault);
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) EXPECT(!pthread_create(&threads[i], NULL, run_often, NULL));
    for (int i = 0; i < 4; i++) EXPECT(!pthread_join(threads[i], NULL));
    EXPECT(run_and_check(3) == 200);
    use_entries_and_sessions(201);
    OK(dynopt_program_reset_state(program));
    EXPECT(run_and_check(3) == 0);
    cancel_a_call(&fault);
    EXPECT(run_and_check(3) == 2);
    OK(dynopt_free(program));
    FAILS(dynopt_program_counts(program, NULL, NULL), MISUSE, "freed");
    return 0;
}
