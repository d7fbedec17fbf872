// Complex fits of at most CHEB_COLUMNS real unknowns, by Newton's method. A block is one warp, with only its bench in
// shared memory: the steps wait for each other, so the more warps a multiprocessor holds the better.
#include "launch.h"
#include "newton/newton_fit.h"

using namespace cheb;
using namespace cheb::gpu;
using Fit = NewtonFit<CHEB_COLUMNS>;

extern "C" __global__ void __launch_bounds__(32) measure(const FitJob job, i64* bytes) {
    measure_arenas<Fit>(job, bytes);
    bytes[4] += sizeof(Fit::Bench);
}

extern "C" __global__ void __launch_bounds__(WARP, 8) fit(const FitJob job, const FitLaunch launch) {
    GpuTeam team{WARP};
    Memory memory = memory_of(launch, WARP);
    Fit fit(job, memory);
    fit.bench = reinterpret_cast<Fit::Bench*>(shared_memory + REDUCTION_BYTES);
    for_own_problems<2>(job, launch, WARP, [&](i64 problem, const void* data) {
        if (!fit.solve(team, problem, data, job.data_step) && team.lane() == 0)
            atomicAdd(launch.handed_on, 1);
    });
}
