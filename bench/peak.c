/* Prints the rate, in GFLOP/s, at which some threads together do f32 multiply-adds on registers alone.
   With a second argument, it prints the GB/s at which they read memory. */
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

#if defined(__AVX512F__)
enum { LANES = 16 };
#elif defined(__AVX__)
enum { LANES = 8 };
#else
enum { LANES = 4 };
#endif
/* Enough independent sums to hide the latency of each, and few enough for 16 registers. */
enum { SUMS = 12 };
/* Rounds are short, so that the median one is not interrupted. */
enum { STEPS = 250000, ROUNDS = 101, MOST_THREADS = 1024 };

typedef float vector __attribute__((vector_size(4 * LANES)));

static volatile float factor = 0.9993f, term = 0.0137f, total;

static void work(void) {
    vector zero = {0}, a = zero + factor, b = zero + term, sums[SUMS];
    for (int i = 0; i < SUMS; i++) sums[i] = b * (float)i;
    for (int step = 0; step < STEPS; step++) {
#pragma GCC unroll 12
        for (int i = 0; i < SUMS; i++) sums[i] = sums[i] * a + b;
    }
    for (int i = 0; i < SUMS; i++) zero += sums[i];
    for (int lane = 0; lane < LANES; lane++) total += zero[lane];
}

/* Far more than any cache holds, read as several streams at once. */
enum { BYTES = 256 << 20, HUGE_PAGE = 2 << 20, STREAMS = 4, READ_ROUNDS = 21 };

static void read_all(const vector *memory) {
    vector sums[STREAMS] = {0};
    size_t length = BYTES / STREAMS / sizeof(vector);
    for (size_t at = 0; at < length; at++) {
#pragma GCC unroll 4
        for (int i = 0; i < STREAMS; i++) sums[i] += memory[i * length + at];
    }
    for (int i = 0; i < STREAMS; i++) total += sums[i][0];
}

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static void *measure_arithmetic(void *median) {
    double rates[ROUNDS];
    for (int round = 0; round < ROUNDS; round++) {
        double start = seconds();
        work();
        rates[round] = 2e-9 * LANES * SUMS * STEPS / (seconds() - start);
    }
    qsort(rates, ROUNDS, sizeof *rates, ascending);
    *(double *)median = rates[ROUNDS / 2];
    return NULL;
}

static void *measure_reading(void *median) {
    double rates[READ_ROUNDS];
    vector *memory = aligned_alloc(HUGE_PAGE, BYTES);
    if (!memory) exit(1);
    madvise(memory, BYTES, MADV_HUGEPAGE);
    memset(memory, 0x3f, BYTES);
    for (int round = 0; round < READ_ROUNDS; round++) {
        double start = seconds();
        read_all(memory);
        rates[round] = 1e-9 * BYTES / (seconds() - start);
    }
    qsort(rates, READ_ROUNDS, sizeof *rates, ascending);
    *(double *)median = rates[READ_ROUNDS / 2];
    return NULL;
}

int main(int count, char **words) {
    int threads = count > 1 ? atoi(words[1]) : 1, started = 0;
    cpu_set_t allowed;
    if (threads < 1 || threads > MOST_THREADS || sched_getaffinity(0, sizeof allowed, &allowed)) return 2;
    void *(*measure)(void *) = count > 2 ? measure_reading : measure_arithmetic;
    pthread_t workers[MOST_THREADS];
    double rates[MOST_THREADS], sum = 0;
    /* Each has a core of its own, and threads beyond the cores would add nothing. */
    for (int core = 0; core < CPU_SETSIZE && started < threads; core++) {
        if (!CPU_ISSET(core, &allowed)) continue;
        cpu_set_t own;
        pthread_attr_t attributes;
        CPU_ZERO(&own);
        CPU_SET(core, &own);
        if (pthread_attr_init(&attributes) || pthread_attr_setaffinity_np(&attributes, sizeof own, &own)) return 1;
        if (pthread_create(&workers[started], &attributes, measure, &rates[started])) return 1;
        started++;
    }
    for (int i = 0; i < started; i++) {
        pthread_join(workers[i], NULL);
        sum += rates[i];
    }
    printf("%f\n", sum);
    return 0;
}
