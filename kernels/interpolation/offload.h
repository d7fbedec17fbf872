// Hands a pass of the encoder to passes.cu, through the job's callback.
#pragma once
#include "pass.h"

namespace cheb::CHEB_TARGET::interpolation {

// Fewer points do not pay for a launch, and fewer in a wave do not pay for its barrier. Neither figure has a benchmark.
constexpr i64 LEAST_OFFLOADED = 1 << 12;
constexpr i64 LEAST_IN_WAVE = 128;

class Offloaded {
    std::vector<int> expected;
    std::vector<double> bins;
    std::vector<double> decoded;

   public:
    Offloaded(const InterpolationJob& job, const Pass& pass, const Weights& weights, const Grid& grid) {
        const i64 waves =
            weights.has_around ? wave_of({int(pass.fresh[0]), int(pass.fresh[1]), int(pass.fresh[2])}) : 1;
        if (!job.offload || pass.count() < std::max(LEAST_OFFLOADED, LEAST_IN_WAVE * waves))
            return;
        expected.resize(pass.count());
        bins.resize(pass.count());
        decoded.resize(pass.count());
        PassJob own{};
        own.axis = pass.axis;
        std::copy_n(pass.known.data(), 3, own.known);
        std::copy_n(pass.fresh.data(), 3, own.fresh);
        std::copy_n(grid.strides.data(), 3, own.grid_strides);
        const Shape strides{job.rows * job.columns, job.columns, 1};
        for (int axis = 0; axis < 3; ++axis)
            own.value_strides[axis] = pass.spacing[axis] * strides[axis];
        own.value_start = pass.spacing[pass.axis] / 2 * strides[pass.axis];
        own.grid_start = grid.start;
        own.grid_size = grid.size;
        own.is_single = job.is_single;
        own.is_whole = job.is_whole;
        own.has_around = weights.has_around;
        own.low = job.low;
        own.high = job.high;
        own.width = pass.width;
        own.gain = weights.gain;
        std::copy_n(weights.along, 2, own.along);
        std::copy_n(weights.around, AROUND, own.around);
        own.grid = grid.origin - grid.start;
        own.expected = expected.data();
        own.bins = bins.data();
        own.decoded = decoded.data();
        if (!reinterpret_cast<int (*)(const PassJob*)>(job.offload)(&own))
            bins.clear();
    }

    bool is_done() const { return !bins.empty(); }

    void copy(i64 first, int count, int* own_expected, double* own_bins, double* own_decoded) const {
        std::copy_n(expected.data() + first, count, own_expected);
        std::copy_n(bins.data() + first, count, own_bins);
        std::copy_n(decoded.data() + first, count, own_decoded);
    }
};

}  // namespace cheb::CHEB_TARGET::interpolation
