// The float32 part of a lean fit: rounds of one scan and the exchanges that the working set allows.
#pragma once
#include "lean_working_set.h"

namespace cheb::CHEB_TARGET {

constexpr int MOST_ANCHORS = 4;
constexpr int MOST_ROUNDS = 16 + SIZE / 2;
constexpr int MOST_EXCHANGES = 32 + 16 * SIZE;
constexpr float FLOOR_DEPTH = 1.f / 1024;  // below the level: keys near the level keep their digits beside the tag
constexpr float TOLERANCE = 0x1p-22f;      // of the level; a smaller violation does not enter
constexpr float FIRST_RADIUS = 0.35f;      // of the box, in units of the largest residual over the root of r

struct LeanExchange {
    const BlockRows& block;
    LaneTeam& team;
    Board& board;
    LeanSimplex simplex = {};
    int exchanges = 0;
    bool is_lost = false;  // the general kernel must start anew

    CHEB_FN const LeanBasis& basis() const { return block.basis(team.index()); }

    // The lane's entry of T times a vector on the board.
    CHEB_FN double to_x(const double* vector) const {
        double sum = 0;
#pragma unroll 4
        for (int j = 0; j < SIZE; ++j)
            sum += basis().transposed[j][team.lane()] * vector[j];
        return sum;
    }

    CHEB_FN void run() {
        if (block.job.data_single)
            block.read<float>();
        else
            block.read<double>();
        __syncthreads();
        const float size = largest_key();
        board.x[team.lane()] = 0;
        if (team.lane() == 0) {
            board.size = size;
            board.anchor_size = size;
            board.floor = 0;
        }
        const float growth = team.sum(basis().growth[team.lane()]);
        is_lost = !(growth < float(MOST_LEAN_GROWTH) && size > LEAST_LEAN_SIZE && size < MOST_LEAN_SIZE);
        if (!__syncthreads_or(!is_lost))
            return;
        choose_anchor(size);
        take_rounds();
    }

   private:
    CHEB_FN float largest_key() {
        int top = 0;
        FOR_FIXED(p, TEAMS)
            top = larger(top, bits_of(board.keys[p * SIZE + team.lane()]));
        return from_bits(team.max(top));
    }

    // Ends at the least-squares fit, with its scan on the board and an anchor from which float32 can see it.
    CHEB_FN void choose_anchor(float size) {
        CHEB_ROLLED
        for (int attempt = 1;; ++attempt) {
            block.project();
            __syncthreads();
            simplex.y = entry_of(board.y, team.lane());
            block.scan();
            __syncthreads();
            const float peak = largest_key();
            const bool is_faint = !(peak > LEAST_VISIBLE * board.anchor_size);
            is_lost |= !(peak > LEAST_INEXACT * size) || (is_faint && attempt == MOST_ANCHORS);
            const bool moves = is_faint && !is_lost;
            board.wide[team.lane()] = moves ? simplex.y : 0;
            if (team.lane() == 0)
                board.first_peak = peak;
            if (!__syncthreads_or(moves))
                return;
            board.x[team.lane()] += to_x(board.wide);
            if (team.lane() == 0)
                board.moves_anchor = moves;
            __syncthreads();
            block.move_anchors();
            __syncthreads();
            const float top = largest_key();
            if (moves && team.lane() == 0)
                board.anchor_size = top;
        }
    }

    // Of the box, which doubles in each round.
    CHEB_FN float radius(int round) const {
        return FIRST_RADIUS * board.first_peak * rsqrtf(float(int(block.job.columns))) * float(1 << smaller(round, 30));
    }

    CHEB_FN void take_rounds() {
        bool is_running = !is_lost;
        CHEB_ROLLED
        for (int round = 0;; ++round) {
            WorkingSet set;
            const Shortlist shortlist(board);
            FOR_FIXED(m, MEMBERS)
                set.places[m] = is_running ? shortlist.place(m, block.tag_bits()) : NO_PLACE;
            const bool forced = round == 0 && block.job.start_support && list_support(set, is_running);
            if (round > 0 && is_running && simplex.slot.is_row())
                keep_slot(set, shortlist);
            set.gather(block, board);
            if (round == 0)
                start(set, forced ? 0 : radius(0), forced);
            is_running &= !is_lost;
            const bool has_moved = exchange_all(set, is_running, forced);
            if (round == 0 && team.any(forced))
                simplex.turn_negative_rows(team, board, forced);
            const bool has_faces = settle(is_running, radius(round));
            const bool is_level = simplex.level > board.first_peak * FLOOR_DEPTH;
            const float top = scan(is_running && is_level);
            if (is_running && team.lane() == 0)
                board.peak = top;
            const bool is_optimal = !has_faces && (!has_moved || top <= simplex.level * (1 + 2 * TOLERANCE));
            is_lost |= is_running && (is_optimal ? !is_level : round == MOST_ROUNDS || exchanges >= MOST_EXCHANGES);
            is_running &= !is_optimal && !is_lost;
            if (!__syncthreads_or(is_running))
                return;
        }
    }

