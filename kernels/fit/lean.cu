// The usual fit: real, without constraints, on a well-conditioned basis of at most CHEB_SIZE columns.
// CHEB_OWN_BASIS is 1 where each problem has its own basis or weights.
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
    const Places places{int(launch.depth)};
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

extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT) lean(const FitJob job, const LeanLaunch launch) {
    LaneTeam team;
    const int count = int(launch.last) - int(launch.first);
    CHEB_ROLLED
    for (int first = blockIdx.x * TEAMS; first < count; first += gridDim.x * TEAMS) {
        const BlockRows block{job, launch};
        Board& board = block.board(team.index());
        if (team.lane() == 0)
            board.index = smaller(first + team.index(), count - 1);  // at the end, spare teams repeat the last problem
        __syncthreads();
        LeanExchange exchange{block, team, board};
        exchange.run();
        LeanProof(exchange).run(first + team.index() < count);
        __syncthreads();
    }
}
