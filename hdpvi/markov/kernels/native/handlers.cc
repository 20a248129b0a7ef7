// The kernels as XLA calls them. _native.py and _products.py are the other side, and problem.h gives the shapes.

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#include "problem.h"
#include "threads.h"
#include "trial.h"
#include "xla/ffi/api/ffi.h"

#define UNROLLED(index, count) _Pragma("GCC unroll 4") for (int index = 0; index < count; ++index)
#define INLINED inline __attribute__((always_inline))
#define PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define BEGIN_TARGET(name) PRAGMA(clang attribute push(__attribute__((target(name))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(name) PRAGMA(GCC push_options) PRAGMA(GCC target(name))
#define END_TARGET PRAGMA(GCC pop_options)
#endif
#define EXPORT extern "C" __attribute__((visibility("default")))

namespace {

namespace ffi = xla::ffi;

constexpr int64_t kLeastSharedCells = 50'000;  // steps x states: less is done before another thread could wake

constexpr auto kInverseFactorials = [] {
  std::array<double, 14> values{1};
  for (size_t n = 1; n < values.size(); ++n) values[n] = values[n - 1] / n;
  return values;
}();

namespace portable {  // SSE2 on x86, NEON on ARM, and plain loops elsewhere
constexpr int kVectorBytes = 16;
#include "vectors.h"
#include "passes.h"
#include "products.h"
}  // namespace portable

#if defined(__x86_64__)
BEGIN_TARGET("avx2,fma")
namespace avx2 {
constexpr int kVectorBytes = 32;
#include "vectors.h"
#include "passes.h"
#include "products.h"
}  // namespace avx2
END_TARGET

BEGIN_TARGET("avx2,fma,avx512f,avx512dq,avx512vl")
namespace avx512 {
constexpr int kVectorBytes = 64;
#include "vectors.h"
#include "passes.h"
#include "products.h"
}  // namespace avx512
END_TARGET
#endif

int offered_vector() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 16;
  return __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") ? 64 : 32;
#else
  return 16;
#endif
}

// `work(in, out, ...)` in the form whose vectors have this many bytes.
template <class In, class Out>
void work_in([[maybe_unused]] int64_t bytes, const In& in, const Out& out, Arena& arena, Tasks& tasks, int64_t task) {
#if defined(__x86_64__)
  if (bytes == 64) return avx512::work(in, out, arena, tasks, task);
  if (bytes == 32) return avx2::work(in, out, arena, tasks, task);
#endif
  portable::work(in, out, arena, tasks, task);
}

bool passes_trial(int bytes) {
  const auto solver = [](int bytes) {
    return [bytes](int64_t num_tasks, const auto& in, const auto& out) {
      Arena arena;
      Tasks tasks(num_tasks);
      work_in(bytes, in, out, arena, tasks, tasks.next());
    };
  };
  return bytes <= offered_vector() && agree<float>(solver(bytes), solver(16)) &&
         agree<double>(solver(bytes), solver(16));
}

// The widest form within `most_bytes` that the processor has, and that gives what the portable one gives.
int widest_vector(int64_t most_bytes = 64) {
  if (most_bytes >= 64) {
    static const bool passed = passes_trial(64);
    if (passed) return 64;
  }
  if (most_bytes >= 32) {
    static const bool passed = passes_trial(32);
    if (passed) return 32;
  }
  return 16;
}

// Share the tasks of `work` among the threads, in the widest vectors that are allowed.
template <class In, class Out>
ffi::Error run(ffi::ThreadPool& pool, int64_t num_tasks, int64_t cells, int64_t most_bytes, const In& in,
               const Out& out) {
  const int bytes = widest_vector(most_bytes);
  return share(pool, num_tasks, cells >= kLeastSharedCells,
               [&](Arena& arena, Tasks& tasks, int64_t task) { work_in(bytes, in, out, arena, tasks, task); });
}

// Null for an empty array.
template <class T>
T* data(ffi::AnyBuffer buffer) {
  return buffer.element_count() ? static_cast<T*>(buffer.untyped_data()) : nullptr;
}

Totals as_totals(ffi::AnyBuffer buffer) { return {buffer.untyped_data(), buffer.element_type() == ffi::F64}; }

// In the order of `Chains`. `kPerStep` is the weights for smoothing, and the noise for tracing.
enum Operand { kInitial, kTransitions, kActive, kInputs, kCoefficients, kRows, kStarts, kPerStep, kWithLabels };
enum Output { kScales, kShifts, kStates, kTotals, kMarginals, kForward, kBackward };  // The last two are operands too.

struct Call {
  ffi::ThreadPool& pool;
  ffi::RemainingArgs operands;
  ffi::RemainingRets outputs;
  int64_t kind, lanes_per_task, vector_bytes;

