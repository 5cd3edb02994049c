/* One rank of a job that adds up five numbers: summing ARTIFACT */

#include <dynopt.h>
#include <stdio.h>
#include <stdlib.h>

#define CHECK(call) \
    if ((call) != DYNOPT_OK) return fprintf(stderr, "%s\n", dynopt_last_error()), EXIT_FAILURE

int main(int argc, char **argv) {
    const float numbers[] = {1, 2, 3, 4, 5};
    const int64_t length = 5;
    const dynopt_tensor input = {DYNOPT_FLOAT32, 1, &length, numbers, sizeof numbers};
    dynopt_ranks *ranks;
    dynopt_program *program;
    dynopt_results *results;
    dynopt_tensor sum;
    size_t rank, count;

    CHECK(dynopt_ranks_join(0, &ranks));
    CHECK(dynopt_ranks_position(ranks, &rank, &count));
    CHECK(dynopt_program_load_on(argv[argc - 1], ranks, NULL, 1, &program));
    CHECK(dynopt_program_run(program, &input, rank == 0, &results));
    if (rank == 0) {
        CHECK(dynopt_results_get(results, 0, &sum));
        printf("%zu ranks give %g\n", count, *(const float *)sum.data);
    }
    CHECK(dynopt_ranks_finish(ranks));
    return EXIT_SUCCESS;
}
