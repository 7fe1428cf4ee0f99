/* The GPU's yardstick: the crossing sampler as one CUDA kernel, in single precision.
 * A thread makes one bridge. Euler steps, Philox-4x32-10, Box-Muller, crossings between grid points.
 * With -DON_HOST it runs on a CPU, where its logic can be checked.
 *
 *   nvcc -O3 -arch=native --use_fast_math [-DHYPERBOLIC] crossing.cu -o crossing_gpu
 *   c++ -O2 -x c++ -DON_HOST crossing.cu -o crossing_host
 *   ./crossing_gpu START END COUNT      prints: bridges per second, midpoint mean, rejection rate
 */
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <vector>

#ifdef ON_HOST
#define DEVICE inline
#else
#define DEVICE __device__ __forceinline__
#endif

constexpr int STEPS = 100, THREADS = 96, REPEATS = 5;  // a block's paths fill 38 KB of shared memory
constexpr uint32_t MOST_ATTEMPTS = 1 << 16;  // of a warp, so that distant ends cannot hang the card
constexpr float DT = 1.0f / STEPS, ROOT_DT = 0.1f;

struct Words { uint32_t w[4]; };
struct Noise { float z[4]; };

DEVICE Words philox(Words c, uint32_t key) {
    uint32_t other = 0x2545F491u;
#pragma unroll
    for (int round = 0; round < 10; round++, key += 0x9E3779B9u, other += 0xBB67AE85u) {
        uint64_t p = 0xD2511F53ull * c.w[0], q = 0xCD9E8D57ull * c.w[2];
        c = {{uint32_t(q >> 32) ^ c.w[1] ^ key, uint32_t(q), uint32_t(p >> 32) ^ c.w[3] ^ other, uint32_t(p)}};
    }
    return c;
}

DEVICE float uniform(uint32_t word) { return (float(word >> 9) + 0.5f) * 0x1p-23f; }

DEVICE Noise noise(Words counter, uint32_t key) {
    Words bits = philox(counter, key);
    Noise out;
#pragma unroll
    for (int i = 0; i < 4; i += 2) {
        float radius = ROOT_DT * sqrtf(fmaxf(-2 * logf(uniform(bits.w[i])), 0));
        float angle = 6.2831853f * (uniform(bits.w[i + 1]) - 0.5f);
        out.z[i] = radius * cosf(angle), out.z[i + 1] = radius * sinf(angle);
    }
    return out;
}

DEVICE float step(float x, float z) {
#ifdef HYPERBOLIC
    return x - DT * x / sqrtf(1 + x * x) + z;
#else
    return x - DT * 0.5f * x + z;
#endif
}

/* Lays the reversed path, then overwrites it with the forward path until the two meet. */
DEVICE bool try_bridge(float start, float end, uint32_t lane, uint32_t attempt, uint32_t key, float *path) {
    float x = path[STEPS] = end;
    for (uint32_t i = 0; i < STEPS; i += 4) {
        Noise drawn = noise({{lane, attempt, i, 0}}, key);
#pragma unroll
        for (int j = 0; j < 4; j++) path[STEPS - 1 - i - j] = x = step(x, drawn.z[j]);
    }
    float gap = start - path[0], apart = 1, threshold = uniform(philox({{lane, attempt, 0, 2}}, key).w[0]);
    path[0] = x = start;
    for (uint32_t i = 0; i < STEPS; i += 4) {
        Noise drawn = noise({{lane, attempt, i, 1}}, key);
#pragma unroll
        for (int j = 0; j < 4; j++) {
            x = step(x, drawn.z[j]);
            float next = x - path[i + j + 1];
            apart *= 1 - expf(-fmaxf(gap * next, 0) / DT);
            if (apart <= threshold) return true;
            path[i + j + 1] = x, gap = next;
        }
    }
    return false;
}

#ifdef ON_HOST
static void draw(float start, float end, long count, uint32_t key, float *paths, unsigned long long *rejected) {
    for (long m = 0; m < count; m++)
        for (uint32_t attempt = 0; !try_bridge(start, end, m, attempt, key, paths + m * (STEPS + 1)); attempt++)
            ++*rejected;
}
#else
/* A warp keeps its accepted candidates, in the order of its lanes, until its share is full. */
__global__ void kernel(float start, float end, long count, uint32_t key, float *paths, unsigned long long *rejected) {
    __shared__ float rows[THREADS][STEPS + 1];
    uint32_t lane = blockIdx.x * THREADS + threadIdx.x, within = lane % 32;
    long warp = lane / 32, warps = gridDim.x * (THREADS / 32);
    long next = count * warp / warps, stop = count * (warp + 1) / warps;
    unsigned long long lost = 0;
    for (uint32_t attempt = 0; next < stop && attempt < MOST_ATTEMPTS; attempt++) {
        uint32_t met = __ballot_sync(~0u, try_bridge(start, end, lane, attempt, key, rows[threadIdx.x]));
        __syncwarp();
        for (int k = 0; k < 32 && next < stop; k++) {
            if (!(met >> k & 1)) { lost++; continue; }
            for (int i = within; i <= STEPS; i += 32) paths[next * (STEPS + 1) + i] = rows[threadIdx.x - within + k][i];
            next++;
        }
        __syncwarp();
    }
    if (next < stop) __trap();
    if (within == 0) atomicAdd(rejected, lost);
}

static void must(cudaError_t code) {
    if (code != cudaSuccess) fprintf(stderr, "%s\n", cudaGetErrorString(code)), exit(1);
}
#endif

int main(int argc, char **argv) {
    if (argc != 4) return fprintf(stderr, "usage: %s START END COUNT\n", argv[0]), 2;
    float start = atof(argv[1]), end = atof(argv[2]);
    long count = atol(argv[3]);
    double best = 1e30, midpoint = 0;
    unsigned long long rejected = 0;
    std::vector<float> paths(count * (STEPS + 1));
#ifndef ON_HOST
    float *on_card;
    unsigned long long *counter;
    int processors, resident;
    must(cudaMalloc(&on_card, paths.size() * sizeof(float)));
    must(cudaMalloc(&counter, sizeof *counter));
    must(cudaMemset(counter, 0, sizeof *counter));
    must(cudaDeviceGetAttribute(&processors, cudaDevAttrMultiProcessorCount, 0));
    must(cudaOccupancyMaxActiveBlocksPerMultiprocessor(&resident, kernel, THREADS, 0));
    must(cudaDeviceSynchronize());
#endif
    for (int repeat = 0; repeat < REPEATS; repeat++) {
        auto began = std::chrono::steady_clock::now();
#ifdef ON_HOST
        draw(start, end, count, repeat, paths.data(), &rejected);
#else
        kernel<<<processors * resident, THREADS>>>(start, end, count, repeat, on_card, counter);
        must(cudaGetLastError());
        must(cudaDeviceSynchronize());
#endif
        best = fmin(best, std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count());
    }
#ifndef ON_HOST
    must(cudaMemcpy(paths.data(), on_card, paths.size() * sizeof(float), cudaMemcpyDeviceToHost));
    must(cudaMemcpy(&rejected, counter, sizeof rejected, cudaMemcpyDeviceToHost));
#endif
    for (long m = 0; m < count; m++) midpoint += paths[m * (STEPS + 1) + STEPS / 2] / (double)count;
    printf("%.0f %.4f %.3f\n", count / best, midpoint, rejected / double(rejected + REPEATS * count));
}
