"""Notices that mpiexec or srun has started several copies of the command."""

from __future__ import annotations

import importlib.util
import os
from typing import Any

SIZE_VARIABLES = "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE"

# PMIx and Cray's PALS tell a process its rank, but not the size.
RANK_VARIABLES = "PMIX_RANK", "PALS_RANKID"

# These are also set where no MPI is wanted, as in a batch script, so they count only beside PMIx.
SLURM_SIZE_VARIABLES = "SLURM_STEP_NUM_TASKS", "SLURM_NTASKS"


def _number(*names: str) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)


def world() -> Any:
    """Return the communicator of all copies, or None if this is the only one."""
    size, rank = _number(*SIZE_VARIABLES), _number(*RANK_VARIABLES)
    if size is None and _number("PMIX_RANK") is not None:
        size = _number(*SLURM_SIZE_VARIABLES)
    if size is None and rank is not None:  # only MPI itself knows
        if not rank and importlib.util.find_spec("mpi4py") is None:
            return None
    elif (size or 1) < 2:
        return None
    started = f"{size or 'several'} ranks were started"
    try:
        comm = importlib.import_module("mpi4py.MPI").COMM_WORLD
    except (ImportError, RuntimeError) as error:
        raise RuntimeError(
            f"{started}, which needs MPI and `pip install mpi4py`, or else --no-mpi: {error}"
        ) from None
    if comm.Get_size() != (size or max(comm.Get_size(), (rank or 0) + 1)):
        raise RuntimeError(
            f"{started}, but mpi4py sees {comm.Get_size()}: start them with the "
            "mpiexec of the MPI that mpi4py uses, or with the srun --mpi that it was built for; "
            "or give --no-mpi"
        )
    return comm
