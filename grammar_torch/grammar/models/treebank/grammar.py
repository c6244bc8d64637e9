"""`TreebankGrammar`: a PCFG over a treebank's categories, or over learned subcategories of them."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, TypeGuard

from torch import Tensor, nn

from grammar_torch.corpus import Preprocessing, Sentence, Vocabulary
from grammar_torch.corpus.annotation import full_trees
from grammar_torch.errors import ConfigError, GrammarError, ignoring_warnings, warn
from grammar_torch.grammar.cfg.productions import Production
from grammar_torch.grammar.cfg.sampling import Sampler
from grammar_torch.grammar.cfg.trees import Reader
from grammar_torch.grammar.demands import Demand
from grammar_torch.grammar.file_format.registry import register_grammar
from grammar_torch.grammar.models.base import TabularGrammar
from grammar_torch.grammar.models.growth import Added
from grammar_torch.grammar.models.rule_tables import RuleTables
from grammar_torch.grammar.models.treebank.backbone import Backbone
from grammar_torch.grammar.models.treebank.binarising import (
    NO_CHILD,
    PHRASE,
    TAG,
    Binariser,
    is_labelled,
)
from grammar_torch.grammar.models.treebank.growth import Uses, grown, wider_backbone
from grammar_torch.grammar.models.treebank.listing import Listing, ListingSampler
from grammar_torch.grammar.models.treebank.normal_form import ChainReader, normal_form
from grammar_torch.grammar.models.treebank.prefixes import prefix_weights, word_costs
from grammar_torch.grammar.models.treebank.pruned.parser import ProductParser, kept_parser
from grammar_torch.grammar.models.treebank.refinement import Refinement
from grammar_torch.grammar.models.treebank.starting import token_classes, unsplit_grammar
from grammar_torch.grammar.parsing.encoding import DEFAULT_MAX_LENGTH
from grammar_torch.grammar.scorer import Scorer

_READS_TREES = "A treebank grammar is read off the trees as they are, so do not set {}."
_BY_EM = "A treebank grammar learns by split, merge and EM alone, so do not set {}."


@register_grammar
class TreebankGrammar(TabularGrammar):
    """A PCFG read off a binarised treebank, whose categories training may split and merge.

    `for_corpus` gives the plain treebank grammar. The stages of `configs/split-merge.yaml` refine
    it as the Berkeley parser does (Petrov and others 2006). Trees have the treebank's own labels.

    Parsing is coarse-to-fine. An edge is a binary rule or a unary chain at one place in a sentence.
    A chain is one unary rule, or one of the 256 likeliest longer chains.

    1. The categories alone fill the chart, and keep the edges with a posterior of at least 3e-5.
    2. After three or more cycles, the projection onto the middle cycle's subcategories keeps the
       edges above 1e-4. Each member then does the same.
    3. Max-rule decoding finds the tree with the highest product of its edges' posteriors. The
       projection's posteriors count at the power 1/2, which steadies rules with few counts.

    A sentence that loses all its trees is parsed again with lower thresholds, and at last with
    none. Confidences are posteriors over the kept edges, averaged over the members. An `Ensemble`
    of treebank grammars is also a product, if they share their trees, sizes and vocabulary.

    Args:
        vocabulary: The terminals.
        members: Grammars over the same categories and rules. Several parse as a product (Petrov
            2010). The first alone gives probabilities, samples and lists of rules.
        preprocessing: How a sentence is turned into terminals.
    """

    kind = "treebank"
    _reads_annotation = _prefers_words = True
    _default_settings: ClassVar[dict[str, Any]] = {
        "restarts": 1,
        "min_count": 1,
        "word_classes": True,
    }
    _required_settings: ClassVar[dict[str, tuple[Any, str]]] = {
        "restarts": (1, "A treebank grammar has one start. For a product, give members in sizes."),
        "brackets": ("keep", _READS_TREES.format("brackets")),
        "drop_brackets": (0, _READS_TREES.format("drop_brackets")),
        "displace_brackets": (0, _READS_TREES.format("displace_brackets")),
        "bracket_penalty": (None, _READS_TREES.format("bracket_penalty")),
        "label_symbols": ({}, _READS_TREES.format("label_symbols")),
        "teacher": ((), _READS_TREES.format("teacher")),
        "prior": (False, _READS_TREES.format("prior")),
        "objective": ("likelihood", _BY_EM.format("objective")),
        "variational": (False, _BY_EM.format("variational")),
        "pseudo_count": (0, _BY_EM.format("pseudo_count. Give smoothing")),
    }

    def __init__(
        self,
        vocabulary: Vocabulary,
        members: Sequence[Refinement],
        *,
        preprocessing: Preprocessing | None = None,
    ) -> None:
        super().__init__(vocabulary, (), preprocessing=preprocessing, decoder="mbr")
        self.members: Any = nn.ModuleList(members)
        self.backbone: Backbone = members[0].layout.backbone
        self.is_induced = False

    @classmethod
    def for_corpus(
        cls,
        corpus: Sequence[Sentence],
        vocabulary: Vocabulary,
        *,
        vertical: int = 1,
        horizontal: int | None = None,
        members: int = 1,
        preprocessing: Preprocessing | None = None,
    ) -> Self:
        """Read the grammar off the full trees of `corpus`, by relative frequency.

        Args:
            corpus: Sentences, some of which are full trees with labelled phrases.
            vocabulary: The terminals, from `Vocabulary.build`.
            vertical: The labels in a phrase's category: 1 for its own, 2 to add its parent's.
            horizontal: The siblings that binarisation remembers. None remembers all.
            members: The number of grammars in a product. They differ once they are split.
            preprocessing: How a sentence is turned into terminals. By default they are its words.
        """
        limits = {
            "vertical": (vertical, 1),
            "horizontal": (horizontal or 0, 0),
            "members": (members, 1),
        }
        for name, (value, least) in limits.items():
            if type(value) is not int or value < least:
                raise ConfigError(f"{name} is {value!r}. Give a whole number from {least} up.")
        preprocessing = preprocessing or Preprocessing("words")
        first = unsplit_grammar(corpus, vocabulary, preprocessing, Binariser(vertical, horizontal))
        copies = [copy.deepcopy(first) for _ in range(members)]
        return cls(vocabulary, copies, preprocessing=preprocessing)

    def grow(self, vocabulary: Vocabulary, sentences: Sequence[Sentence]) -> Added:
        """Add the categories, rules and words of `sentences`, as `treebank.growth` describes."""
        old, trees = self.backbone, self._completed(sentences)
        nodes = [old.binariser.nodes(tree, tree.tags if old.has_tags else None) for tree in trees]
        self.backbone = new = wider_backbone(old, nodes)
        tokens = [vocabulary.encode(self.preprocessing._terminals(tree)) for tree in trees]
        classes = token_classes(map(self.preprocessing._terminals, sentences), vocabulary)
        given = new, Uses.of_trees(new, nodes, tokens), classes[len(self.vocabulary) :]
        self.members = nn.ModuleList(grown(member, *given) for member in self.members)
        self.vocabulary = vocabulary
        if not old.has_tags and any(sentence.tags for sentence in sentences):
            warn("init was trained without tags, and cannot learn them. Train without init.")

        def named(backbone: Backbone, kind: int) -> set[str]:
            return {each.label for each in backbone.categories if each.kind == kind and each.label}

        def rules(backbone: Backbone) -> set[str]:
            names = [*backbone.names, ""]
            return {f"{names[a]} -> {names[b]} {names[c]}".strip() for a, b, c in backbone.rule_ids}

        return {
            "label": sorted(named(new, PHRASE) - named(old, PHRASE)),
            "tag": sorted(named(new, TAG) - named(old, TAG)),
            "rule": sorted(rules(new) - rules(old)),
        }

    def _completed(self, sentences: Sequence[Sentence]) -> list[Sentence]:
        """Return the full trees, and a parse of each other sentence that has a new label or tag."""
        has_tags, known = self.backbone.has_tags, {*self.backbone.labels, None}

        def names(sentence: Sentence) -> set[str | None]:
            return {*(each.label for each in sentence.brackets), *(sentence.tags or ()) * has_tags}

        trees, partial = [], []
        for sentence, is_full in zip(sentences, full_trees(sentences), strict=True):
            if is_full and is_labelled(sentence) and (sentence.tags or not has_tags):
                trees.append(sentence)
            elif names(sentence) - known:
                partial.append(sentence)
        known = known.union(*map(names, trees + partial))
        options = {"respect_brackets": True, "max_length": DEFAULT_MAX_LENGTH, "decode": "mbr"}
        with ignoring_warnings():
            parses = self.parse_all(partial, **options) if partial else []
        return trees + [p.sentence for p in parses if not p.failure and names(p.sentence) <= known]

    @property
    def symbols(self) -> tuple[str, ...]:
        """The names of the first member's subcategories, such as `NP_3`."""
        return tuple(self.members[0].names())

    @symbols.setter
    def symbols(self, names: Sequence[str]) -> None:
        if names:
            raise GrammarError("A treebank grammar's symbols are named after its categories.")

    @property
    def _tree_labels(self) -> Sequence[str | None]:
        return [label for label in self.backbone.labels if label is not None]

    def weights(self, *, best_trees: bool = False) -> RuleTables:
        return normal_form(self.members[0], best_trees)

    def tables(self) -> RuleTables:
        """Return the log weights of `weights()`, with the rules as a list `[R]`."""
        emissions, rules, root = self.weights()
        return RuleTables(emissions, rules.tensors[0], root)

    def reestimate(self, *counts: Tensor, **options: float) -> None:  # type: ignore[override]
        """Raise `GrammarError`: the counts of the normal form do not determine the M step."""
        raise GrammarError("A treebank grammar has its own EM. Give it to induce as init.")

    def productions(self, top: int | None = None) -> list[Production]:
        return list(Listing(self.members[0], self.vocabulary.tokens).productions(top))

    def _sampler(self, seed: int, max_length: int, is_for_summary: bool = False) -> Sampler:
        listing = Listing(self.members[0], self.vocabulary.tokens)
        return ListingSampler(listing, seed, max_length, is_labelled=not is_for_summary)

    def _prefix_weights(self) -> RuleTables | None:
        # Unsplit, it has no blocks to gain by, and perhaps thousands of categories.
        has_blocks = self.members[0].cycles and (self.backbone.rules[:, 2] != NO_CHILD).any()
        return prefix_weights(self.members[0]) if has_blocks and self._is_lookup else None

    def _word_costs(self, emissions: Tensor) -> Tensor:
        return word_costs(self.members[0], emissions)

    def reader(self) -> Reader:
        return ChainReader(self.members[0])

    def _own_parser(self, *others: Scorer) -> ProductParser | None:
        alike = [each for each in (self, *others) if self._multiplies_with(each)]
        if len(alike) <= len(others):
            return None
        parser = kept_parser(self, [member for each in alike for member in each.members])
        if isinstance(unpruned := self.parts.get("unpruned"), TreebankGrammar):
            parser.unpruned = unpruned._own_parser
        return parser

    def _multiplies_with(self, other: Scorer) -> TypeGuard["TreebankGrammar"]:
        """Return whether `other` has these categories, rules and terminals, and plain scores."""
        if not (isinstance(other, TreebankGrammar) and other._is_lookup):
            return False
        return other is self or (
            (other.preprocessing, other.vocabulary.tokens, other.backbone.categories)
            == (self.preprocessing, self.vocabulary.tokens, self.backbone.categories)
            and other.backbone.rules.equal(self.backbone.rules)
        )

    def own_symbols(self) -> list[bool]:
        labels = self.backbone.labels
        return [labels[each] is not None for each in self.members[0].layout.categories.tolist()]

    def _symbols_meeting(self, demand: Demand) -> Sequence[bool]:
        """Flag the symbols that may be at the top of the span's unary chain."""
        labels, first_tag = self.backbone.labels, self.backbone.first_tag
        top = demand.labels[0] if demand.labels and demand.labels[0] in labels else None
        tag = demand.tag if demand.tag in labels[first_tag:] else None

        def meets(category: int, label: str | None) -> bool:
            if top is not None:
                return label == top
            if category >= first_tag:
                return tag is None or label == tag
            return demand.is_phrase in (None, label is not None)

        flags = [meets(*each) for each in enumerate(labels)]
        return [flags[each] for each in self.members[0].layout.categories.tolist()]

    def settings(self) -> dict[str, Any]:
        return self.backbone.as_json() | {"members": len(self.members)}

    @classmethod
    def from_settings(
        cls, vocabulary: Vocabulary, settings: Mapping[str, Any], state: Mapping[str, Tensor]
    ) -> Self:
        backbone, members = Backbone.from_json(settings), []
        for prefix in map("members.{}.".format, range(settings["members"])):
            own = {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
            members.append(Refinement.from_state(backbone, len(vocabulary), own))
        return cls(vocabulary, members)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._described()})"

    def extra_repr(self) -> str:
        product = f", members={len(self.members)}" * (len(self.members) > 1)
        sizes = f"{super().extra_repr()}, rules={int(self.members[0].rules.count_nonzero())}"
        return f"categories={len(self.backbone.names)}, {sizes}{product}"
