// Cholesky QR in float64. Teams sum the Gram matrix over pieces of the rows, one team factors it, and the
// pieces are multiplied by the inverse factor. Lane j has column j of each matrix.
#pragma once
#include "lean_team.h"

namespace cheb::CHEB_TARGET {

enum Stage { SUM_GRAM = 1, FACTOR_GRAM = 2, WRITE_Q = 4 };

constexpr int PREPARING_THREADS = SIZE > WARP ? SIZE : WARP;
constexpr int STAGED_ROWS = 8;

struct alignas(16) Workbench {
    double rows[STAGED_ROWS][SIZE];
    double matrix[SIZE][SIZE];
    double norms[SIZE];
    double bank_offset[SIZE == 4 ? 2 : 4];  // keeps the teams of a warp on different banks
};

struct BasisPiece {
    LaneTeam& team;
    Workbench& bench;
    Input input;
    LeanBasis& basis;
    Places places;
    int first_row;
    int length;    // the same for all pieces; rows past the end count as zeros
    bool is_real;  // false for a team that only keeps its warp complete

    // Leaves the piece's share in bench.matrix, and returns the largest entry of the lane's column.
    CHEB_FN double sum_gram() {
        double sums[SIZE] = {};
        i64 top = 0;
        visit_rows([&](int, const double* row) {
            const double mine = row[team.lane()];
            top = larger(top, bits_of(mine) & 0x7fffffffffffffff);
            FOR_FIXED(i, SIZE)
                sums[i] += row[i] * mine;
        });
        FOR_FIXED(i, SIZE)
            bench.matrix[i][team.lane()] = sums[i];
        return from_bits(top);
    }

    // Turns the Gram matrix in bench.matrix into T, by the column operations of Gram-Schmidt. Below the
    // diagonal the matrix holds what is left of the Gram matrix, and above it what there is of T.
    CHEB_FN void factor(double largest) {
        const int j = team.lane();
        const int r = int(input.job.columns);
        const double rows = double(input.job.rows);
        const double square = bench.matrix[j][j];
        bench.norms[j] = root(square / rows);
        FOR_ALL(k, r) {
            team.sync();
            if (j > k) {
                const double share = bench.matrix[k][j] / bench.matrix[k][k];
#pragma unroll 4
                for (int i = 0; i < SIZE; ++i)
                    bench.matrix[i][j] -= share * bench.matrix[i][k];
                bench.matrix[k][j] = -share;
            }
        }
        const double scale = j < r ? root(rows / bench.matrix[j][j]) : 0;
        double growth = 0;
        FOR_ALL(i, SIZE) {
            const double entry = i > j || j >= r ? 0 : (i == j ? 1 : bench.matrix[i][j]) * scale;
            growth += magnitude(entry) * bench.norms[i];
            if (is_real) {
                basis.transform[i][j] = entry;
                basis.transposed[j][i] = entry;
            }
        }
        if (is_real) {
            const bool has_underflow = j < r && square < 0x1p-800;
            basis.growth[j] = float(has_underflow ? LARGEST : growth);
            basis.largest[j] = largest;
            basis.reach[j] = 0;
        }
    }

    CHEB_FN void write_q() {
        const int j = team.lane();
        double column[SIZE];
        FOR_FIXED(i, SIZE)
            column[i] = is_real ? basis.transform[i][j] : 0;
        Quad* quads = basis.quads() + j / 4 * places.stride();
        int reach = 0;
        visit_rows([&](int number, const double* row) {
            double sum = 0;
            FOR_FIXED(i, SIZE)
                sum += row[i] * column[i];
            const float entry = float(sum);
            reach = larger(reach, bits_of(entry) & 0x7fffffff);
            if (is_real && number < places.count() && j < COLUMNS)
                quads[places.place_of(number)].at[j % 4] = entry;
        });
        const int limits = OWN_ROWS && first_row == 0 && is_real && j < COLUMNS ? THREADS : 0;
        FOR_ALL(index, limits) {
            double sum = 0;
            FOR_ALL(i, index < int(input.job.limits) ? int(input.job.columns) : 0)
                sum += input.any_entry(places.rows + index, i) * basis.transform[i][j];
            quads[places.count() + index].at[j % 4] = float(sum);
        }
        if (is_real)
            atomicMax(basis.reach + j, reach);
    }

   private:
    template <class Visit> CHEB_FN void visit_rows(Visit visit) {
        const int j = team.lane();
        CHEB_ROLLED
        for (int first = first_row; first < first_row + length; first += STAGED_ROWS) {
            double entries[STAGED_ROWS];
            FOR_FIXED(k, STAGED_ROWS) {
                const bool exists = first + k < int(input.job.rows) && j < int(input.job.columns);
                entries[k] = exists ? input.weighted(first + k, input.entry(first + k, j)) : 0;
            }
            FOR_FIXED(k, STAGED_ROWS)
                bench.rows[k][j] = entries[k];
            team.sync();
            FOR_ALL(k, STAGED_ROWS)
                visit(first + k, bench.rows[k]);
            team.sync();
        }
    }
};

}  // namespace cheb::CHEB_TARGET
