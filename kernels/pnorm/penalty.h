// The entrywise part of the p-norm and its derivatives, for p = 2 + 2^squarings.
// With that p, repeated squaring gives the power p - 2, and the other powers are one product away.
#pragma once
#include "../common/pack.h"

namespace cheb::CHEB_TARGET {

template <class T> CHEB_FN T read_scaled(const void* array, i64 single, i64 at, double factor) {
    if (single)
        return T(static_cast<const float*>(array)[at] * float(factor));
    return T(static_cast<const double*>(array)[at] * factor);
}

template <class T> CHEB_FN T weight_at(const PnormJob& job, i64 row, i64 column) {
    if (!job.weights)
        return 1;
    const i64 at = row * job.weights_stride + (column >> (job.planes - 1)) * job.weights_step;
    return read_scaled<T>(job.weights, job.weights_single, at, job.weights_factor);
}

template <class T> struct Penalty {
    int squarings;
    T least;  // of a squared residual: below it counts as 0, as denormals are slow
    T most;   // above it would overflow

    CHEB_FN explicit Penalty(const PnormJob& job)
        : squarings(int(job.squarings)), least(T(job.least_square)), most(T(job.most_square)) {}

    CHEB_FN explicit Penalty(int level) : squarings(level) {
        double square = 1e-24;
        FOR_ALL(k, level - 1)
            square = root(square);
        least = T(square);
        most = T(1 / square);
    }

    // Replaces COUNT packs of squared, scaled residuals |x|^2 by |x|^(p-2).
    template <int COUNT> CHEB_FN void raise(Pack<T> (&square)[COUNT]) const {
        if (squarings < 0) {
            FOR_FIXED(u, COUNT)
                square[u] = splat(T(1));
            return;
        }
        FOR_FIXED(u, COUNT)
            square[u] = square[u] < least ? splat(T(0)) : smaller(square[u], splat(most));
        CHEB_ROLLED
        for (int k = 1; k < squarings; ++k)
            FOR_FIXED(u, COUNT)
                square[u] *= square[u];
    }
};

}  // namespace cheb::CHEB_TARGET
