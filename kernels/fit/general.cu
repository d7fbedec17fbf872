// Spreads a batch of fits over warps or blocks. CHEB_PLANES is 1 for real data and 2 for complex.
#include "../common/cuda/team.h"
#include "general/exchange.h"

using namespace cheb;
using namespace cheb::gpu;

extern "C" __global__ void __launch_bounds__(256, 1) fit(const FitJob job, const FitLaunch launch) {
    if (launch.leftovers && *launch.leftovers == 0)
        return;
    GpuTeam team{int(launch.lanes)};
    const unsigned per_block = blockDim.x / team.lanes;
    const unsigned in_block = threadIdx.x / team.lanes;
    const unsigned index = blockIdx.x * per_block + in_block;
    Arena near{shared_memory + REDUCTION_BYTES + in_block * launch.shared_bytes};
    Arena far{launch.scratch + index * launch.scratch_bytes};
    const auto place = [&](int arena, i64 bytes) {
        return arena < launch.shared_arenas ? near.take<char>(bytes) : far.take<char>(bytes);
    };
    Memory memory;
    memory.inverse.base = place(0, launch.inverse_bytes);
    memory.working.base = place(1, launch.working_bytes);
    memory.rows.base = place(2, launch.rows_bytes);
    memory.basis.base = launch.basis ? launch.basis : far.take<char>(0);
    Exchange<Shape<CHEB_PLANES>> exchange(job, memory);
    const i64 problem_bytes = job.data_stride * CHEB_PLANES * (job.data_single ? 4 : 8);
    for (i64 problem = launch.first + index; problem < launch.last; problem += gridDim.x * per_block)
        exchange.solve(team, problem, static_cast<const char*>(job.data) + problem * problem_bytes, job.data_step);
}
