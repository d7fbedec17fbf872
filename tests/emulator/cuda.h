// The part of CUDA that the kernels use, for a host compiler. runtime.cpp implements it.
#pragma once
#include <cmath>
#include <cstring>
#include <type_traits>
#include <utility>

#define __CUDACC__
#define __device__
#define __global__
#define __shared__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __align__(n) __attribute__((aligned(n)))

namespace emulator {

struct Index {
    unsigned x;
};
extern Index thread_index, block_index, block_size, grid_size;

void pass(int site);  // on the way to a barrier, shuffle or vote
void sync_warp();
void sync_block();
unsigned long long shuffle(unsigned mask, unsigned long long bits, int from);
unsigned vote(unsigned mask, bool condition);
bool sync_block_or(bool condition);
// The runtime is not instrumented, so these two never count as races.
int add_atomically(int* at, int value);
int raise_atomically(int* at, int value);
bool is_removed(int barrier);

// The instructions of kernels/common/cuda/tensor.h, which tensor_cores.cpp implements.
unsigned rounded_pair(float low, float high, bool is_bfloat16);
float from_float16(unsigned bits);
void mma(float* sums, const unsigned* a, unsigned b_low, unsigned b_high, bool is_bfloat16);
unsigned movmatrix(unsigned pair);

struct alignas(16) Bytes16 {
    unsigned words[4];
};
void queue_copy(Bytes16* to, Bytes16 value);
Bytes16* next_copy(Bytes16* value);  // its destination, or null if none is left

// A copy lands at some time between its start and the wait, so the race detector sees a write at both.
inline void start_copy(void* to, const void* from) {
    queue_copy(static_cast<Bytes16*>(to), *static_cast<const Bytes16*>(from));
    *static_cast<Bytes16*>(to) = {{~0u, ~0u, ~0u, ~0u}};  // NaN in every format
}

inline void land_copies() {
    for (Bytes16 value; Bytes16* to = next_copy(&value);)
        *to = value;
}

template <class T> T& at_site(int site, T& team) {
    return pass(site), team;
}

// Never fused with a neighbouring operation.
template <class T> T pinned(T value) {
#ifdef __x86_64__
    asm("" : "+x"(value));
#else
    asm("" : "+w"(value));
#endif
    return value;
}

template <class To, class From> To bit_cast(From value) {
    To bits{};
    std::memcpy(&bits, &value, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
    return bits;
}

// By its bits, so that a denormal is kept.
inline double widened(float value) {
    const int bits = bit_cast<int>(value);
    return bits & 0x7f800000 ? double(value) : (bits < 0 ? -0x1p-149 : 0x1p-149) * (bits & 0x7fffff);
}

template <class T> T shuffle_from(unsigned mask, T value, int from) {
    return bit_cast<T>(shuffle(mask, bit_cast<unsigned long long>(value), from));
}

template <class... Parameter, std::size_t... I>
void call(void (*kernel)(Parameter...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Parameter*>(arguments[I])...);
}

template <class... Parameter> void call(void (*kernel)(Parameter...), void** arguments) {
    call(kernel, arguments, std::index_sequence_for<Parameter...>());
}

// Writes a kind and a size for each parameter, and returns their number.
template <class... Parameter> int describe(void (*)(Parameter...), int* out) {
    ((*out++ = std::is_pointer_v<Parameter>    ? 'p'
               : std::is_class_v<Parameter>    ? 'V'
               : std::is_integral_v<Parameter> ? 'i'
                                               : 'f',
      *out++ = sizeof(Parameter)),
     ...);
    return sizeof...(Parameter);
}

}  // namespace emulator

#define threadIdx emulator::thread_index
#define blockIdx emulator::block_index
#define blockDim emulator::block_size
#define gridDim emulator::grid_size

#define EXPORT_KERNEL(name, threads)                \
    extern "C" int most_threads_##name() {          \
        return threads;                             \
    }                                               \
    extern "C" void call_##name(void** arguments) { \
        emulator::call(name, arguments);            \
    }                                               \
    extern "C" int describe_##name(int* out) {      \
        return emulator::describe(name, out);       \
    }

#define AT_SITE (emulator::pass(__COUNTER__ + 1))
#define __syncwarp() (AT_SITE, emulator::sync_warp())
#define __syncthreads() (AT_SITE, emulator::sync_block())
#define __syncthreads_or(condition) (AT_SITE, emulator::sync_block_or(condition))
#define __shfl_sync(mask, v, lane) (AT_SITE, emulator::shuffle_from(mask, v, lane))
#define __shfl_xor_sync(mask, v, bits) __shfl_sync(mask, v, threadIdx.x % 32 ^ (bits))
#define __shfl_up_sync(mask, v, by) __shfl_sync(mask, v, threadIdx.x % 32 - (int(threadIdx.x % 32) >= (by) ? (by) : 0))
#define __ballot_sync(mask, condition) (AT_SITE, emulator::vote(mask, condition))
#define __any_sync(mask, condition) (__ballot_sync(mask, condition) != 0)
inline float __fadd_rn(float a, float b) {
    return emulator::pinned(a) + emulator::pinned(b);
}
inline double __dadd_rn(double a, double b) {
    return emulator::pinned(a) + emulator::pinned(b);
}
inline int atomicAdd(int* at, int value) {
    return emulator::add_atomically(at, value);
}
inline int atomicMax(int* at, int value) {
    return emulator::raise_atomically(at, value);
}
inline float __fdividef(float a, float b) {
    return a / b;
}
inline float rsqrtf(float v) {
    return 1 / std::sqrt(v);
}
inline int __clz(int v) {
    return v ? __builtin_clz(v) : 32;
}
inline int __popc(unsigned v) {
    return __builtin_popcount(v);
}
inline int __ffs(int v) {
    return __builtin_ffs(v);
}
inline int __float_as_int(float v) {
    return emulator::bit_cast<int>(v);
}
inline float __int_as_float(int v) {
    return emulator::bit_cast<float>(v);
}
inline long long __double_as_longlong(double v) {
    return emulator::bit_cast<long long>(v);
}
inline double __longlong_as_double(long long v) {
    return emulator::bit_cast<double>(v);
}
