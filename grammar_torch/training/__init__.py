"""Lightning modules for EM and gradient training, and `induce`, which runs them.

Names load on first use, so that reading `Settings` costs neither torch's nor Lightning's start-up.
"""

from typing import TYPE_CHECKING

from grammar_torch.lazy import lazy_names

if TYPE_CHECKING:
    from grammar_torch.training.data.datamodule import CorpusDataModule as CorpusDataModule
    from grammar_torch.training.modules.base import GrammarModule as GrammarModule
    from grammar_torch.training.modules.em import (
        EMModule as EMModule,
        StepwiseEMModule as StepwiseEMModule,
    )
    from grammar_torch.training.modules.gradient import GradientModule as GradientModule
    from grammar_torch.training.runs.run import Run as Run, induce as induce
    from grammar_torch.training.settings import Settings as Settings, Stage as Stage
else:
    __all__, __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "data.datamodule": ["CorpusDataModule"],
            "modules.em": ["EMModule", "StepwiseEMModule"],
            "modules.gradient": ["GradientModule"],
            "modules.base": ["GrammarModule"],
            "runs.run": ["Run", "induce"],
            "settings": ["Settings", "Stage"],
        },
    )
