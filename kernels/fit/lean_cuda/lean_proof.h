// The float64 part of a lean fit: iterative refinement of x and of the multipliers on the r+1 final rows, with
// the float32 inverse. A fit that this does not prove optimal is left to the general kernel.
#pragma once
#include "lean_exchange.h"

namespace cheb::CHEB_TARGET {

constexpr int MOST_REFINEMENTS = 5;

struct ExactSlot {
    int row;
    double sign;  // 0 for a slot without a row
    double weight;
    double multiplier;
    double residual = 0;

    CHEB_FN ExactSlot(const Slot& slot, const Input& input, Places places, bool is_lost) {
        const int given = slot.is_row() && !is_lost ? places.row_of(slot.place()) : -1;
        const bool exists = unsigned(given) < unsigned(input.job.rows);
        row = exists ? given : 0;
        sign = exists ? slot.sign() : 0;
        weight = input.weight(row);
        multiplier = exists ? slot.multiplier : 0;
    }

    CHEB_FN double dual() const { return multiplier * sign * weight; }
};

struct LeanProof {
    LeanExchange& fit;
    LaneTeam& team;
    Board& board;
    const Input input;
    const int r;
    ExactSlot slot;
    ExactSlot last;
    double x = 0;
    double terms = 0;
    float leak = 0;
    float drift = 0;  // of the lane's y since the last scan

    CHEB_FN explicit LeanProof(LeanExchange& exchange)
        : fit(exchange),
          team(exchange.team),
          board(exchange.board),
          input{exchange.block.job, exchange.block.problem(team.index())},
          r(int(input.job.columns)),
          slot(fit.simplex.slot, input, fit.block.places(), fit.is_lost),
          last(fit.simplex.last, input, fit.block.places(), fit.is_lost) {}

    CHEB_FN void run(bool is_real) {
        const FitJob& job = input.job;
        const bool is_refined = refine();
        const double total = team.sum(slot.multiplier) + last.multiplier;
        const double value = team.sum(slot.multiplier * slot.sign * slot.residual);
        const double bound = (value + last.multiplier * last.sign * last.residual) / total;
        if (job.round_to_single) {
            x = rounded_to_single(x);
            measure_slots();
        }
        const double slots_error = larger(team.largest_magnitude(slot.residual), magnitude(last.residual));
        const Evidence evidence{measure_near_rows(slots_error, is_refined), board.size, terms, leak};
        const double lower = evidence.proven(bound);
        const bool has_fault =
            team.max(team.lane() < r && !(slot.multiplier > LEAN_GAP)) || !(last.multiplier > LEAN_GAP);
        const bool is_proven = is_refined && !has_fault && is_tight(evidence, bound, job.round_to_single);
        if (!is_real)
            return;
        if (team.lane() < r) {
            job.x[input.problem * r + team.lane()] = x;
            write_slot(slot, is_proven ? 1 / total : 0);
        }
        if (team.lane() == 0) {
            write_slot(last, is_proven ? 1 / total : 0, true);
            job.error[input.problem] = evidence.error;
            job.lower_bound[input.problem] = smaller(lower, evidence.error);
            job.iterations[input.problem] = fit.exchanges;
            job.status[input.problem] = is_proven ? CONVERGED : is_refined ? PAUSED : PENDING;
            if (!is_proven)
                atomicAdd(fit.block.launch.leftovers, 1);
        }
    }

