// The entrywise part of the p-norm and its derivatives, for p = 2 + 2^squarings.
// With that p, repeated squaring gives the power p - 2, and the other powers are one product away.
#pragma once
#include "pack.h"

namespace cheb::CHEB_TARGET {

template <class T> struct Penalty {
    int squarings;
    T least;  // of a squared residual: below it counts as 0, as denormals are slow
    T most;   // above it would overflow

    CHEB_FN explicit Penalty(const PnormJob& job) : squarings(int(job.squarings)) {
        double bound = 1e-24;
        for (int k = 1; k < squarings; ++k)
            bound = root(bound);
        least = T(bound);
        most = T(1 / bound);
    }

    // Replaces COUNT packs of squared, scaled residuals |x|^2 by |x|^(p-2).
    template <int COUNT> CHEB_FN void raise(Pack<T> (&square)[COUNT]) const {
        for (int u = 0; u < COUNT; ++u) {
            if (squarings < 0)
                square[u] = splat(T(1));
            else
                square[u] = square[u] < least ? splat(T(0)) : smaller(square[u], splat(most));
        }
        for (int k = 1; k < squarings; ++k)
            for (int u = 0; u < COUNT; ++u)
                square[u] *= square[u];
    }
};

}  // namespace cheb::CHEB_TARGET
