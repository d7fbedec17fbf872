// Runs a CUDA launch on the CPU. Each thread is a fiber that runs until its next barrier or shuffle;
// which fiber goes next, and which block, is drawn at random.
#include "runtime.h"

#include <dlfcn.h>
#include <ucontext.h>

#include <algorithm>
#include <cfenv>
#include <cstdio>
#include <numeric>
#include <random>
#include <vector>

#include "cuda.h"

alignas(64) char shared_memory[MOST_SHARED];
extern "C" __attribute__((weak)) void __asan_poison_memory_region(const volatile void*, std::size_t);
extern "C" __attribute__((weak)) void __asan_unpoison_memory_region(const volatile void*, std::size_t);

// A function that jumps between fibers keeps none of its caller's registers, whatever its body suggests.
#ifdef __clang__
#define OPAQUE __attribute__((noinline))
#else
#define OPAQUE __attribute__((noipa))
#endif

namespace emulator {

Index thread_index, block_index, block_size, grid_size;

namespace {

constexpr unsigned STACK = (64 << 10) + 192;  // odd in cache lines, so that stacks do not collide
enum Wait { WARP_BARRIER, SHUFFLE };

struct Fiber {
    void* state[5];
    bool started, finished;
    unsigned warp_barriers, block_barriers, shuffles;
    unsigned path;  // a hash of the call sites on the way to the next meeting
} fibers[MOST_THREADS];

struct Warp {
    unsigned waiting;
    unsigned path;
    unsigned long long values[2][32];
} warps[MOST_THREADS / 32];

alignas(64) char stacks[MOST_THREADS][STACK];
void* scheduler[5];
unsigned ready[MOST_THREADS], ready_count, waiting_in_block, path_of_block, alive;
void (*kernel)(void**);
void** arguments;
std::size_t shared_size;
unsigned long long random_state, barriers;
int removed_barrier = -1;
bool flushes_denormals;
char failure[300];

[[noreturn]] OPAQUE void jump(void** state) {
    __builtin_longjmp(state, 1);
}

[[noreturn]] void run_another() {
    if (ready_count == 0)
        jump(scheduler);
    random_state = random_state * 6364136223846793005 + 1442695040888963407;
    unsigned& chosen = ready[(random_state >> 32) * ready_count >> 32];
    thread_index.x = chosen;
    chosen = ready[--ready_count];
    jump(fibers[thread_index.x].state);
}

OPAQUE void suspend() {
    if (!__builtin_setjmp(fibers[thread_index.x].state))
        run_another();
}

OPAQUE void park() {
    if (!__builtin_setjmp(fibers[thread_index.x].state))
        jump(scheduler);
}

void fiber_main() {
    for (;;) {
        park();
        kernel(arguments);
        if (has_pending_copies())
            fail("a thread ends without waiting for its asynchronous copies");
        fibers[thread_index.x].finished = true;
        --alive;
    }
}

OPAQUE void start_fiber(unsigned thread) {
    static ucontext_t context;
    thread_index.x = thread;
    getcontext(&context);
    context.uc_stack.ss_sp = stacks[thread], context.uc_stack.ss_size = STACK;
    makecontext(&context, fiber_main, 0);
    if (!__builtin_setjmp(scheduler))
        setcontext(&context);
}

OPAQUE void run_until_a_fiber_ends() {
    if (!__builtin_setjmp(scheduler))
        run_another();
}

void arrive(unsigned waiting, unsigned& common_path) {
    const unsigned path = std::exchange(fibers[thread_index.x].path, 0);
    if (waiting && path != common_path)
        fail("lanes meet at different call sites of a barrier, shuffle or vote");
    common_path = path;
}

void meet_warp(Wait kind) {
    const unsigned first = thread_index.x / 32 * 32;
    Warp& warp = warps[first / 32];
    arrive(warp.waiting, warp.path);
    if (++warp.waiting == 32) {
        warp.waiting = 0, barriers += kind == WARP_BARRIER;
        for (unsigned lane = 0; lane < 32; ++lane)
            ready[ready_count++] = first + lane;
    }
    suspend();
}

// Until the environment is set back.
void start_flushing() {
    std::fenv_t environment;
    std::fegetenv(&environment);
#if defined(__x86_64__)
    environment.__mxcsr |= 0x8040;  // results are flushed, and operands read as zero
#else
    environment.__fpcr |= 1 << 24;
#endif
    std::fesetenv(&environment);
}

void run_block(std::mt19937_64& random) {
    forget_copies();
    for (std::size_t at = 0; at < shared_size; at += 8) {
        const unsigned long long garbage = random() | (at % 24 ? 0 : 0x7ff80000'7fc00000);  // a third of it is NaN
        std::memcpy(shared_memory + at, &garbage, std::min<std::size_t>(8, shared_size - at));
    }
    for (unsigned thread = 0; thread < block_size.x; ++thread) {
        Fiber& fiber = fibers[thread];
        if (!fiber.started)
            start_fiber(thread);
        fiber.started = true, fiber.finished = false,
        fiber.warp_barriers = fiber.block_barriers = fiber.shuffles = fiber.path = 0;
        warps[thread / 32].waiting = 0, ready[thread] = thread;
    }
    ready_count = alive = block_size.x, waiting_in_block = 0;
    while (ready_count && !failure[0])
        run_until_a_fiber_ends();
    if (alive && !failure[0])
        std::snprintf(failure, sizeof failure, "some lanes never reach a barrier or shuffle that others wait at");
    for (unsigned thread = 0; thread < block_size.x; ++thread)
        fibers[thread].started = fibers[thread].finished;
}

}  // namespace

void sync_warp() {
    meet_warp(WARP_BARRIER);
    ++fibers[thread_index.x].warp_barriers;
}

void pass(int site) {
    fibers[thread_index.x].path = fibers[thread_index.x].path * 16777619u + site;
}

void sync_block() {
    arrive(waiting_in_block, path_of_block);
    if (++waiting_in_block == block_size.x) {
        waiting_in_block = 0, ++barriers;
        for (unsigned thread = 0; thread < block_size.x; ++thread)
            ready[ready_count++] = thread;
    }
    suspend();
    ++fibers[thread_index.x].block_barriers;
}

unsigned long long shuffle(unsigned mask, unsigned long long bits, int from) {
    if (mask != 0xffffffff)
        fail("only shuffles of whole warps are emulated");
    unsigned long long* values = warps[thread_index.x / 32].values[fibers[thread_index.x].shuffles++ % 2];
    values[thread_index.x % 32] = bits;
    meet_warp(SHUFFLE);
    return values[from];
}

unsigned warp_turn() {
    return fibers[thread_index.x].shuffles % 2;
}

unsigned vote(unsigned mask, bool condition) {
    const unsigned long long* values = warps[thread_index.x / 32].values[fibers[thread_index.x].shuffles % 2];
    shuffle(mask, condition, 0);
    unsigned votes = 0;
    for (int lane = 0; lane < 32; ++lane)
        votes |= unsigned(values[lane]) << lane;
    return votes;
}

bool sync_block_or(bool condition) {
    static bool votes[2][MOST_THREADS];
    bool* mine = votes[fibers[thread_index.x].block_barriers % 2];
    mine[thread_index.x] = condition;
    sync_block();
    return std::memchr(mine, true, block_size.x);
}

int add_atomically(int* at, int value) {
    return std::exchange(*at, *at + value);
}

int raise_atomically(int* at, int value) {
    return std::exchange(*at, std::max(*at, value));
}

bool is_removed(int barrier) {
    return barrier == removed_barrier;
}

Moment now() {
    const Fiber& fiber = fibers[thread_index.x];
    return {block_index.x, thread_index.x, fiber.warp_barriers, fiber.block_barriers};
}

bool is_on_a_stack(const void* address) {
    return std::size_t(static_cast<const char*>(address) - stacks[0]) < sizeof stacks;
}

std::size_t shared_bytes() {
    return shared_size;
}

void fail(const char* message, const void* code) {
    Dl_info library;
    if (code && dladdr(code, &library))
        std::snprintf(failure, sizeof failure, "%s; see addr2line -ie %s %#tx", message, library.dli_fname,
                      static_cast<const char*>(code) - static_cast<const char*>(library.dli_fbase) - 1);
    else
        std::snprintf(failure, sizeof failure, "%s", message);
    jump(scheduler);
}

extern "C" void remove_barrier(int barrier) {
    removed_barrier = barrier;
}

extern "C" void flush_denormals(bool flushes) {
    flushes_denormals = flushes;
}

// Returns what went wrong, or an empty string.
extern "C" const char* launch(void (*entry)(void**), void** values, unsigned blocks, unsigned threads, unsigned shared,
                              unsigned long long seed, unsigned long long* barrier_count) {
    std::mt19937_64 random(seed);
    kernel = entry, arguments = values, grid_size.x = blocks, block_size.x = threads, shared_size = shared;
    random_state = random(), barriers = 0, failure[0] = 0;
    if (__asan_poison_memory_region) {
        __asan_poison_memory_region(shared_memory, MOST_SHARED);
        __asan_unpoison_memory_region(shared_memory, shared);
    }
    std::vector<unsigned> order(blocks);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), random);
    forget_accesses();
    std::fenv_t environment;
    std::fegetenv(&environment);
    if (flushes_denormals)
        start_flushing();
    for (unsigned i = 0; i < blocks && !failure[0]; ++i)
        block_index.x = order[i], run_block(random);
    std::fesetenv(&environment);
    *barrier_count = barriers;
    return failure;
}

}  // namespace emulator
