/* dynopt for C and C++.
 *
 * Link with -ldynopt_rt to run artifacts, or with -ldynopt_c to compile as well. A plugin links with neither.
 *
 * Errors. A function that returns a dynopt_status gives DYNOPT_OK or an error code, and dynopt_last_error() then has
 * the message. One that makes a handle stores NULL if it fails.
 *
 * Handles. Each is released by dynopt_free, in any order. One that is null, freed or of another kind is refused with
 * DYNOPT_ERROR_MISUSE. A string or array that a handle gives out lives as long as the handle.
 *
 * Threads. Any thread may call any function at any time, on any handle. A forked child may go on using the
 * handles of programs for the CPU, but for one with state that another thread was running.
 *
 * Strings end with a NUL. All but paths are UTF-8. Nothing that is passed in is needed after the call returns, but for
 * a custom op's function and user_data.
 */
#ifndef DYNOPT_H
#define DYNOPT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Later versions only add to this header, so a library will do if dynopt_api_version() >= DYNOPT_API_VERSION. */
#define DYNOPT_API_VERSION 2

typedef int dynopt_status;
enum {
    DYNOPT_OK = 0,
    DYNOPT_ERROR_INTERNAL = 1,
    DYNOPT_ERROR_MISUSE = 2,
    DYNOPT_ERROR_IO = 3,
    DYNOPT_ERROR_OUT_OF_MEMORY = 4,
    DYNOPT_ERROR_THREADS = 5,
    DYNOPT_ERROR_GPU = 6,
    DYNOPT_ERROR_CANCELLED = 7,
    DYNOPT_ERROR_INVALID_PROGRAM = 100,
    DYNOPT_ERROR_INVALID_OPTION = 101,
    DYNOPT_ERROR_UNSUPPORTED = 102,
    DYNOPT_ERROR_WEIGHTS = 103,
    DYNOPT_ERROR_LINKER = 104,
    DYNOPT_ERROR_INVALID_ARTIFACT = 200,
    DYNOPT_ERROR_ARTIFACT_VERSION = 201,
    DYNOPT_ERROR_WRONG_MACHINE = 202,
    DYNOPT_ERROR_PLUGIN = 203,
    DYNOPT_ERROR_INPUT_COUNT = 300,
    DYNOPT_ERROR_INPUT_TYPE = 301,
    DYNOPT_ERROR_INPUT_SHAPE = 302,
    DYNOPT_ERROR_CHECK_FAILED = 303,
    DYNOPT_ERROR_CUSTOM_OP_MISSING = 304,
    DYNOPT_ERROR_CUSTOM_OP_FAILED = 305,
    DYNOPT_ERROR_CUSTOM_OP_RESULT = 306,
    DYNOPT_ERROR_RANKS = 307
};

int dynopt_api_version(void);
/* The release, such as "0.1.0". */
const char *dynopt_version(void);
/* Such as "input_shape"; "ok" for DYNOPT_OK, and "unknown" for a number that is no status. */
const char *dynopt_status_name(dynopt_status status);
/* The message of this thread's last failure, valid until its next one. Never null. */
const char *dynopt_last_error(void);
/* Releases any handle. Null is ignored. A call that is using the handle on another thread finishes safely. */
dynopt_status dynopt_free(const void *handle);

/* ---- Cancelling (since version 2) ---- */

/* A request to stop. A token stays cancelled, so later work needs a new one. */
typedef struct dynopt_cancel_token dynopt_cancel_token;

dynopt_status dynopt_cancel_token_new(dynopt_cancel_token **token);
/* Returns at once. Work that has the token then fails with DYNOPT_ERROR_CANCELLED. Not for a signal handler. */
dynopt_status dynopt_cancel(const dynopt_cancel_token *token);

/* ---- Tensors ---- */

enum {
    DYNOPT_BOOL = 1, /* one byte */
    DYNOPT_UINT8,
    DYNOPT_INT8,
    DYNOPT_INT16,
    DYNOPT_INT32,
    DYNOPT_INT64,
    DYNOPT_FLOAT16,
    DYNOPT_BFLOAT16,
    DYNOPT_FLOAT32,
    DYNOPT_FLOAT64,
    DYNOPT_UINT16,
    DYNOPT_UINT32,
    DYNOPT_UINT64
};

/* A view of a contiguous, row-major tensor in host memory. Where it only describes a type, it has no data, and a size
 * of -1 is one that varies. */
typedef struct dynopt_tensor {
    int32_t dtype;
    size_t rank;
    const int64_t *shape; /* may be null if rank is 0 */
    const void *data;     /* at any alignment; may be null if bytes is 0 */
    size_t bytes;         /* must be what dtype and shape need */
} dynopt_tensor;