  ffi::AnyBuffer operand(Operand index) const { return *operands.get<ffi::AnyBuffer>(index); }
  ffi::AnyBuffer output(Output index) const { return **outputs.get<ffi::AnyBuffer>(index); }
  bool smooths() const { return outputs.size() > kTotals; }

  template <class Real>
  Chains<Real> chains() const {
    const auto lanes = operand(kRows).dimensions();
    const auto inputs = operand(kInputs).dimensions();
    const auto coefficients = operand(kCoefficients).dimensions();
    return {lanes[0], lanes[1], coefficients[0], inputs[0], inputs[1], coefficients[1], lanes_per_task, Inputs(kind),
            data<Real>(operand(kInitial)), data<Real>(operand(kTransitions)), data<bool>(operand(kActive)),
            data<Real>(operand(kInputs)), data<Real>(operand(kCoefficients)), data<int32_t>(operand(kRows)),
            data<bool>(operand(kStarts)), data<Real>(output(kScales)), data<Real>(output(kShifts)),
            smooths() ? data<Real>(output(kForward)) : nullptr};
  }

  template <class Real, class Outputs>
  ffi::Error run_lanes(const Outputs& out) const {
    const Chains<Real> in = chains<Real>();
    return run(pool, in.num_tasks(), in.num_lanes * in.num_steps * in.num_states, vector_bytes, in, out);
  }

  template <class Real>
  ffi::Error smooth(bool pooled) const {
    ask_for_huge_pages(output(kMarginals).untyped_data(), output(kMarginals).size_bytes());
    int32_t* labels = *data<bool>(operand(kWithLabels)) ? data<int32_t>(output(kStates)) : nullptr;
    return run_lanes<Real>(Smoothing<Real>{data<Real>(operand(kPerStep)), pooled, as_totals(output(kTotals)),
                                           data<Real>(output(kMarginals)), labels, data<Real>(output(kBackward))});
  }

  template <class Real>
  ffi::Error trace() const {
    return run_lanes<Real>(Tracing<Real>{data<Real>(operand(kPerStep)), data<int32_t>(output(kStates))});
  }
};

ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets outputs, int64_t kind,
                  int64_t lanes_per_task, int64_t vector_bytes, bool pooled) {
  const Call call{pool, operands, outputs, kind, lanes_per_task, vector_bytes};
  const bool is_double = call.operand(kInitial).element_type() == ffi::F64;
  if (call.smooths()) return is_double ? call.smooth<double>(pooled) : call.smooth<float>(pooled);
  return is_double ? call.trace<double>() : call.trace<float>();
}

template <class Real>
ffi::Error sum_products(ffi::ThreadPool& pool, ffi::AnyBuffer inputs, ffi::AnyBuffer labels, ffi::AnyBuffer totals) {
  const int64_t num_rows = inputs.dimensions()[0], num_tasks = totals.dimensions()[0];
  const Labelled<Real> in{num_rows, inputs.dimensions()[1], totals.dimensions()[1],
                          (num_rows + num_tasks - 1) / num_tasks, data<Real>(inputs), data<int32_t>(labels)};
  return run(pool, num_tasks, inputs.element_count(), widest_vector(), in, as_totals(totals));
}

ffi::Error handle_products(ffi::ThreadPool pool, ffi::AnyBuffer inputs, ffi::AnyBuffer labels,
                           ffi::Result<ffi::AnyBuffer> totals) {
  const bool is_double = inputs.element_type() == ffi::F64;
  return (is_double ? sum_products<double> : sum_products<float>)(pool, inputs, labels, *totals);
}

}  // namespace

EXPORT int hdpvi_vector_bytes() { return widest_vector(); }

EXPORT int hdpvi_offered_vector_bytes() { return offered_vector(); }

// It smooths if it is asked for totals, and otherwise traces a path back.
EXPORT XLA_FFI_Error* hdpvi_chain(XLA_FFI_CallFrame* frame) {
  static auto* handler = ffi::Ffi::Bind()
                             .Ctx<ffi::ThreadPool>()
                             .RemainingArgs()
                             .RemainingRets()
                             .Attr<int64_t>("kind")
                             .Attr<int64_t>("lanes_per_task")
                             .Attr<int64_t>("vector_bytes")
                             .Attr<bool>("pooled")
                             .To(handle)
                             .release();
  return handler->Call(frame);
}

EXPORT XLA_FFI_Error* hdpvi_products(XLA_FFI_CallFrame* frame) {
  static auto* handler = ffi::Ffi::Bind()
                             .Ctx<ffi::ThreadPool>()
                             .Arg<ffi::AnyBuffer>()
                             .Arg<ffi::AnyBuffer>()
                             .Ret<ffi::AnyBuffer>()
                             .To(handle_products)
                             .release();
  return handler->Call(frame);
}
