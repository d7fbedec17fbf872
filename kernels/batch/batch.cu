// Many small matrices at low rank: a block for each, with all its stages in one launch.
#include "../common/cuda/team.h"
#include "solver.h"

using namespace cheb;
using namespace cheb::gpu;
using Solver = batch::Solver<CHEB_REAL>;

// The most bytes that a block works in, for the matrices whose numbers are listed; and the shared memory besides.
extern "C" __global__ void __launch_bounds__(32)
    measure(const BatchJob job, const i64* numbers, int count, i64* bytes) {
    i64 most = 0;
    for (int k = threadIdx.x; k < count; k += WARP)
        most = larger(most, Solver::bytes_for(job, numbers[k]));
    most = lanes_max<WARP>(most);
    if (threadIdx.x == 0) {
        bytes[0] = most;
        bytes[1] = REDUCTION_BYTES;
    }
}

// Takes the matrices whose numbers are in the places from job.first to job.last of the list.
extern "C" __global__ void __launch_bounds__(256, 1) factorize(const BatchJob job, const i64* numbers) {
    GpuTeam team{int(blockDim.x)};
    for (i64 place = job.first + blockIdx.x; place < job.last; place += gridDim.x) {
        Arena arena{job.scratch ? job.scratch + blockIdx.x * job.scratch_bytes : shared_memory + REDUCTION_BYTES};
        Solver(job, numbers[place], arena).solve(team);
    }
}