/* ---- Custom ops ---- */

enum {
    DYNOPT_KEYWORD_NONE = 0,
    DYNOPT_KEYWORD_BOOL,  /* ints[0] */
    DYNOPT_KEYWORD_INT,   /* ints[0] */
    DYNOPT_KEYWORD_FLOAT, /* floats[0] */
    DYNOPT_KEYWORD_TEXT,  /* text, of count bytes */
    DYNOPT_KEYWORD_INTS,  /* count ints; also any empty list */
    DYNOPT_KEYWORD_FLOATS /* count floats */
};

typedef struct dynopt_keyword {
    const char *name;
    int32_t kind;
    size_t count;
    const int64_t *ints;
    const double *floats;
    const char *text;
} dynopt_keyword;

/* One call of a custom op. It and all that it points to last until the op's function returns. Only that function's
 * thread may call allocate and fail. */
typedef struct dynopt_call {
    size_t input_count;
    const dynopt_tensor *inputs;
    size_t keyword_count;
    const dynopt_keyword *keywords; /* in the order of their names */
    size_t result_count;
    const dynopt_tensor *results; /* the types that the results must have */
    /* Returns zeroed room for a result, which the function must ask for once each. shape has a size for each axis, or
     * is null if the op decides none of them. If this returns null, the call has failed. */
    void *(*allocate)(const struct dynopt_call *call, size_t result, const int64_t *shape);
    /* Fails the call with a message, and returns 1. */
    int (*fail)(const struct dynopt_call *call, const char *message);
    const void *reserved;
} dynopt_call;

typedef struct dynopt_op {
    const char *name;
    const char *annotation; /* may be null; only compiling a .pt2 file needs it */
    int has_effects;        /* if not 0, the op is called even when its results are unused */
    /* Returns 0 on success. It runs on the thread that runs the program, so perhaps on several at once, and must not
     * throw or jump out. May be null, if the op is only declared. */
    int (*function)(const dynopt_call *call, void *user_data);
    void *user_data;
} dynopt_op;

/* What a plugin defines: it stores the number of its ops, and returns them. */
#ifdef __GNUC__
__attribute__((visibility("default")))
#endif
const dynopt_op *dynopt_plugin_v1(size_t *count);

/* A set of custom ops. Of two with one name, the later counts. */
typedef struct dynopt_ops dynopt_ops;

dynopt_status dynopt_ops_new(dynopt_ops **ops);
dynopt_status dynopt_ops_add(dynopt_ops *ops, const dynopt_op *op);
dynopt_status dynopt_ops_add_plugin(dynopt_ops *ops, const char *path);

/* ---- Running ---- */

typedef struct dynopt_program dynopt_program;
typedef struct dynopt_results dynopt_results;

/* An artifact is native code: trust it as you would a shared library. Its file is not needed after the load.
 * ops may be null. Each run computes on `threads` threads; 0 is one for each core. */
dynopt_status dynopt_program_load(const char *path, const dynopt_ops *ops, size_t threads, dynopt_program **program);
dynopt_status dynopt_program_load_bytes(const void *bytes, size_t length, const dynopt_ops *ops, size_t threads,
                                        dynopt_program **program);

/* Under mpirun, each process joins the others, loads its part of an artifact for that many ranks, makes every run,
 * and finishes. Each of these steps succeeds on all ranks or fails on all. Only rank 0's program has inputs and results,
 * unless it was compiled for local inputs. No wait for another rank lasts longer than `seconds`; 0 is the default, 120.
 * With `threads` 0, the ranks of a machine share its cores. */
typedef struct dynopt_ranks dynopt_ranks;
dynopt_status dynopt_ranks_join(double seconds, dynopt_ranks **ranks);
dynopt_status dynopt_ranks_position(const dynopt_ranks *ranks, size_t *rank, size_t *count);
dynopt_status dynopt_program_load_on(const char *path, const dynopt_ranks *ranks, const dynopt_ops *ops, size_t threads,
                                     dynopt_program **program);
dynopt_status dynopt_ranks_finish(const dynopt_ranks *ranks);

/* A loaded program stands for the first entry of its artifact. `entry` stands for the one called `name`, and has the
 * same state. Either handle may be freed first. */
dynopt_status dynopt_program_entry(const dynopt_program *program, const char *name, dynopt_program **entry);
dynopt_status dynopt_program_entry_count(const dynopt_program *program, size_t *count);
dynopt_status dynopt_program_entry_name(const dynopt_program *program, size_t index, const char **name);

/* The same entry over the same copy of the weights, with fresh state of its own. */
dynopt_status dynopt_program_new_session(const dynopt_program *program, dynopt_program **session);

