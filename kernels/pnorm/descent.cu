// The passes of an L-BFGS step over its vectors, one before the p-norm and one after it.
// chebgpu/_backends/descent.py has the same in array operations. CHEB_REAL is the type of the arithmetic.
#include "../common/cuda/team.h"

using namespace cheb;
using namespace cheb::gpu;
using T = CHEB_REAL;

constexpr int THREADS = 256;
constexpr int OLD_GRADIENT = 2 * DESCENT_MEMORY;
constexpr int STEP = OLD_GRADIENT + 1;
constexpr int GRADIENT = STEP + 1;
constexpr int VECTORS = GRADIENT + 1;

struct Mix {
    double shares[STEP];
};

// Whole rows of one part.
struct Rows {
    i64 first;  // entry
    i64 entries;
    i64 width;
    i64 first_row;
    i64 whitening;  // where its matrix starts
};

CHEB_FN T* staged() {
    return reinterpret_cast<T*>(shared_memory + REDUCTION_BYTES);
}

// An entry of the staged rows times a square matrix.
CHEB_FN T whitened(const T* matrix, int width, int at) {
    const T* row = staged() + at / width * width;
    const T* column = matrix + at % width;
    T sum = 0;
#pragma unroll 8
    for (int k = 0; k < width; ++k)
        sum += row[k] * column[k * width];
    return sum;
}

// Stores the last step in `slot` unless that is negative, mixes the next one, and writes where it leads.
extern "C" __global__ void __launch_bounds__(THREADS, 2) propose(const DescentJob job, const Mix mix, int slot) {
    GpuTeam team{THREADS};
    double energy = 0;
    CHEB_ROLLED
    for (int tile = blockIdx.x; tile < int(job.tile_count); tile += gridDim.x) {
        const Rows rows = reinterpret_cast<const Rows*>(job.tiles)[tile];
        const int width = int(rows.width);
        FOR_EACH(at, int(rows.entries)) {
            T* entry = static_cast<T*>(job.vectors) + rows.first + at;
            if (slot >= 0) {
                const T gradient = entry[GRADIENT * job.length];
                entry[slot * job.length] = entry[STEP * job.length];
                entry[(DESCENT_MEMORY + slot) * job.length] = gradient - entry[OLD_GRADIENT * job.length];
                entry[OLD_GRADIENT * job.length] = gradient;
            }
            T step = 0;
            FOR_FIXED(k, STEP)
                step += T(mix.shares[k]) * entry[k * job.length];
            entry[STEP * job.length] = step;
            staged()[at] = step;
        }
        __syncthreads();
        FOR_EACH(at, int(rows.entries)) {
            const i64 row = rows.first_row + at / width;
            const T change = whitened(static_cast<const T*>(job.whitening) + rows.whitening, width, at);
            const T value =
                static_cast<const T*>(job.here)[rows.first + at] + change * static_cast<const T*>(job.row_scale)[row];
            static_cast<T*>(job.trial)[rows.first + at] = value;
            if (job.restraint)
                energy += static_cast<const T*>(job.restraint)[row] * value * value;
        }
        __syncthreads();
    }
    if (!job.restraint)
        return;
    energy = team.sum(energy);
    if (team.lane() == 0)
        job.energies[blockIdx.x] = energy;
}

// Writes the gradient in the whitened variables. The first row of `products` gets the totals and the energy,
// and each block adds a row with its share of the gradient's products with all vectors.
extern "C" __global__ void __launch_bounds__(THREADS, 2) appraise(const DescentJob job) {
    GpuTeam team{THREADS};
    const double unit = job.scale * job.totals[0];
    double energy = 0;
    T pull = 0;
    if (job.restraint) {
        FOR_EACH(k, int(gridDim.x))
            energy += job.energies[k];
        energy = team.sum(energy);
        double slope = 2 * job.restraint_power * unit;
        FOR_ALL(k, int(job.restraint_power) - 1)
            slope *= smaller(energy, MOST_ENERGY);
        pull = T(smaller(slope, MOST_PULL));
    }
    const T inverse_unit = T(1 / unit);
    T products[VECTORS] = {};
    CHEB_ROLLED
    for (int tile = blockIdx.x; tile < int(job.tile_count); tile += gridDim.x) {
        const Rows rows = reinterpret_cast<const Rows*>(job.tiles)[tile];
        const int width = int(rows.width);
        const T* slopes = rows.first < job.first_length
                              ? static_cast<const T*>(job.first_slopes) + rows.first
                              : static_cast<const T*>(job.other_slopes) + (rows.first - job.first_length);
        FOR_EACH(at, int(rows.entries)) {
            T slope = slopes[at];
            if (job.restraint)
                slope += pull * static_cast<const T*>(job.restraint)[rows.first_row + at / width] *
                         static_cast<const T*>(job.trial)[rows.first + at];
            staged()[at] = slope;
        }
        __syncthreads();
        FOR_EACH(at, int(rows.entries)) {
            const T* transposed = static_cast<const T*>(job.whitening) + rows.whitening + width * width;
            const T row_scale = static_cast<const T*>(job.row_scale)[rows.first_row + at / width];
            const T gradient = whitened(transposed, width, at) * (row_scale * inverse_unit);
            T* entry = static_cast<T*>(job.vectors) + rows.first + at;
            FOR_FIXED(k, GRADIENT)
                products[k] += gradient * entry[k * job.length];
            products[GRADIENT] += gradient * gradient;
            entry[GRADIENT * job.length] = gradient;
        }
        __syncthreads();
    }
    T lanes[WARP] = {};
    FOR_FIXED(k, VECTORS)
        lanes[k] = products[k];
    staged()[threadIdx.x] = transposed_sum(lanes);
    __syncthreads();
    if (threadIdx.x < VECTORS) {
        double sum = 0;
        FOR_FIXED(warp, THREADS / WARP)
            sum += staged()[warp * WARP + threadIdx.x];
        job.products[(blockIdx.x + 1) * VECTORS + threadIdx.x] = sum;
    }
    if (blockIdx.x == 0 && threadIdx.x < 3)
        job.products[threadIdx.x] = threadIdx.x < 2 ? job.totals[threadIdx.x] : energy;
}

// The threads of a block, and the bytes of shared memory before the staged rows.
extern "C" __global__ void __launch_bounds__(32) measure(i64* sizes) {
    sizes[0] = THREADS;
    sizes[1] = REDUCTION_BYTES;
}