    // Makes the support of a warm start the working set, if it is complete.
    CHEB_FN bool list_support(WorkingSet& set, bool is_running) {
        const int r = int(block.job.columns);
        const i64* support = block.job.start_support + block.problem(team.index()) * (r + 1);
        const int row = int(support[smaller(team.lane(), r)]);
        const int last_row = int(support[r]);
        if (team.max(row < 0 || last_row < 0) || !is_running)
            return false;
        FOR_FIXED(m, MEMBERS)
            set.places[m] = NO_PLACE;
        if (team.lane() < r)
            set.places[0] = block.places().place_of(row);
        if (team.lane() == 0)
            set.places[1] = block.places().place_of(last_row);
        return true;
    }

    // A row that leaves the simplex often comes back, so it goes before a row that is not violated.
    CHEB_FN void keep_slot(WorkingSet& set, const Shortlist& shortlist) const {
        if (shortlist.keys[MEMBERS - 1] < simplex.level * FLOOR_DEPTH)
            set.places[MEMBERS - 1] = simplex.slot.place();
    }

    CHEB_FN void start(WorkingSet& set, float radius, bool forced) {
        const int tag = set.worst(team, 0);
        is_lost |= tag < 0;
        set.announce(team, board, larger(tag, 0), forced);
        const float before = simplex.y;
        simplex.start(team, board, int(block.job.columns), radius);
        entry_of(board.direction, team.lane()) = simplex.y - before;
        team.sync();
        set.move(board.direction);
    }

    // False if no row of the working set was violated.
    CHEB_FN bool exchange_all(WorkingSet& set, bool is_running, bool forced) {
        bool has_moved = forced;
        CHEB_ROLLED
        for (;;) {
            const int tag = set.worst(team, forced ? 0 : fmaxf(simplex.level * (1 + TOLERANCE), 0));
            const bool enters = is_running && tag >= 0 && exchanges < MOST_EXCHANGES;
            if (!team.any(enters))
                break;
            set.announce(team, board, tag, forced);
            float slopes[MEMBERS] = {};
            const float step = simplex.exchange(team, board, enters, forced, [&](int k, const Quad& direction) {
                FOR_FIXED(m, MEMBERS)
                    slopes[m] = dot(set.rows[m][k], direction, slopes[m]);
            });
            FOR_FIXED(m, MEMBERS)
                set.residuals[m] -= step * slopes[m];
            exchanges += enters && !forced;
            has_moved |= enters;
        }
        team.sync();
        return has_moved;
    }

    // Removes the rounding that the exchanges have gathered, and moves the faces outward. True if there are faces.
    CHEB_FN bool settle(bool is_running, float distance) {
        entry_of(board.y, team.lane()) = simplex.y;
        team.sync();
        const Slot& slot = simplex.slot;
        const int last_place = larger(simplex.last.place(), 0);
        const Quad* last_row = block.quads(team.index()) + last_place;
        const float last_entry = last_row[team.lane() / 4 * block.places().count()].at[team.lane() % 4];
        const float last_base = block.base(team.index())[last_place];
        float defect = slot.place() == Slot::FACE ? -distance : 0;
        if (is_running && slot.is_row())
            defect = slot.sign() * block.residual(team.index(), slot.place()) - simplex.level;
        const float last_residual = last_base - team.sum(last_entry * simplex.y);
        const Change change = simplex.solve(team, defect, simplex.last.sign() * last_residual - simplex.level);
        if (is_running) {
            simplex.y += change.y;
            simplex.level += change.level;
        }
        return team.max(slot.place() == Slot::FACE);
    }

    // Returns the peak, or the floor if that is higher. NaN hides the slots, so it tells how near the other rows come.
    CHEB_FN float scan(bool hides_slots) {
        float* base = block.base(team.index());
        const bool hides = hides_slots && simplex.slot.is_row();
        const bool hides_last = hides_slots && team.lane() == 0;
        const float hidden = hides ? base[simplex.slot.place()] : 0;
        const float hidden_last = hides_last ? base[simplex.last.place()] : 0;
        const float floor = simplex.level * (1 - FLOOR_DEPTH);
        const float not_a_number = from_bits(0x7fffffff);
        team.sync();
        if (hides)
            base[simplex.slot.place()] = not_a_number;
        if (hides_last)
            base[simplex.last.place()] = not_a_number;
        entry_of(board.y, team.lane()) = simplex.y;
        if (team.lane() == 0)
            board.floor = floor;
        __syncthreads();
        block.scan();
        __syncthreads();
        if (hides)
            base[simplex.slot.place()] = hidden;
        if (hides_last)
            base[simplex.last.place()] = hidden_last;
        // The tag has cut the key short; this rounds it up again.
        return floor + from_bits(bits_of(largest_key()) | block.tag_bits());
    }
};

}  // namespace cheb::CHEB_TARGET
