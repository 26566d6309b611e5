// The functions of libcuda.so.1 that PyCUDA needs for liftcore, and a few more for tests to look
// in. As on a GPU, work runs only once something waits for it, and a fault ruins its context.
#include <cuda.h>
#include <dlfcn.h>
#include <elf.h>

#include <cstdio>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <functional>
#include <mutex>
#include <utility>
#include <vector>

#include "launch.hpp"
#include "stream.hpp"

using namespace emulation;

struct CUctx_st {
  int device;
  std::vector<Task> queue;  // of the default stream
  std::string fault;
};

struct CUfunc_st {
  struct Build {
    const Kernel* kernel;
    Span module, static_shared;
  } plain, checked;
  int device;
};

struct CUmod_st {
  void *plain, *checked;
  std::map<std::string, CUfunc_st> functions;
};

namespace {

constexpr int kMostDevices = 2;
constexpr std::size_t kMostSharedBytes = 48 << 10;

using Lock = std::lock_guard<std::mutex>;
std::mutex mutex;
CUctx_st primary[kMostDevices] = {{0}, {1}};
thread_local std::vector<CUcontext> context_stack;
thread_local std::string last_error;
std::size_t allocated_bytes, transferred_bytes, waits, starts;
std::string launched;
std::map<char*, CUcontext> owners;  // of the allocations

// Another library's work, which happens only when something waits for it.
struct PendingCopy {
  CUcontext context;
  CUstream stream;
  char* to;
  std::string bytes;
};
std::vector<PendingCopy> pending;

std::string setting(const char* name, const char* otherwise) {
  const char* value = std::getenv(("LIFTCORE_EMULATED_" + std::string(name)).c_str());
  return value ? value : otherwise;
}

int device_count() { return std::stoi(setting("DEVICES", "2")); }
std::size_t total_bytes() { return std::stoull(setting("BYTES", "8000000000")); }
int current_device() { return context_stack.back()->device; }

CUresult error(CUresult code, const std::string& text) {
  last_error = text;
  return code;
}

// Runs `work` under the lock, if this thread has a context.
template <class Work>
CUresult in_context(Work work) {
  if (context_stack.empty()) return error(CUDA_ERROR_INVALID_CONTEXT, "invalid device context");
  const Lock lock(mutex);
  const std::string& fault = context_stack.back()->fault;
  return fault.empty() ? work() : error(CUDA_ERROR_LAUNCH_FAILED, fault);
}

// Runs what the current context has queued. Reading a result is a wait even if nothing is.
CUresult drain(bool reads = false) {
  CUctx_st& context = *context_stack.back();
  waits += reads || !context.queue.empty();
  for (const Task& task : std::exchange(context.queue, {}))
    if (context.fault.empty()) context.fault = task();
  return context.fault.empty() ? CUDA_SUCCESS : error(CUDA_ERROR_LAUNCH_FAILED, context.fault);
}

CUresult later(Task task) {
  context_stack.back()->queue.push_back(std::move(task));
  return CUDA_SUCCESS;
}

template <class T>
CUresult answer(T* to, T value) {
  *to = value;
  return CUDA_SUCCESS;
}

template <class Work>
CUresult on_device_memory(CUdeviceptr address, std::size_t bytes, Work work) {
  return in_context([&] {
    char* const memory = reinterpret_cast<char*>(address);
    if (!find_allocation(memory, bytes)) return error(CUDA_ERROR_INVALID_VALUE, "invalid argument");
    return work(memory);
  });
}

// A null stream stands for all of the current context's.
CUresult finish(CUstream stream) {
  return in_context([&] {
    for (auto copy = pending.begin(); copy != pending.end();) {
      const bool due = copy->context == context_stack.back() && (!stream || copy->stream == stream);
      if (due) std::memcpy(copy->to, copy->bytes.data(), copy->bytes.size());
      copy = due ? pending.erase(copy) : copy + 1;
    }
    return !stream || stream == CU_STREAM_LEGACY ? drain() : CUDA_SUCCESS;
  });
}

// nvcc.py files the CPU builds beside a copy of the cubin. Equal ELF headers mean equal sizes.
std::string find_builds(const void* image) {
  for (const auto& entry : std::filesystem::directory_iterator(setting("MODULES", "."))) {
    if (entry.path().extension() != ".cubin") continue;
    std::vector<char> cubin(entry.file_size());
    std::ifstream(entry.path(), std::ios::binary).read(cubin.data(), cubin.size());
    const bool is_ptx = std::memcmp(image, ELFMAG, SELFMAG) != 0;
    if (is_ptx ? !std::strncmp(cubin.data(), static_cast<const char*>(image), cubin.size())
               : !std::memcmp(cubin.data(), image, sizeof(Elf64_Ehdr)) &&
                     !std::memcmp(cubin.data(), image, cubin.size()))
      return std::filesystem::path(entry.path()).replace_extension();
  }
  return "";
}

CUfunc_st::Build find_kernel(void* library, const std::string& name) {
  const Kernel* kernel = static_cast<const Kernel*>(dlsym(library, "emulated_kernels"));
  while (kernel->name && kernel->name != name) ++kernel;
  const Span* spans = static_cast<const Span*>(dlsym(library, "emulated_spans"));
  return {kernel->name ? kernel : nullptr, spans[0], spans[1]};
}

std::string refusal(const Launch& launch, std::size_t parameter_bytes, std::size_t shared_bytes) {
  const Triple grid = launch.grid_size, block = launch.block_size;
  if (parameter_bytes != launch.kernel->parameter_bytes)
    return "wrong signature: " + std::to_string(parameter_bytes) + " bytes of parameters for " +
           std::to_string(launch.kernel->parameter_bytes);
  if (!grid.count() || grid.x >> 31 || grid.y >> 16 || grid.z >> 16) return "invalid grid size";
  if (!block.count() || block.count() > launch.kernel->most_threads || block.z > 64)
    return "invalid block size";
  if (shared_bytes + launch.kernel->static_shared_bytes > kMostSharedBytes)
    return "too much shared memory";
  return "";
}

}  // namespace

