// The exchange method for one problem: swap in the worst row until none is violated, then check the
// answer against the input and write it with its certificate.
#pragma once
#include "certificate.h"
#include "pricing.h"

namespace cheb::CHEB_TARGET {

// Where a team keeps its state. On a GPU, `inverse` and `working` are shared memory when they fit.
struct Memory {
    Arena inverse, working, rows, basis;
};

CHEB_FN bool has_own_basis(const FitJob& job) { return job.basis_stride || job.weights_stride || job.limit_rows_stride; }

template <class Dims> struct Exchange {
    static constexpr int PLANES = Dims::PLANES;
    // A complex fit converges linearly in the phases, and does not end at a vertex.
    static constexpr double TARGET_GAP = PLANES == 2 ? 1e-10 : 1e-12;
    static constexpr double ACCEPTED_GAP = 1e-9;
    // So many times the error out, the float32 scores are about to overflow. The complex ones are squares.
    static constexpr double LOST = PLANES == 2 ? 1e15 : 1e25;
    static constexpr int MOST_ROUNDS = 12, TRUSTED_WIDENINGS = 3;
    // Of the first box, in units of the largest residual over the root of r.
    static constexpr double COLD_RADIUS = 0.08, WARM_RADIUS = 0.02;

    const FitJob& job;
    Dims shape;
    Basis<Dims> basis;
    Residual<Dims> residual;
    Pricing<Dims> pricing;
    Simplex<Dims> simplex;
    double* x;  // scaled, as is everything until finish()
    double* best_x;

    CHEB_FN Exchange(const FitJob& j, Memory& memory)
        : job(j),
          shape(j),
          basis(shape, memory.basis),
          residual(shape, memory.rows),
          pricing(shape, basis, residual, memory.working, memory.rows),
          simplex(shape, basis, memory.inverse),
          x(memory.inverse.take<double>(shape.r())),
          best_x(memory.inverse.take<double>(shape.r())) {}

    template <class Team> CHEB_FN void solve(Team& team, i64 index, const void* data, i64 step) {
        problem = index;
        if (job.resume && job.status[problem] < PAUSED) return;
        resuming = job.resume && job.status[problem] == PAUSED;
        exchanges = job.resume ? job.iterations[problem] : 0;
        pause_at = job.pause_after ? exchanges + job.pause_after : -1;
        if (has_own_basis(job)) basis.prepare(team, job, problem, 0, shape.r());
        Status status = NOT_FINITE;
        if (basis.facts->finite && !team.interrupted(i64(shape.padded) * shape.r()) &&
            residual.read(team, job, problem, data, step, basis))
            status = refine(team);
        if (team.lane() == 0) job.status[problem] = status, job.iterations[problem] = exchanges;
    }

   private:
    using Entering = typename Simplex<Dims>::Entering;

    i64 problem, exchanges, pause_at;
    bool resuming;
    double anchor_level;  // the level that the float32 edges are measured from
    double radius;        // of the box
    double tolerance;     // a smaller violation does not enter
    double terms;         // bounds the terms summed in one entry of a - V x
    double lower;         // the best proven bound
    Measure best;

    CHEB_FN double rounding() const { return EPS * terms; }
    CHEB_FN bool is_exact(Measure m) const { return larger(m.error, m.breach) <= 2 * rounding(); }
    CHEB_FN float rise() const {
        const double t = simplex.t;
        return float(PLANES == 2 ? t * magnitude(t) - anchor_level * anchor_level : t - anchor_level);
    }
    CHEB_FN int unit_exponent() const { return residual.exponent + basis.facts->weight_exponent; }

    template <class Team> CHEB_FN Status refine(Team& team) {
        bool warm = resuming || job.start_support;
        bool done = choose_anchor(team);
        if (!done && warm) list_start(team);
        lower = 0;
        int idle_rounds = 0;
        CHEB_ROLLED for (int round = 0; !done && round < MOST_ROUNDS && idle_rounds < 3; ++round) {
            const Status status = optimise(team, warm);
            if (status == INFEASIBLE) return status;
            const float threshold = -scan_error(team);
            advance(team);
            if (status == PAUSED) return pause(team);
            const double gap_before = larger(best.error - lower, best.breach);
            if (status == CONVERGED) {
                keep_if_better(team, residual.measure(team, basis, x, pricing.scores, threshold));
                lower = write_certificate(team, job, problem, simplex, lower);
            }
            const double gap = larger(best.error - lower, best.breach);
            if (gap <= TARGET_GAP * best.error + 2 * rounding() && best.breach <= breach_allowed(best)) break;
            idle_rounds += !(gap < gap_before / 2) && (status != CONVERGED || gap < 1e-6 * best.error + 64 * rounding());
            const Measure here = residual.move(team, basis, x);
            keep_if_better(team, here);
            if (status != CONVERGED || !(here.error < 1e9)) break;
            set_anchor(team, here, simplex.t = larger(simplex.t, 0.0));
            simplex.list_slots(team);
            warm = true;
        }
        return finish(team);
    }

    // Puts the anchor at the given start or near the least-squares fit. True if that fit is exact.
    template <class Team> CHEB_FN bool choose_anchor(Team& team) {
        const int r = shape.r();
        const double* start = resuming ? job.x : job.start_x;
        FOR_EACH(j, r) x[j] = best_x[j] = 0;
        terms = residual.size;
        simplex.t = 0;
        // For complex data and with constraints, `size` is only an estimate: x = 0 counts as unmeasured.
        best = PLANES == 1 && !shape.limits() ? Measure{residual.size, 0} : Measure{LARGEST, LARGEST};
        Measure here{residual.size, 0};
        if (residual.size == 0) return best = here, true;
        if (start) {
            FOR_EACH(j, r) x[j] = times_power_of_two(start[problem * r + j], basis.exponent[j] - residual.exponent);
            measure_terms(team);
            const Measure given = residual.move(team, basis, x);
            if (resuming || larger(given.error, given.breach) < (shape.limits() ? 1e6 : 2) * residual.size) {
                keep_if_better(team, here = given);
            } else {
                FOR_EACH(j, r) x[j] = 0;
                terms = residual.size, residual.base = residual.target, start = nullptr;
            }
        }
        CHEB_ROLLED for (int round = 0;; ++round) {
            if (is_exact(here)) return true;
            set_anchor(team, here, 0);
            // A good start needs no least squares, unless the fit may be exact.
            if (!start || (!resuming && here.error < 1e3 * rounding())) {
                residual.least_squares(team, basis, simplex.y);
                FOR_EACH(j, r) simplex.y_single[j] = float(simplex.y[j]);
                team.sync();
            }
            const double top = scan_for_working_set(team);
            radius = (start ? WARM_RADIUS : COLD_RADIUS) * larger(top, 1e-7 * here.error) / root(r);
            if (round == 3 || !(top < (PLANES == 2 ? 3e-2 : 1e-3) * here.error)) return false;
            advance(team);  // float32 cannot see what is left: fit again from there
            keep_if_better(team, here = residual.move(team, basis, x));
        }
    }

    template <class Team> CHEB_FN void set_anchor(Team& team, Measure here, double level) {
        anchor_level = level;
        tolerance = TARGET_GAP / 8 * larger(here.error, here.breach) + rounding() / 8;
        residual.set_level(team, level);
        simplex.set_anchor(team, residual.base);
        pricing.count = 0;
    }

    // Returns the largest residual or breach. The level must be 0.
    template <class Team> CHEB_FN double scan_for_working_set(Team& team) {
        const float top = larger(pricing.scan(team, simplex.y_single, 0), 0.f);
        if (!pricing.is_whole()) pricing.extend(team, top, 0, 0);
        return PLANES == 2 ? root(top) : top;
    }

    template <class Team> CHEB_FN void list_start(Team& team) {
        const i64 first = problem * shape.slots();
        FOR_EACH(s, shape.slots()) {
            int row = OPEN;
            if (resuming) {
                row = int(job.support[first + s]);
                for (int p = 0; p < PLANES; ++p) simplex.listed_phase[PLANES * s + p] = job.dual[PLANES * (first + s) + p];
            } else if (PLANES == 1 && job.start_support[first + s] >= 0) {
                row = int(job.start_support[first + s]);
                simplex.listed_phase[s] = residual.base[row] < 0 && !shape.is_limit(row) ? -1 : 1;
            }
            simplex.listed_row[s] = row;
        }
    }

    // Exchanges until float32 shows no violated row. CONVERGED leaves the scores of all rows current.
    template <class Team> CHEB_FN Status optimise(Team& team, bool warm) {
        const i64 m = shape.slots(), give_up_at = 2000 + m * (200 + 8 * m);
        i64 rebuilt_at = exchanges, extended_at = -1;
        int widenings = 0, setbacks = 0, last_row = -1;
        float farthest = 0;  // the largest violation since the last rebuild
        bool started = false, stale = warm;
        for (i64 turn = 0; turn < 2 * give_up_at && exchanges < give_up_at && setbacks < 16 + m; ++turn) {
            if (team.interrupted(m * m)) break;
            if (stale) {
                if (started) simplex.list_slots(team);
                started = simplex.rebuild(team);
                stale = false, rebuilt_at = exchanges, farthest = 0;
            }
            const int row = pricing.worst(team, simplex.y_single, rise());
            if (!started) {
                simplex.start(team, simplex.examine(team, row >= 0 && row < shape.rows ? row : 0), radius);
                started = true;
                continue;
            }
            if (exchanges == pause_at) return PAUSED;
            const Entering entering = row >= 0 ? simplex.examine(team, row) : Entering{};
            // Nearly singular rows throw the point far out. The inverse loses digits on the way back, and is
            // rebuilt then; rebuilding out there would gain nothing, and move the box there too.
            const double near = tolerance * (8 / TARGET_GAP);
            if (entering.violation > LOST * near) break;
            const float distance = float(larger(entering.violation, near));
            if (farthest > 1e4f * distance) {
                stale = true, ++setbacks;
                continue;
            }
            farthest = larger(farthest, distance);
            if (entering.violation > tolerance) {
                const int slot = simplex.leaving(team, entering);
                if (slot >= 0) {
                    if (PLANES == 1) setbacks += row == last_row, last_row = row;  // only rounding makes a row enter twice
                    const double pivot = simplex.exchange(team, entering, slot);
                    ++exchanges;
                    stale = (PLANES == 2 && pivot < 1e-7) || exchanges - rebuilt_at > 16 * m + 64;
                } else if (simplex.widen(team, simplex.by_slot, -1, radius)) {
                    radius = smaller(4 * radius, 1e12);
                } else if (exchanges > rebuilt_at) {
                    stale = true;
                } else if (entering.violation > ACCEPTED_GAP * terms) {
                    return shape.is_limit(row) ? INFEASIBLE : UNCONVERGED;
                } else {
                    tolerance = 2 * entering.violation;  // constraints that conflict only by rounding
                }
                continue;
            }
            // The working set is satisfied. Far from the start, it no longer speaks for the other rows.
            const bool trusted = widenings < TRUSTED_WIDENINGS || pricing.is_whole();
            if (!trusted || !widen(team, widenings)) {
                const float top = pricing.scan(team, simplex.y_single, rise());
                if (!pricing.is_whole() && exchanges > extended_at) {
                    const double t = magnitude(simplex.t);
                    const float floor = larger(scan_error(team) / 16, float(PLANES == 2 ? tolerance * t : tolerance));
                    if (top > floor) {
                        pricing.extend(team, top, floor, -float(PLANES == 2 ? t * t : t));
                        extended_at = exchanges;
                        continue;
                    }
                }
                if (trusted || !widen(team, widenings)) return CONVERGED;
            }
            extended_at = -1;
        }
        return UNCONVERGED;
    }

    template <class Team> CHEB_FN bool widen(Team& team, int& widenings) {
        const double growth = widenings < TRUSTED_WIDENINGS ? 1 : 7;
        if (!simplex.widen(team, simplex.multipliers(), 1, radius * growth)) return false;
        radius = smaller(radius * (1 + growth), 1e12);
        ++widenings;
        return true;
    }

    // Bounds the difference between a score near 0 and what float64 would give from the input.
    template <class Team> CHEB_FN float scan_error(Team& team) const {
        Pack<double> length = {};
        FOR_PACKS(double, j, shape.r_packed()) length += magnitude(load(simplex.y + j));
        const double step = basis.facts->largest_q * team.sum(fold_sum(length));
        const double t = magnitude(simplex.t);
        const double error = (shape.r() + 8) * EPS_SINGLE * (step + magnitude(simplex.t - anchor_level)) + 2 * tolerance;
        return float(PLANES == 2 ? 4 * error * (t + anchor_level + step) : error);
    }

    // Adds the correction to x, by back substitution in R. This uses up y.
    template <class Team> CHEB_FN void advance(Team& team) {
        double* y = simplex.y;
        CHEB_ROLLED for (int k = basis.facts->rank - 1; k >= 0; --k) {
            const int j = basis.order[k];
            const double* column = basis.triangle + i64(j) * shape.r();
            const double change = y[k] / column[k];
            FOR_EACH(i, k) y[i] -= change * column[i];
            if (team.lane() == 0) x[j] += change;
            team.sync();
        }
        measure_terms(team);
    }

    template <class Team> CHEB_FN void measure_terms(Team& team) {
        double sum = 0;
        FOR_EACH(j, shape.r()) sum += magnitude(x[j]);
        terms = residual.size + team.sum(sum);
    }

    CHEB_FN double breach_allowed(Measure m) const { return TARGET_GAP * m.error + 8 * rounding(); }

    template <class Team> CHEB_FN void keep_if_better(Team& team, Measure here) {
        const bool feasible = here.breach <= breach_allowed(here), was_feasible = best.breach <= breach_allowed(best);
        if (!(was_feasible ? feasible && here.error <= best.error : feasible || here.breach <= best.breach)) return;
        best = here;
        FOR_EACH(j, shape.r()) best_x[j] = x[j];
    }

    CHEB_FN double unscaled(int j, double value) const {
        return times_power_of_two(value, residual.exponent - basis.exponent[j]);
    }

    // Leaves x and the slots in the outputs, where the next launch picks them up.
    template <class Team> CHEB_FN Status pause(Team& team) {
        FOR_EACH(j, shape.r()) job.x[problem * shape.r() + j] = unscaled(j, x[j]);
        FOR_EACH(s, shape.slots()) {
            const i64 at = problem * shape.slots() + s;
            job.support[at] = simplex.row_of[s];
            for (int p = 0; p < PLANES; ++p) job.dual[PLANES * at + p] = simplex.phase[PLANES * s + p];
        }
        return PAUSED;
    }

    template <class Team> CHEB_FN Status finish(Team& team) {
        const bool is_astray = PLANES == 2 && !(best.error < 2 * residual.size);  // x = 0 is better
        int changed = is_astray;
        FOR_EACH(j, shape.r()) {
            const double exact = is_astray ? 0 : unscaled(j, best_x[j]);
            const double value = job.round_to_single ? double(float(exact)) : exact;
            job.x[problem * shape.r() + j] = value;
            x[j] = times_power_of_two(value, basis.exponent[j] - residual.exponent);
            changed += x[j] != best_x[j];
        }
        if (team.sum(changed)) best = residual.move(team, basis, x);  // the error is that of the x returned
        measure_terms(team);
        if (lower <= 2 * rounding()) lower = 0, clear_certificate(team, job, problem, shape, 0);
        const double error = times_power_of_two(best.error, unit_exponent());
        if (team.lane() == 0) {
            job.error[problem] = error;
            job.lower_bound[problem] = times_power_of_two(smaller(lower, best.error), unit_exponent());
        }
        if (!is_finite(terms) || !is_finite(error)) return OUT_OF_RANGE;
        // Rounding excuses a gap only until cancellation has taken about half of the digits.
        const double eps = job.round_to_single ? EPS_SINGLE : EPS, most_growth = job.round_to_single ? 0x1p9 : 0x1p24;
        const double slack = ACCEPTED_GAP * best.error + 16 * eps * smaller(terms, most_growth * residual.size);
        return larger(best.error - lower, best.breach) <= slack ? CONVERGED : UNCONVERGED;
    }
};

}  // namespace cheb::CHEB_TARGET
