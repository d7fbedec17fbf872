// A team of SIZE lanes: part of a warp, a warp, or two warps. The teams of a warp take every step together,
// and so do all teams of a block where a team is two warps. One that has finished only looks on.
#pragma once
#include "lean_layout.h"

namespace cheb::CHEB_TARGET {

constexpr int WARP_LANES = SIZE < WARP ? SIZE : WARP;
// For two warps to swap one number a lane. Swaps take turns in two buffers, which saves a barrier in each.
constexpr int SWAP_BYTES = SIZE > WARP ? 2 * THREADS * sizeof(double) : 0;

struct LaneTeam {
    int turn = 0;

    static CHEB_FN int lane() { return threadIdx.x % SIZE; }
    static CHEB_FN int index() { return threadIdx.x / SIZE; }

    static CHEB_FN void sync() {
        if constexpr (SIZE > WARP)
            __syncthreads();
        else
            __syncwarp();
    }

    // Over all teams that move together.
    static CHEB_FN bool any(bool condition) {
        if constexpr (SIZE > WARP)
            return block_any(condition);
        else
            return __any_sync(ALL_LANES, condition);
    }

    template <class T> CHEB_FN T sum(T value) {
        value = lanes_sum<WARP_LANES>(value);
        if constexpr (SIZE > WARP)
            value = pinned_sum(value, swap(value));
        return value;
    }

    CHEB_FN int max(int value) {
        value = lanes_max<WARP_LANES>(value);
        if constexpr (SIZE > WARP)
            value = larger(value, swap(value));
        return value;
    }

    // By their bits, so that NaN wins and every lane gets the same.
    CHEB_FN float largest_magnitude(float value) { return from_bits(max(bits_of(value) & 0x7fffffff)); }
    CHEB_FN double largest_magnitude(double value) {
        i64 bits = lanes_max<WARP_LANES>(bits_of(value) & 0x7fffffffffffffff);
        if constexpr (SIZE > WARP)
            bits = larger(bits, swap(bits));
        return from_bits(bits);
    }

    // Lane j gets the sum over the lanes of column[j] * factor.
    CHEB_FN float combine(const float (&column)[COLUMNS], float factor) {
        float sums[SIZE / WARP_LANES];
        FOR_FIXED(part, SIZE / WARP_LANES) {
            float terms[WARP_LANES];
            FOR_FIXED(j, WARP_LANES)
                terms[j] = part * WARP_LANES + j < COLUMNS ? column[(part * WARP_LANES + j) % COLUMNS] * factor : 0;
            sums[part] = transposed_sum(terms);
        }
        if constexpr (SIZE > WARP) {
            const bool is_upper = lane() >= WARP;
            const float upper = sums[SIZE / WARP_LANES - 1];
            return (is_upper ? upper : sums[0]) + swap(is_upper ? sums[0] : upper);
        } else {
            return sums[0];
        }
    }

   private:
    template <class T> CHEB_FN T swap(T value) {
        turn ^= SWAP_BYTES / 2;
        T* values = reinterpret_cast<T*>(shared_memory + turn);
        values[threadIdx.x] = value;
        __syncthreads();
        return values[threadIdx.x ^ WARP];
    }
};

}  // namespace cheb::CHEB_TARGET
