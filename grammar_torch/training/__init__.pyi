# The package's public names. Type checkers read this file, and so does `lazy_names`.

from .data.datamodule import CorpusDataModule as CorpusDataModule
from .metrics import LabelledF1 as LabelledF1, SentenceF1 as SentenceF1
from .modules.base import GrammarModule as GrammarModule
from .modules.em import (
    EMModule as EMModule,
    StepwiseEMModule as StepwiseEMModule,
)
from .modules.gradient import GradientModule as GradientModule
from .runs.run import Run as Run, induce as induce
from .settings import Settings as Settings, Stage as Stage
from .sweeps.result import Sweep as Sweep
from .sweeps.sweep import sweep as sweep
