"""Learn context-free grammars from fully, partly or un-bracketed text.

Names load on first use, so importing the package costs neither torch's nor Lightning's start-up.
"""

from typing import TYPE_CHECKING

from grammar_torch.lazy import lazy_names

__version__ = "0.2.0"

# Type checkers and editors read the first branch, and Python runs the second.
if TYPE_CHECKING:
    from grammar_torch import (
        chart as chart,
        chunking as chunking,
        clustering as clustering,
        compat as compat,
        corpus as corpus,
        errors as errors,
        evaluation as evaluation,
        grammar as grammar,
        plots as plots,
        training as training,
    )
    from grammar_torch.chart import (
        Derivations as Derivations,
        LowRankRules as LowRankRules,
        ParseDistribution as ParseDistribution,
        SparseRules as SparseRules,
        TreeCRF as TreeCRF,
        bracket_loss as bracket_loss,
        bracket_mask as bracket_mask,
        crossing_counts as crossing_counts,
        use_kernels as use_kernels,
        without_sync as without_sync,
    )
    from grammar_torch.chunking import (
        Chunker as Chunker,
        chunk_scores as chunk_scores,
        extract_patterns as extract_patterns,
        load_chunker as load_chunker,
        train_chunker as train_chunker,
    )
    from grammar_torch.clustering import (
        Clustering as Clustering,
        cluster_brackets as cluster_brackets,
    )
    from grammar_torch.corpus import (
        Bracket as Bracket,
        Corpus as Corpus,
        Preprocessing as Preprocessing,
        Sentence as Sentence,
        Vocabulary as Vocabulary,
        read_corpus as read_corpus,
        write_corpus as write_corpus,
    )
    from grammar_torch.corpus.palindromes import palindromes as palindromes
    from grammar_torch.errors import (
        GrammarTorchError as GrammarTorchError,
        GrammarTorchWarning as GrammarTorchWarning,
    )
    from grammar_torch.evaluation import (
        EvalbParams as EvalbParams,
        baseline as baseline,
        bracketing_scores as bracketing_scores,
        compare_brackets as compare_brackets,
        evalb as evalb,
        unlabelled_f1 as unlabelled_f1,
    )
    from grammar_torch.grammar import (
        PCFG as PCFG,
        CompoundPCFG as CompoundPCFG,
        ContextualGrammar as ContextualGrammar,
        EncoderGrammar as EncoderGrammar,
        Ensemble as Ensemble,
        Grammar as Grammar,
        LowRankPCFG as LowRankPCFG,
        NeuralPCFG as NeuralPCFG,
        Potentials as Potentials,
        SimplePCFG as SimplePCFG,
        SparsePCFG as SparsePCFG,
        TextPrior as TextPrior,
        evaluate as evaluate,
        from_nltk as from_nltk,
        generate as generate,
        least_sure as least_sure,
        load_grammar as load_grammar,
        parse_corpus as parse_corpus,
        prune as prune,
        register_grammar as register_grammar,
        summarise as summarise,
        to_nltk as to_nltk,
        train_labeller as train_labeller,
        treebank_grammar as treebank_grammar,
    )
    from grammar_torch.samples import toy_treebank as toy_treebank
    from grammar_torch.training.data.datamodule import CorpusDataModule as CorpusDataModule
    from grammar_torch.training.modules.em import (
        EMModule as EMModule,
        StepwiseEMModule as StepwiseEMModule,
    )
    from grammar_torch.training.modules.gradient import GradientModule as GradientModule
    from grammar_torch.training.runs.run import Run as Run, induce as induce
else:
    __all__, __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "chart": [
                "Derivations",
                "LowRankRules",
                "ParseDistribution",
                "SparseRules",
                "TreeCRF",
                "bracket_loss",
                "bracket_mask",
                "crossing_counts",
                "without_sync",
                "use_kernels",
            ],
            "chunking": [
                "Chunker",
                "chunk_scores",
                "extract_patterns",
                "load_chunker",
                "train_chunker",
            ],
            "clustering": ["Clustering", "cluster_brackets"],
            "corpus": [
                "Bracket",
                "Corpus",
                "Preprocessing",
                "Sentence",
                "Vocabulary",
                "read_corpus",
                "write_corpus",
            ],
            "corpus.palindromes": ["palindromes"],
            "errors": ["GrammarTorchError", "GrammarTorchWarning"],
            "evaluation": [
                "EvalbParams",
                "baseline",
                "bracketing_scores",
                "compare_brackets",
                "evalb",
                "unlabelled_f1",
            ],
            "grammar": [
                "Grammar",
                "PCFG",
                "Potentials",
                "SparsePCFG",
                "evaluate",
                "from_nltk",
                "generate",
                "least_sure",
                "load_grammar",
                "parse_corpus",
                "prune",
                "register_grammar",
                "summarise",
                "to_nltk",
                "train_labeller",
                "treebank_grammar",
                "CompoundPCFG",
                "ContextualGrammar",
                "EncoderGrammar",
                "Ensemble",
                "TextPrior",
                "LowRankPCFG",
                "NeuralPCFG",
                "SimplePCFG",
            ],
            "samples": ["toy_treebank"],
            "training.data.datamodule": ["CorpusDataModule"],
            "training.modules.em": ["EMModule", "StepwiseEMModule"],
            "training.modules.gradient": ["GradientModule"],
            "training.runs.run": ["Run", "induce"],
        },
    )
