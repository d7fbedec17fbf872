// Writes the multipliers of an optimal simplex as a proof that users can check.
#pragma once
#include "simplex.h"

namespace cheb::CHEB_TARGET {

template <class Team, class Dims>
CHEB_FN void clear_certificate(Team& team, const FitJob& job, i64 problem, const Dims& shape, int from) {
    FOR_EACH(k, shape.slots() - from) {
        const i64 at = problem * shape.slots() + from + k;
        job.support[at] = -1;
        for (int p = 0; p < Dims::PLANES; ++p) job.dual[Dims::PLANES * at + p] = 0;
    }
}

// If the simplex proves more than the scaled bound `known`, writes the proof. Returns the better bound.
template <class Team, class Dims>
CHEB_FN double write_certificate(Team& team, const FitJob& job, i64 problem, Simplex<Dims>& simplex, double known) {
    constexpr int PLANES = Dims::PLANES;
    constexpr int UNUSED = 0x7fffffff;
    const Dims& shape = simplex.shape;
    const int m = shape.slots();
    if (!(simplex.refine_multipliers(team) < 1e-7)) return known;
    const double* lambda = simplex.by_slot;
    int* kept_row = simplex.listed_row;
    double total = 0, value = 0;
    int faults = 0, kept = 0;
    FOR_EACH(s, m) {
        const int row = simplex.row_of[s];
        const bool may_count = row >= 0 && !(shape.is_limit(row) && lambda[s] < 0);
        const bool counts = may_count && row < shape.rows + shape.limits() && magnitude(lambda[s]) > NEGLIGIBLE / 4;
        faults += !may_count && !(magnitude(lambda[s]) < 100 * NEGLIGIBLE);
        kept_row[s] = counts ? row : UNUSED;
        if (!counts) continue;
        ++kept;
        value += lambda[s] * simplex.signed_base(s);
        if (row < shape.rows) total += magnitude(lambda[s]);
    }
    total = team.sum(total);
    const double scale = 1 / total, bound = team.sum(value) * scale;
    if (team.sum(faults) || !(total > 0.5 && bound > known)) return known;
    FOR_EACH(s, m) {
        const int row = kept_row[s];
        if (row == UNUSED) continue;
        int earlier = 0;  // in order of rows, then of slots
        FOR_ALL(k, m) earlier += kept_row[k] < row + (k < s);
        const i64 at = problem * m + earlier;
        double multiplier = lambda[s] * scale;
        if (row >= shape.rows)
            multiplier *= simplex.basis.limit_scale[row - shape.rows] * power_of_two(simplex.basis.facts->weight_exponent);
        else if (job.weights)
            multiplier *= job.weights[problem * job.weights_stride + row];
        job.support[at] = row;
        for (int p = 0; p < PLANES; ++p) job.dual[PLANES * at + p] = multiplier * simplex.phase[PLANES * s + p];
    }
    clear_certificate(team, job, problem, shape, team.sum(kept));
    return bound;
}

}  // namespace cheb::CHEB_TARGET
