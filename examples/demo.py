"""Solves the Middlebury motorcycle pair that comes with scikit-image, and writes demo.png."""

import numpy as np
from PIL import Image
from skimage.data import stereo_motorcycle

import liftcore as lc
from liftcore.io.disparity import score
from liftcore.io.previews import colourise
from liftcore.runtime.cpu import simd_level

left, right, truth = stereo_motorcycle()
result = lc.stereo(left, right)
errors = score(result.solution, truth)

print(f"energy       {result.energy:.1f}")
print(f"lower bound  {result.lower_bound:.1f}")
print(f"gap          {result.gap:.2e}")
print(f"error        {errors['mean_error']:.2f} px on average, {errors['bad_2']:.1f} % over 2 px")
print(f"time         {result.seconds:.2f} s for {result.iterations} iterations on {simd_level()}")

known = np.isfinite(truth)
true_colours = colourise(np.where(known, truth, 0), 0, 63) * known[..., None]
verdict = np.where(result.valid, 235, 150).astype(np.uint8)[..., None].repeat(3, 2)
verdict[known & (np.abs(result.solution - truth) > 2)] = (210, 30, 30)
panels = [[left, colourise(result.solution, 0, 63)], [verdict, true_colours]]
Image.fromarray(np.vstack([np.hstack(row) for row in panels])).save("demo.png")
print("demo.png     left image | disparity\n             errors red, filled pixels grey | truth")
