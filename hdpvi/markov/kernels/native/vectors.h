// Vector arithmetic for one width of register. handlers.cc includes this once for each width, in a namespace that
// defines kVectorBytes, so there is no include guard.

template <class Real, int Bytes = kVectorBytes>
struct Register {
  typedef Real type __attribute__((vector_size(Bytes)));
  typedef Real unaligned __attribute__((vector_size(Bytes), aligned(sizeof(Real))));
};
template <class Real, int Bytes = kVectorBytes>
using Vector = typename Register<Real, Bytes>::type;

template <class Real>
constexpr int kWidth = kVectorBytes / sizeof(Real);  // numbers in a vector

template <class Real>
inline Vector<Real> load(const Real* from) {
  return *reinterpret_cast<const typename Register<Real>::unaligned*>(from);
}

template <class Real>
inline void store(Real* to, Vector<Real> value) {
  *reinterpret_cast<typename Register<Real>::unaligned*>(to) = value;
}

// For rows so short that a call to memmove would cost more than the copying. The last vector overlaps the one before.
template <class Real>
INLINED void copy_row(const Real* from, int64_t count, Real* to) {
  const int64_t last = count - kWidth<Real>;
  if (last < 0) return void(std::copy_n(from, count, to));
  for (int64_t k = 0; k < count; k += kWidth<Real>) store(to + std::min(k, last), load(from + std::min(k, last)));
}

template <class Real>
INLINED void prefetch_row(const Real* row, int64_t count) {
  constexpr int64_t kCacheLine = 64;  // bytes
  for (int64_t k = 0; k < count; k += kCacheLine / sizeof(Real)) __builtin_prefetch(row + k);
}

template <class Real>
inline Vector<Real> filled(Real value) {
  return value - Vector<Real>{};
}

// sums += terms, for whole vectors of them
template <class Real>
inline void add(double* sums, const Real* terms, int64_t count) {
  using Narrow = typename Register<Real, kWidth<double> * sizeof(Real)>::unaligned;
  for (int64_t i = 0; i < count; i += kWidth<double>) {
    const Narrow narrow = *reinterpret_cast<const Narrow*>(terms + i);
    store(sums + i, load(sums + i) + __builtin_convertvector(narrow, Vector<double>));
  }
}

// The two arithmetics of a chain: sums of probabilities, and maxima of their logarithms. Each takes numbers or vectors.
struct SumProduct {
  static constexpr double kZero = 0;
  template <class A> static A plus(A a, A b) { return a + b; }
  template <class A, class B> static A times(A a, B b) { return a * b; }
  template <class A> static A inverse(A a) { return 1 / a; }
};

struct MaxPlus {
  static constexpr double kZero = -std::numeric_limits<double>::infinity();
  template <class A> static A plus(A a, A b) { return a > b ? a : b; }
  template <class A, class B> static A times(A a, B b) { return a + b; }
  template <class A> static A inverse(A a) { return std::isfinite(a) ? -a : 0; }
};

// The sum or the maximum of a vector's numbers, by halves.
template <class Ring, class Real, int Bytes = kVectorBytes>
inline Real reduce(Vector<Real, Bytes> value) {
  if constexpr (Bytes == 2 * sizeof(Real)) {
    return Ring::plus(value[0], value[1]);
  } else {
    Vector<Real, Bytes / 2> halves[2];
    std::memcpy(halves, &value, Bytes);
    return reduce<Ring, Real, Bytes / 2>(Ring::plus(halves[0], halves[1]));
  }
}

