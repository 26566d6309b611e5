"""Reads and writes the files of the command line.

See docs/guide/files.md. The submodules are private.
"""

from liftcore.io.any_file import Mesh, read, write
from liftcore.io.files import FileError
from liftcore.io.raster import Raster
from liftcore.io.scans import Tomogram

__all__ = ["FileError", "Mesh", "Raster", "Tomogram", "read", "write"]
