"""What each torchrun node runs: the command, and then more work in the same script."""

import atexit
import os
import sys
from pathlib import Path

import pytest
import torch.distributed as distributed
from pytorch_lightning import Trainer

from grammar_torch.cli.main import main
from grammar_torch.errors import ConfigError
from grammar_torch.grammar import PCFG
from grammar_torch.training import CorpusDataModule, EMModule, GradientModule, Run
from grammar_torch.training.launch.processes import run_distributed
from tests.training.reference import QUIET, assert_same_grammar, toy_corpus

# A forked process runs no exit handlers. The last line runs those of this script, and no others.
atexit._clear()
assert main(sys.argv[1:]) == 0

corpus = toy_corpus(9)
sizes = {"nonterminals": 3, "embedding": 4, "hidden": 4}
settings = {"objective": "conditional", "batch_size": 4, "iterations": 2}
second = Run(corpus, valid=corpus, grammar="contextual", sizes=sizes, **settings)
second.fit()

data = CorpusDataModule(corpus)
together, alone = (EMModule(PCFG.random(data.vocabulary, 3), pseudo_count=1) for _ in range(2))
Trainer(max_epochs=1, accelerator="cpu", strategy="ddp", num_nodes=2, **QUIET).fit(together, data)

if second.processes.is_rank_zero:
    # The group still stands, but this Trainer works alone, on every sentence.
    trainer = Trainer(max_epochs=1, accelerator="cpu", **QUIET)
    trainer.fit(alone, data)
    assert_same_grammar(together.grammar, alone.grammar, 1e-6)

    # Each process has its own running statistics, and the score is that of the kept ones.
    kept = GradientModule(second.grammar, objective="conditional")
    (scores,) = trainer.validate(kept, data, verbose=False)
    assert scores["valid_loss"] == pytest.approx(second.result["valid_loss"], abs=1e-6)

# The same two processes, now as SLURM's tasks.
rank, small = second.processes.rank, {"nonterminals": 2, "restarts": 1, "iterations": 1}
distributed.barrier()
distributed.destroy_process_group()
for name in [name for name in os.environ if name.startswith("TORCHELASTIC")]:
    del os.environ[name]
single = Run(corpus, **small).fit()
os.environ |= {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": str(rank)}
os.environ["MASTER_PORT"] = os.environ["SPARE_PORT"]
tasks = Run(corpus, **small)
assert_same_grammar(tasks.fit(), single, 1e-5)
assert (tasks.processes.rank, tasks.processes.size) == (rank, 2)
with pytest.raises(ConfigError, match="seed is 0 in the first and 1 in process 1"):
    Run(corpus, seed=rank, **small).fit()

# And in a group of the caller's that, like NCCL, carries no CPU tensors.
distributed.destroy_process_group()
del os.environ["SLURM_PROCID"]
store = Path("node0", "store").resolve().as_uri()
distributed.init_process_group("cuda:gloo", store, world_size=2, rank=rank)
assert run_distributed(lambda processes: processes.on_rank_zero(lambda: f"by {rank}"), 2) == "by 0"
with pytest.raises(ConfigError, match="cannot carry CPU tensors"):
    Run(corpus, devices=2, **small).fit()

atexit._run_exitfuncs()
