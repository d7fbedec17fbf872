// The sizes of a lean variant, and where it keeps rows. chebgpu/_backends/cuda/lean.py mirrors the sizes.
#pragma once
#include "../../common/cuda/device.h"
#include "../lean_limits.h"

namespace cheb::CHEB_TARGET {

constexpr int SIZE = CHEB_SIZE;             // the most unknowns, and the lanes of a team
constexpr bool OWN_BASIS = CHEB_OWN_BASIS;  // each problem has its own basis or its own weights
constexpr int TEAMS = SIZE > WARP ? 4 : 8;  // problems in a block, which scans the rows for all of them at once
constexpr int THREADS = SIZE * TEAMS;
constexpr int QUADS = SIZE / 4;
constexpr int STRIP = SIZE == 4 ? 2 : 4;  // rows that a thread scans at a time
constexpr int RUN = 4;                    // threads that share a range of rows, and with it whole sectors of the data

// Row order for the block: step i of thread t is at place i * THREADS + t. A thread's rows lie close
// together, so on smooth data the threads' worst rows belong to different peaks.
struct Places {
    int depth;

    CHEB_FN int count() const { return depth * THREADS; }
    CHEB_FN int row_of(int place) const {
        const unsigned thread = unsigned(place) % THREADS;
        const unsigned step = unsigned(place) / THREADS;
        return (thread / RUN * depth + step) * RUN + thread % RUN;
    }
    CHEB_FN int place_of(int row) const {
        const unsigned run = unsigned(row) / RUN;
        return run % unsigned(depth) * THREADS + run / unsigned(depth) * RUN + unsigned(row) % RUN;
    }
};

// Q = W V T, with orthogonal columns whose mean square is 1. Q itself follows in memory, by quads of columns.
struct alignas(16) LeanBasis {
    double transform[SIZE][SIZE];  // T
    double transposed[SIZE][SIZE];
    double largest[SIZE];  // entry of each column of W V
    float growth[SIZE];    // of rounding, in each column of Q; infinite or NaN if there is no Q
    int reach[SIZE];       // the bits of the largest entry of each column of Q

    CHEB_FN Quad* quads() { return reinterpret_cast<Quad*>(this + 1); }
};

CHEB_FN LeanBasis& basis_of(const LeanLaunch& launch, int index) {
    return *reinterpret_cast<LeanBasis*>(launch.bases + (OWN_BASIS ? index * launch.basis_bytes : 0));
}

// One problem as the caller gave it. A row of weight 0 may hold NaN.
struct Input {
    const FitJob& job;
    i64 problem;

    CHEB_FN double weight(int row) const {
        return job.weights ? job.weights[(OWN_BASIS ? problem * job.weights_stride : 0) + row] : 1;
    }
    CHEB_FN double weighted(int row, double value) const {
        if (!job.weights)
            return value;
        const double w = weight(row);
        return w > 0 ? w * value : 0;
    }
    CHEB_FN double datum(int row) const {
        return read_number(job.data, job.data_single, problem * job.data_stride + row * job.data_step);
    }
    CHEB_FN double entry(int row, int column) const {
        const i64 first = OWN_BASIS ? problem * job.basis_stride : 0;
        return read_number(job.basis, job.basis_single, first + (row * int(job.columns) + column));
    }
    CHEB_FN double residual(int row, const double* x) const {
        double value = datum(row);
#pragma unroll 4
        for (int j = 0; j < int(job.columns); ++j)
            value -= entry(row, j) * x[j];
        return weighted(row, value);
    }
};

}  // namespace cheb::CHEB_TARGET
