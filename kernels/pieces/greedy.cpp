// Cuts a series into the fewest polynomial pieces within a bound: each piece is as long as it can be.
//
// A piece keeps the reference of its exchange while it grows, so most new points cost one evaluation. This file is
// compiled without fused multiply-adds: the errors found here are, to the bit, those that NumPy will find.
#include <algorithm>
#include <cmath>
#include <cstdint>

#include "../common/cpu/host.h"

namespace cheb::pieces {
namespace {

constexpr int MOST_TERMS = 31;
constexpr int SINGLE_STEPS = 24;  // then a piece doubles or bisects, which bounds its cost by n log n
constexpr int BLOCK = 32;         // a scan notes the worst block, and then looks for the point

inline double distance(double x, double origin) {
    return x - origin;
}
inline double distance(std::uint64_t x, std::uint64_t origin) {
    return double(std::int64_t(x - origin));
}
inline double middle(double first, double last) {
    return first / 2 + last / 2;
}
inline std::uint64_t middle(std::uint64_t first, std::uint64_t last) {
    return first + (last - first) / 2;
}

// FIXED is the number of terms, or 0 where only the job knows it.
template <class Position, int FIXED, bool RELATIVE> class Cutter {
    static constexpr int ROOM = FIXED ? FIXED : MOST_TERMS;
    struct Piece {
        i64 stop, reference[ROOM + 1];
        Position origin;
        double scale, powers[ROOM], error, level;
        bool starts_above;  // the sign of the residual at the first point of the reference
    };

    const PiecesJob& job;
    const Position* x;
    const double* y;
    i64 start;

    int terms() const { return FIXED ? FIXED : int(job.degree) + 1; }

    double residual(const Piece& piece, i64 i) const {
        const double u = distance(x[i], piece.origin) * piece.scale;
        double value = piece.powers[terms() - 1];
        for (int k = terms() - 2; k >= 0; --k)
            value = value * u + piece.powers[k];
        return RELATIVE ? (y[i] - value) / std::fabs(y[i]) : y[i] - value;
    }

    void frame(Piece& piece, i64 stop) const {
        piece.stop = stop;
        piece.origin = middle(x[start], x[stop - 1]);
        const double half = distance(x[stop - 1], piece.origin);
        piece.scale = half > 0 ? std::ldexp(1.0, std::clamp(-std::ilogb(half) - 1, -1020, 1020)) : 1;
    }

    // Through the first `count` points of the reference; with one more than there are terms, at equal errors.
    // False if it overflows.
    bool level(Piece& piece, int count) const {
        double u[ROOM + 1], values[ROOM + 1], signs[ROOM + 1];
        for (int k = 0; k < count; ++k) {
            const i64 i = piece.reference[k];
            u[k] = distance(x[i], piece.origin) * piece.scale;
            values[k] = y[i];
            signs[k] = (k % 2 ? -1 : 1) * (RELATIVE ? std::fabs(y[i]) : 1);
        }
        for (int order = 1; order < count; ++order)
            for (int k = count - 1; k >= order; --k) {
                const double width = u[k] - u[k - order];
                values[k] = (values[k] - values[k - 1]) / width;
                signs[k] = (signs[k] - signs[k - 1]) / width;
            }
        const double height = count > terms() ? values[count - 1] / signs[count - 1] : 0;
        piece.level = std::fabs(height);
        piece.starts_above = height >= 0;
        std::fill_n(piece.powers, terms(), 0.0);
        for (int k = std::min(count, terms()) - 1; k >= 0; --k) {
            for (int j = terms() - 1; j > 0; --j)
                piece.powers[j] = piece.powers[j - 1] - u[k] * piece.powers[j];
            piece.powers[0] = (values[k] - height * signs[k]) - u[k] * piece.powers[0];
        }
        double size = 0;
        for (int k = 0; k < terms(); ++k)
            size += std::fabs(piece.powers[k]);
        return std::isfinite(size);
    }

    // Sets the error, and returns the point that has it.
    i64 scan(Piece& piece) const {
        const Piece own = piece;
        i64 worst = start;
        double top = 0;
        for (i64 first = start; first < own.stop; first += BLOCK) {
            const i64 last = std::min(first + BLOCK, own.stop);
            double largest = 0;
#pragma omp simd reduction(max : largest)
            for (i64 i = first; i < last; ++i) {
                const double error = std::fabs(residual(own, i));
                largest = error > largest ? error : largest;
            }
            if (largest > top)
                top = largest, worst = first;
        }
        while (std::fabs(residual(own, worst)) < top)
            ++worst;
        piece.error = top;
        return worst;
    }

    // Keeps the signs alternating. False if the point is in the reference already.
    bool enter(Piece& piece, i64 point, bool is_above) const {
        i64* const reference = piece.reference;
        const int last = terms(), place = int(std::lower_bound(reference, reference + last + 1, point) - reference);
        if (place <= last && reference[place] == point)
            return false;
        const bool is_like_next = (piece.starts_above == (place % 2 == 0)) == is_above;
        if (place == 0 && !is_like_next)
            std::copy_backward(reference, reference + last, reference + last + 1);
        if (place > last && is_like_next)
            std::copy(reference + 1, reference + last + 1, reference);
        reference[std::clamp(place - !is_like_next, 0, last)] = point;
        return true;
    }

    // Exchanges until the error is within `enough`, the level is above `tol`, or rounding stops all progress.
    bool improve(Piece& piece, double enough, double tol) const {
        double highest = -1;
        for (int stalls = 0; stalls <= terms() + 1;) {
            if (!level(piece, terms() + 1)) {
                piece.level = 0;
                break;
            }
            if (piece.level > tol)
                break;
            const i64 worst = scan(piece);
            if (piece.error <= enough)
                return true;
            stalls += !(piece.level > highest);
            highest = std::max(highest, piece.level);
            if (!enter(piece, worst, residual(piece, worst) > 0))
                return piece.error <= tol;
        }
        return false;
    }

    bool through_first(Piece& piece, int count) const {
        frame(piece, start + count);
        for (int k = 0; k < count; ++k)
            piece.reference[k] = start + k;
        if (!level(piece, count))
            return piece.level = 0, false;
        scan(piece);
        return piece.error <= job.tol;
    }

    // `proof` is a lower bound on the error with one more point.
    Piece longest(double& proof) const {
        Piece piece;
        int count = int(std::min<i64>(terms() + 1, job.count - start));
        for (proof = 0; !through_first(piece, count); --count)
            proof = piece.level;
        if (count <= terms())
            return piece;
        for (i64 too_far = job.count + 1, steps = 0;; ++steps) {
            double last = 0;
            for (; piece.stop + 1 < too_far && std::fabs(last = residual(piece, piece.stop)) <= job.tol; ++piece.stop)
                piece.error = std::max(piece.error, std::fabs(last));
            if (piece.stop + 1 >= too_far)
                break;
            const i64 leap = std::min(piece.stop - start, (too_far - piece.stop) / 2);
            Piece longer = piece;
            enter(longer, piece.stop, last > 0);
            frame(longer, piece.stop + (steps < SINGLE_STEPS ? 1 : leap));
            if (improve(longer, job.tol, job.tol))
                piece = longer;
            else
                too_far = longer.stop, proof = longer.level;
        }
        Piece best = piece;
        frame(best, piece.stop);
        return improve(best, 0, piece.error) ? best : piece;
    }

   public:
    explicit Cutter(const PiecesJob& job)
        : job(job), x(static_cast<const Position*>(job.positions)), y(job.values), start(job.first) {}

    void run(const Host& host) {
        i64 made = 0;
        for (i64 polled = start; made < job.most_pieces && start < job.count; ++made) {
            const Piece piece = longest(job.proofs[made]);
            job.stops[made] = start = piece.stop;
            static_cast<Position*>(job.origins)[made] = piece.origin;
            job.scales[made] = piece.scale;
            job.errors[made] = piece.error;
            std::copy_n(piece.powers, terms(), job.powers + made * terms());
            if (start - polled > 1 << 16 && (polled = start, host.stop_requested(host.context)))
                return;
        }
    }
};

template <class Position> void cut_at(const PiecesJob& job, const Host& host) {
    if (job.is_relative)
        return Cutter<Position, 0, true>(job).run(host);
    switch (job.degree) {
        case 0:
            return Cutter<Position, 1, false>(job).run(host);
        case 1:
            return Cutter<Position, 2, false>(job).run(host);
        case 2:
            return Cutter<Position, 3, false>(job).run(host);
        case 3:
            return Cutter<Position, 4, false>(job).run(host);
        default:
            return Cutter<Position, 0, false>(job).run(host);
    }
}

}  // namespace

void cut(const PiecesJob& job, const Host& host) {
    job.has_integer_positions ? cut_at<std::uint64_t>(job, host) : cut_at<double>(job, host);
}

}  // namespace cheb::pieces