bool emulation::enqueue(Task task) {
  return in_context([&] { return later(std::move(task)); }) == CUDA_SUCCESS;
}

extern "C" {

CUresult cuInit(unsigned) {
  ++starts;
  if (device_count()) return CUDA_SUCCESS;
  return error(CUDA_ERROR_NO_DEVICE, "no CUDA-capable device is detected");
}

CUresult cuGetErrorString(CUresult code, const char** text) {
  return answer(text, code == CUDA_ERROR_NOT_SUPPORTED ? "not emulated" : last_error.c_str());
}

CUresult cuDriverGetVersion(int* version) {
  return answer(version, std::stoi(setting("VERSION", std::to_string(CUDA_VERSION).c_str())));
}
CUresult cuDeviceGetCount(int* count) { return answer(count, device_count()); }
CUresult cuDeviceTotalMem(std::size_t* bytes, CUdevice) { return answer(bytes, total_bytes()); }

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  if (ordinal >= 0 && ordinal < device_count()) return answer(device, ordinal);
  return error(CUDA_ERROR_INVALID_DEVICE, "invalid device ordinal");
}

CUresult cuDeviceGetName(char* name, int length, CUdevice) {
  std::snprintf(name, length, "CPU emulation, not a GPU");
  return CUDA_SUCCESS;
}

CUresult cuDeviceComputeCapability(int* major, int* minor, CUdevice) {
  const int capability = std::stoi(setting("CAPABILITY", "80"));
  *major = capability / 10;
  return answer(minor, capability % 10);
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  return answer(context, &primary[device]);
}
CUresult cuDevicePrimaryCtxRelease(CUdevice) { return CUDA_SUCCESS; }

CUresult cuCtxPushCurrent(CUcontext context) {
  context_stack.push_back(context);
  return CUDA_SUCCESS;
}

