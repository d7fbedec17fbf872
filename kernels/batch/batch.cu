// Many small matrices at low rank: a block for each, with all its stages in one launch.
#include "../common/cuda/team.h"
#include "solver.h"

using namespace cheb;
using namespace cheb::gpu;
using Solver = batch::Solver<CHEB_REAL>;

// The bytes that one block works in, and those of shared memory that it needs besides.
extern "C" __global__ void measure(BatchJob job, i64* bytes) {
    Arena arena;
    const Solver sizing(job, arena);
    bytes[0] = arena.used;
    bytes[1] = REDUCTION_BYTES;
}

extern "C" __global__ void __launch_bounds__(256, 1) factorize(BatchJob job) {
    Arena arena{job.scratch ? job.scratch + blockIdx.x * job.scratch_bytes : shared_memory + REDUCTION_BYTES};
    Solver solver(job, arena);
    GpuTeam team{int(blockDim.x)};
    for (i64 number = job.first + blockIdx.x; number < job.last; number += gridDim.x)
        solver.solve(team, number);
}
