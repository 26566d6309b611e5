"""Notices that mpiexec has started several copies of the command."""

from __future__ import annotations

import importlib
import os
from typing import Any

SIZE_VARIABLES = "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE"


def world() -> Any:
    """Return the communicator of all copies, or None if this is the only one."""
    sizes = (os.environ.get(name, "") for name in SIZE_VARIABLES)
    size = next((int(size) for size in sizes if size.isdecimal()), 1)
    if size < 2:
        return None
    try:
        comm = importlib.import_module("mpi4py.MPI").COMM_WORLD
    except (ImportError, RuntimeError) as error:
        raise RuntimeError(
            f"{size} ranks were started, which needs MPI and `pip install mpi4py`: {error}"
        ) from None
    if comm.Get_size() != size:
        raise RuntimeError(
            f"{size} ranks were started, but mpi4py sees {comm.Get_size()}: start them with the "
            "mpiexec of the MPI that mpi4py uses"
        )
    return comm
