"""Count how a treebank labels the nodes of a grammar's binary trees."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import torch

from grammar_torch.corpus import Sentence, Terminals
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import CorpusError, GrammarError, GrammarTorchWarning
from grammar_torch.grammar.labeller import LEAF, Label, Labeller, Node, binary_nodes
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.parsing.encoding import encode_all, parsable, refuse_very_long
from grammar_torch.grammar.parsing.output import over_terminals
from grammar_torch.grammar.parsing.parse import choose_decoder
from grammar_torch.grammar.parsing.search import search
from grammar_torch.grammar.scorer import Decoder
from grammar_torch.grammar.tools.treebank_grammar import ROOT, require_labels
from grammar_torch.runtime.devices import Device, placed


def train_labeller(
    grammar: Grammar,
    treebank: Iterable[Sentence],
    *,
    use_symbols: bool = True,
    decode: Decoder | None = None,
    max_length: int | None = None,
    terminals: Terminals = "auto",
    device: Device | None = None,
) -> Labeller:
    """Learn labels for `grammar`'s trees. Set the result as `grammar.labeller` to parse with it.

    The grammar binarises each tree of the treebank by parsing within its brackets. Without
    `use_symbols` the induced symbols are ignored, as in the paper.
    """
    grammar = placed(grammar, device)
    if not grammar.is_induced:
        raise GrammarError("This grammar has labels of its own. Give an induced grammar.")
    if not grammar.ranks_trees:
        raise GrammarError("An ensemble takes no labeller. Label a grammar that it has taught.")
    sentences = [s for s in treebank if max_length is None or len(s) <= max_length]
    for sentence in sentences:
        require_labels(sentence)
    if not any(sentence.brackets for sentence in sentences):
        raise CorpusError("There are no labelled phrases to learn from. Give a treebank.")
    encoded = [item for item in encode_all(grammar, sentences, terminals) if item.token_ids]
    if max_length is None:
        refuse_very_long(encoded, respect_brackets=True)
    decoder = choose_decoder(grammar, decode)
    found = search(
        grammar, encoded, parsable(encoded), over_terminals, decoder, respect_brackets=True
    )
    if not found:
        raise GrammarError("The grammar derives none of these trees. Give those it was trained on.")
    if missed := len(encoded) - len(found):
        message = f"{missed:,} of {len(encoded):,} trees have no derivation, and were left out."
        warnings.warn(message, GrammarTorchWarning, stacklevel=2)

    symbols = {name: index for index, name in enumerate(grammar.symbols) if use_symbols}
    numbers: dict[Label, int] = {}
    events: Counter[tuple[int, ...]] = Counter()
    for position, parse in found.items():
        item, nodes = encoded[position], binary_nodes(parse.sentence.brackets, symbols)
        labels = [numbers.setdefault(label, len(numbers)) for label in _gold_labels(item, nodes)]
        for node, label in zip(nodes, labels, strict=True):
            pair = [labels[child] for child in node.children] or [LEAF, item.token_ids[node.start]]
            events[*pair, *node.context, label] += 1
    rows = torch.tensor([(*event, count) for event, count in events.items()], dtype=torch.int32)
    return Labeller(list(numbers), list(symbols), rows)


def _gold_labels(item: EncodedSentence, nodes: list[Node]) -> Iterator[Label]:
    chains: dict[tuple[int, int], tuple[str, ...]] = defaultdict(tuple)
    for start, end, label in item.seen.brackets:
        chains[start, end] += (str(label),)
    chains.setdefault((0, len(item.token_ids)), (ROOT,))
    tags, kept = item.original.tags, item.kept()
    enclosing = [""] * len(nodes)
    for place, (start, end, children, _) in enumerate(nodes):
        phrases = chains[start, end]
        for child in children:
            enclosing[child] = phrases[-1] if phrases else enclosing[place]
        if children:
            yield Label(phrases) if phrases else Label(inside=enclosing[place])
        else:
            yield Label(phrases, tags[kept[start]] if tags else "")
