// What a CUDA kernel takes for granted, for a host that runs its threads one after another.
#include <math.h>
#include <stddef.h>

#include <cassert>
#include <cmath>
#include <cstring>
#include <tuple>
#include <type_traits>

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __shared__ alignas(16)
#define __syncthreads()
#define THRUST_NAMESPACE_BEGIN namespace thrust {
#define THRUST_NAMESPACE_END }
#define THRUST_NS_QUALIFIER ::thrust

struct Place { unsigned x, y, z; };
static thread_local Place threadIdx{0, 0, 0};
static constexpr Place blockIdx{0, 0, 0}, blockDim{1, 1, 1}, gridDim{1, 1, 1};

inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __popcll(unsigned long long bits) { return __builtin_popcountll(bits); }
inline int __ffs(int bits) { return __builtin_ffs(bits); }
inline int __ffsll(long long bits) { return __builtin_ffsll(bits); }
inline int __clz(unsigned bits) { return bits ? __builtin_clz(bits) : 32; }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

// As in CUDA, a NaN loses to a number.
template <class X, class Y> std::common_type_t<X, Y> min(X x, Y y) { return x != x || y < x ? y : x; }
template <class X, class Y> std::common_type_t<X, Y> max(X x, Y y) { return x != x || y > x ? y : x; }

// An elementwise kernel strides over all its elements, so one thread will do. A reduction's last argument is the
// number of results that a block works on. Given one for each thread, its threads need nothing from each other.
template <bool is_reduction, class... Parameters>
void run_threads(void (*kernel)(Parameters...), void **arguments, unsigned threads) {
    std::tuple<std::remove_cv_t<Parameters> *...> places{static_cast<std::remove_cv_t<Parameters> *>(*arguments++)...};
    if constexpr (is_reduction) *std::get<sizeof...(Parameters) - 1>(places) = threads;
    for (threadIdx.x = 0; threadIdx.x < (is_reduction ? threads : 1); threadIdx.x++)
        std::apply([kernel](auto *...place) { kernel(*place...); }, places);
}
