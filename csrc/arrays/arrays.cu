// NumPy's arithmetic on strided arrays: see runtime/cuda/arithmetic.py.
//
// Types and operations are chosen at run time, so one module serves them all. Every thread takes
// the same branches, and computes in float64.
#include "common/gpu.cuh"

namespace liftcore {

enum ValueType {
  kBool,
  kInt8,
  kUint8,
  kInt16,
  kUint16,
  kInt32,
  kUint32,
  kInt64,
  kUint64,
  kFloat16,
  kFloat32,
  kFloat64,
  kComplex64,
  kComplex128,
  kBfloat16,
  kNumber
};

enum Operation {
  kCopy,
  kAdd,
  kSubtract,
  kMultiply,
  kDivide,
  kNegative,
  kSquare,
  kConjugate,
  kAbsolute,
  kWhere,
  kPower,
  kRoot,
  kLogarithm,
  kMaximum,
  kMinimum,
  kLess,
  kLessEqual,
  kEqual,
  kNotEqual,
  kLookUp
};

// Operand 0 is the result.
struct ArrayLayout {
  Operation operation;
  int axes, operands, is_complex;
  int type[4];
  Index size, shape[8];
  Index stride[32];  // [operand][axis], in bytes
};

struct ArrayOperands {
  Index address[4];
  double number[8];  // [operand][real, imaginary], for the type kNumber
};

struct Complex {
  double real, imaginary;
};

template <class T>
LIFTCORE_DEVICE T& at(Index address) {
  return *reinterpret_cast<T*>(address);
}

LIFTCORE_DEVICE float with_bits(std::uint32_t bits) {
  float value;
  memcpy(&value, &bits, sizeof(value));
  return value;
}

LIFTCORE_DEVICE float widened_half(std::uint32_t half) {
  const std::uint32_t sign = half >> 15 << 31, rest = (half & 0x7fff) << 13;
  if (rest >= 0x7c00 << 13) return with_bits(sign | 0x7f800000 | rest);
  return with_bits(sign | rest) * 0x1p112f;  // the exponents' biases differ by this
}

LIFTCORE_DEVICE Complex load(int type, Index address) {
  switch (type) {
    case kFloat32:
      return {at<float>(address), 0};
    case kFloat64:
      return {at<double>(address), 0};
    case kComplex64:
      return {at<float>(address), at<float>(address + 4)};
    case kComplex128:
      return {at<double>(address), at<double>(address + 8)};
    case kFloat16:
      return {widened_half(at<std::uint16_t>(address)), 0};
    case kBfloat16:
      return {with_bits(std::uint32_t(at<std::uint16_t>(address)) << 16), 0};
    case kInt8:
      return {double(at<std::int8_t>(address)), 0};
    case kInt16:
      return {double(at<std::int16_t>(address)), 0};
    case kUint16:
      return {double(at<std::uint16_t>(address)), 0};
    case kInt32:
      return {double(at<std::int32_t>(address)), 0};
    case kUint32:
      return {double(at<std::uint32_t>(address)), 0};
    case kInt64:
      return {double(at<std::int64_t>(address)), 0};
    case kUint64:
      return {double(at<std::uint64_t>(address)), 0};
    default:
      return {double(at<std::uint8_t>(address)), 0};
  }
}

LIFTCORE_DEVICE void store(int type, Index address, Complex value) {
  if (type == kFloat32 || type == kComplex64) at<float>(address) = value.real;
  if (type == kFloat64 || type == kComplex128) at<double>(address) = value.real;
  if (type == kComplex64) at<float>(address + 4) = value.imaginary;
  if (type == kComplex128) at<double>(address + 8) = value.imaginary;
  if (type == kBool) at<std::uint8_t>(address) = value.real != 0;
  if (type == kUint8) at<std::uint8_t>(address) = value.real;
  if (type == kUint16) at<std::uint16_t>(address) = value.real;
  if (type == kInt32) at<std::int32_t>(address) = value.real;
  if (type == kInt64) at<std::int64_t>(address) = value.real;
}

LIFTCORE_DEVICE Complex times(Complex a, Complex b) {
  return {a.real * b.real - a.imaginary * b.imaginary, a.real * b.imaginary + a.imaginary * b.real};
}

// As in NumPy, a NaN wins.
LIFTCORE_DEVICE double extreme(Operation operation, double a, double b) {
  return a != a || (operation == kMaximum ? a > b : a < b) ? a : b;
}

LIFTCORE_DEVICE double apply_to_reals(Operation operation, double a, double b) {
  switch (operation) {
    case kMultiply:
      return a * b;
    case kDivide:
      return a / b;
    case kSquare:
      return a * a;
    case kAbsolute:
      return std::fabs(a);
    case kPower:
      return b == 2 ? a * a : std::pow(a, b);
    case kRoot:
      return root(a);
    case kLogarithm:
      return logarithm(a);
    case kLess:
      return a < b;
    case kLessEqual:
      return a <= b;
    case kEqual:
      return a == b;
    case kNotEqual:
      return a != b;
    default:
      return extreme(operation, a, b);
  }
}

LIFTCORE_DEVICE Complex apply(const ArrayLayout& layout, Complex a, Complex b, Complex c) {
  switch (layout.operation) {
    case kCopy:
      return a;
    case kAdd:
      return {a.real + b.real, a.imaginary + b.imaginary};
    case kSubtract:
      return {a.real - b.real, a.imaginary - b.imaginary};
    case kNegative:
      return {-a.real, -a.imaginary};
    case kConjugate:
      return {a.real, -a.imaginary};
    case kWhere:
      return a.real != 0 ? b : c;
    default:
      break;
  }
  if (!layout.is_complex) return {apply_to_reals(layout.operation, a.real, b.real), 0};
  if (layout.operation == kAbsolute) return {std::hypot(a.real, a.imaginary), 0};
  if (layout.operation == kDivide) return {a.real / b.real, a.imaginary / b.real};
  return times(a, layout.operation == kSquare ? a : b);
}

template <int Operands>
LIFTCORE_DEVICE void find_element(const ArrayLayout& layout, Index element,
                                  Index (&addresses)[Operands]) {
  LIFTCORE_UNROLL
  for (int axis = 0; axis < 8; ++axis) {  // the quickest first
    if (axis >= layout.axes) break;
    const Index rest = axis + 1 < layout.axes ? element / layout.shape[axis] : 0;
    LIFTCORE_UNROLL
    for (int i = 0; i < Operands; ++i)
      addresses[i] += (element - rest * layout.shape[axis]) * layout.stride[8 * i + axis];
    element = rest;
  }
}

LIFTCORE_KERNEL(256)
map_elements(ArrayLayout layout, ArrayOperands operands) {
  if (thread_index() >= layout.size) return;
  Index addresses[4];
  Complex values[4];
  LIFTCORE_UNROLL
  for (int i = 0; i < 4; ++i) addresses[i] = operands.address[i];
  find_element(layout, thread_index(), addresses);
  LIFTCORE_UNROLL
  for (int i = 1; i < 4; ++i)
    values[i] = i >= layout.operands || layout.type[i] == kNumber
                    ? Complex{operands.number[2 * i], operands.number[2 * i + 1]}
                    : load(layout.type[i], addresses[i]);
  store(layout.type[0], addresses[0],
        layout.operation == kLookUp ? load(kFloat64, addresses[2] + 8 * Index(values[1].real))
                                    : apply(layout, values[1], values[2], values[3]));
}

// Neumaier's summation, whose error is about one rounding of the result.
struct CompensatedSum {
  double sum = 0, lost = 0;

