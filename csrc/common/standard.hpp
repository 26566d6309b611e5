// The standard headers that most files need. setup.py precompiles this: parsing them again for each
// file would take a quarter of the build.
#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstring>
#include <memory>
#include <numeric>
#include <vector>

#ifdef __AVX2__
#include <immintrin.h>
#endif
