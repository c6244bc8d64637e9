"""Running one job on several ranks, which are spawned here or started by torchrun or SLURM.

Spawned ranks share torch's threads, talk over loopback, and end with rank 0. Each imports the
user's modules afresh, so a value that the script has changed there must be passed as an argument.

A process group that the user's script has made is used as it is. If neither launcher started those
processes, `devices` must give their number on each machine, or each trains alone.

Under torchrun or SLURM, a rank that outlives another can report only that it lost its connection.
Under NCCL, it may first wait for NCCL's own timeout.
"""

import atexit
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from operator import call
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, finalize

import torch
import torch.distributed as distributed
from pytorch_lightning.plugins.environments import LightningEnvironment

from grammar_torch.errors import ConfigError, GrammarTorchError
from grammar_torch.training.launch.slurm import slurm_task
from grammar_torch.training.launch.workers import Workers, disconnection_error, is_disconnection

Result = TypeVar("Result")

# Maps a default group that cannot send CPU tensors, such as NCCL's, to a Gloo group that can.
_host_groups: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


@dataclass(frozen=True)
class Processes:
    """This process's rank, the world size, and the collectives that a run needs."""

    rank: int = 0
    size: int = 1
    devices: int = 1  # Processes on each machine.
    is_spawned: bool = False  # Whether rank 0 started the others, which never run the script.

    @property
    def is_rank_zero(self) -> bool:
        """Whether this is rank 0, which alone reads checkpoints, writes files and prints."""
        return self.rank == 0

    def on_rank_zero(self, function: Callable[[], Result]) -> Result:
        """Call `function` on rank 0 only, and return its result on every rank.

        All ranks must call this. A GrammarTorchError or OSError is raised on every rank too.
        """
        if self.size == 1:
            return function()
        outcome: list[Any] = [None]
        if self.is_rank_zero:
            try:
                outcome = [function()]
            except (GrammarTorchError, OSError) as error:
                outcome = [error]
        distributed.broadcast_object_list(outcome, 0, _host_group(), torch.device("cpu"))
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        return outcome[0]

    def require_same(self, describe: Callable[[], dict[str, str]]) -> None:
        """Raise ConfigError unless `describe()` is the same on all ranks.

        This catches tasks that were meant as separate runs, as in a hyperparameter sweep.
        """
        if self.size == 1:
            return
        descriptions: list[Any] = [None] * self.size
        distributed.all_gather_object(descriptions, describe(), _host_group())
        cure = "Give them all the same, or start each separate run as a task of its own."
        if self.is_spawned:
            cure = (
                "Each process imports your module afresh, so pass the value as an argument, in "
                "sizes or with functools.partial."
            )
        for rank, theirs in enumerate(descriptions):
            for name, value in descriptions[0].items():
                if theirs.get(name) != value:
                    raise ConfigError(
                        f"The {self.size} processes form one run, but {name} is {value} in the "
                        f"first and {theirs.get(name)} in process {rank}. {cure}"
                    )


def require_cpu_backend(processes: Processes) -> None:
    """Raise ConfigError if the default process group cannot all-reduce CPU tensors."""
    if processes.size > 1 and _host_group() is not None:
        raise ConfigError(
            f"The process group ({distributed.get_backend()}) cannot carry CPU tensors. "
            'Set device to cuda, or make the group with "cpu:gloo,cuda:nccl".'
        )


class ProcessesEnvironment(LightningEnvironment):
    """A cluster environment that tells each Trainer of a run that its processes already exist."""

    def __init__(self, processes: Processes) -> None:
        super().__init__()
        self.processes = processes

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self.processes.rank % self.processes.devices

    def node_rank(self) -> int:
        return self.processes.rank // self.processes.devices

    def teardown(self) -> None:
        """Do nothing: the next Trainer uses the same environment variables."""


