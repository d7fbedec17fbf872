// Spreads a batch of fits over threads.
#pragma once
#include <algorithm>

#include "general/exchange.h"
#include "lean_cpu/lanes.h"

namespace cheb::CHEB_TARGET {

constexpr int STAGED = 16;    // strided problems are copied this many at a time, to use whole cache lines
constexpr int STAGE_GAP = 8;  // entries between them, which keeps them in different cache sets
constexpr int ROWS_AHEAD = 8;
constexpr i64 LEAST_TASK_WORK = 20000;
constexpr int TASKS_PER_THREAD = 16;

template <class T> void stage(const FitJob& job, i64 first, int count, char* buffer) {
    const int planes = int(job.planes);
    const i64 length = job.rows + STAGE_GAP;
    T* out = reinterpret_cast<T*>(buffer);
    const T* in = static_cast<const T*>(job.data) + first * job.data_stride * planes;
    for (i64 i = 0; i < job.rows; ++i) {
        for (int k = 0; k < count; k += ALIGNMENT / sizeof(double))
            __builtin_prefetch(in + (ROWS_AHEAD * job.data_step + k * job.data_stride) * planes);
        if (planes == 1) {
            for (int k = 0; k < count; ++k)
                out[k * length + i] = in[k * job.data_stride];
        } else {
            for (int k = 0; k < 2 * count; ++k)
                out[2 * (k / 2 * length + i) + k % 2] = in[k / 2 * 2 * job.data_stride + k % 2];
        }
        in += job.data_step * planes;
    }
}

template <class Dims> void run_general(const FitJob& job, const Host& host, const Memory& sizes, char* shared_basis) {
    const bool is_staged = job.data_step != 1 && !job.resume;
    const i64 entry_bytes = (job.data_single ? 4 : 8) * job.planes;
    const i64 problem_work = (job.rows + 8 * job.columns * job.columns) * job.columns;
    const i64 even_share = (job.problems - 1) / (TASKS_PER_THREAD * host.threads) + 1;
    const i64 chunk = larger(even_share, LEAST_TASK_WORK / problem_work);
    const i64 group = smaller(chunk, i64(STAGED));
    const i64 staged_bytes = is_staged ? group * (job.rows + STAGE_GAP) * entry_bytes : 0;
    const i64 own_bytes = sizes.inverse.used + sizes.working.used + sizes.rows.used + !shared_basis * sizes.basis.used;
    parallel(host, int(divide_up(job.problems, chunk)), [&](int task) {
        Arena arena{scratch(TASK_SCRATCH, own_bytes + staged_bytes + ALIGNMENT)};
        Memory memory{{arena.take<char>(sizes.inverse.used)},
                      {arena.take<char>(sizes.working.used)},
                      {arena.take<char>(sizes.rows.used)},
                      {shared_basis ? shared_basis : arena.take<char>(sizes.basis.used)}};
        char* staged = arena.take<char>(staged_bytes);
        Exchange<Dims> exchange(job, memory);
        ThreadTeam team{host, 0, task > 0 && host.stop_requested(host.context)};
        const i64 begin = task * chunk;
        const i64 end = smaller(begin + chunk, job.problems);
        for (i64 problem = begin; problem < end && !team.stopped; ++problem) {
            const char* data = static_cast<const char*>(job.data) + problem * job.data_stride * entry_bytes;
            if (is_staged) {
                const i64 within = (problem - begin) % group;
                const int count = int(smaller(group, end - problem));
                if (within == 0)
                    (job.data_single ? stage<float> : stage<double>)(job, problem, count, staged);
                data = staged + within * (job.rows + STAGE_GAP) * entry_bytes;
            } else if (problem + 1 < end && !job.resume) {
                for (i64 at = 0; at < smaller(job.rows * entry_bytes, i64(1024)); at += ALIGNMENT)
                    __builtin_prefetch(data + job.data_stride * entry_bytes + at);
            }
            exchange.solve(team, problem, data, is_staged ? 1 : job.data_step);
        }
    });
}

template <class Dims> void fit_batch(const FitJob& job, const Host& host) {
    Memory sizes;
    const Exchange<Dims> sizing(job, sizes);
    if (has_own_basis(job))
        return run_general<Dims>(job, host, sizes, nullptr);
    char* prepared = scratch(SHARED_SCRATCH, sizes.basis.used + sizeof(LaneBasis<MOST_LANE_UNKNOWNS>));
    Arena arena{prepared};
    Basis<Dims> basis(Dims(job), arena);
    ThreadTeam team{host};
    basis.prepare(team, job, 0, 0, int(job.columns));
    if (team.stopped)
        return;
    FitJob rest = job;
    if constexpr (Dims::PLANES == 1) {
        Arena again{prepared};
        const Basis<Shape<1>> of_any_size(Shape<1>(job), again);
        rest.resume = suits_lanes(job) && fit_in_lanes(job, host, of_any_size, prepared + sizes.basis.used);
    }
    const auto is_pending = [](i64 status) { return status == PENDING; };
    if (!rest.resume ||
        (!host.stop_requested(host.context) && std::any_of(job.status, job.status + job.problems, is_pending)))
        run_general<Dims>(rest, host, sizes, prepared);
}

template <int FIXED = 8> void fit(const FitJob& job, const Host& host) {
    if (job.planes == 2)
        return fit_batch<Shape<2>>(job, host);
    // Short loops cost more than their arithmetic, so the smallest sizes are unrolled. Only where
    // vectors are wide: the narrow build is a fallback, and each size adds to the compile time.
    if constexpr (FIXED < 2 || VECTOR_BYTES == 16)
        fit_batch<Shape<1>>(job, host);
    else if (job.columns == FIXED && !job.limits)
        fit_batch<Shape<1, FIXED>>(job, host);
    else
        fit<FIXED - 1>(job, host);
}

}  // namespace cheb::CHEB_TARGET