   private:
    // True once both x and the multipliers solve their equations.
    CHEB_FN bool refine() {
        const LeanSimplex& simplex = fit.simplex;
        const int lane = team.lane();
        const float rounding_leak = float(EPS) * team.sum(fit.basis().growth[lane]);
        double level = simplex.level;
        float change = simplex.y;
        bool is_refined = false;
        x = board.x[lane];
        board.rows[lane] = slot.row;
        CHEB_ROLLED
        for (int round = 0;; ++round) {
            board.wide[lane] = change;
            board.duals[lane] = slot.dual();
            team.sync();
            x += fit.to_x(board.wide);
            const double imbalance = lane < r ? dual_imbalance() : 0;
            measure_slots();
            const float leaked = to_q(imbalance);
            const float defect = float(slot.sign * slot.residual - magnitude(slot.sign) * level);
            const float last_defect = float(last.sign * last.residual - level);
            if (round == 0)
                terms = board.size + team.sum(magnitude(x) * fit.basis().largest[lane]);
            leak = team.sum(fabsf(leaked)) + rounding_leak;
            const float worst = team.largest_magnitude(fabsf(defect) + fabsf(last_defect));
            is_refined = !fit.is_lost && leak <= float(LEAN_GAP) + 4 * rounding_leak &&
                         worst <= float(LEAN_GAP * level + 4 * EPS * terms);
            const bool goes_on = !is_refined && !fit.is_lost;
            entry_of(board.entering, lane) = leaked;
            if (round == MOST_REFINEMENTS || !team.any(goes_on))
                return is_refined;
            team.sync();
            const Change correction = simplex.solve(team, defect, last_defect);
            const float last_excess = team.sum(leaked * simplex.last_entry);
            change = goes_on ? correction.y : 0;
            if (goes_on) {
                drift += fabsf(change);
                level += correction.level;
                slot.multiplier -= simplex.times_column(board.entering);
                last.multiplier -= last_excess;
            }
        }
    }

    // The lane's entry of V' dual.
    CHEB_FN double dual_imbalance() const {
        double sum = last.dual() * input.entry(last.row, team.lane());
#pragma unroll 4
        for (int s = 0; s < r; ++s)
            sum += board.duals[s] * input.entry(board.rows[s], team.lane());
        return sum;
    }

    // The lane's entry of T' times a vector with one entry in each lane.
    CHEB_FN float to_q(double entry) {
        board.wide[team.lane()] = entry;
        team.sync();
        double sum = 0;
#pragma unroll 4
        for (int i = 0; i < SIZE; ++i)
            sum += fit.basis().transform[i][team.lane()] * board.wide[i];
        return float(sum);
    }

    CHEB_FN void measure_slots() {
        board.x[team.lane()] = x;
        team.sync();
        const double term = team.lane() < r ? input.entry(last.row, team.lane()) * x : 0;
        slot.residual = slot.sign == 0 ? 0 : input.residual(slot.row, board.x);
        last.residual = input.weighted(last.row, input.datum(last.row) - team.sum(term));
    }

    // The largest |residual| of all rows. Only those that float32 cannot tell from `error` are computed.
    CHEB_FN double measure_near_rows(double error, bool is_wanted) {
        const float reach = from_bits(fit.basis().reach[team.lane()]);
        constexpr float SCAN_ROUNDING = (SIZE + 8) * float(EPS_SINGLE / 2);
        const float moved = team.sum(reach * (SCAN_ROUNDING * fabsf(fit.simplex.y) + 2 * drift));
        const double from_x = ((input.job.round_to_single ? EPS_SINGLE : 0) + 2 * SIZE * EPS) * terms;
        const float clear = float(error - from_x) - moved - SCAN_ROUNDING * board.anchor_size;
        const bool has_near_rows = is_wanted && !(board.peak < clear);
        if (!team.any(has_near_rows))
            return error;
        const Places places = fit.block.places();
        CHEB_ROLLED
        for (int place = team.lane(); has_near_rows && place < places.count(); place += SIZE) {
            const int row = places.row_of(place);
            if (!(fabsf(fit.block.residual(team.index(), place)) < clear) && row < int(input.job.rows))
                error = larger(magnitude(input.residual(row, board.x)), error);
        }
        return team.largest_magnitude(error);
    }

    // With a scale of 0, writes what the general kernel needs to go on: the rows as they lie, and their signs.
    CHEB_FN void write_slot(const ExactSlot& which, double scale, bool is_last = false) const {
        int position = is_last ? r : team.lane();
        if (scale != 0) {
            position = last.row < which.row;
            FOR_ALL(s, r)
                position += board.rows[s] < which.row;
        }
        const i64 at = input.problem * (r + 1) + position;
        input.job.support[at] = which.sign == 0 ? -1 : which.row;
        input.job.dual[at] = scale != 0 ? which.dual() * scale : which.sign;
    }
};

}  // namespace cheb::CHEB_TARGET
