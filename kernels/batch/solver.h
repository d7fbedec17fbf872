// One matrix of a batch, from its entries to its factors: at a given rank, or at the least that meets a tolerance.
#pragma once
#include "smoothing.h"
#include "start.h"

namespace cheb::CHEB_TARGET::batch {

constexpr int OVERSAMPLING = 3;
constexpr double CROSS_SHARE = 0.25;  // of the tolerance, down to which crosses are added
constexpr double FIRST_SPREAD = 2.5;  // a guess at the least largest error over the SVD's root mean square
constexpr double COARSE_SHARE = 0.7;  // of the largest entry; a start with a larger error is shaken
constexpr double SHAKE = 0.1;
constexpr int FIRST_TELLING_LEVEL = 3;
constexpr double OUTLOOK_SHARE = 0.35;  // of the present error, since the extrapolation errs on the low side

template <class T> struct Solver : Smoothing<T> {
    using Smoothing<T>::matrix;
    static constexpr double UNIT_ROUNDING = sizeof(T) == 4 ? EPS_SINGLE : EPS;

    const BatchJob& job;
    T* singular;  // a point, with rows of `singular_width`
    T* squares;   // of its singular values; then the sums of those that follow each
    int singular_width;
    int singular_rank;
    BatchItem item;
    int exponent;  // of the scale
    double size;   // the scaled largest part of an entry

    static CHEB_FN int most_width(const BatchJob& job) {
        const i64 rank = smaller(job.most_rank + OVERSAMPLING, smaller(job.most_rows, job.most_columns));
        return Matrix<T>::width_for(job.planes * rank);
    }

    CHEB_FN Solver(const BatchJob& whole, Arena& arena)
        : Smoothing<T>(Matrix<T>(whole, most_width(whole), arena), arena), job(whole) {
        singular = arena.take<T>(matrix.length());
        squares = arena.take<T>(matrix.width + 1);
    }

    template <class Team> CHEB_FN void solve(Team& team, i64 number) {
        item = reinterpret_cast<const BatchItem*>(job.table)[number];
        const int full = int(smaller(item.rows, item.columns));
        int rank = int(item.rank);
        double error = load_entries(team);
        if (error == 0) {
            const bool is_searched = job.tols != nullptr;
            const double tol = is_searched ? job.tols[number] : 0;
            if (is_searched || rank < full) {
                start(team, smaller(rank + OVERSAMPLING, full), CROSS_SHARE * times_power_of_two(tol, -exponent));
                error = search(team, rank, tol);
            }
            if (is_searched ? !(error <= tol) : rank == full) {
                rank = full;
                write_exactly(team);
                error = 0;
            }
        }
        if (team.lane() == 0) {
            job.ranks[number] = rank;
            job.errors[number] = error;
        }
    }

   private:
    CHEB_FN const T* input() const { return static_cast<const T*>(job.entries) + item.first_entry * job.planes; }
    CHEB_FN T* output() const { return static_cast<T*>(job.factors) + item.first_factor * job.planes; }

    // Returns 0, or NaN for a matrix that is not finite.
    template <class Team> CHEB_FN double load_entries(Team& team) {
        const int planes = matrix.planes;
        const int rows = int(item.rows);
        const int length = planes * int(item.columns);
        matrix.rows = matrix.padded(planes * rows);
        matrix.columns = matrix.padded(length);
        T top = 0;
        T poison = 0;
        FOR_EACH(i, rows * length) {
            top = larger(top, T(magnitude(double(input()[i]))));
            poison += input()[i] * 0;
        }
        FOR_PACKS(T, i, matrix.rows * matrix.columns)
            store(matrix.entries + i, Pack<T>{});
        top = team.max(top);
        exponent = exponent_of(top);
        size = times_power_of_two(top, -exponent);
        const double unit = power_of_two(-exponent);
        FOR_ALL(i, rows)
            FOR_EACH(j, length) {
                const T value = T(input()[i * length + j] * unit);
                T* row = matrix.entries + planes * i * matrix.columns;
                row[j] = planes == 2 && j % 2 ? -value : value;
                if (planes == 2)
                    row[matrix.columns + (j ^ 1)] = value;
            }
        return team.sum(poison);
    }

    // Copies the leading components of a point with rows of another width, in the lanes that `copy` uses.
    template <class Team> CHEB_FN void take(Team& team, T* to, const T* from, int from_width, int from_rank) const {
        FOR_EACH(i, matrix.length()) {
            const int k = i % matrix.width;
            to[i] = k < smaller(matrix.rank, from_rank) ? from[i / matrix.width * from_width + k] : 0;
        }
    }

    template <class Team> CHEB_FN void start(Team& team, int most_rank, double enough) {
        matrix.set_rank(matrix.planes * most_rank);
        const int cross_width = matrix.width;
        singular_rank = cross(team, matrix, this->here, matrix.rank, larger(enough, 2 * UNIT_ROUNDING * size));
        matrix.set_rank(larger(singular_rank, matrix.planes));
        singular_width = matrix.width;
        take(team, singular, this->here, cross_width, singular_rank);
        iterate(team, matrix, singular, this->trial, squares);
        const double rest = matrix.evaluate(team, singular, -1, 1, false).total;
        if (team.lane() == 0) {
            squares[singular_rank] = T(rest);
            FOR_ALL(k, singular_rank)
                squares[singular_rank - 1 - k] += squares[singular_rank - k];
        }
        team.sync();
    }

    // The SVD of a matrix like the identity leaves whole rows at 0, which is a saddle point.
    template <class Team> CHEB_FN void shake(Team& team) {
        FOR_EACH(i, matrix.length()) {
            unsigned bits = unsigned(i + 1) * 2654435761u;
            bits = (bits ^ bits >> 15) * 2246822519u;
            this->here[i] += i % matrix.width < matrix.rank ? T(SHAKE * (int(bits >> 16) - 32768) / 32768) : 0;
        }
        matrix.restore_form(team, this->here);
    }

    // The root mean square of what the SVD leaves.
    CHEB_FN double tail(int rank) const {
        const double entries = double(matrix.planes * item.rows * item.columns);
        return root(squares[smaller(matrix.planes * rank, singular_rank)] / entries);
    }

    // Returns about the error that all stages would reach. With a goal, it ends once that is met or out of reach.
    template <class Team> CHEB_FN double attempt(Team& team, int rank, double goal, bool is_searched) {
        matrix.set_rank(matrix.planes * rank);
        take(team, this->here, singular, singular_width, singular_rank);
        this->begin(team);
        if (rank && this->least_error > larger(COARSE_SHARE * size, goal)) {
            shake(team);
            this->begin(team);
        }
        double before = 0;
        double outlook = 0;
        FOR_ALL(stage, rank ? int(job.stages) : 0) {
            if (!(this->least_error > goal && this->now.error < LARGEST))
                break;
            this->stage(team, stage + 1, int(job.steps[stage]), job.stall, goal);
            // The logarithm of the norm is nearly linear in 1 / p.
            const double low = this->now.logarithm - (before - this->now.logarithm) * (1 + 2.0 / (1 << stage));
            before = this->now.logarithm;
            if (stage + 1 >= FIRST_TELLING_LEVEL && this->least_error > goal) {
                const double least = smaller(exponential(low), this->least_error);
                outlook = least + OUTLOOK_SHARE * (this->least_error - least);
                if (is_searched && least > goal)
                    break;
            }
        }
        return outlook > 0 ? smaller(outlook, this->least_error) : OUTLOOK_SHARE * this->least_error;
    }

    // Leaves the factors in the output and their rank in `rank`, and returns their error.
    template <class Team> CHEB_FN double search(Team& team, int& rank, double tol) {
        const bool is_searched = job.tols != nullptr;
        const double noise = UNIT_ROUNDING * size;
        const double goal = is_searched ? times_power_of_two(tol, -exponent) - 4 * noise : noise;
        int low = is_searched ? -1 : rank - 1;  // fails, and `high` succeeds or is past the start
        int high = (is_searched ? singular_rank / matrix.planes : rank) + 1;
        double spread = FIRST_SPREAD;
        double error = LARGEST;
        int attempts = int(job.attempts);
        while (high - low > 1 && (error == LARGEST || attempts-- > 0)) {
            int tried = low + 1;
            while (tried < high - (error == LARGEST) && spread * tail(tried) > goal)
                ++tried;
            if (tried == high)
                break;
            const double outlook = attempt(team, tried, goal, is_searched);
            spread = tail(tried) > 0 ? outlook / tail(tried) : spread;
            const bool is_hopeful = !is_searched || this->least_error <= goal;
            const double measured = is_hopeful ? measure(team, tried) : LARGEST;
            if (is_searched && !(measured <= tol * (1 - 4 * EPS) - times_power_of_two(4 * EPS * size, exponent))) {
                low = tried;
                continue;
            }
            write(team, rank = high = tried);
            error = measured;
        }
        return error;
    }

    // The entry of a factor as it is returned. V is conjugated, since the real form stands for U V^H.
    CHEB_FN T returned(int row, int k) const {
        const bool is_right = row >= item.rows;
        const int place = is_right ? matrix.rows + matrix.planes * (row - int(item.rows)) : matrix.planes * row;
        const T value = this->best[place * matrix.width + k];
        const double share = power_of_two(is_right ? exponent / 2 : exponent - exponent / 2);
        return T((matrix.planes == 2 && k % 2 && !is_right ? -value : value) * share);
    }

    template <class Team> CHEB_FN void write(Team& team, int rank) const {
        const int length = matrix.planes * rank;
        FOR_EACH(row, int(item.rows + item.columns))
            FOR_ALL(k, length)
                output()[row * length + k] = returned(row, k);
    }

    // In double precision, from the input and the factors as they are returned.
    template <class Team> CHEB_FN double measure(Team& team, int rank) {
        const int planes = matrix.planes;
        const int rows = int(item.rows);
        const int columns = int(item.columns);
        const int length = planes * rank;
        T* factors = this->history;
        team.sync();
        FOR_EACH(row, rows + columns)
            FOR_ALL(k, length)
                factors[row * length + k] = returned(row, k);
        team.sync();
        const double unit = power_of_two(-exponent);
        double top = 0;
        double poison = 0;
        FOR_EACH(entry, rows * columns) {
            const T* u = factors + entry / columns * length;
            const T* v = factors + (rows + entry % columns) * length;
            double real = -double(input()[planes * entry]);
            double imaginary = planes == 2 ? -double(input()[2 * entry + 1]) : 0;
            if (planes == 1)
                for (int k = 0; k < length; ++k)
                    real += double(u[k]) * v[k];
            else
                FOR_ALL(k, rank) {
                    real += double(u[2 * k]) * v[2 * k] - double(u[2 * k + 1]) * v[2 * k + 1];
                    imaginary += double(u[2 * k]) * v[2 * k + 1] + double(u[2 * k + 1]) * v[2 * k];
                }
            real *= unit;
            imaginary *= unit;
            top = larger(top, planes == 1 ? magnitude(real) : root(real * real + imaginary * imaginary));
            poison += real * 0 + imaginary * 0;
        }
        const double is_lost = team.sum(poison);
        return is_lost == 0 ? times_power_of_two(team.max(top), exponent) : is_lost;
    }

    // The entries in one factor, and the identity in the other.
    template <class Team> CHEB_FN void write_exactly(Team& team) const {
        const int planes = matrix.planes;
        const int rows = int(item.rows);
        const int columns = int(item.columns);
        const int full = smaller(rows, columns);
        FOR_EACH(at, (rows + columns) * full * planes) {
            const int plane = at % planes;
            const int k = at / planes % full;
            const int row = at / planes / full;
            const bool is_right = row >= rows;
            const int own = is_right ? row - rows : row;
            const bool holds_entries = is_right == (rows < columns);
            const int entry = is_right ? k * columns + own : own * columns + k;
            output()[at] = holds_entries ? input()[entry * planes + plane] : T(own == k && !plane);
        }
    }
};

}  // namespace cheb::CHEB_TARGET::batch