def run_distributed(
    job: Callable[[Processes], Result], devices: int, resumable: bool = True
) -> Result:
    """Call `job` on every rank, and return this process's result.

    If the ranks were started externally, join them. Otherwise become rank 0 and spawn `devices - 1`
    workers, for which `job` must be picklable. Lightning's own launcher is not used, because it
    would rerun the user's whole script for each of a run's Trainers.

    Raises:
        TrainingError: If another rank is lost. It advises `--resume` if the job is `resumable`.
    """
    cure = (
        "Run it again with --resume to go on from the last checkpoint."
        if resumable
        else "Give out, so that a run keeps checkpoints."
    )
    if launched := external_launch(devices):
        # Keep the group until exit, for later runs. torchrun's store outlives a group, so a second
        # group would read the stale addresses of the first.
        until_exit, (processes, _) = ExitStack(), launched
        atexit.register(until_exit.close)
        try:
            return job(until_exit.enter_context(_process_group(*launched)))
        except RuntimeError as error:
            if not is_disconnection(error):
                raise
            raise disconnection_error(error, processes.rank, processes.size, cure) from error
    if devices == 1:
        return job(Processes())
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        rendezvous, threads = (scratch / "store").as_uri(), torch.get_num_threads()
        stack.callback(torch.set_num_threads, threads)
        torch.set_num_threads(threads := max(1, threads // devices))
        ranks = [Processes(rank, devices, devices, is_spawned=True) for rank in range(devices)]
        workers = Workers(devices, scratch)
        stack.enter_context(workers.running(cure))
        workers.send(lambda rank: partial(_work, job, ranks[rank], rendezvous, threads))
        return job(stack.enter_context(_process_group(ranks[0], rendezvous, workers.meet)))


def _work(
    job: Callable[[Processes], Any], processes: Processes, rendezvous: str, threads: int
) -> None:
    """Run `job` in a worker. After an error the group stays open, as rank 0 may still be in it."""
    torch.set_num_threads(threads)
    group = ExitStack()
    atexit.register(group.close)  # This keeps it from being collected.
    job(group.enter_context(_process_group(processes, rendezvous)))
    group.close()


def external_launch(devices: int) -> tuple[Processes, str] | None:
    """Return the rank and rendezvous URL if torchrun, SLURM or the caller started the processes."""
    if not distributed.is_available():
        return None
    if distributed.is_torchelastic_launched():
        rank, size, local = (int(os.environ[n]) for n in ("RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE"))
        if devices not in (1, local):
            raise ConfigError(f"devices is {devices}, but torchrun started {local}. Drop devices.")
        return Processes(rank, size, local), "env://"
    if task := slurm_task():
        if task.size % devices:
            raise ConfigError(f"devices is {devices}, but srun started {task.size}. Drop devices.")
        return Processes(task.rank, task.size, task.local_size), task.rendezvous
    if devices == 1 or not distributed.is_initialized():
        return None
    if (size := distributed.get_world_size()) % devices:
        raise ConfigError(
            f"devices is {devices}, but this process is already in a torch.distributed group of "
            f"{size}. Give the number of its processes on each machine, or drop devices."
        )
    return Processes(distributed.get_rank(), size, devices), ""


def _host_group() -> Any:
    """Return a Gloo group for CPU tensors, or None if the default group can send them."""
    if "cpu:" in distributed.get_backend_config():
        return None
    world = distributed.group.WORLD
    if world not in _host_groups:
        _host_groups[world] = distributed.new_group(backend="gloo")
    return _host_groups[world]


@contextmanager
def _process_group(
    processes: Processes, rendezvous: str, meet: Callable[[Callable[[], None]], None] = call
) -> Iterator[Processes]:
    """Join the default process group. If it must be created here, destroy it on exit.

    `meet` calls the function that waits for the other ranks.
    """
    with ExitStack() as stack:
        if processes.size == processes.devices and sys.platform == "linux":
            # Use the loopback interface on a single machine, whose host name may not resolve.
            if "GLOO_SOCKET_IFNAME" not in os.environ:
                stack.callback(os.environ.pop, "GLOO_SOCKET_IFNAME")
            os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
        # The user's script or an earlier run may have done so.
        if not distributed.is_initialized():
            nccl = torch.cuda.is_available() and distributed.is_nccl_available()
            backend = "cpu:gloo,cuda:nccl" if nccl else "gloo"
            join = partial(distributed.init_process_group, backend, rendezvous)
            try:
                meet(partial(join, world_size=processes.size, rank=processes.rank))
            except BaseException:
                _forget_rendezvous()
                raise
            stack.callback(_destroy_group)
        _let_backend_outlive(_host_group() or distributed.group.WORLD)
        yield processes


def _let_backend_outlive(group: Any) -> None:
    """Prevent a deadlock when `group` is destroyed just after a collective.

    Gloo's threads need the GIL to free the collective's tensors, and torch 2.6 holds the GIL while
    the group's destructor joins them. The back end's own destructor releases the GIL, so keep the
    back end alive until the group is gone.
    """
    # `_get_backend` is private and has no public equivalent. The releases known to deadlock have
    # it, so skip the workaround if it is missing or changed. A group written in Python has no back
    # end.
    with suppress(AttributeError, TypeError, RuntimeError):
        finalize(group, lambda backend: None, group._get_backend(torch.device("cpu")))


def _forget_rendezvous() -> None:
    """Reset torch's count of groups after a failed rendezvous, by destroying a default group.

    The count names the next group, which new workers would otherwise look for under another name.
    """
    if not distributed.is_initialized():
        distributed.init_process_group("gloo", store=distributed.HashStore(), world_size=1, rank=0)
    distributed.destroy_process_group()


def _destroy_group() -> None:
    if distributed.is_initialized():  # The user's script may have destroyed it already.
        distributed.destroy_process_group()
