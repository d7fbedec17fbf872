// Spreads a batch of fits over threads.
#pragma once
#include "../exchange.h"
#include "team.h"

namespace cheb::CHEB_TARGET {

constexpr int STAGED = 16;  // strided problems are copied this many at a time, to use whole cache lines

template <class T> void stage(const FitJob& job, i64 first, int count, char* buffer) {
    const int planes = int(job.planes);
    T* out = reinterpret_cast<T*>(buffer);
    const T* in = static_cast<const T*>(job.data) + first * job.data_stride * planes;
    for (i64 i = 0; i < job.rows; ++i, in += job.data_step * planes) {
        for (int k = 0; k < count; k += 8) __builtin_prefetch(in + (8 * job.data_step + k * job.data_stride) * planes);
        if (planes == 1)
            for (int k = 0; k < count; ++k) out[k * (job.rows + 8) + i] = in[k * job.data_stride];
        else
            for (int k = 0; k < 2 * count; ++k) out[2 * (k / 2 * (job.rows + 8) + i) + k % 2] = in[k / 2 * 2 * job.data_stride + k % 2];
    }
}

template <class Dims> void fit_batch(const FitJob& job, const Host& host) {
    Memory sizes;
    const Exchange<Dims> sizing(job, sizes);
    const bool shared = !has_own_basis(job), strided = job.data_step != 1;
    char* shared_basis = shared ? scratch(SHARED_SCRATCH, sizes.basis.used) : nullptr;
    if (shared) {
        ThreadTeam team{host};
        Arena arena{shared_basis};
        Basis<Dims>(sizing.shape, arena).prepare(team, job, 0, 0, sizing.shape.r());
        if (team.stopped) return;
    }
    const i64 entry_bytes = (job.data_single ? 4 : 8) * job.planes;
    const i64 problem_work = (job.rows + 8 * job.columns * job.columns) * job.columns;
    const i64 even_share = (job.problems + 16 * host.threads - 1) / (16 * host.threads);
    const i64 chunk = larger(larger(even_share, i64(1)), i64(20000) / problem_work);
    const int group = strided ? int(smaller(chunk, i64(STAGED))) : 1;
    const i64 staged_bytes = strided ? group * (job.rows + 8) * entry_bytes : 0;
    parallel(host, int((job.problems + chunk - 1) / chunk), [&](int task) {
        Arena arena{scratch(TASK_SCRATCH, sizes.inverse.used + sizes.working.used + sizes.rows.used +
                                              (shared ? 0 : sizes.basis.used) + staged_bytes + ALIGNMENT)};
        Memory memory{{arena.take<char>(sizes.inverse.used)},
                      {arena.take<char>(sizes.working.used)},
                      {arena.take<char>(sizes.rows.used)},
                      {shared ? shared_basis : arena.take<char>(sizes.basis.used)}};
        char* staged = arena.take<char>(staged_bytes);
        Exchange<Dims> exchange(job, memory);
        ThreadTeam team{host, 0, task > 0 && host.stop_requested(host.context)};
        const i64 begin = task * chunk, end = smaller(begin + chunk, job.problems);
        for (i64 problem = begin; problem < end && !team.stopped; ++problem) {
            const char* data = static_cast<const char*>(job.data) + problem * job.data_stride * entry_bytes;
            if (strided) {
                const i64 within = (problem - begin) % group;
                if (within == 0)
                    (job.data_single ? stage<float> : stage<double>)(job, problem, int(smaller(i64(group), end - problem)), staged);
                data = staged + within * (job.rows + 8) * entry_bytes;
            } else if (problem + 1 < end) {
                for (i64 at = 0; at < smaller(job.rows * entry_bytes, i64(1024)); at += 64)
                    __builtin_prefetch(data + job.data_stride * entry_bytes + at);
            }
            exchange.solve(team, problem, data, 1);
        }
    });
}

template <int FIXED = 8> void fit(const FitJob& job, const Host& host) {
    if (job.planes == 2) return fit_batch<Shape<2>>(job, host);
    // Short loops cost more than their arithmetic, so the smallest sizes are unrolled. Only where
    // vectors are wide: the narrow build is a fallback, and each size adds to the compile time.
    if constexpr (FIXED < 2 || VECTOR_BYTES == 16) fit_batch<Shape<1>>(job, host);
    else if (job.columns == FIXED && !job.limits) fit_batch<Shape<1, FIXED>>(job, host);
    else fit<FIXED - 1>(job, host);
}

}  // namespace cheb::CHEB_TARGET
