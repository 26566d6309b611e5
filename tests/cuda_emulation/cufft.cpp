// The functions of cuFFT that liftcore calls, by the definition of the transform. As the real
// library may, a transform to real numbers destroys its input.
#include <complex>
#include <numeric>
#include <vector>

#include "launch.hpp"
#include "stream.hpp"

using namespace emulation;

namespace {

enum Status { kSuccess = 0, kInvalidPlan = 1, kInvalidValue = 4, kExecFailed = 6 };
enum Type { kR2C = 0x2a, kC2R = 0x2c, kC2C = 0x29, kD2Z = 0x6a, kZ2D = 0x6c, kZ2Z = 0x69 };

using Values = std::vector<std::complex<double>>;

struct Plan {
  std::vector<long long> shape;
  int type;
  long long batch;
};
std::map<int, Plan> plans;
int next_handle = 1;

void transform(Values& values, const std::vector<long long>& shape, int sign) {
  std::size_t stride = 1;
  for (auto axis = shape.rbegin(); axis != shape.rend(); stride *= *axis++) {
    const std::size_t length = *axis;
    Values roots(length), result(values.size());
    for (std::size_t k = 0; k < length; ++k)
      roots[k] = std::polar(1.0, sign * 2 * M_PI * k / length);
    for (std::size_t i = 0; i < values.size(); ++i)
      for (std::size_t k = i / stride % length, j = 0; j < length; ++j)
        result[i] += values[i + (j - k) * stride] * roots[j * k % length];
    values.swap(result);
  }
}

template <class In, class Out>
int execute(int handle, int type, In* in, Out* out, int sign) {
  const auto found = plans.find(handle);
  if (found == plans.end() || found->second.type != type) return kInvalidPlan;
  const Plan plan = found->second;
  const std::size_t width = plan.shape.back(), half = width / 2 + 1;
  const std::size_t lines =
      std::accumulate(plan.shape.begin(), plan.shape.end() - 1, plan.batch, std::multiplies());
  constexpr bool kFromReal = sizeof(In)<sizeof(Out), kToReal = sizeof(In)> sizeof(Out);
  const std::size_t read = kToReal ? half : width, written = kFromReal ? half : width;
  const auto work = [=]() -> std::string {
    if (!find_allocation(in, lines * read * sizeof(In)) ||
        !find_allocation(out, lines * written * sizeof(Out)))
      return "illegal memory access in cuFFT";
    Values values(lines * width);
    for (std::size_t i = 0; i < lines * read; ++i) {
      const std::size_t k = i % read;
      // The missing half is the conjugate, which doubles the real part of the others.
      const double times = kToReal && k > 0 && 2 * k < width ? 2 : 1;
      values[i / read * width + k] = times * std::complex<double>(in[i]);
    }
    transform(values, plan.shape, sign);
    if (kToReal) poison({reinterpret_cast<char*>(in), reinterpret_cast<char*>(in + lines * read)});
    for (std::size_t i = 0; i < lines * written; ++i)
      if constexpr (kToReal)
        out[i] = values[i].real();
      else
        out[i] = Out(values[i / written * width + i % written]);
    return "";
  };
  return enqueue(work) ? kSuccess : kExecFailed;
}

using Single = std::complex<float>;
using Double = std::complex<double>;

}  // namespace

extern "C" {

// Only the packed layout, which null embeddings ask for.
int cufftPlanMany(int* handle, int rank, int* shape, int* in_embedding, int, int,
                  int* out_embedding, int, int, int type, int batch) {
  if (rank < 1 || rank > 3 || batch < 1 || in_embedding || out_embedding) return kInvalidValue;
  plans[*handle = next_handle++] = {{shape, shape + rank}, type, batch};
  return kSuccess;
}

int cufftDestroy(int handle) { return plans.erase(handle) ? kSuccess : kInvalidPlan; }

int cufftExecC2C(int plan, Single* in, Single* out, int sign) {
  return execute(plan, kC2C, in, out, sign);
}
int cufftExecZ2Z(int plan, Double* in, Double* out, int sign) {
  return execute(plan, kZ2Z, in, out, sign);
}
int cufftExecR2C(int plan, float* in, Single* out) { return execute(plan, kR2C, in, out, -1); }
int cufftExecD2Z(int plan, double* in, Double* out) { return execute(plan, kD2Z, in, out, -1); }
int cufftExecC2R(int plan, Single* in, float* out) { return execute(plan, kC2R, in, out, 1); }
int cufftExecZ2D(int plan, Double* in, double* out) { return execute(plan, kZ2D, in, out, 1); }

std::size_t emulated_plans() { return plans.size(); }

}  // extern "C"
