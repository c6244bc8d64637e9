# The package's public names. Type checkers read this file, and so does `lazy_names`.

from . import (
    chart as chart,
    chunking as chunking,
    clustering as clustering,
    compat as compat,
    corpus as corpus,
    errors as errors,
    evaluation as evaluation,
    grammar as grammar,
    plots as plots,
    testing as testing,
    training as training,
)
from .chart import (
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
from .chunking import (
    Chunker as Chunker,
    chunk_scores as chunk_scores,
    extract_patterns as extract_patterns,
    load_chunker as load_chunker,
    train_chunker as train_chunker,
)
from .clustering import (
    Clustering as Clustering,
    cluster_brackets as cluster_brackets,
)
from .corpus import (
    Bracket as Bracket,
    Corpus as Corpus,
    PerSpan as PerSpan,
    PerToken as PerToken,
    Preprocessing as Preprocessing,
    Sentence as Sentence,
    Vocabulary as Vocabulary,
    read_corpus as read_corpus,
    write_corpus as write_corpus,
)
from .corpus.palindromes import palindromes as palindromes
from .errors import (
    GrammarTorchError as GrammarTorchError,
    GrammarTorchWarning as GrammarTorchWarning,
)
from .evaluation import (
    EvalbParams as EvalbParams,
    baseline as baseline,
    bracketing_scores as bracketing_scores,
    compare_brackets as compare_brackets,
    evalb as evalb,
    unlabelled_f1 as unlabelled_f1,
)
from .grammar import (
    PCFG as PCFG,
    CompoundPCFG as CompoundPCFG,
    ContextualGrammar as ContextualGrammar,
    EncoderGrammar as EncoderGrammar,
    Ensemble as Ensemble,
    Grammar as Grammar,
    LowRankPCFG as LowRankPCFG,
    ModelOutput as ModelOutput,
    NeuralPCFG as NeuralPCFG,
    Potentials as Potentials,
    SimplePCFG as SimplePCFG,
    SparsePCFG as SparsePCFG,
    TextPrior as TextPrior,
    TreebankGrammar as TreebankGrammar,
    TreeCodec as TreeCodec,
    ask as ask,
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
from .grammar.tools.toy_treebank import toy_treebank as toy_treebank
from .training.data.datamodule import CorpusDataModule as CorpusDataModule
from .training.metrics import LabelledF1 as LabelledF1, SentenceF1 as SentenceF1
from .training.modules.em import (
    EMModule as EMModule,
    StepwiseEMModule as StepwiseEMModule,
)
from .training.modules.gradient import GradientModule as GradientModule
from .training.runs.run import Run as Run, induce as induce
from .training.sweeps.sweep import sweep as sweep

__version__: str
