// Forms the low-rank residual of a panel tile by tile, sums its powers, and writes their derivative,
// which cuBLAS then multiplies by both factors. CHEB_REAL is the type of the arithmetic.
#include "../common/cuda/team.h"
#include "penalty.h"

using namespace cheb;
using namespace cheb::gpu;
using T = CHEB_REAL;

constexpr int THREADS = 256;
constexpr int SIDE = 64;  // of a tile; each of 16 x 16 threads has 4 x 4 entries
constexpr int DEPTH = 16;
constexpr int STRIDE = SIDE + 4;  // spreads the transposing writes over the banks

struct Shared {
    char reductions[REDUCTION_BYTES];
    Four<T> left[DEPTH][STRIDE / 4];
    Four<T> right[DEPTH][STRIDE / 4];
};

struct Tile {
    const PnormJob& job;
    Shared& shared;
    i64 first_row;
    i64 first_column;
    T product[4][4] = {};

    CHEB_FN void multiply() {
        const int rank = int(job.rank);
        CHEB_ROLLED
        for (int first_k = 0; first_k < rank; first_k += DEPTH) {
            stage(shared.left, job.left, first_row, job.rows, first_k);
            stage(shared.right, job.right, first_column, job.columns, first_k);
            __syncthreads();
            const int depth = smaller(DEPTH, rank - first_k);
            CHEB_ROLLED
            for (int first = 0; first < depth; first += 4) {
                FOR_FIXED(k, 4) {
                    const Four<T> u = shared.left[first + k][threadIdx.x / 16];
                    const Four<T> v = shared.right[first + k][threadIdx.x % 16];
                    FOR_FIXED(e, 16)
                        product[e / 4][e % 4] += u.at[e / 4] * v.at[e % 4];
                }
            }
            __syncthreads();
        }
    }

    // One row of the thread's entries. Returns their sum of powers.
    CHEB_FN T penalise(const Penalty<T>& penalty, int i, T& top) const {
        const i64 row = first_row + threadIdx.x / 16 * 4 + i;
        const i64 column = first_column + threadIdx.x % 16 * 4;
        const int width = row < job.rows ? int(smaller(job.columns - column, i64(4))) : 0;
        T x[4];
        T weights[4];
        T power[4];
        FOR_FIXED(j, 4) {
            weights[j] = j < width ? weight_at<T>(job, row, column + j) : 0;
            const i64 at = row * job.data_stride + column + j;
            const T datum = j < width ? read_scaled<T>(job.data, job.data_single, at, job.data_factor) : 0;
            x[j] = weights[j] > 0 ? weights[j] * T(job.inverse_scale) * (product[i][j] - datum) : 0;  // it may be NaN
        }
        FOR_FIXED(j, 4) {
            power[j] = x[j] * x[j] + (job.planes == 2 ? x[j ^ 1] * x[j ^ 1] : 0);
            top = larger(top, power[j]);
        }
        penalty.raise(power);
        T sum = 0;
        T* out = static_cast<T*>(job.left_out);
        FOR_FIXED(j, 4) {
            sum += power[j] * x[j] * x[j];
            if (job.mode != PNORM_VALUE && j < width)
                out[row * job.columns + column + j] =
                    weights[j] * power[j] * (job.mode == PNORM_SLOPE ? x[j] : weights[j]);
        }
        return sum;
    }

   private:
    CHEB_FN void stage(Four<T> (&tile)[DEPTH][STRIDE / 4], const void* factor, i64 first, i64 length,
                       int first_k) const {
        const int rank = int(job.rank);
        const int k = threadIdx.x % DEPTH;
        const int quad = threadIdx.x / DEPTH;
        const T* rows = static_cast<const T*>(factor) + (first + 4 * quad) * rank + first_k + k;
        const int height = first_k + k < rank ? int(smaller(length - first - 4 * quad, i64(4))) : 0;
        Four<T> values;
        FOR_FIXED(i, 4)
            values.at[i] = i < height ? rows[i * rank] : 0;
        tile[k][quad] = values;
    }
};

extern "C" __global__ void __launch_bounds__(THREADS, 2) pnorm(const PnormJob job) {
    GpuTeam team{THREADS};
    const Penalty<T> penalty(job);
    const unsigned across = unsigned((job.columns + SIDE - 1) / SIDE);
    const unsigned tiles = across * unsigned((job.rows + SIDE - 1) / SIDE);
    double sum = 0;
    T top = 0;
    CHEB_ROLLED
    for (unsigned number = blockIdx.x; number < tiles; number += gridDim.x) {
        Tile tile{job, *reinterpret_cast<Shared*>(shared_memory), i64(number / across) * SIDE,
                  i64(number % across) * SIDE};
        tile.multiply();
        T tile_sum = 0;
        FOR_FIXED(i, 4)
            tile_sum += tile.penalise(penalty, i, top);
        sum += tile_sum;
    }
    sum = team.sum(sum);
    top = team.max(top);
    if (team.lane() == 0) {
        job.totals[2 * blockIdx.x] = sum;
        job.totals[2 * blockIdx.x + 1] = root(top);
    }
}

// Adds up what the blocks of this kernel or of gradient.cu have left, always in the same order.
extern "C" __global__ void __launch_bounds__(THREADS) collect(const PnormJob job, const PnormSums sums) {
    const i64 left_size = sums.left_count ? job.rows * job.rank : 0;
    const i64 right_size = sums.right_count ? job.columns * job.rank : 0;
    CHEB_ROLLED
    for (i64 at = blockIdx.x * THREADS + threadIdx.x; at < left_size + right_size; at += gridDim.x * THREADS) {
        const bool is_left = at < left_size;
        const i64 size = is_left ? left_size : right_size;
        const T* shares =
            is_left ? static_cast<const T*>(sums.left) + at : static_cast<const T*>(sums.right) + (at - left_size);
        T sum = 0;
#pragma unroll 8
        for (int k = 0; k < int(is_left ? sums.left_count : sums.right_count); ++k)
            sum += shares[k * size];
        if (is_left)
            static_cast<T*>(job.left_out)[at] = sum;
        else
            static_cast<T*>(job.right_out)[(at - left_size) % job.columns * job.rank + (at - left_size) / job.columns] =
                sum;
    }
    if (blockIdx.x + 1 < gridDim.x)
        return;
    GpuTeam team{THREADS};
    double sum = 0;
    double top = 0;
    FOR_EACH(k, int(sums.total_count)) {
        sum += sums.totals[2 * k];
        top = larger(top, sums.totals[2 * k + 1]);
    }
    sum = team.sum(sum);
    top = team.max(top);
    if (team.lane() == 0) {
        job.totals[0] = sum;
        job.totals[1] = top;
    }
}

// The threads of a block, the side of a tile, and the bytes of shared memory for `pnorm` and for `collect`.
extern "C" __global__ void __launch_bounds__(32) measure(i64* sizes) {
    sizes[0] = THREADS;
    sizes[1] = SIDE;
    sizes[2] = sizeof(Shared);
    sizes[3] = REDUCTION_BYTES;
}