CUresult cuCtxPopCurrent(CUcontext* context) {
  if (context_stack.empty()) return error(CUDA_ERROR_INVALID_CONTEXT, "invalid device context");
  *context = context_stack.back();
  context_stack.pop_back();
  return CUDA_SUCCESS;
}

CUresult cuCtxGetCurrent(CUcontext* context) {
  return answer(context, context_stack.empty() ? nullptr : context_stack.back());
}

CUresult cuCtxGetDevice(CUdevice* device) {
  return in_context([&] { return answer(device, current_device()); });
}

CUresult cuCtxSynchronize() { return finish(nullptr); }
CUresult cuStreamSynchronize(CUstream stream) { return finish(stream); }

CUresult cuMemGetInfo(std::size_t* free, std::size_t* total) {
  return in_context([&] {
    *total = total_bytes();
    return answer(free, *total - std::min(*total, allocated_bytes));
  });
}

CUresult cuMemAlloc(CUdeviceptr* address, std::size_t bytes) {
  return in_context([&] {
    if (!bytes) return error(CUDA_ERROR_INVALID_VALUE, "invalid argument");
    const Span span = allocated_bytes + bytes <= total_bytes() ? map_guarded(bytes) : Span{};
    if (!span.begin) return error(CUDA_ERROR_OUT_OF_MEMORY, "out of memory");
    allocations[span.begin] = {span, current_device()};
    owners[span.begin] = context_stack.back();
    allocated_bytes += bytes;
    return answer(address, reinterpret_cast<CUdeviceptr>(span.begin));
  });
}

CUresult cuMemFree(CUdeviceptr address) {
  return in_context([&] {
    if (const CUresult code = drain()) return code;
    const auto freed = allocations.extract(reinterpret_cast<char*>(address));
    if (!freed) return error(CUDA_ERROR_INVALID_VALUE, "invalid argument");
    allocated_bytes -= freed.mapped().span.end - freed.mapped().span.begin;
    unmap_guarded(freed.mapped().span);
    return CUDA_SUCCESS;
  });
}

CUresult cuPointerGetAttribute(void* data, CUpointer_attribute attribute, CUdeviceptr address) {
  const Lock lock(mutex);
  const Allocation* allocation = find_allocation(reinterpret_cast<char*>(address), 1);
  if (!allocation) return error(CUDA_ERROR_INVALID_VALUE, "invalid argument");
  if (attribute == CU_POINTER_ATTRIBUTE_CONTEXT)
    return answer(static_cast<CUcontext*>(data), owners[allocation->span.begin]);
  if (attribute != CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL) return CUDA_ERROR_NOT_SUPPORTED;
  return answer(static_cast<int*>(data), allocation->device);
}

CUresult cuMemcpyHtoD(CUdeviceptr to, const void* from, std::size_t bytes) {
  return on_device_memory(to, bytes, [&](char* memory) {
    if (const CUresult code = drain()) return code;
    std::memcpy(memory, from, bytes);
    transferred_bytes += bytes;
    return CUDA_SUCCESS;
  });
}

CUresult cuMemcpyDtoH(void* to, CUdeviceptr from, std::size_t bytes) {
  return on_device_memory(from, bytes, [&](char* memory) {
    if (const CUresult code = drain(true)) return code;
    std::memcpy(to, memory, bytes);
    transferred_bytes += bytes;
    return CUDA_SUCCESS;
  });
}

CUresult cuMemcpyDtoD(CUdeviceptr to, CUdeviceptr from, std::size_t bytes) {
  if (const CUresult code = on_device_memory(from, bytes, [](char*) { return CUDA_SUCCESS; }))
    return code;
  return on_device_memory(to, bytes, [&](char* memory) {
    return later([=] { return std::memcpy(memory, reinterpret_cast<char*>(from), bytes), ""; });
  });
}

CUresult cuMemsetD8(CUdeviceptr to, unsigned char value, std::size_t bytes) {
  return on_device_memory(to, bytes, [&](char* memory) {
    return later([=] { return std::memset(memory, value, bytes), ""; });
  });
}

