// Real fits on a well-conditioned basis of at most CHEB_COLUMNS columns. CHEB_SHARING is a Sharing.
#include "lean_cuda/lean_basis.h"
#include "lean_cuda/lean_proof.h"

using namespace cheb;
using namespace cheb::gpu;

// The blocks that a multiprocessor should hold: as many as leave the registers unspilled.
constexpr int RESIDENT = SIZE < WARP ? 384 / THREADS : 1;
constexpr int PREPARING_RESIDENT = SIZE < WARP ? 16 : 1;

// Runs some `stages` of preparing the bases. They can share a launch where a basis is one piece.
extern "C" __global__ void __launch_bounds__(PREPARING_THREADS, PREPARING_RESIDENT)
    orthogonalise(const FitJob job, const LeanLaunch launch, int stages) {
    constexpr int PARTIAL = (SIZE + 1) * SIZE;  // a Gram matrix, then the largest entries
    LaneTeam team;
    const int lane = team.lane();
    const int pieces = int(launch.pieces);
    const int teams_per_basis = stages == FACTOR_GRAM ? 1 : pieces;
    const int count = (OWN_BASIS ? int(launch.last - launch.first) : 1) * teams_per_basis;
    const int given = blockIdx.x * (PREPARING_THREADS / SIZE) + team.index();
    const int index = smaller(given, count - 1);
    const i64 problem = launch.first + index / teams_per_basis;
    const Places places{int(launch.depth), int(job.rows)};
    const int length = round_up((places.count() + pieces - 1) / pieces, STAGED_ROWS);
    Workbench& bench = reinterpret_cast<Workbench*>(shared_memory)[team.index()];
    BasisPiece piece{team,           bench,
                     {job, problem}, basis_of(launch, index / teams_per_basis),
                     places,         index % teams_per_basis * length,
                     length,         given < count};
    double largest = 0;
    if (stages & SUM_GRAM) {
        largest = piece.sum_gram();
        if (blockIdx.x == 0 && threadIdx.x == 0 && launch.first == 0)
            *launch.leftovers = 0;
    }
    if (stages == SUM_GRAM && piece.is_real) {
        double* partial = launch.partial_grams + i64(index) * PARTIAL + lane;
        FOR_ALL(i, SIZE)
            partial[i * SIZE] = bench.matrix[i][lane];
        partial[SIZE * SIZE] = largest;
    }
    if (stages == FACTOR_GRAM) {
        double sums[SIZE] = {};
#pragma unroll(SIZE < WARP ? 64 / SIZE : 1)
        for (int k = 0; k < pieces; ++k) {
            const double* partial = launch.partial_grams + (i64(index) * pieces + k) * PARTIAL + lane;
            FOR_FIXED(i, SIZE)
                sums[i] += partial[i * SIZE];
            largest = larger(largest, partial[SIZE * SIZE]);
        }
        FOR_FIXED(i, SIZE)
            bench.matrix[i][lane] = sums[i];
    }
    if (stages & FACTOR_GRAM)
        piece.factor(largest);
    if (stages & WRITE_Q)
        piece.write_q();
}

// A later attempt starts from the refined x as its anchor, so that float32 sees what the last one could not. A row that
// is violated by less even than that is made to look worse.
CHEB_FN void solve(LeanExchange& exchange, bool is_open) {
    constexpr int MOST_ATTEMPTS = 4;
    constexpr float VISIBLE = 8 * TOLERANCE;
    const bool has_begun = exchange.begin();
    bool rebuilds = false;
    CHEB_ROLLED
    for (int attempt = 1;; ++attempt) {
        if (has_begun)
            exchange.take_rounds(!exchange.lost && is_open, attempt == 1, rebuilds);
        Miss miss;
        LeanProof proof(exchange);
        is_open = proof.run(is_open, attempt < MOST_ATTEMPTS, miss);
        rebuilds = !proof.is_refined;
        if (!block_any(is_open))
            return;
        exchange.move_anchor(is_open);
        exchange.simplex.y = 0;
        entry_of(exchange.board.y, LaneTeam::lane()) = 0;
        LaneTeam::sync();
        if (is_open && miss.place >= 0) {
            const int team = LaneTeam::index();
            exchange.block.base(team)[miss.place] +=
                miss.sign * VISIBLE * exchange.simplex.level / exchange.block.weight(team, miss.place);
        }
    }
}

// For the host, which need not repeat the layout.
extern "C" __global__ void __launch_bounds__(32) measure(LeanSizes* sizes) {
    *sizes = {SIZE,
              TEAMS,
              STRIP,
              OWN_ROWS,
              1 + OWN_ROWS,
              sizeof(LeanBasis),
              QUADS * sizeof(Quad),
              SWAP_BYTES + TEAMS * sizeof(Board),
              PREPARING_THREADS,
              sizeof(Workbench)};
}

extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT) lean(const FitJob job, const LeanLaunch launch) {
    LaneTeam team;
    const int count = int(launch.last) - int(launch.first);
    CHEB_ROLLED
    for (int first = blockIdx.x * TEAMS; first < count; first += gridDim.x * TEAMS) {
        const BlockRows block{job, launch};
        Board& board = block.board(team.index());
        if (team.lane() == 0) {
            board.index = smaller(first + team.index(), count - 1);  // at the end, spare teams repeat the last problem
            board.first_float = i64(blockIdx.x * TEAMS + team.index()) * block.team_floats();
        }
        __syncthreads();
        LeanExchange exchange{block, team, board};
        solve(exchange, first + team.index() < count);
    }
}
