// The r+1 rows that the exchange solves on, and the inverse of their matrix.
//
// Slot s holds the equation phase * (b - q y) = t of a data row, b - q y = 0 of a constraint, or a
// face of a box around the starting point. The box gives every problem a valid start, whatever its
// rank, and keeps the early iterates near the answer; it widens until no face carries a multiplier.
// Row r of the inverse holds the multipliers.
#pragma once
#include "basis.h"

namespace cheb::CHEB_TARGET {

constexpr int OPEN = -1;  // a slot with no row in it
CHEB_FN constexpr int face_code(int axis) { return -2 - axis; }  // its own inverse
constexpr double NEGLIGIBLE = 1e-13;  // a multiplier this small is rounding

template <class Dims> struct Simplex {
    static constexpr int PLANES = Dims::PLANES;
    struct Entering {
        int row;
        double phase[PLANES];
        double violation;
    };

    Dims shape;
    const Basis<Dims> basis;  // a copy: a reference would keep the whole state out of a GPU's registers
    const double* base;       // the residual at the anchor
    double* inverse;
    double* y;  // the correction to the anchor, in the coordinates of Q
    float* y_single;
    double t = 0;  // the level
    int* row_of;
    double* phase;      // PLANES for each slot
    double* weight;     // multipliers, perturbed so that ties in the ratio test do not cycle
    double* by_slot;    // workspace
    double* by_unknown;
    int* listed_row;    // the input of rebuild()
    double* listed_phase;

    CHEB_FN Simplex(Dims dims, const Basis<Dims>& b, Arena& arena) : shape(dims), basis(b) {
        const int m = shape.slots_packed();
        inverse = arena.take<double>(i64(shape.slots()) * shape.inverse_stride());
        y = arena.take<double>(m);
        y_single = arena.take<float>(m);
        row_of = arena.take<int>(m);
        phase = arena.take<double>(PLANES * m);
        weight = arena.take<double>(m);
        by_slot = arena.take<double>(m);
        by_unknown = arena.take<double>(m);
        listed_row = arena.take<int>(m);
        listed_phase = arena.take<double>(PLANES * m);
    }

    CHEB_FN double* inverse_row(int j) const { return inverse + i64(j) * shape.inverse_stride(); }
    CHEB_FN const double* multipliers() const { return inverse_row(shape.r()); }
    CHEB_FN bool follows_level(int row) const { return row >= 0 && !shape.is_limit(row); }

    CHEB_FN double signed_base(int slot) const {
        double value = 0;
        for (int p = 0; p < PLANES; ++p) value += phase[PLANES * slot + p] * base[p * shape.padded + row_of[slot]];
        return value;
    }

    template <class Team> CHEB_FN void set_anchor(Team& team, const double* residual) {
        base = residual;
        FOR_PACKS(double, j, shape.slots_packed()) store(y + j, splat(0.0)), store_narrow(y_single + j, splat(0.0));
        team.sync();
    }

    template <class Team> CHEB_FN Entering examine(Team& team, int row) const {
        double value[PLANES];
        for (int p = 0; p < PLANES; ++p) {
            Pack<double> sum = {};
            FOR_PACKS(double, j, shape.r_packed()) sum += load(basis.q_row(row, p) + j) * load(y + j);
            value[p] = base[p * shape.padded + row] - team.sum(fold_sum(sum));
        }
        if constexpr (PLANES == 2) {
            const double modulus = root(value[0] * value[0] + value[1] * value[1]);
            if (modulus == 0) return {row, {1, 0}, -t};
            return {row, {value[0] / modulus, value[1] / modulus}, modulus - t};
        } else {
            if (shape.is_limit(row)) return {row, {1}, value[0]};
            return {row, {from_bits((bits_of(value[0]) & bits_of(-0.0)) | bits_of(1.0))}, magnitude(value[0]) - t};
        }
    }

    // Starts from one data row, at the corner of the box that suits it best.
    template <class Team> CHEB_FN void start(Team& team, const Entering& first, double radius) {
        const int r = shape.r();
        set_identity(team);
        double descent = 0;
        FOR_EACH(j, r) {
            const double q = signed_entry(first, j), side = q > 0 ? -1 : 1;
            inverse_row(j)[j] = side;
            inverse_row(r)[j] = magnitude(q);
            descent += magnitude(q);
            y_single[j] = float(y[j] -= side * radius);
            row_of[j] = face_code(j);
            phase[PLANES * j] = side;
        }
        if (team.lane() == 0) record(r, first);
        t += first.violation - radius * team.sum(descent);
        perturb(team);
    }

    // The ratio test: the slot that `entering` replaces, or -1 if no multiplier blocks it.
    template <class Team> CHEB_FN int leaving(Team& team, const Entering& entering) {
        const double least_pivot = shape.is_limit(entering.row) ? 1e-9 : 1e-11;
        const i64 mask = tag_mask(shape.slots_packed());
        Pack<double> top = splat(-1.0);
        express(team, entering);
        FOR_PACKS(double, s, shape.slots_packed()) {
            const Pack<double> alpha = load(by_slot + s);
            top = larger(top, alpha > least_pivot ? tagged(alpha / load(weight + s), i64(s), mask) : splat(-1.0));
        }
        const i64 best = bits_of(team.max(fold_max(top)));
        return best < 0 ? -1 : int(best & mask);
    }

    // Swaps the row in, after leaving(). Returns the pivot.
    template <class Team> CHEB_FN double exchange(Team& team, const Entering& entering, int slot) {
        const int r = shape.r();
        const double pivot = by_slot[slot], scale = 1 / pivot, step = weight[slot] * scale;
        FOR_EACH(j, r) {
            const double direction = by_unknown[j] = inverse_row(j)[slot] * scale;
            y_single[j] = float(y[j] += direction * entering.violation);
        }
        const double climb = inverse_row(r)[slot] * scale;
        t += climb * entering.violation;
        if (team.lane() == 0) by_unknown[r] = climb, record(slot, entering);
        team.sync();
        FOR_PACKS(double, s, shape.slots_packed()) {
            const Pack<double> lowered = load(weight + s) - step * load(by_slot + s);
            store(weight + s, larger(is_at(s, slot) ? splat(step) : lowered, splat(1e-18)));
        }
        subtract_outer(team, by_slot, slot);
        return pivot;
    }

    // Moves outward the faces of the box on which `sign * pressure` is positive; false if there is none.
    template <class Team> CHEB_FN bool widen(Team& team, const double* pressure, double sign, double distance) {
        int pressed = 0;
        FOR_EACH(s, shape.slots_packed()) {
            const bool moves = s < shape.slots() && row_of[s] < OPEN && sign * pressure[s] > 10 * NEGLIGIBLE;
            by_slot[s] = moves ? -distance : 0;
            pressed += moves;
        }
        if (!team.sum(pressed)) return false;
        shift(team);
        return true;
    }

    // Corrects y and t until the equations of the slots hold.
    template <class Team> CHEB_COLD void settle(Team& team) {
        FOR_EACH(s, shape.slots_packed()) {
            double defect = 0;
            if (s < shape.slots() && row_of[s] >= 0) {
                defect = signed_base(s) - (follows_level(row_of[s]) ? t : 0);
                for (int p = 0; p < PLANES; ++p)
                    defect -= phase[PLANES * s + p] * lane_dot(basis.q_row(row_of[s], p), y, shape.r_packed());
            }
            by_slot[s] = defect;
        }
        team.sync();
        shift(team);
    }

    template <class Team> CHEB_FN void list_slots(Team& team) {
        FOR_EACH(s, shape.slots()) {
            listed_row[s] = row_of[s];
            for (int p = 0; p < PLANES; ++p) listed_phase[PLANES * s + p] = phase[PLANES * s + p];
        }
    }

    // Inverts anew from the listed rows, with faces through the present point in the slots they leave
    // open, and turns rows round so that no multiplier is negative. False if that cannot be done.
    template <class Team> CHEB_COLD bool rebuild(Team& team) {
        const int r = shape.r();
        set_identity(team);
        FOR_EACH(s, shape.slots()) row_of[s] = smaller(listed_row[s], OPEN);  // a face keeps its slot
        team.sync();
        CHEB_ROLLED for (int k = 0; k <= r; ++k) {
            if (listed_row[k] < 0) continue;
            if (team.interrupted(i64(r) * r)) return false;
            Entering entering{listed_row[k], {}, 0};
            for (int p = 0; p < PLANES; ++p) entering.phase[p] = listed_phase[PLANES * k + p];
            insert(team, entering);
        }
        if (row_of[r] == OPEN) return false;
        FOR_EACH(s, r)
            if (row_of[s] < 0) row_of[s] = face_code(s), phase[PLANES * s] = 1;
        if (!turn_negative_rows(team)) return false;
        perturb(team);
        settle(team);
        return true;
    }

    // Leaves the multipliers, after a step of iterative refinement, in `by_slot`. Returns the defect before it.
    template <class Team> CHEB_FN double refine_multipliers(Team& team) {
        const int r = shape.r();
        const double* lambda = multipliers();
        Pack<double> top = {};
        FOR_PACKS(double, j, shape.r_packed()) {
            Pack<double> sum = {};
            CHEB_ROLLED for (int s = 0; s <= r; ++s) {
                if (row_of[s] >= 0) {
                    for (int p = 0; p < PLANES; ++p)
                        sum += lambda[s] * phase[PLANES * s + p] * load(basis.q_row(row_of[s], p) + j);
                } else {
                    sum += is_at(j, face_code(row_of[s])) ? splat(lambda[s] * phase[PLANES * s]) : splat(0.0);
                }
            }
            store(by_unknown + j, sum);
            top = larger(top, magnitude(sum));
        }
        const double defect = team.max(fold_max(top));
        FOR_PACKS(double, s, shape.slots_packed()) {
            Pack<double> sum = {};
            FOR_ALL(j, r) sum += by_unknown[j] * load(inverse_row(j) + s);
            store(by_slot + s, load(lambda + s) - sum);
        }
        return defect;
    }

   private:
    // Which element of the pack that starts at `first` is number `index`.
    static CHEB_FN auto is_at(int first, int index) {
        if constexpr (WIDTH<double> == 1) return first == index;
        else return iota<double>() == double(index - first);
    }

    static CHEB_FN double lane_dot(const double* a, const double* b, int n) {
        Pack<double> sum = {};
        CHEB_ROLLED for (int i = 0; i < n; i += WIDTH<double>) sum += load(a + i) * load(b + i);
        return fold_sum(sum);
    }

    CHEB_FN double signed_entry(const Entering& entering, int j) const {
        double value = 0;
        for (int p = 0; p < PLANES; ++p) value += entering.phase[p] * basis.q_row(entering.row, p)[j];
        return value;
    }

    CHEB_FN void record(int slot, const Entering& entering) {
        row_of[slot] = entering.row;
        for (int p = 0; p < PLANES; ++p) phase[PLANES * slot + p] = entering.phase[p];
    }

    template <class Team> CHEB_FN void set_identity(Team& team) {
        FOR_PACKS(double, s, shape.slots_packed())
            FOR_ALL(j, shape.slots())
                store(inverse_row(j) + s, is_at(s, j) ? splat(1.0) : splat(0.0));
    }

    template <class Team> CHEB_FN void perturb(Team& team) {
        FOR_PACKS(double, s, shape.slots_packed()) {
            const Pack<i64> scrambled = (iota<i64>() + i64(s + 1)) * i64(0x9e3779b97f4) & ((i64(1) << 44) - 1);
            const Pack<double> from_1_to_2 = from_bits(scrambled << 8 | bits_of(1.0));
            store(weight + s, larger(load(multipliers() + s), splat(0.0)) + 1e-14 * from_1_to_2);
        }
    }

    // Writes the entering row as a combination of the slots, into `by_slot`.
    // This and subtract_outer() take several packs at a time, which share their loads and whole cache lines.
    template <int PACKS = UNROLL, class Team> CHEB_FN void express(Team& team, const Entering& entering, int from = 0) {
        constexpr int CHAINS = PLANES == 1 && UNROLL > 1 ? 2 : 1, SPAN = PACKS * WIDTH<double>;
        const int r = shape.r(), stride = shape.inverse_stride();
        int s = from + team.lane() * SPAN;
        CHEB_ROLLED for (; s + SPAN <= shape.slots_packed(); s += team.size() * SPAN) {
            Pack<double> sums[PLANES][CHAINS][PACKS] = {};
            const double* entry = inverse + s;
            const auto add_row = [&](int j, int chain) {
                for (int p = 0; p < PLANES; ++p)
                    for (int u = 0; u < PACKS; ++u)
                        sums[p][chain][u] += basis.q_row(entering.row, p)[j] * load(entry + u * WIDTH<double>);
                entry += stride;
            };
            int j = 0;
            CHEB_CAPPED for (; j + CHAINS <= r; j += CHAINS)
                for (int c = 0; c < CHAINS; ++c) add_row(j + c, c);
            if (CHAINS > 1 && j < r) add_row(j, 0);
            for (int u = 0; u < PACKS; ++u) {
                Pack<double> alpha = follows_level(entering.row) ? load(entry + u * WIDTH<double>) : splat(0.0);
                for (int p = 0; p < PLANES; ++p)
                    alpha += entering.phase[p] * (CHAINS > 1 ? sums[p][0][u] + sums[p][CHAINS - 1][u] : sums[p][0][u]);
                store(by_slot + s + u * WIDTH<double>, alpha);
            }
        }
        if constexpr (PACKS > 1) express<PACKS - 1>(team, entering, s);
    }

    // inverse -= by_unknown * row', with 1 taken off the row's entry in `slot`.
    template <int PACKS = UNROLL, class Team>
    CHEB_FN void subtract_outer(Team& team, const double* row, int slot, int from = 0) {
        constexpr int SPAN = PACKS * WIDTH<double>;
        const int stride = shape.inverse_stride(), m = shape.slots();
        int s = from + team.lane() * SPAN;
        CHEB_ROLLED for (; s + SPAN <= shape.slots_packed(); s += team.size() * SPAN) {
            Pack<double> part[PACKS];
            for (int u = 0; u < PACKS; ++u) {
                const Pack<double> value = load(row + s + u * WIDTH<double>);
                part[u] = is_at(s + u * WIDTH<double>, slot) ? value - 1 : value;
            }
            double* __restrict__ entry = inverse + s;
            const double* __restrict__ factor = by_unknown;
            CHEB_CAPPED for (int j = 0; j < m; ++j, entry += stride) {
                const double times = factor[j];
                for (int u = 0; u < PACKS; ++u)
                    store(entry + u * WIDTH<double>, load(entry + u * WIDTH<double>) - times * part[u]);
            }
        }
        if constexpr (PACKS > 1) subtract_outer<PACKS - 1>(team, row, slot, s);
    }

    // (y, t) += inverse * by_slot.
    template <class Team> CHEB_FN void shift(Team& team) {
        const int m = shape.slots_packed();
        FOR_EACH(j, shape.r()) y_single[j] = float(y[j] += lane_dot(inverse_row(j), by_slot, m));
        t += lane_dot(multipliers(), by_slot, m);
        team.sync();
    }

    // Gauss-Jordan with partial pivoting over the open slots. A dependent row is left out.
    template <class Team> CHEB_FN void insert(Team& team, const Entering& entering) {
        const i64 mask = tag_mask(shape.slots_packed());
        express(team, entering);
        i64 top = 0;
        FOR_EACH(s, shape.slots()) top = larger(top, row_of[s] == OPEN ? (bits_of(magnitude(by_slot[s])) & ~mask) | s : 0);
        const double best = team.max(from_bits(top));
        if (!(best > 1e-12)) return;
        const int slot = int(bits_of(best) & mask);
        const double scale = 1 / by_slot[slot];
        FOR_EACH(j, shape.slots()) by_unknown[j] = inverse_row(j)[slot] * scale;
        if (team.lane() == 0) record(slot, entering);
        team.sync();
        subtract_outer(team, by_slot, slot);
    }

    // Negating a data row leaves its coefficient of t as it is, which is a rank-1 change to the matrix.
    template <class Team> CHEB_FN bool turn_negative_rows(Team& team) {
        int stuck = 0;
        FOR_EACH(s, shape.slots_packed()) {
            const double lambda = s < shape.slots() ? multipliers()[s] : 0;
            const bool turns = lambda < -NEGLIGIBLE && !shape.is_limit(row_of[s]);
            stuck += !turns && !(lambda > -1e-9);
            by_slot[s] = turns && row_of[s] >= 0 ? 2 : 0;
            if (!turns) continue;
            for (int p = 0; p < (row_of[s] >= 0 ? PLANES : 1); ++p) phase[PLANES * s + p] *= -1;
            FOR_ALL(j, shape.slots()) inverse_row(j)[s] *= -1;
        }
        if (team.sum(stuck)) return false;
        const int m = shape.slots_packed();
        const double scale = 1 / (1 + lane_dot(multipliers(), by_slot, m));
        FOR_EACH(j, shape.slots()) by_unknown[j] = lane_dot(inverse_row(j), by_slot, m) * scale;
        team.sync();
        subtract_outer(team, multipliers(), OPEN);
        return true;
    }
};

}  // namespace cheb::CHEB_TARGET
