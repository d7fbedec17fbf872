// The arithmetic of one interpolated point, for the CPU and the GPU. Both compile it without fused multiply-adds, and
// chebgpu/_compress/stages/reference.py makes the same IEEE operations in the same order.
#pragma once
#include "../common/pack.h"

namespace cheb::CHEB_TARGET::interpolation {

constexpr int FEATURES = 4;
constexpr int IN_ROW = 2;
constexpr int NEIGHBOUR_COUNT = 13;
constexpr int OTHERS = NEIGHBOUR_COUNT - IN_ROW;
constexpr int AROUND = FEATURES + NEIGHBOUR_COUNT;

struct Offset {
    int plane;
    int row;
    int column;
};

// Earlier points of the same pass. What interpolation missed there foretells it here. The last IN_ROW are in the row.
CHEB_FN constexpr Offset neighbour(int number) {
    const Offset offsets[NEIGHBOUR_COUNT] = {{0, -1, 0},  {0, -1, -1}, {0, -1, 1},  {0, -2, 0}, {-1, 0, 0},
                                             {-1, 0, -1}, {-1, 0, 1},  {-1, -1, 0}, {-1, 1, 0}, {-1, -1, -1},
                                             {-2, 0, 0},  {0, 0, -1},  {0, 0, -2}};
    return offsets[number];
}

// The points of one wave need only those of earlier ones.
CHEB_FN constexpr int wave_of(Offset point) {
    return 3 * point.plane + 2 * point.row + point.column;
}

// To the nearest integer, for sizes below 2^51.
CHEB_FN double nearest(double value) {
    return (value + 0x1.8p52) - 0x1.8p52;
}

// NaN becomes `low`.
CHEB_FN double within(double value, double low, double high) {
    value = value > low ? value : low;
    return value < high ? value : high;
}

// Of the known points: the second and the fourth along the axis, and the second across it.
struct Differences {
    double mean;
    double of[FEATURES];

    // `before` is the known point before the new one. `step` is along the axis; one across it is 0 at an edge.
    static CHEB_FN Differences at(const double* before, i64 step, i64 first_across, i64 second_across) {
        const double* after = before + step;
        const double sum = *before + *after;
        const double second = 0.5 * ((before[-step] + after[step]) - sum);
        const auto across = [&](i64 by) { return 0.5 * ((before[-by] + after[-by]) + (before[by] + after[by])) - sum; };
        const double fourth = 0.5 * ((before[-2 * step] + after[2 * step]) - sum) - 3 * second;
        return {0.5 * sum, {second, fourth, across(first_across), across(second_across)}};
    }

    CHEB_FN double base(const double* along) const { return mean + (along[0] * of[0] + along[1] * of[1]); }

    CHEB_FN double activity() const { return (fabs(of[0]) + fabs(of[1])) + 0.5 * (fabs(of[2]) + fabs(of[3])); }
};

// Its share of a bin's expected magnitude.
CHEB_FN int expected_of(double activity, double gain) {
    return int(within(activity * gain, 0, 1 << 22));
}

struct Quantiser {
    double low;
    double high;
    double width;
    double inverse;
    bool is_whole;

    CHEB_FN double rounded(double predicted) const {
        predicted = within(predicted, low, high);
        return is_whole ? nearest(predicted) : predicted;
    }

    // NaN is of no concern.
    CHEB_FN double bin(double wanted, double predicted) const {
        const double found = nearest((wanted - predicted) * inverse);
        return wanted == wanted ? found : 0;
    }

    CHEB_FN double decoded(double predicted, double bin) const { return within(predicted + bin * width, low, high); }
};

}  // namespace cheb::CHEB_TARGET::interpolation
