// Stages of L-BFGS on the logarithm of the p-norm, as in chebgpu/_factorize/smoothing.py.
// With both factors' columns orthogonal, the preconditioner is a diagonal.
#pragma once
#include "matrix.h"

namespace cheb::CHEB_TARGET::batch {

constexpr int MEMORY = 4;
constexpr double FIRST_STEP = 0.2;  // of a Newton step for each unknown alone
constexpr double SUFFICIENT_DECREASE = 1e-4;
constexpr int MOST_BACKTRACKS = 6;
constexpr int STALL_WINDOW = 8;
constexpr double LEAST_TOTAL = 1e-12;  // below it the powers have underflowed

CHEB_FN int power_at(int level) {
    return level < 0 ? 2 : 2 + (1 << level);
}

struct Value {
    double logarithm;  // of the norm
    double norm;
    double error;
};

template <class T> struct Smoothing {
    Matrix<T> matrix;
    T* here;
    T* best;
    T* trial;
    T* gradient;
    T* direction;
    T* diagonal;  // of the inverse Hessian
    T* history;   // MEMORY steps, each followed by the change of the gradient over it
    T* notes;     // for each, 1 over their product, and then its share in the direction
    int stride;
    Value now;
    double least_error;  // that of `best`

    CHEB_FN Smoothing(Matrix<T> largest, Arena& arena) : matrix(largest), stride(round_up(largest.length(), TILE)) {
        here = arena.take<T>(stride);
        best = arena.take<T>(stride);
        trial = arena.take<T>(stride);
        gradient = arena.take<T>(stride);
        direction = arena.take<T>(stride);
        diagonal = arena.take<T>(stride);
        history = arena.take<T>(2 * (MEMORY + 1) * stride);
        notes = arena.take<T>(2 * (MEMORY + 1));
    }

    template <class Team> CHEB_FN void copy(Team& team, T* to, const T* from) const {
        FOR_PACKS(T, i, matrix.length())
            store(to + i, load(from + i));
    }

    // Takes `here` as the start, and keeps it if it is the best so far.
    template <class Team> CHEB_FN void begin(Team& team) {
        const Sums sums = matrix.evaluate(team, here, -1, 1, false);
        now.error = is_finite(sums.total) ? sums.top : LARGEST;
        if (now.error < least_error) {
            least_error = now.error;
            copy(team, best, here);
        }
    }

    // Ends early once `best` is within the goal.
    template <class Team> CHEB_COLD void stage(Team& team, int level, int steps, double stall, double goal) {
        precondition(team, level);
        now = evaluate(team, here, gradient, level, now.error);
        double gamma = FIRST_STEP;
        double earlier = now.logarithm;
        int stored = 0;
        FOR_ALL(step, steps) {
            if (!(least_error > goal) || team.interrupted(i64(matrix.rows) * matrix.columns * matrix.width))
                return;
            double slope = choose_direction(team, stored, T(gamma));
            T* change = history + (2 * (stored % (MEMORY + 1)) + 1) * stride;
            double length = 1;
            Value there;
            for (int tries = 0;; ++tries) {
                if (!(slope < 0) || tries == MOST_BACKTRACKS)
                    return;
                add(team, trial, here, T(-length), direction, matrix.length());
                matrix.restore_form(team, trial);
                there = evaluate(team, trial, change, level, now.norm);
                if (there.logarithm <= now.logarithm + SUFFICIENT_DECREASE * slope)
                    break;
                const double fitted = -0.5 * slope / (there.logarithm - now.logarithm - slope);
                const double shorter = fitted > 0.1 ? smaller(fitted, 0.5) : 0.1;
                length *= shorter;
                slope *= shorter;
            }
            accept(team, there, stored, gamma, slope);
            if (step % STALL_WINDOW == STALL_WINDOW - 1) {
                if (earlier - now.logarithm < STALL_WINDOW * stall)
                    return;
                earlier = now.logarithm;
            }
        }
    }

   private:
    template <class Team> CHEB_FN Value evaluate(Team& team, const T* point, T* slopes, int level, double scale) {
        const double p = power_at(level);
        Sums sums;
        FOR_ALL(turn, 2) {
            sums = matrix.evaluate(team, point, level, scale, false);
            if (turn || !(sums.total < LEAST_TOTAL && sums.top > 0))
                break;
            scale = sums.top;
        }
        if (!(sums.total > 0 && sums.total < 1e30))
            return {LARGEST, LARGEST, LARGEST};
        FOR_ALL(side, 2)
            matrix.pull(team, slopes, point, side, T(1 / (scale * sums.total)));
        const double value = larger(logarithm(scale) + logarithm(sums.total) / p, logarithm(sums.top));
        return {value, exponential(value), sums.top};
    }

    // The Hessian's diagonal is about (p - 1) / (total * error²) times a row's mean power times a column's square.
    template <class Team> CHEB_FN void precondition(Team& team, int level) {
        const int rows = matrix.rows;
        const int columns = matrix.columns;
        const double total = matrix.evaluate(team, here, level, now.error, true).total;
        T sum = 0;
        FOR_EACH(i, rows + columns) {
            const bool is_row = i < rows;
            // Both columns of a complex line must get the very same weight, or the change of basis would break its
            // form.
            const T* powers = matrix.slopes + (is_row ? i * columns : (i - rows) & -matrix.planes);
            T own = 0;
            for (int j = 0; j < (is_row ? columns : rows); ++j)
                own += powers[is_row ? j : j * columns];
            matrix.row_weights[i] = own;
            sum += own;
        }
        sum = team.sum(sum) / 2 + T(1e-30);
        FOR_EACH(i, rows + columns)
            matrix.row_weights[i] = (matrix.row_weights[i] * (i < rows ? rows : columns) / sum + 1) / 2;
        const T unit = T(total * now.error * now.error * rows * columns / (2 * sum * (power_at(level) - 1)));
        T* squares = history;
        FOR_ALL(side, 2) {
            matrix.orthogonalise(team, here, trial, side);
            FOR_EACH(k, matrix.width)
                squares[side * matrix.width + k] = unit * matrix.inverse_square(k);
        }
        matrix.restore_form(team, here);
        team.sync();
        FOR_EACH(i, rows + columns)
            for (int k = 0; k < matrix.width; k += WIDTH<T>)
                store(diagonal + i * matrix.width + k,
                      load(squares + (i < rows) * matrix.width + k) / matrix.row_weights[i]);
    }

    // Leaves in `direction` what is to be subtracted, and returns the slope along the step.
    template <class Team> CHEB_FN double choose_direction(Team& team, int stored, T gamma) {
        const int length = matrix.length();
        const int used = smaller(stored, MEMORY);
        copy(team, direction, gradient);
        FOR_ALL(age, used) {
            const int slot = (stored - 1 - age) % (MEMORY + 1);
            const T* step = history + 2 * slot * stride;
            const T share = dot(team, step, direction, length) * notes[2 * slot];
            add(team, direction, direction, -share, step + stride, length);
            if (team.lane() == 0)
                notes[2 * slot + 1] = share;
        }
        FOR_PACKS(T, i, length)
            store(direction + i, load(direction + i) * load(diagonal + i) * gamma);
        FOR_ALL(turn, used) {
            const int slot = (stored - used + turn) % (MEMORY + 1);
            const T* step = history + 2 * slot * stride;
            const T pulled = dot(team, step + stride, direction, length) * notes[2 * slot];
            add(team, direction, direction, notes[2 * slot + 1] - pulled, step, length);
        }
        return -dot(team, gradient, direction, length);
    }

    // Moves to the trial, whose gradient lies in the place of the next change.
    template <class Team> CHEB_FN void accept(Team& team, Value there, int& stored, double& gamma, double slope) {
        const int slot = stored % (MEMORY + 1);
        T* step = history + 2 * slot * stride;
        T* change = step + stride;
        Pack<T> bend = {};
        Pack<T> square = {};
        FOR_PACKS(T, i, matrix.length()) {
            const Pack<T> moved = load(trial + i) - load(here + i);
            const Pack<T> fresh = load(change + i);
            const Pack<T> turned = fresh - load(gradient + i);
            bend += moved * turned;
            square += turned * (turned * load(diagonal + i));
            store(step + i, moved);
            store(change + i, turned);
            store(gradient + i, fresh);
            store(here + i, load(trial + i));
        }
        const double sy = team.sum(fold_sum(bend));
        if (team.lane() == 0)
            notes[2 * slot] = T(1 / sy);
        const double yy = team.sum(fold_sum(square));
        const bool has_curvature = sy > -1e-4 * slope && yy > 0;
        gamma = has_curvature ? sy / yy : 2 * gamma;
        stored += has_curvature;
        now = there;
        if (now.error < least_error) {
            least_error = now.error;
            copy(team, best, here);
        }
    }
};

}  // namespace cheb::CHEB_TARGET::batch
