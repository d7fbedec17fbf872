// A symmetric matrix and a right-hand side under the sweep operator, in float32, with a column in each lane.
// Sweeping every index in leaves the solution on the right, and the negated inverse.
#pragma once
#include "../../common/lanes.h"

namespace cheb::CHEB_TARGET {

template <int N> struct Tableau {
    PerLane<float, N> entries[N];  // but for the diagonal
    PerLane<float, N> diagonal;
    PerLane<float, N> right;

    // `way` is 1 to sweep the index in, and -1 to sweep it out again. `board` has room for N numbers.
    template <class Team> CHEB_FN void sweep(Team& team, int index, float way, float* board) {
        const float pivot = of_lane(diagonal, index);
        const float scale = 1 / pivot;
        const float amount = of_lane(right, index) * scale;
        team.sync();
        // With this on the diagonal, one update also scales the pivot's row and column.
        publish_column(entries, index, pivot - way, board);
        team.sync();
        PerLane<float, N> factor = {};
        FOR_LANES(i, N) {
            const float own = board[i];
            factor[i] = own * scale;
            diagonal[i] = i == index ? -scale : diagonal[i] - own * factor[i];
            right[i] = i == index ? way * amount : right[i] - own * amount;
        }
        for_common<N>(board, [&](int k, float entry) { add_scaled(entries[k], -entry, factor); });
    }
};

}  // namespace cheb::CHEB_TARGET
