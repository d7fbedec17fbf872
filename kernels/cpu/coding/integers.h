// Codes signed integers whose size is known roughly.
#pragma once
#include "ans.h"

namespace cheb::CHEB_TARGET::coding {

constexpr int RUN = 32;   // entries that are worked on together, and that a sparse grid can skip
constexpr int ONE = 256;  // an expected magnitude of 1
constexpr int MOST_MAGNITUDE = 1 << 15;

struct IntegerModels {
    static constexpr int CONTEXTS = 46;  // two for each octave of the expected magnitude
    static constexpr int FIRST_SHIFTED = 16;
    static constexpr int ESCAPE = SYMBOLS - 1;

    Model leading[CONTEXTS];
    Model lengths[3];

    IntegerModels() {
        for (int context = 0; context < CONTEXTS; ++context)
            leading[context].reset(i64(5 + 2 * (context % 2)) << context / 2 >> shift_for(context));
        for (Model& model : lengths)
            model.reset(2 * ONE);
    }

    // Copying is much faster than constructing, which would outweigh a small grid.
    static const IntegerModels& untaught() {
        static const IntegerModels models;
        return models;
    }

    // A float's exponent and first bit. These integers convert exactly.
    static CHEB_FN Pack<int> context_for(Pack<int> expected) {
        return (bits_of(__builtin_convertvector(expected + 2, Pack<float>)) >> 22) - (bits_of(2.f) >> 22);
    }

    // The low bits are noise, and are not modelled.
    static CHEB_FN int shift_for(int context) { return larger(context / 2 - (FIRST_SHIFTED / 2 - 1), 0); }

    // Every other entry from `start` on. `folded` is twice a number, or one less than twice its magnitude if it is
    // negative. The leading symbols come first, in a loop whose stores no load has to wait for.
    template <class Coder>
    CHEB_FN void code(Coder& shared, int start, int count, const int* contexts, u64* __restrict__ folded,
                      int* __restrict__ sizes, bool learns) {
        Coder coder = shared;
        coder.stay_inside();
        int symbols[RUN];
        int most = 0;
        for (int k = start; k < count; k += 2) {
            const u64 leading_part = Coder::DECODES ? 0 : folded[k] >> shift_for(contexts[k]);
            symbols[k] = coder.code(leading[contexts[k]], int(smaller(leading_part, u64(ESCAPE))));
            sizes[k] = (symbols[k] + 1) >> 1;
            most |= (symbols[k] + 1) | contexts[k];
            if (Coder::DECODES)
                folded[k] = symbols[k];
        }
        static_assert(FIRST_SHIFTED == ESCAPE + 1);
        for (int k = start; k < count && most >= FIRST_SHIFTED; k += 2) {
            const int shift = shift_for(contexts[k]);
            const u64 found = symbols[k] < ESCAPE ? symbols[k] : code_long(coder, folded[k] >> shift);
            folded[k] = found << shift | coder.code_bits(shift, folded[k]);
            sizes[k] = int(smaller((folded[k] + 1) / 2, u64(MOST_MAGNITUDE)));
        }
        for (int k = start; k < count && learns; k += 2)
            leading[contexts[k]].learn(symbols[k]);
        shared = coder;
    }

   private:
    template <class Coder> CHEB_FN u64 code_long(Coder& coder, u64 value) {
        const u64 excess = value - (ESCAPE - 1);
        int length = 0;
        for (Model& model : lengths) {
            const int step = coder.code(model, smaller(bit_length(excess) - 1 - length, ESCAPE));
            model.learn(step);
            length += step;
            if (step < ESCAPE)
                break;
        }
        return (u64(1) << length | coder.code_bits(length, excess)) + (ESCAPE - 1);
    }
};

}  // namespace cheb::CHEB_TARGET::coding