/* The program's interface. Any of the pointers that receive it may be null. */
dynopt_status dynopt_program_counts(const dynopt_program *program, size_t *inputs, size_t *results);
dynopt_status dynopt_program_input(const dynopt_program *program, size_t index, const char **name, dynopt_tensor *type);
dynopt_status dynopt_program_result(const dynopt_program *program, size_t index, const char **name,
                                    dynopt_tensor *type);

/* Runs on one tensor for each input, in order. Runs of a program that has state take turns. */
dynopt_status dynopt_program_run(const dynopt_program *program, const dynopt_tensor *inputs, size_t input_count,
                                 dynopt_results **results);
/* The same, but it stops within a few tenths of a second once the token is cancelled, and leaves the state as it was.
 * The token may be null. */
dynopt_status dynopt_program_run_cancellable(const dynopt_program *program, const dynopt_tensor *inputs,
                                             size_t input_count, const dynopt_cancel_token *token,
                                             dynopt_results **results);
/* For a program that was compiled for a GPU. The data of each input, and of each result, is a device pointer on the
 * GPU whose context was current when the program was loaded, or else the first. Inputs must have just the program's
 * types. The run comes after all that is queued on `stream`, a CUstream or cudaStream_t, and is done when this returns.
 * Once the results are freed, a later run on that stream may reuse their memory. The stream and the token may be null. */
dynopt_status dynopt_program_run_on_device(const dynopt_program *program, const dynopt_tensor *inputs,
                                           size_t input_count, void *stream, const dynopt_cancel_token *token,
                                           dynopt_results **results);
dynopt_status dynopt_results_get(const dynopt_results *results, size_t index, dynopt_tensor *tensor);

/* The state that all entries keep. `copy` gets one tensor, in host memory. A new value may have any shape that the state
 * may have, and its type converts as an input's does. */
dynopt_status dynopt_program_reset_state(const dynopt_program *program);
dynopt_status dynopt_program_state_count(const dynopt_program *program, size_t *count);
dynopt_status dynopt_program_state_name(const dynopt_program *program, size_t index, const char **name);
dynopt_status dynopt_program_state(const dynopt_program *program, const char *name, dynopt_results **copy);
dynopt_status dynopt_program_set_state(const dynopt_program *program, const char *name, const dynopt_tensor *value);

/* ---- Compiling: only in libdynopt_c ---- */

typedef struct dynopt_source dynopt_source;
typedef struct dynopt_compiler dynopt_compiler;
typedef struct dynopt_artifact dynopt_artifact;
typedef struct dynopt_report dynopt_report;

/* A .pt2, .onnx, .mlir or .mlirbc file, or what one would hold. */
dynopt_status dynopt_source_file(const char *path, dynopt_source **source);
dynopt_status dynopt_source_bytes(const void *bytes, size_t length, dynopt_source **source);
dynopt_status dynopt_source_set_weight(dynopt_source *source, const char *key, const dynopt_tensor *value);

dynopt_status dynopt_compiler_new(dynopt_compiler **compiler);
/* Sets an option that docs/options.md lists, by the name of its flag, as in ("dim", "x[0]=max(64)"). A switch takes
 * "true" or "false". There are also "cache-dir" and "cache-max-bytes", where "0" turns the cache off. */
dynopt_status dynopt_compiler_set(dynopt_compiler *compiler, const char *option, const char *value);
/* Declares the ops that are in the set now. */
dynopt_status dynopt_compiler_add_ops(dynopt_compiler *compiler, const dynopt_ops *ops);

dynopt_status dynopt_compile(const dynopt_compiler *compiler, const dynopt_source *source, dynopt_artifact **artifact);
/* The same, but it fails within a few tenths of a second once the token is cancelled. The token may be null. */
dynopt_status dynopt_compile_cancellable(const dynopt_compiler *compiler, const dynopt_source *source,
                                         const dynopt_cancel_token *token, dynopt_artifact **artifact);
/* The bytes are those of a .dynx file, for dynopt_program_load_bytes. */
dynopt_status dynopt_artifact_bytes(const dynopt_artifact *artifact, const void **bytes, size_t *length);
dynopt_status dynopt_artifact_save(const dynopt_artifact *artifact, const char *path);
/* Either pointer may be null. */
dynopt_status dynopt_artifact_info(const dynopt_artifact *artifact, const char **warnings, int *was_cached);

/* What `dynopt --explain` prints. The text belongs to the report. */
dynopt_status dynopt_explain(const dynopt_compiler *compiler, const dynopt_source *source, dynopt_report **report,
                             const char **text);

#ifdef __cplusplus
}
#endif

#endif
