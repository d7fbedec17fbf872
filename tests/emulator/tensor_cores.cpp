// The matrix instructions and the asynchronous copies of Ampere and later GPUs.
//
// The kernels follow the figures of the PTX manual. So that a misreading is not made twice, the layouts here are
// written as CUTLASS gives them in mma_traits_sm80.hpp: a stride for each digit of the lane and of the value's number,
// into a matrix that is stored by columns.
#include <algorithm>
#include <vector>

#include "cuda.h"
#include "runtime.h"

namespace emulator {
namespace {

struct Layout {
    int lane_strides[2];   // of lane % 4 and lane / 4
    int value_strides[3];  // of each bit

    int place(int value) const {
        const int lane = thread_index.x % 32;
        int at = lane % 4 * lane_strides[0] + lane / 4 * lane_strides[1];
        for (int bit = 0; bit < 3; ++bit)
            at += (value >> bit & 1) * value_strides[bit];
        return at;
    }
};

constexpr Layout LEFT{{32, 1}, {16, 8, 128}};  // 16 x 16, as (m, k)
constexpr Layout RIGHT{{16, 1}, {8, 64}};      // 8 x 16, as (n, k)
constexpr Layout SUMS{{32, 1}, {16, 8}};       // 16 x 8, as (m, n)
constexpr Layout SQUARE{{16, 1}, {8}};         // 8 x 8

struct Operands {
    float left[256];
    float right[128];
    unsigned square[64];
} operands[MOST_THREADS / 32][2];

Operands& of_this_warp() {
    return operands[thread_index.x / 32][warp_turn()];
}

float decoded(unsigned pair, int half, bool is_bfloat16) {
    const unsigned bits = pair >> 16 * half & 0xffff;
    return is_bfloat16 ? bit_cast<float>(bits << 16) : from_float16(bits);
}

unsigned to_bfloat16(float value) {
    const unsigned bits = bit_cast<unsigned>(value);
    return value != value ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
}

unsigned to_float16(float value) {
    if (value != value)
        return 0x7fff;
    const float size = std::min(std::fabs(value), 65536.f);
    const int exponent = size < 0x1p-14f ? -14 : std::ilogb(size);
    // A carry out of the last place moves into the exponent, and from the largest exponent to infinity.
    const unsigned bits = ((exponent + 14) << 10) + unsigned(std::nearbyint(std::ldexp(size, 10 - exponent)));
    return std::signbit(value) << 15 | bits;
}

std::vector<std::pair<Bytes16*, Bytes16>> copies[MOST_THREADS];

}  // namespace

unsigned rounded_pair(float low, float high, bool is_bfloat16) {
    return is_bfloat16 ? to_bfloat16(low) | to_bfloat16(high) << 16 : to_float16(low) | to_float16(high) << 16;
}

float from_float16(unsigned bits) {
    const unsigned exponent = bits >> 10 & 31, fraction = bits & 1023;
    const unsigned normal = (exponent == 31 ? 255 : exponent + 112) << 23 | fraction << 13;
    const float size = exponent ? bit_cast<float>(normal) : fraction * 0x1p-24f;
    return bits & 0x8000 ? -size : size;
}

void mma(float* sums, const unsigned* a, unsigned b_low, unsigned b_high, bool is_bfloat16) {
    Operands& shared = of_this_warp();
    for (int value = 0; value < 8; ++value)
        shared.left[LEFT.place(value)] = decoded(a[value / 2], value % 2, is_bfloat16);
    for (int value = 0; value < 4; ++value)
        shared.right[RIGHT.place(value)] = decoded(value < 2 ? b_low : b_high, value % 2, is_bfloat16);
    shuffle(0xffffffff, 0, 0);
    for (int value = 0; value < 4; ++value) {
        const int m = SUMS.place(value) % 16, n = SUMS.place(value) / 16;
        for (int k = 0; k < 16; ++k)
            sums[value] += shared.left[m + 16 * k] * shared.right[n + 8 * k];
    }
}

unsigned movmatrix(unsigned pair) {
    Operands& shared = of_this_warp();
    for (int value = 0; value < 2; ++value)
        shared.square[SQUARE.place(value)] = pair >> 16 * value & 0xffff;
    shuffle(0xffffffff, 0, 0);
    auto mirrored = [&](int value) { return shared.square[SQUARE.place(value) % 8 * 8 + SQUARE.place(value) / 8]; };
    return mirrored(0) | mirrored(1) << 16;
}

void queue_copy(Bytes16* to, Bytes16 value) {
    copies[thread_index.x].emplace_back(to, value);
}

Bytes16* next_copy(Bytes16* value) {
    if (!has_pending_copies())
        return nullptr;
    const auto [to, last] = copies[thread_index.x].back();
    copies[thread_index.x].pop_back();
    *value = last;
    return to;
}

bool has_pending_copies() {
    return !copies[thread_index.x].empty();
}

void forget_copies() {
    for (unsigned thread = 0; thread < block_size.x; ++thread)
        copies[thread].clear();
}

}  // namespace emulator
