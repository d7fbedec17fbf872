// What may be claimed of a fit. Every kernel decides by these rules, as does chebgpu/_backends/verdict.py.
#pragma once
#include "pack.h"

namespace cheb::CHEB_TARGET {

constexpr double ACCEPTED_GAP = 1e-9;
constexpr double ROUNDING_UNITS = 16;      // of the last place, for the sum that gives a residual
constexpr double HARMLESS_GROWTH = 16;     // terms this much above the data still round at the level of the data
constexpr double MOST_EXCUSED_GAP = 1e-3;  // where the rounding comes from larger coefficients than that

struct Evidence {
    double error;
    double size;   // the largest weighted |a|
    double terms;  // bounds the terms summed in one residual
    double leak;   // of the dual into the span of the basis, relative to a residual

    // The dual's value at one x is a bound only up to its rounding, and up to its leak on the way to any other x.
    CHEB_FN double proven(double dual_value) const {
        return larger(dual_value - 2 * EPS * terms - 2 * leak * error, 0.0);
    }

    CHEB_FN double allowed_gap(bool is_single) const {
        const double unit = ROUNDING_UNITS * (is_single ? EPS_SINGLE : EPS);
        const double from_data = unit * smaller(terms, HARMLESS_GROWTH * size);
        const double from_coefficients = unit * terms + 2 * leak * error;
        return ACCEPTED_GAP * error + from_data + smaller(from_coefficients, MOST_EXCUSED_GAP * error);
    }
};

// Above this growth of rounding through the triangular factor, a basis is left to pivoted Gram-Schmidt.
constexpr double MOST_LEAN_GROWTH = 2e5;
// The lean kernels keep the data in float32 as they are, without scaling.
constexpr float LEAST_LEAN_SIZE = 0x1p-50f;
constexpr float MOST_LEAN_SIZE = 0x1p50f;
constexpr double LEAN_GAP = 1e-12;  // what their refinement aims at

}  // namespace cheb::CHEB_TARGET
