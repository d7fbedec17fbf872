// What the scheduler, the race detector and the tensor cores share.
#pragma once
#include <cstddef>

constexpr unsigned MOST_THREADS = 1024;
constexpr std::size_t MOST_SHARED = 256 << 10;
extern char shared_memory[MOST_SHARED];

namespace emulator {

// A thread, and how many barriers of each kind it has passed.
struct Moment {
    unsigned block, thread, warp_barriers, block_barriers;
};

Moment now();
bool is_on_a_stack(const void* address);
std::size_t shared_bytes();
[[noreturn]] void fail(const char* message, const void* code = nullptr);
void forget_accesses();
// 0 and 1 in turn, at each shuffle: a lane can be one shuffle ahead of another, but never two.
unsigned warp_turn();
bool has_pending_copies();
void forget_copies();

}  // namespace emulator