  LIFTCORE_DEVICE void add(double value) {
    const double next = sum + value;
    lost += std::fabs(sum) > std::fabs(value) ? (sum - next) + value : (value - next) + sum;
    sum = next;
  }
  LIFTCORE_DEVICE double total() const { return lost == lost ? sum + lost : sum; }
};

// Joins each `length` consecutive elements of operand 1 into `parts` packed results.
LIFTCORE_KERNEL(256)
reduce_elements(ArrayLayout layout, ArrayOperands operands, Index length, Index parts,
                Index result_bytes) {
  const Index group = thread_index() / parts, part = thread_index() % parts;
  if (group * length >= layout.size) return;
  CompensatedSum real, imaginary;
  double best = 0;
  for (Index i = part; i < length; i += parts) {
    Index addresses[2] = {0, operands.address[1]};
    find_element(layout, group * length + i, addresses);
    const Complex value = load(layout.type[1], addresses[1]);
    if (layout.operation != kAdd)
      best = i == part ? value.real : extreme(layout.operation, best, value.real);
    else
      real.add(value.real);
    if (layout.is_complex) imaginary.add(value.imaginary);
  }
  store(layout.type[0], operands.address[0] + thread_index() * result_bytes,
        {layout.operation == kAdd ? real.total() : best, imaginary.total()});
}

}  // namespace liftcore
