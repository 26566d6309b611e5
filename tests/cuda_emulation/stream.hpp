// The default stream, on which the emulated libraries queue their work too.
#pragma once

#include <functional>
#include <string>

namespace emulation {

// Returns what went wrong, or nothing.
using Task = std::function<std::string()>;

// Returns false if this thread has no usable context.
bool enqueue(Task task);

}  // namespace emulation
