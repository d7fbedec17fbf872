// Spreads a batch of small matrices over threads.
#pragma once
#include "../common/cpu/team.h"
#include "solver.h"

namespace cheb::CHEB_TARGET::batch {

constexpr i64 ENTRIES_OF_A_TASK = 1 << 13;  // matrices differ in their work, so tasks are short

template <class T> void factorize_typed(const BatchJob& job, const Host& host) {
    Arena sizing;
    const Solver<T> largest(job, sizing);
    const i64 chunk = divide_up(ENTRIES_OF_A_TASK, job.most_rows * job.most_columns);
    parallel(host, int(divide_up(job.last - job.first, chunk)), [&](int task) {
        Arena arena{scratch(TASK_SCRATCH, sizing.used + ALIGNMENT)};
        Solver<T> solver(job, arena);
        ThreadTeam team{host, 0, host.stop_requested(host.context)};
        const i64 begin = job.first + task * chunk;
        for (i64 number = begin; number < smaller(begin + chunk, job.last) && !team.stopped; ++number)
            solver.solve(team, number);
    });
}

inline void factorize(const BatchJob& job, const Host& host) {
    job.single ? factorize_typed<float>(job, host) : factorize_typed<double>(job, host);
}

}  // namespace cheb::CHEB_TARGET::batch
