// Forms the low-rank residual of a panel tile by tile, sums its powers, and writes their derivative,
// which cuBLAS then multiplies by both factors. CHEB_REAL is the type of the arithmetic.
#include "../penalty.h"
#include "team.h"

using namespace cheb;
using namespace cheb::gpu;
using T = CHEB_REAL;

constexpr int SIDE = 64, DEPTH = 16;  // of a tile; each of 16 x 16 threads has 4 x 4 entries
constexpr int STRIDE = SIDE + 2;      // spreads the transposing writes over the banks

// A thread's columns come in pairs, so that it has both parts of a complex entry.
CHEB_FN int column_of(int j) {
    return threadIdx.x % 16 * 2 + j % 2 + j / 2 * 32;
}
CHEB_FN int row_of(int i) {
    return threadIdx.x / 16 + 16 * i;
}

CHEB_FN void stage(T* tile, const void* factor, i64 first, i64 length, int first_k, int rank) {
    for (int at = threadIdx.x; at < SIDE * DEPTH; at += 256) {
        const int i = at / DEPTH, k = at % DEPTH;
        const bool inside = first + i < length && first_k + k < rank;
        tile[k * STRIDE + i] = inside ? static_cast<const T*>(factor)[(first + i) * rank + first_k + k] : 0;
    }
}

CHEB_FN T read_scaled(const void* array, i64 single, i64 at, double factor) {
    return single ? T(static_cast<const float*>(array)[at] * float(factor))
                  : T(static_cast<const double*>(array)[at] * factor);
}

extern "C" __global__ void __launch_bounds__(256, 2) pnorm(const PnormJob job) {
    GpuTeam team{256};
    T* left = reinterpret_cast<T*>(shared_memory + REDUCTION_BYTES);
    T* right = left + DEPTH * STRIDE;
    const Penalty<T> penalty(job);
    const int rank = int(job.rank);
    const T scale = T(job.inverse_scale);
    const i64 across = (job.columns + SIDE - 1) / SIDE, tiles = across * ((job.rows + SIDE - 1) / SIDE);
    double sum = 0;
    T top = 0;
    for (i64 tile = blockIdx.x; tile < tiles; tile += gridDim.x) {
        const i64 first_row = tile / across * SIDE, first_column = tile % across * SIDE;
        T product[4][4] = {};
        for (int first_k = 0; first_k < rank; first_k += DEPTH) {
            stage(left, job.left, first_row, job.rows, first_k, rank);
            stage(right, job.right, first_column, job.columns, first_k, rank);
            team.sync();
            for (int k = 0; k < smaller(DEPTH, rank - first_k); ++k)
                for (int i = 0; i < 4; ++i)
                    for (int j = 0; j < 4; ++j)
                        product[i][j] += left[k * STRIDE + row_of(i)] * right[k * STRIDE + column_of(j)];
            team.sync();
        }
        T tile_sum = 0;
#pragma unroll
        for (int i = 0; i < 4; ++i) {
            const i64 row = first_row + row_of(i);
            T x[4], w[4], power[4];
#pragma unroll
            for (int j = 0; j < 4; ++j) {
                const i64 column = first_column + column_of(j);
                w[j] = row < job.rows && column < job.columns;
                if (job.weights && w[j] > 0) {
                    const i64 at = row * job.weights_stride + (column >> (job.planes - 1)) * job.weights_step;
                    w[j] = read_scaled(job.weights, job.weights_single, at, job.weights_factor);
                }
                x[j] = 0;  // a missing entry may be NaN
                if (w[j] > 0)
                    x[j] = w[j] * scale *
                           (product[i][j] -
                            read_scaled(job.data, job.data_single, row * job.data_stride + column, job.data_factor));
            }
            for (int j = 0; j < 4; ++j)
                top = larger(top, power[j] = x[j] * x[j] + (job.planes == 2 ? x[j ^ 1] * x[j ^ 1] : 0));
            penalty.raise(power);
#pragma unroll
            for (int j = 0; j < 4; ++j) {
                const i64 column = first_column + column_of(j);
                tile_sum += power[j] * x[j] * x[j];
                if (job.mode != PNORM_VALUE && row < job.rows && column < job.columns)
                    static_cast<T*>(job.left_out)[row * job.columns + column] =
                        w[j] * power[j] * (job.mode == PNORM_SLOPE ? x[j] : w[j]);
            }
        }
        sum += tile_sum;
    }
    sum = team.sum(sum), top = team.max(top);
    if (team.lane() == 0)
        job.totals[2 * blockIdx.x] = sum, job.totals[2 * blockIdx.x + 1] = root(top);
}
