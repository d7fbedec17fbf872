// Codes signed integers whose size is known roughly.
#pragma once
#include "range_coder.h"

namespace cheb::CHEB_TARGET::coding {

constexpr int ONE = 256;  // an expected magnitude of 1
constexpr int MOST_MAGNITUDE = 1 << 16;

struct IntegerModels {
    static constexpr int CONTEXTS = 48;  // two for each octave of the expected magnitude
    static constexpr int ESCAPE = SYMBOLS - 1;
    static constexpr int MOST_LENGTH = 40;  // bits, after an escape

    Model leading[CONTEXTS];
    Model lengths[3];

    IntegerModels() {
        for (int context = 0; context < CONTEXTS; ++context) {
            const i64 expected = i64(5 + 2 * (context % 2)) << context / 2 >> 1;
            leading[context].reset(2 * expected >> shift_for(context));
        }
        for (Model& model : lengths)
            model.reset(2 * ONE);
    }

    // The low bits are noise, and are not modelled.
    static CHEB_FN int shift_for(int context) { return larger(context / 2 - 7, 0); }

    template <class Coder> CHEB_FN i64 code(Coder& coder, int expected, i64 value) {
        const int length = bit_length(expected + 2);
        const int context = 2 * (length - 2) + ((expected + 2) >> (length - 2) & 1);
        const int shift = shift_for(context);
        const u64 folded = (u64(value) << 1) ^ u64(value >> 63);
        u64 found = coder.code(leading[context], int(smaller(folded >> shift, u64(ESCAPE))));
        if (found == ESCAPE)
            found = code_long(coder, (folded >> shift) - (ESCAPE - 1)) + (ESCAPE - 1);
        if (shift)
            found = found << shift | coder.code_bits(shift, folded & ((u64(1) << shift) - 1));
        return i64(found >> 1) ^ -i64(found & 1);
    }

   private:
    // A positive number, by its length and its bits.
    template <class Coder> CHEB_FN u64 code_long(Coder& coder, u64 value) {
        int length = 0;
        for (Model& model : lengths) {
            const int step = coder.code(model, smaller(bit_length(value) - 1 - length, ESCAPE));
            length += step;
            if (step < ESCAPE)
                break;
        }
        u64 found = 1;
        for (int rest = smaller(length, MOST_LENGTH); rest > 0;) {
            const int count = smaller(rest, MOST_RAW_BITS);
            rest -= count;
            found = found << count | coder.code_bits(count, value >> rest & ((u64(1) << count) - 1));
        }
        return found;
    }
};

}  // namespace cheb::CHEB_TARGET::coding
