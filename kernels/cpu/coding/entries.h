// The last pass of decoding, which Lattice.write of chebgpu/_compress/lattice.py does with the same roundings.
#pragma once
#include "../../pack.h"
#include "../host.h"

namespace cheb::CHEB_TARGET::coding {

template <class Real, bool HAS_MODEL> void write_entries_as(const EntriesJob job) {
    Real* __restrict__ out = static_cast<Real*>(job.out);
    for (i64 k = 0; k < job.count; ++k) {
        const double code = HAS_MODEL ? __builtin_rint(job.model[k]) + job.corrections[k] : job.corrections[k];
        out[k] = Real((smaller(larger(code, job.least), job.most) + job.offset) * job.unit);
    }
}

inline void write_entries(const EntriesJob& job, const Host&) {
    if (job.single)
        (job.model ? write_entries_as<float, true> : write_entries_as<float, false>)(job);
    else
        (job.model ? write_entries_as<double, true> : write_entries_as<double, false>)(job);
}

}  // namespace cheb::CHEB_TARGET::coding
