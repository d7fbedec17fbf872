// A range coder with adaptive models of 16 symbols. chebgpu/_compress/reference_coder.py gives the same bytes.
#pragma once
#include <cstdint>

#include "../../pack.h"

namespace cheb::CHEB_TARGET::coding {

using u64 = std::uint64_t;

constexpr int SYMBOLS = 16;
constexpr int PROBABILITY_BITS = 20;
constexpr int MOST_RAW_BITS = 16;  // at a time
constexpr int WORD_BITS = 32;

CHEB_FN int bit_length(u64 value) {
    return value ? 64 - __builtin_clzll(value) : 0;
}

struct Model {
    static constexpr int SPARE_BITS = 10;  // below those that the coder sees, so that small updates count
    static constexpr int WHOLE = ((1 << PROBABILITY_BITS) - SYMBOLS) << SPARE_BITS;
    static constexpr int FIRST_COUNT = 12;
    static constexpr int MOST_COUNT = 1023;

    alignas(ALIGNMENT) int sums[SYMBOLS];
    int count;

    // A geometric distribution, whose mean is given in 256ths.
    void reset(i64 mean) {
        i64 rest = WHOLE;
        for (int s = 0; s < SYMBOLS; ++s) {
            rest = s + 1 < SYMBOLS ? rest * mean / (mean + 256) : 0;
            sums[s] = int(WHOLE - rest);
        }
        count = FIRST_COUNT;
    }

    // Where the share of this symbol ends. Each has at least one unit.
    CHEB_FN int end_of(int symbol) const { return (sums[symbol] >> SPARE_BITS) + symbol + 1; }
    CHEB_FN int start_of(int symbol) const { return symbol ? end_of(symbol - 1) : 0; }

    CHEB_FN int symbol_at(int position) const {
        Pack<int> passed = {};
        FOR_FIXED(k, SYMBOLS / WIDTH<int>)
            passed -= (load(sums + k * WIDTH<int>) >> SPARE_BITS) + iota<int>() + k * WIDTH<int> < position;
        return fold_sum(passed);
    }

    CHEB_FN void learn(int symbol) {
        const int rate = bit_length(count) - 1;
        FOR_FIXED(k, SYMBOLS / WIDTH<int>) {
            const Pack<int> old = load(sums + k * WIDTH<int>);
            const Pack<int> goal = (iota<int>() + k * WIDTH<int> >= symbol) & WHOLE;
            store(sums + k * WIDTH<int>, old + ((goal - old) >> rate));
        }
        count += count < MOST_COUNT;
    }
};

// What does not fit the buffer is counted and not written.
struct Encoder {
    static constexpr bool DECODES = false;

    unsigned char* bytes;
    i64 capacity;
    i64 size = 0;
    u64 low = 0;
    u64 range = ~u64(0);

    CHEB_FN int code(Model& model, int symbol) {
        const int start = model.start_of(symbol);
        narrow(range >> PROBABILITY_BITS, start, model.end_of(symbol) - start);
        model.learn(symbol);
        return symbol;
    }

    CHEB_FN u64 code_bits(int count, u64 value) {
        narrow(range >> count, value, 1);
        return value;
    }

    // The decoder reads zeros past the end, so those are left out.
    i64 finish() {
        const u64 last_word = (u64(1) << WORD_BITS) - 1;
        raise_low(last_word);
        write_word();
        while (size > 0 && size <= capacity && bytes[size - 1] == 0)
            --size;
        return size;
    }

   private:
    CHEB_FN void raise_low(u64 amount) {
        low += amount;
        bool carries = low < amount;
        for (i64 at = size - 1; carries && at >= 0 && at < capacity; --at)
            carries = ++bytes[at] == 0;
    }

    CHEB_FN void write_word() {
        FOR_FIXED(k, WORD_BITS / 8)
            if (size + k < capacity)
                bytes[size + k] = static_cast<unsigned char>(low >> (56 - 8 * k));
        size += WORD_BITS / 8;
        low <<= WORD_BITS;
    }

    CHEB_FN void narrow(u64 unit, u64 start, u64 length) {
        raise_low(unit * start);
        range = unit * length;
        if (range >> WORD_BITS == 0) {
            write_word();
            range <<= WORD_BITS;
        }
    }
};

// Any bytes at all decode to some symbols.
struct Decoder {
    static constexpr bool DECODES = true;

    const unsigned char* bytes;
    i64 capacity;
    i64 size = 0;
    u64 offset = 0;
    u64 range = ~u64(0);

    CHEB_FN Decoder(const unsigned char* given, i64 length) : bytes(given), capacity(length) {
        read_word();
        read_word();
    }

    CHEB_FN int code(Model& model, int) {
        const u64 unit = range >> PROBABILITY_BITS;
        const int symbol = model.symbol_at(int(smaller(offset / unit, (u64(1) << PROBABILITY_BITS) - 1)));
        const int start = model.start_of(symbol);
        narrow(unit, start, model.end_of(symbol) - start);
        model.learn(symbol);
        return symbol;
    }

    CHEB_FN u64 code_bits(int count, u64) {
        const u64 unit = range >> count;
        const u64 value = smaller(offset / unit, (u64(1) << count) - 1);
        narrow(unit, value, 1);
        return value;
    }

    i64 finish() const { return size; }

   private:
    CHEB_FN void read_word() {
        FOR_FIXED(k, WORD_BITS / 8)
            offset = offset << 8 | (size + k < capacity ? bytes[size + k] : 0);
        size += WORD_BITS / 8;
    }

    CHEB_FN void narrow(u64 unit, u64 start, u64 length) {
        offset -= unit * start;
        range = unit * length;
        if (range >> WORD_BITS == 0) {
            read_word();
            range <<= WORD_BITS;
        }
    }
};

}  // namespace cheb::CHEB_TARGET::coding
