"""Reading the rank, world size and rendezvous address from SLURM's environment variables.

The tasks meet on the step's first node, at a port that follows from the job's number.
`MASTER_ADDR` and `MASTER_PORT` override these.
"""

import os
from typing import NamedTuple

import torch
from pytorch_lightning.plugins.environments import SLURMEnvironment

from grammar_torch.errors import ConfigError, warn

_FIRST_PORT, _PORTS = 15_000, 10_000


class Task(NamedTuple):
    """One task of a SLURM job step. `size` is the world size, and `rendezvous` a URL."""

    rank: int
    size: int
    local_size: int  # The number of tasks that see the same devices as this one.
    rendezvous: str


def slurm_task() -> Task | None:
    """Return this process's task if `srun` started it as one of several, and otherwise None."""
    # SLURM_NTASKS is also set in a batch script or shell, which is a single process.
    in_script = os.environ.get("ENVIRONMENT") == "BATCH"
    size = _slurm_int("STEP_NUM_TASKS") or (1 if in_script else _slurm_int("NTASKS"))
    if size < 2 or "SLURM_PROCID" not in os.environ or _is_under_a_shell():
        return None
    rank, nodes = _slurm_int("PROCID"), _slurm_int("STEP_NUM_NODES", "NNODES", "JOB_NUM_NODES") or 1
    local_size = size // nodes
    if torch.cuda.device_count() == 1:  # With --gpus-per-task=1, each task sees only its own GPU.
        local_size = 1
    elif size % nodes or _slurm_int("LOCALID", "PROCID") != rank % local_size:
        raise ConfigError(
            f"SLURM spread {size} tasks over {nodes} nodes unevenly or in turn. "
            "Give srun --ntasks-per-node and --distribution=block."
        )
    listed = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "")
    first = SLURMEnvironment.resolve_root_node_address(listed) if nodes > 1 else "127.0.0.1"
    # Job steps on the same node need different ports.
    port = _FIRST_PORT + (101 * _slurm_int("JOB_ID") + _slurm_int("STEP_ID")) % _PORTS
    address = f"{os.environ.get('MASTER_ADDR', first)}:{os.environ.get('MASTER_PORT', port)}"
    return Task(rank, size, local_size, f"tcp://{address}")


def _is_under_a_shell() -> bool:
    """Return whether the job is interactive and `srun` did not start this process directly.

    Such a process may have inherited the variables from a shell, so it trains alone.
    """
    name = os.environ.get("SLURM_JOB_NAME")
    if name not in ("bash", "interactive") or _slurm_int("TASK_PID") == os.getpid():
        return False
    if (tasks := _slurm_int("STEP_NUM_TASKS")) > 1:
        warn(
            f"The SLURM job is named {name}, so this process trains alone, and not as one of "
            f"{tasks} tasks. To train together, give salloc a --job-name, or let srun start "
            "the program with no wrapper around it.",
            stacklevel=1,
        )
    return True


def _slurm_int(*names: str) -> int:
    """Return the first of the variables `SLURM_{name}` that is set, as an integer, or else 0."""
    return int(next(filter(None, (os.environ.get(f"SLURM_{name}") for name in names)), 0))
