// What the scheduler and the race detector share.
#pragma once
#include <cstddef>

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

}  // namespace emulator