// exp(x) for x <= 0, to rounding, as 2^n exp(r) with |r| <= log(2) / 2. It is zero where it would be subnormal, and it
// keeps NaN.
template <class Real>
inline Vector<Real> exponential(Vector<Real> x) {
  using Limits = std::numeric_limits<Real>;
  using Bits = Vector<std::conditional_t<sizeof(Real) == 4, uint32_t, uint64_t>>;
  constexpr int kFraction = Limits::digits - 1;          // bits
  constexpr int kDegree = sizeof(Real) == 4 ? 6 : 12;    // of the Taylor series of exp(r)
  constexpr Real kRounder = 3ull << (kFraction - 1);     // Adding this leaves the nearest integer in the low bits.
  constexpr Real kLog2High = 0.693359375;                // has few bits, so its product with n is exact
  constexpr Real kLog2Low = -2.121944400546905827679e-4;  // the rest of log(2)
  constexpr Real kLeast = (Limits::min_exponent + 1) * kLog2High;

  const Vector<Real> shifted = x * Real(1.442695040888963407360) + kRounder;  // x / log(2)
  const Vector<Real> n = shifted - kRounder;
  const Vector<Real> r = x - n * kLog2High - n * kLog2Low;
  Vector<Real> series = filled(Real(kInverseFactorials[kDegree]));
#pragma GCC unroll 8
  for (int power = kDegree - 2; power >= 0; power -= 2) {  // Two terms at a time wait half as long.
    series = series * (r * r) + (r * Real(kInverseFactorials[power + 1]) + Real(kInverseFactorials[power]));
  }
  const Bits two_to_n = ((Bits)shifted + (Limits::max_exponent - 1)) << kFraction;
  return x < kLeast ? Vector<Real>{} : series * (Vector<Real>)two_to_n;
}

// A matrix in any layout.
template <class Real>
struct Strided {
  Real* data;
  int64_t row_stride;
  int64_t column_stride = 1;

  Real& at(int64_t row, int64_t column) const { return data[row * row_stride + column * column_stride]; }
  Strided from(int64_t row, int64_t column) const { return {&at(row, column), row_stride, column_stride}; }
  Strided transposed() const { return {data, column_stride, row_stride}; }
};

// Rows x Vectors of a product, summed in registers.
template <class Ring, int Rows, int Vectors, class Real>
INLINED void multiply_tile(Strided<Real> left, Strided<Real> right, Strided<Real> out, int64_t depth) {
  // A sum waits on its last addition, so a small tile keeps the odd and the even terms apart.
  constexpr int kParts = Rows * Vectors <= 4 ? 2 : 1;
  Vector<Real> sums[kParts][Rows][Vectors];
  UNROLLED(part, kParts) UNROLLED(i, Rows) UNROLLED(j, Vectors) sums[part][i][j] = filled(Real(Ring::kZero));
  for (int64_t first = 0; first < depth; first += kParts) {
    UNROLLED(part, kParts) {
      const int64_t k = first + part;
      if (part && k == depth) break;
      const Real* terms = right.data + k * right.row_stride;
      UNROLLED(i, Rows) UNROLLED(j, Vectors) {
        sums[part][i][j] = Ring::plus(Ring::times(load(terms + j * kWidth<Real>), left.at(i, k)), sums[part][i][j]);
      }
    }
  }
  UNROLLED(i, Rows) UNROLLED(j, Vectors) {
    const Vector<Real> sum = kParts == 2 ? Ring::plus(sums[0][i][j], sums[kParts - 1][i][j]) : sums[0][i][j];
    store(out.data + i * out.row_stride + j * kWidth<Real>, sum);
  }
}

template <class Ring, int Vectors, class Real>
INLINED void multiply_columns(Strided<Real> left, Strided<Real> right, Strided<Real> out, int64_t rows, int64_t depth) {
  int64_t i = 0;
  for (; i + 4 <= rows; i += 4) multiply_tile<Ring, 4, Vectors>(left.from(i, 0), right, out.from(i, 0), depth);
  for (; i < rows; ++i) multiply_tile<Ring, 1, Vectors>(left.from(i, 0), right, out.from(i, 0), depth);
}

// out = left (rows, depth) @ right (depth, columns). The rows of `right` and `out` are contiguous whole vectors.
template <class Ring, class Real>
INLINED void multiply(Strided<Real> left, Strided<Real> right, Strided<Real> out, int64_t rows, int64_t depth,
                     int64_t columns) {
  for (int64_t j = 0; j < columns;) {
    // A tile of four rows by three vectors fills sixteen registers. One of a single vector wastes most of them.
    const int64_t remaining = (columns - j) / kWidth<Real>;
    const int64_t vectors = remaining == 4 ? 2 : std::min<int64_t>(remaining, 3);
    if (vectors == 3) multiply_columns<Ring, 3>(left, right.from(0, j), out.from(0, j), rows, depth);
    if (vectors == 2) multiply_columns<Ring, 2>(left, right.from(0, j), out.from(0, j), rows, depth);
    if (vectors == 1) multiply_columns<Ring, 1>(left, right.from(0, j), out.from(0, j), rows, depth);
    j += vectors * kWidth<Real>;
  }
}
