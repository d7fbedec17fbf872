// The p-norm of a low-rank residual and its derivatives, tile by tile: the residual, its power and the
// products with both factors are formed while the tile is in the first-level cache.
#pragma once
#include "../penalty.h"
#include "team.h"

namespace cheb::CHEB_TARGET {

// The register tile of a product: 24 of 32 vector registers, or 12 of 16.
constexpr int BLOCK_ROWS = 6;
constexpr int BLOCK_PACKS = VECTOR_BYTES == 64 ? 4 : 2;

// out[ROWS x PACKS] += a[ROWS x depth] b[depth x PACKS]; `a` has any strides.
template <int ROWS, int PACKS, class T>
CHEB_FN void multiply(Pack<T> (&out)[ROWS][PACKS], const T* a, i64 a_row, i64 a_depth, const T* b, i64 b_depth,
                      int depth) {
    for (int k = 0; k < depth; ++k, a += a_depth, b += b_depth) {
        Pack<T> right[PACKS];
#pragma GCC unroll 4
        for (int u = 0; u < PACKS; ++u)
            right[u] = load(b + u * WIDTH<T>);
#pragma GCC unroll 12
        for (int i = 0; i < ROWS; ++i)
#pragma GCC unroll 4
            for (int u = 0; u < PACKS; ++u)
                out[i][u] += a[i * a_row] * right[u];
    }
}

template <int ROWS, int PACKS, class T>
CHEB_FN void accumulate(T* c, i64 c_row, const T* a, i64 a_row, i64 a_depth, const T* b, i64 b_depth, int depth) {
    Pack<T> sums[ROWS][PACKS] = {};
    multiply<ROWS, PACKS>(sums, a, a_row, a_depth, b, b_depth, depth);
#pragma GCC unroll 12
    for (int i = 0; i < ROWS; ++i)
#pragma GCC unroll 4
        for (int u = 0; u < PACKS; ++u)
            store(c + i * c_row + u * WIDTH<T>, load(c + i * c_row + u * WIDTH<T>) + sums[i][u]);
}

template <class T> CHEB_FN Pack<T> swap_pairs(Pack<T> v) {
    Pack<T> out = v;
#pragma GCC unroll 16
    for (int i = 0; i < WIDTH<T>; ++i)
        out[i] = v[i ^ 1];
    return out;
}

// One thread's rectangle of the matrix.
template <class T> struct PnormPart {
    static constexpr int ROWS = 48, COLUMNS = BLOCK_PACKS * WIDTH<T>;  // of a tile

    const PnormJob& job;
    i64 first_row, rows, first_column, columns;
    int rank, rank_packed, rank_even;
    i64 rows_padded, columns_padded;
    T* left_sum;   // rows x rank_packed
    T* right_sum;  // for each tile of columns, rank_even x COLUMNS
    T* right_tiles;
    T* right_rows;
    double sum = 0, top = 0;

    PnormPart(const PnormJob& j, i64 row, i64 row_count, i64 column, i64 column_count, Arena& arena)
        : job(j), first_row(row), rows(row_count), first_column(column), columns(column_count), rank(int(j.rank)) {
        rank_packed = round_up(rank, WIDTH<T>), rank_even = round_up(rank, 2);
        rows_padded = (rows + ROWS - 1) / ROWS * ROWS, columns_padded = (columns + COLUMNS - 1) / COLUMNS * COLUMNS;
        const i64 derivatives = job.mode != PNORM_VALUE;
        left_sum = arena.take<T>(derivatives * rows_padded * rank_packed);
        right_sum = arena.take<T>(derivatives * columns_padded * rank_even);
        right_tiles = arena.take<T>(columns_padded * rank);
        right_rows = arena.take<T>(derivatives * columns_padded * rank_packed);
    }

    void run(ThreadTeam& team) {
        Arena arena{scratch(TASK_SCRATCH, (2 * ROWS * COLUMNS + 2 * ROWS * rank_even) * sizeof(T) + 4 * ALIGNMENT)};
        T* tile = arena.take<T>(ROWS * COLUMNS);
        T* weights = arena.take<T>(ROWS * COLUMNS);
        T* left = arena.take<T>(ROWS * rank_even);
        T* left_operand = arena.take<T>(ROWS * rank_even);
        const Penalty<T> penalty(job);
        pack_right();
        for (i64 i = 0; i < rows && !team.interrupted(ROWS * columns * rank); i += ROWS) {
            const int height = int(smaller(i64(ROWS), rows - i)), padded_height = round_up(height, 12);
            pack_left(i, height, left, left_operand);
            for (i64 j = 0; j < columns; j += COLUMNS) {
                load_tile(tile, weights, i, height, padded_height, j);
                const T* right = right_tiles + j * rank;
                if (job.weights || job.planes == 2 || job.mode == PNORM_CURVATURE)
                    penalise<true>(penalty, tile, weights, left, right, padded_height, i, j);
                else
                    penalise<false>(penalty, tile, weights, left, right, padded_height, i, j);
                if (job.mode == PNORM_VALUE)
                    continue;
                add_right(tile, left_operand, right_sum + j * rank_even, height);
                add_left(tile, right_rows + j * rank_packed, left_sum + i * rank_packed, padded_height);
            }
        }
    }

   private:
    CHEB_FN T operand(T value) const { return job.mode == PNORM_CURVATURE ? value * value : value; }

    void pack_right() {
        const T* right = static_cast<const T*>(job.right) + first_column * rank;
        for (i64 j = 0; j < columns_padded; ++j) {
            T* to = right_tiles + j / COLUMNS * COLUMNS * rank + j % COLUMNS;
            for (int k = 0; k < rank; ++k)
                to[k * COLUMNS] = j < columns ? right[j * rank + k] : 0;
        }
        if (job.mode == PNORM_VALUE)
            return;
        __builtin_memset(right_rows, 0, columns_padded * rank_packed * sizeof(T));
        for (i64 j = 0; j < columns; ++j)
            for (int k = 0; k < rank; ++k)
                right_rows[j * rank_packed + k] = operand(right[j * rank + k]);
        __builtin_memset(left_sum, 0, rows_padded * rank_packed * sizeof(T));
        __builtin_memset(right_sum, 0, columns_padded * rank_even * sizeof(T));
    }

    void pack_left(i64 row, int height, T* left, T* left_operand) const {
        const T* from = static_cast<const T*>(job.left) + (first_row + row) * rank;
        __builtin_memset(left, 0, ROWS * rank_even * sizeof(T));
        for (int i = 0; i < height; ++i)
            for (int k = 0; k < rank; ++k)
                left[i * rank_even + k] = from[i * rank + k];
        for (int k = 0; k < ROWS * rank_even; ++k)
            left_operand[k] = operand(left[k]);
    }

    template <class From>
    static CHEB_FN void copy_tile(T* __restrict__ to, const From* __restrict__ from, i64 stride, int height, int width,
                                  From factor) {
        for (int i = 0; i < height; ++i, to += COLUMNS, from += stride) {
            if (width == COLUMNS)
                for (int j = 0; j < COLUMNS; ++j)
                    to[j] = T(from[j] * factor);
            else
                for (int j = 0; j < COLUMNS; ++j)
                    to[j] = j < width ? T(from[j] * factor) : 0;
        }
    }

    CHEB_FN void copy_tile(T* to, const void* from, i64 single, i64 at, i64 stride, int height, int width,
                           double factor) const {
        if (single)
            copy_tile(to, static_cast<const float*>(from) + at, stride, height, width, float(factor));
        else
            copy_tile(to, static_cast<const double*>(from) + at, stride, height, width, factor);
    }

    CHEB_COLD void load_tile(T* tile, T* weights, i64 row, int height, int padded_height, i64 column) const {
        const int width = int(smaller(i64(COLUMNS), columns - column));
        const i64 i0 = first_row + row, j0 = first_column + column;
        copy_tile(tile, job.data, job.data_single, i0 * job.data_stride + j0, job.data_stride, height, width,
                  job.data_factor);
        for (int k = height * COLUMNS; k < padded_height * COLUMNS; ++k)
            tile[k] = weights[k] = 0;
        if (!job.weights)
            return;
        if (job.weights_step == 1 && job.planes == 1)
            return copy_tile(weights, job.weights, job.weights_single, i0 * job.weights_stride + j0, job.weights_stride,
                             height, width, job.weights_factor);
        for (int i = 0; i < height; ++i)
            for (int j = 0; j < COLUMNS; ++j) {
                const i64 at = (i0 + i) * job.weights_stride + ((j0 + j) >> (job.planes - 1)) * job.weights_step;
                weights[i * COLUMNS + j] =
                    j < width ? T(read_number(job.weights, job.weights_single, at) * job.weights_factor) : 0;
            }
    }

    // The hardware cannot follow so many rows at once, so ask for the next tile while computing this one.
    CHEB_FN void prefetch_rows(i64 row, i64 column) const {
        const i64 bytes = job.data_single ? 4 : 8;
        if (column + COLUMNS < columns)
            column += COLUMNS;
        else
            column = 0, row += ROWS;
        for (i64 i = row; i < smaller(row + BLOCK_ROWS, rows); ++i) {
            const char* next = static_cast<const char*>(job.data) +
                               ((first_row + i) * job.data_stride + first_column + column) * bytes;
            for (i64 at = 0; at < COLUMNS * bytes; at += 64)
                __builtin_prefetch(next + at, 0, 2);
        }
    }

    // Turns a tile of A into one of derivatives with respect to U V'.
    template <bool GENERAL>
    CHEB_COLD void penalise(const Penalty<T> penalty, T* tile, const T* weights, const T* left, const T* right,
                            int height, i64 row, i64 column) {
        constexpr int BATCH = 2 * BLOCK_PACKS;
        const T scale = T(job.inverse_scale);
        for (int i = 0; i < height; i += BLOCK_ROWS) {
            prefetch_rows(row + i, column);
            Pack<T> product[BLOCK_ROWS][BLOCK_PACKS] = {};
            multiply<BLOCK_ROWS, BLOCK_PACKS>(product, left + i * rank_even, rank_even, 1, right, COLUMNS, rank);
#pragma GCC unroll 24
            for (int e = 0; e < BLOCK_ROWS * BLOCK_PACKS; ++e) {
                T* entry = tile + i * COLUMNS + e * WIDTH<T>;
                store(entry, (product[e / BLOCK_PACKS][e % BLOCK_PACKS] - load(entry)) * scale);
            }
        }
        Pack<T> sums[2] = {}, tops[2] = {};
        for (int at = 0; at < height * COLUMNS; at += BATCH * WIDTH<T>) {
            Pack<T> x[BATCH], square[BATCH], power[BATCH];
            for (int u = 0; u < BATCH; ++u) {
                x[u] = load(tile + at + u * WIDTH<T>);
                if (GENERAL && job.weights) {
                    const Pack<T> w = load(weights + at + u * WIDTH<T>);
                    x[u] = w > 0 ? w * x[u] : splat(T(0));  // a missing entry may be NaN
                }
                square[u] = x[u] * x[u];
                if (GENERAL && job.planes == 2)
                    square[u] += swap_pairs<T>(square[u]);
                power[u] = square[u];
                tops[u % 2] = larger(tops[u % 2], square[u]);
            }
            penalty.raise(power);
            for (int u = 0; u < BATCH; ++u) {
                Pack<T> derivative = power[u] * x[u];
                sums[u % 2] += derivative * x[u];
                if constexpr (GENERAL) {
                    const Pack<T> w = job.weights ? load(weights + at + u * WIDTH<T>) : splat(T(1));
                    derivative = w * (job.mode == PNORM_CURVATURE ? w * power[u] : derivative);
                }
                store(tile + at + u * WIDTH<T>, derivative);
            }
        }
        sum += fold_sum(sums[0] + sums[1]);
        top = larger(top, double(fold_max(larger(tops[0], tops[1]))));
    }

    CHEB_COLD void add_right(const T* tile, const T* left, T* out, int height) const {
        for (int k = 0; k < rank_even;) {
            const int remaining = rank_even - k, step = remaining == 8 ? 4 : smaller(remaining, 6);
            if (step == 6)
                accumulate<6, BLOCK_PACKS>(out + k * COLUMNS, COLUMNS, left + k, 1, rank_even, tile, COLUMNS, height);
            else if (step == 4)
                accumulate<4, BLOCK_PACKS>(out + k * COLUMNS, COLUMNS, left + k, 1, rank_even, tile, COLUMNS, height);
            else
                accumulate<2, BLOCK_PACKS>(out + k * COLUMNS, COLUMNS, left + k, 1, rank_even, tile, COLUMNS, height);
            k += step;
        }
    }

    template <int HEIGHT, int PACKS>
    CHEB_FN void add_left_strip(const T* tile, const T* right, T* out, int height) const {
        for (int i = 0; i < height; i += HEIGHT)
            accumulate<HEIGHT, PACKS>(out + i * rank_packed, rank_packed, tile + i * COLUMNS, COLUMNS, 1, right,
                                      rank_packed, COLUMNS);
    }

    CHEB_COLD void add_left(const T* tile, const T* right, T* out, int height) const {
        for (int k = 0; k < rank_packed;) {
            const int remaining = (rank_packed - k) / WIDTH<T>,
                      packs = remaining == 5 && BLOCK_PACKS == 4 ? 3 : smaller(remaining, BLOCK_PACKS);
            if (packs == 1)
                add_left_strip<12, 1>(tile, right + k, out + k, height);
            else if (packs == BLOCK_PACKS)
                add_left_strip<6, BLOCK_PACKS>(tile, right + k, out + k, height);
            else if (packs == 2)
                add_left_strip<12, 2>(tile, right + k, out + k, height);
            else
                add_left_strip<6, 3>(tile, right + k, out + k, height);
            k += packs * WIDTH<T>;
        }
    }
};

// The longer side is divided in a fixed way, so the sums do not depend on the threads' timing.
template <class T> void pnorm_typed(const PnormJob& job, const Host& host) {
    using Part = PnormPart<T>;
    const bool by_rows = job.rows >= job.columns;
    const i64 length = by_rows ? job.rows : job.columns, unit = by_rows ? 12 : Part::COLUMNS;
    const i64 worthwhile = larger(job.rows * job.columns * (job.rank + 8) / 1000000, i64(1));
    const i64 wanted = smaller(i64(host.threads), worthwhile),
              share = (length + wanted * unit - 1) / (wanted * unit) * unit;
    const int count = int((length + share - 1) / share);
    auto part_at = [&](int i, Arena& arena) {
        const i64 first = i * share, size = smaller(share, length - first);
        return by_rows ? Part(job, first, size, 0, job.columns, arena) : Part(job, 0, job.rows, first, size, arena);
    };
    Arena sizing;
    part_at(0, sizing);
    Arena whole{scratch(SHARED_SCRATCH, count * (sizing.used + 16) + ALIGNMENT)};
    char* memory = whole.take<char>(count * sizing.used);
    double* totals = whole.take<double>(2 * count);
    auto part_of = [&](int i) {
        Arena arena{memory + i * sizing.used};
        return part_at(i, arena);
    };
    // Copies rows [first, end) of one factor's derivative out of a part, or adds them.
    auto emit = [&](const Part& part, bool left, i64 first, i64 end, bool add) {
        T* out = static_cast<T*>(left ? job.left_out : job.right_out) +
                 (left ? part.first_row : part.first_column) * job.rank;
        for (i64 i = first; i < end; ++i) {
            T* to = out + i * job.rank;
            const T* from =
                left ? part.left_sum + i * part.rank_packed
                     : part.right_sum + i / Part::COLUMNS * Part::COLUMNS * part.rank_even + i % Part::COLUMNS;
            if (left)
                for (int k = 0; k < part.rank; ++k)
                    to[k] = from[k] + (add ? to[k] : 0);
            else
                for (int k = 0; k < part.rank; ++k)
                    to[k] = from[k * Part::COLUMNS] + (add ? to[k] : 0);
        }
    };
    parallel(host, count, [&](int i) {
        ThreadTeam team{host};
        Part part = part_of(i);
        part.run(team);
        totals[2 * i] = part.sum, totals[2 * i + 1] = part.top;
        if (job.mode != PNORM_VALUE)
            emit(part, by_rows, 0, by_rows ? part.rows : part.columns, false);
    });
    const i64 across = by_rows ? job.columns : job.rows;
    if (job.mode != PNORM_VALUE)
        parallel(host, count, [&](int slice) {
            for (int i = 0; i < count; ++i)
                emit(part_of(i), !by_rows, across * slice / count, across * (slice + 1) / count, i > 0);
        });
    double sum = 0, top = 0;
    for (int i = 0; i < count; ++i)
        sum += totals[2 * i], top = larger(top, totals[2 * i + 1]);
    job.totals[0] = sum, job.totals[1] = root(top);
}

inline void pnorm(const PnormJob& job, const Host& host) {
    job.single ? pnorm_typed<float>(job, host) : pnorm_typed<double>(job, host);
}

}  // namespace cheb::CHEB_TARGET
