"""Checks an installed liftcore, with nothing but its own dependencies. Run it as a script."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import liftcore
from liftcore.runtime import declarations
from liftcore.runtime.cuda import sources
from liftcore.runtime.cuda.sources import Variant

package = Path(liftcore.__file__).parent
assert "site-packages" in package.parts, package
assert (package / "py.typed").is_file()
assert declarations.CSRC.is_relative_to(package)
assert declarations.kernels_in(sources.source_of(Variant.of("stereo/cost")))

with tempfile.TemporaryDirectory() as folder:
    left = np.random.default_rng(0).integers(256, size=(40, 90), dtype=np.uint8)
    Image.fromarray(left).save(Path(folder, "left.png"))
    Image.fromarray(np.roll(left, -5, 1)).save(Path(folder, "right.png"))
    program = shutil.which("liftcore", path=Path(sys.executable).parent)
    subprocess.run(
        [program, "stereo", "left.png", "right.png", "-o", "d.npy"], cwd=folder, check=True
    )
    assert abs(np.median(np.load(Path(folder, "d.npy"))) - 5) < 0.1
