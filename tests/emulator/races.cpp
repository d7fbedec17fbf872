// Finds data races for certain, whatever order the lanes happened to run in. With -fsanitize=thread the
// compiler calls a hook at every load and store; these hooks know CUDA's barriers in place of threads' locks.
#include <cstdint>
#include <memory>
#include <unordered_map>

#include "runtime.h"

namespace emulator {
namespace {

struct Access {
    Moment at;
    // Earlier readers that the latest one is not ordered after.
    bool happened, other_lanes, other_warps, other_blocks;
};

struct Word {
    Access write, read;
};

constexpr std::uintptr_t PAGE = 256;  // words
std::unordered_map<std::uintptr_t, std::unique_ptr<Word[]>> pages;
struct {
    std::uintptr_t number;
    Word* words;
} recent[256];

Word& word_at(std::uintptr_t index) {
    auto& cached = recent[index / PAGE % 251];
    if (cached.number != index / PAGE) {
        auto& page = pages[index / PAGE];
        if (!page)
            page = std::make_unique<Word[]>(PAGE);
        cached = {index / PAGE, page.get()};
    }
    return cached.words[index % PAGE];
}

// Which of the threads behind an access no barrier separates from this moment.
Access unordered(const Access& earlier, const Moment& here, bool is_shared) {
    Access left{here, true, false, false, false};
    if (!earlier.happened)
        return left;
    const Moment& then = earlier.at;
    left.other_blocks = !is_shared && (earlier.other_blocks || then.block != here.block);
    if (then.block != here.block || then.block_barriers != here.block_barriers)
        return left;
    left.other_warps = earlier.other_warps || then.thread / 32 != here.thread / 32;
    left.other_lanes = then.warp_barriers == here.warp_barriers && (earlier.other_lanes || then.thread != here.thread);
    return left;
}

bool conflicts(const Access& left) {
    return left.other_lanes || left.other_warps || left.other_blocks;
}

void check(const void* address, std::size_t size, bool writes, const void* code) {
    if (is_on_a_stack(address))
        return;
    const std::size_t offset = static_cast<const char*>(address) - shared_memory;
    const bool is_shared = offset < MOST_SHARED;
    if (is_shared && offset + size > shared_bytes())
        fail("access beyond the launch's shared memory", code);
    const Moment here = now();
    const auto first = reinterpret_cast<std::uintptr_t>(address);
    for (std::uintptr_t index = first / 4; index < (first + size + 3) / 4; ++index) {
        Word& word = word_at(index);
        if (conflicts(unordered(word.write, here, is_shared)))
            fail("data race with an earlier write", code);
        const Access readers = unordered(word.read, here, is_shared);
        if (writes && conflicts(readers))
            fail("data race with an earlier read", code);
        if (writes)
            word.write = {here, true, false, false, false};
        else
            word.read = readers;
    }
}

}  // namespace

void forget_accesses() {
    pages.clear();
    for (auto& cached : recent)
        cached = {};
}

}  // namespace emulator

#define HOOK(name, size, writes)                                        \
    extern "C" void __tsan_##name(void* at) {                           \
        emulator::check(at, size, writes, __builtin_return_address(0)); \
    }
#define HOOKS(size)                         \
    HOOK(read##size, size, false)           \
    HOOK(write##size, size, true)           \
    HOOK(unaligned_read##size, size, false) \
    HOOK(unaligned_write##size, size, true)
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16) extern "C" void __tsan_read_range(void* at, std::size_t size) {
    emulator::check(at, size, false, __builtin_return_address(0));
}
extern "C" void __tsan_write_range(void* at, std::size_t size) {
    emulator::check(at, size, true, __builtin_return_address(0));
}
extern "C" void __tsan_init() {}
extern "C" void __tsan_func_entry(void*) {}
extern "C" void __tsan_func_exit() {}
