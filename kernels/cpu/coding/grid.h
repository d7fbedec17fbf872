// Codes planes of integers, each to within half a bin of a prediction from its decoded neighbours. All arithmetic
// is exact, also where it is in doubles, so every processor finds the same numbers. docs/compression.md has the format.
#pragma once
#include <algorithm>
#include <new>

#include "../team.h"
#include "integers.h"

namespace cheb::CHEB_TARGET::coding {

// Neighbours: west, north, east and south in the plane, and back in the plane before.
enum Tap { W, WW, WWW, N, NW, NE, NN, B, BW, BE, BS, BB, BN, BNW, TAPS };

constexpr int RUN = 32;  // entries that are prepared together, and that a sparse grid can skip
constexpr i64 MOST_VALUE = i64(1) << 35;

template <class Coder> struct Grid {
    const CodeJob& job;
    Coder coder;
    const i64 columns;
    IntegerModels models;
    Model run_models[4];
    // The magnitudes of the corrections: in the row above, and averaged down the columns and through the planes.
    int* above;
    int* current;
    int* by_column;
    int* by_place;
    int* has_corrections;  // each run of the row above
    double* zeros;

    Grid(const CodeJob& j, Coder c, Arena& arena) : job(j), coder(c), columns(j.columns) {
        above = arena.take<int>(columns + 2);
        current = arena.take<int>(columns + 2);
        by_column = arena.take<int>(columns);
        by_place = arena.take<int>(job.planes > 1 ? job.rows * columns : columns);
        has_corrections = arena.take<int>(columns / RUN + 1);
        zeros = arena.take<double>(columns);
        for (Model& model : run_models)
            model.reset(ONE / 8);
    }

    void run(ThreadTeam& team) {
        for (i64 plane = 0; plane < job.planes; ++plane)
            for (i64 row = 0; row < job.rows && !team.interrupted(16 * columns); ++row)
                code_row(plane, row);
        *job.size = coder.finish();
    }

   private:
    // What the entries of a row take from the rows before it.
    struct Row {
        double* values;
        const unsigned char* skipped;
        const double* sources[TAPS];
        double weights[TAPS];
        int* by_place;
        bool is_first_plane;
    };

    // What they take from each other.
    struct Trail {
        i64 values[3];
        int magnitudes[2];
        int average;
    };

    CHEB_FN Row row_at(i64 plane, i64 row) const {
        const i64 area = job.rows * columns;
        const i64 first = plane * area + row * columns;
        Row found{job.values + first, job.skipped ? job.skipped + first : nullptr, {}, {},
                  by_place + (job.planes > 1 ? row * columns : 0), plane == 0};
        if (!job.weights)
            return found;
        const double* up = row ? found.values - columns : zeros;
        const double* back = plane ? found.values - area : zeros;
        const double* back_up = plane && row ? back - columns : zeros;
        for (Tap tap : {N, NW, NE})
            found.sources[tap] = up;
        for (Tap tap : {B, BW, BE})
            found.sources[tap] = back;
        found.sources[NN] = row > 1 ? up - columns : up;
        found.sources[BS] = plane && row + 1 < job.rows ? back + columns : back;
        found.sources[BB] = plane > 1 ? back - area : back;
        found.sources[BN] = back_up;
        found.sources[BNW] = back_up;
        std::copy_n(job.weights + TAPS * smaller(plane, job.weight_sets - 1), TAPS, found.weights);
        if (row == 0) {  // the nearest neighbours stand in for those above
            found.weights[W] += found.weights[N] + found.weights[NW] + found.weights[NE] + found.weights[NN];
            found.weights[BW] += found.weights[BN] + found.weights[BNW];
        }
        return found;
    }

    CHEB_FN void code_row(i64 plane, i64 row) {
        const Row here = row_at(plane, row);
        if (row == 0 && plane > 0) {
            for (i64 c = 0; c < columns; ++c) {
                by_column[c] = by_place[c];
                above[c + 1] = by_place[c] / ONE;
            }
        }
        const i64 edge = job.weights ? i64(here.sources[N][0]) : 0;
        Trail trail{{edge, edge, edge}, {above[1], above[1]}, by_column[0]};
        int had_corrections = 0;
        for (i64 first = 0; first < columns; first += RUN) {
            const int count = int(smaller(i64(RUN), columns - first));
            int& flag = has_corrections[first / RUN];
            flag = !job.is_sparse || coder.code(run_models[2 * flag + had_corrections], needs_corrections(here, first, count));
            had_corrections = flag;
            if (flag) {
                code_run(here, trail, first, count);
            } else {
                std::fill_n(here.values + first, count, 0.0);
                std::fill_n(current + first + 1, count, 0);
                trail = {};
            }
        }
        for (i64 c = 0; c < columns; ++c) {
            const int size = ONE * current[c + 1];
            by_column[c] += (size - by_column[c]) >> (row == 0 && plane == 0 ? 0 : 3);
            here.by_place[c] = plane == 0 ? (size + by_column[c]) >> 1 : here.by_place[c] + ((size - here.by_place[c]) >> job.plane_rate);
        }
        std::swap(above, current);
    }

    CHEB_FN bool needs_corrections(const Row& here, i64 first, int count) const {
        int found = 0;
        for (int k = 0; k < count && !Coder::DECODES; ++k)
            found |= magnitude(here.values[first + k]) > double(job.width / 2 + job.dead_zone);
        return found;
    }

    CHEB_FN void add_taps(const Row& here, i64 first, int count, double* sums) const {
        for (int tap = N; tap < TAPS; ++tap) {
            const double weight = here.weights[tap];
            if (weight == 0)
                continue;
            const int lean = tap == NW || tap == BW || tap == BNW ? -1 : tap == NE || tap == BE;
            const int begin = first + lean < 0;
            const int end = count - (first + count + lean > columns);
            const double* source = here.sources[tap] + first;
            for (int k = begin; k < end; ++k)
                sums[k] += weight * source[k + lean];
            if (begin)
                sums[0] += weight * source[0];
            if (end < count)
                sums[end] += weight * source[end];
        }
    }

    CHEB_FN void code_run(const Row& here, Trail& trail, i64 first, int count) {
        double sums[RUN] = {};
        int expected[RUN];
        if (job.weights)
            add_taps(here, first, count, sums);
        const int near = int(job.near_share) * (ONE / 8);
        const int* deep = here.is_first_plane ? by_column : here.by_place;
        for (int k = 0; k < count; ++k) {
            const i64 c = first + k;
            expected[k] = near * (above[c] + 2 * above[c + 1] + above[c + 2]) + int(job.column_share) * by_column[c] + int(job.plane_share) * deep[c];
        }
        const i64 weights[3] = {i64(here.weights[W]), i64(here.weights[WW]), i64(here.weights[WWW])};
        const i64 half = i64(1) << job.weight_bits >> 1;
        Coder own = coder;
        for (int k = 0; k < count; ++k) {
            const i64 sum = i64(sums[k]) + weights[0] * trail.values[0] + weights[1] * trail.values[1] + weights[2] * trail.values[2];
            const i64 predicted = std::clamp((sum + half) >> job.weight_bits, -MOST_VALUE, MOST_VALUE);
            const int left = near * (3 * trail.magnitudes[0] + trail.magnitudes[1]) + int(job.row_share) * trail.average;
            i64 correction = 0;
            if (!(here.skipped && here.skipped[first + k])) {
                correction = Coder::DECODES ? 0 : correction_for(i64(here.values[first + k]) - predicted);
                correction = std::clamp(models.code(own, (expected[k] + left) / SHARES, correction), -2 * MOST_VALUE, 2 * MOST_VALUE);
            }
            const i64 value = std::clamp(predicted + correction * job.width, -MOST_VALUE, MOST_VALUE);
            const int size = int(smaller(correction < 0 ? -correction : correction, i64(MOST_MAGNITUDE)));
            here.values[first + k] = double(value);
            current[first + k + 1] = size;
            trail = {{value, trail.values[0], trail.values[1]}, {size, trail.magnitudes[0]}, trail.average + ((ONE * size - trail.average) >> 3)};
        }
        coder = own;
    }

    CHEB_FN i64 correction_for(i64 miss) const {
        const i64 size = miss < 0 ? -miss : miss;
        const i64 bins = size <= job.width / 2 + job.dead_zone ? 0 : i64(u64(size + job.width / 2) / u64(job.width));
        return miss < 0 ? -bins : bins;
    }
};

template <class Coder> void code_grid(const CodeJob& job, const Host& host, Coder coder) {
    Arena sizing;
    const Grid<Coder> unused(job, coder, sizing);
    Arena arena{scratch(TASK_SCRATCH, sizing.used)};
    std::fill_n(arena.base, sizing.used, 0);
    ThreadTeam team{host};
    Grid<Coder>(job, coder, arena).run(team);
}

inline void code(const CodeJob& job, const Host& host) {
    if (job.decodes)
        code_grid(job, host, Decoder(job.bytes, job.capacity));
    else
        code_grid(job, host, Encoder{job.bytes, job.capacity});
}

}  // namespace cheb::CHEB_TARGET::coding