CUresult cuModuleLoadDataEx(CUmodule* module, const void* image, unsigned count, CUjit_option*,
                            void** values) {
  for (unsigned i = 1; i < count; i += 2) values[i] = nullptr;  // the lengths of PyCUDA's logs
  return in_context([&] {
    const std::string stem = find_builds(image);
    void* plain = dlopen((stem + ".plain.so").c_str(), RTLD_NOW);
    void* checked = plain ? dlopen((stem + ".checked.so").c_str(), RTLD_NOW) : nullptr;
    if (!checked) return error(CUDA_ERROR_INVALID_IMAGE, dlerror());
    return answer(module, new CUmod_st{plain, checked, {}});
  });
}

CUresult cuModuleUnload(CUmodule module) {
  return in_context([&] {
    delete module;
    return drain();
  });
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  return in_context([&] {
    const CUfunc_st found{find_kernel(module->plain, name), find_kernel(module->checked, name),
                          current_device()};
    if (!found.plain.kernel) return error(CUDA_ERROR_NOT_FOUND, "named symbol not found");
    return answer(function, &(module->functions[name] = found));
  });
}

CUresult cuFuncGetAttribute(int* value, CUfunction_attribute attribute, CUfunction function) {
  if (attribute != CU_FUNC_ATTRIBUTE_NUM_REGS) return CUDA_ERROR_NOT_SUPPORTED;
  return answer(value, function->plain.kernel->registers);
}

CUresult cuFuncSetBlockShape(CUfunction, int, int, int) { return CUDA_SUCCESS; }

CUresult cuLaunchKernel(CUfunction function, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                        unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                        CUstream, void**, void** extra) {
  return in_context([&] {
    if (function->device != current_device())
      return error(CUDA_ERROR_INVALID_HANDLE, "the kernel belongs to another context");
    const std::string mode = setting("MODE", "plain");
    const CUfunc_st::Build build = mode == "checked" ? function->checked : function->plain;
    Launch launch{build.kernel,
                  nullptr,
                  {grid_x, grid_y, grid_z},
                  {block_x, block_y, block_z},
                  build.module,
                  build.static_shared,
                  {},
                  current_device(),
                  mode == "shuffled",
                  mode == "checked"};
    const std::string parameters(static_cast<char*>(extra[1]),
                                 *static_cast<std::size_t*>(extra[3]));
    const std::string problem = refusal(launch, parameters.size(), shared_bytes);
    if (!problem.empty()) return error(CUDA_ERROR_INVALID_VALUE, problem);
    launched += mode + " " + build.kernel->name;
    for (const std::size_t number :
         {launch.grid_size.count(), launch.block_size.count(), std::size_t(build.kernel->registers),
          build.kernel->static_shared_bytes + shared_bytes})
      launched += " " + std::to_string(number);
    launched += "\n";
    if (mode == "skipped") return CUDA_SUCCESS;
    return later([=]() mutable {
      launch.parameters = parameters.data();
      launch.dynamic_shared = map_guarded(shared_bytes);
      const std::string fault = run(launch);
      unmap_guarded(launch.dynamic_shared);
      return fault;
    });
  });
}

// A real context stays ruined until its process ends.
void emulated_forget_faults() {
  for (CUctx_st& context : primary) context.fault.clear();
}

CUcontext emulated_new_context(int device) { return new CUctx_st{device}; }

void emulated_copy_later(char* to, const char* from, std::size_t bytes, CUstream stream) {
  const Lock lock(mutex);
  pending.push_back({owners[to], stream, to, std::string(from, bytes)});
}

std::size_t emulated_starts() { return starts; }
std::size_t emulated_allocated_bytes() { return allocated_bytes; }
std::size_t emulated_moved_bytes() { return moved_bytes; }
std::size_t emulated_transferred_bytes() { return transferred_bytes; }

std::size_t emulated_waits() { return waits; }

// The launches since the last call, as lines "mode name blocks threads registers shared_bytes".
const char* emulated_launches() {
  static std::string lines;
  lines = std::exchange(launched, {});
  return lines.c_str();
}

}  // extern "C"
