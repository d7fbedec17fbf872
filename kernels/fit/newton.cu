// Complex fits of at most CHEB_COLUMNS real unknowns, by Newton's method, a warp for each.
#include "launch.h"
#include "newton/newton_fit.h"

using namespace cheb;
using namespace cheb::gpu;

extern "C" __global__ void __launch_bounds__(32) measure(const FitJob job, i64* bytes) {
    measure_arenas<NewtonFit<CHEB_COLUMNS>>(job, bytes);
}

extern "C" __global__ void __launch_bounds__(256, 1) fit(const FitJob job, const FitLaunch launch) {
    GpuTeam team{WARP};
    Memory memory = memory_of(launch, WARP);
    NewtonFit<CHEB_COLUMNS> fit(job, memory);
    for_own_problems<2>(job, launch, WARP, [&](i64 problem, const void* data) {
        if (!fit.solve(team, problem, data, job.data_step) && team.lane() == 0)
            atomicAdd(launch.handed_on, 1);
    });
}
