// The entrywise part of the p-norm and its derivatives, for p = 2 + 2^squarings.
// With that p, repeated squaring gives the power p - 2, and the other powers are one product away.
#pragma once
#include "../common/pack.h"

namespace cheb::CHEB_TARGET {

// Reads COUNT entries times a factor, where `place(e)` is not negative, and gives 0 for the others. The type is asked
// for only once, since a branch between two loads would make the second wait for the first.
template <class T, int COUNT, class Place>
CHEB_FN void read_scaled(T (&out)[COUNT], const void* array, i64 single, double factor, Place place) {
    if (single) {
        FOR_FIXED(e, COUNT)
            out[e] = T((place(e) < 0 ? 0 : static_cast<const float*>(array)[place(e)]) * float(factor));
    } else {
        FOR_FIXED(e, COUNT)
            out[e] = T((place(e) < 0 ? 0 : static_cast<const double*>(array)[place(e)]) * factor);
    }
}

struct Entry {
    i64 row;
    i64 column;
    bool exists;
};

template <class T, int COUNT, class EntryAt> CHEB_FN void read_data(T (&out)[COUNT], const PnormJob& job, EntryAt at) {
    read_scaled(out, job.data, job.data_single, job.data_factor,
                [&](int e) { return at(e).exists ? at(e).row * job.data_stride + at(e).column : -1; });
}

template <class T, int COUNT, class EntryAt>
CHEB_FN void read_weights(T (&out)[COUNT], const PnormJob& job, EntryAt at) {
    if (!job.weights) {
        FOR_FIXED(e, COUNT)
            out[e] = at(e).exists ? 1 : 0;
        return;
    }
    read_scaled(out, job.weights, job.weights_single, job.weights_factor, [&](int e) {
        const i64 column = at(e).column >> (job.planes - 1);
        return at(e).exists ? at(e).row * job.weights_stride + column * job.weights_step : -1;
    });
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
