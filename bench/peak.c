/* Prints the median rate, in GFLOP/s, at which some threads together do f32 multiply-adds on registers alone. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#if defined(__AVX512F__)
enum { LANES = 16 };
#elif defined(__AVX__)
enum { LANES = 8 };
#else
enum { LANES = 4 };
#endif
/* Enough independent sums to hide the latency of each, and few enough for 16 registers. */
enum { SUMS = 12, STEPS = 8000000, ROUNDS = 5, MOST_THREADS = 1024 };

typedef float vector __attribute__((vector_size(4 * LANES)));

static volatile float factor = 0.9993f, term = 0.0137f, total;

static void *work(void *unused) {
    vector zero = {0}, a = zero + factor, b = zero + term, sums[SUMS];
    for (int i = 0; i < SUMS; i++) sums[i] = b * (float)i;
    for (int step = 0; step < STEPS; step++) {
#pragma GCC unroll 12
        for (int i = 0; i < SUMS; i++) sums[i] = sums[i] * a + b;
    }
    for (int i = 0; i < SUMS; i++) zero += sums[i];
    for (int lane = 0; lane < LANES; lane++) total += zero[lane];
    return unused;
}

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

int main(int count, char **words) {
    int threads = count > 1 ? atoi(words[1]) : 1;
    if (threads < 1 || threads > MOST_THREADS) return 2;
    double rates[ROUNDS];
    for (int round = 0; round < ROUNDS; round++) {
        pthread_t workers[MOST_THREADS];
        double start = seconds();
        for (int i = 0; i < threads; i++)
            if (pthread_create(&workers[i], NULL, work, NULL)) return 1;
        for (int i = 0; i < threads; i++) pthread_join(workers[i], NULL);
        rates[round] = 2e-9 * LANES * SUMS * STEPS * threads / (seconds() - start);
    }
    qsort(rates, ROUNDS, sizeof *rates, ascending);
    printf("%f\n", rates[ROUNDS / 2]);
    return 0;
}
