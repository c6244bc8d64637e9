"""This process's place among the tasks that `srun` started."""

import os
import warnings
from typing import NamedTuple

import torch
from pytorch_lightning.plugins.environments import SLURMEnvironment

from grammar_torch.errors import ConfigError, GrammarTorchWarning

_FIRST_PORT, _PORTS = 15_000, 10_000


class Task(NamedTuple):
    rank: int
    size: int
    local_size: int  # Tasks that share this one's devices.
    rendezvous: str


def slurm_task() -> Task | None:
    """None unless this is one of several tasks of a job step."""
    # A batch script or a shell is told of the job's tasks too, though it is only one process.
    in_script = os.environ.get("ENVIRONMENT") == "BATCH"
    size = _slurm_int("STEP_NUM_TASKS") or (1 if in_script else _slurm_int("NTASKS"))
    if size < 2 or "SLURM_PROCID" not in os.environ or _is_under_a_shell():
        return None
    rank, nodes = _slurm_int("PROCID"), _slurm_int("STEP_NUM_NODES", "NNODES", "JOB_NUM_NODES") or 1
    local_size = size // nodes
    if torch.cuda.device_count() == 1:  # As under --gpus-per-task=1, where it sees only its own.
        local_size = 1
    elif size % nodes or _slurm_int("LOCALID", "PROCID") != rank % local_size:
        raise ConfigError(
            f"SLURM spread {size} tasks over {nodes} nodes unevenly or in turn. "
            "Give srun --ntasks-per-node and --distribution=block."
        )
    listed = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "")
    first = SLURMEnvironment.resolve_root_node_address(listed) if nodes > 1 else "127.0.0.1"
    # Steps that share a node must not share a port.
    port = _FIRST_PORT + (101 * _slurm_int("JOB_ID") + _slurm_int("STEP_ID")) % _PORTS
    address = f"{os.environ.get('MASTER_ADDR', first)}:{os.environ.get('MASTER_PORT', port)}"
    return Task(rank, size, local_size, f"tcp://{address}")


def _is_under_a_shell() -> bool:
    """In an interactive job, only a process that srun itself started is surely a task."""
    name = os.environ.get("SLURM_JOB_NAME")
    if name not in ("bash", "interactive") or _slurm_int("TASK_PID") == os.getpid():
        return False
    if (tasks := _slurm_int("STEP_NUM_TASKS")) > 1:
        warnings.warn(
            f"The SLURM job is named {name}, so this process trains alone, and not as one of "
            f"{tasks} tasks. To train together, give salloc a --job-name, or let srun start "
            "the program with no wrapper around it.",
            GrammarTorchWarning,
            stacklevel=1,
        )
    return True


def _slurm_int(*names: str) -> int:
    """The first of SLURM's variables that is set, or 0."""
    return int(next(filter(None, (os.environ.get(f"SLURM_{name}") for name in names)), 0))
