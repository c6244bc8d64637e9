"""Train a `Labeller`, by counting the treebank's labels on the nodes of a grammar's trees."""

from collections import Counter
from collections.abc import Iterable, Iterator

import torch

from grammar_torch.corpus import Terminals
from grammar_torch.corpus.corpus import SentenceLike, as_sentences
from grammar_torch.corpus.encoded import EncodedSentence
from grammar_torch.errors import CorpusError, GrammarError, warn
from grammar_torch.grammar.codec import chains_of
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
    treebank: Iterable[SentenceLike],
    *,
    use_symbols: bool = True,
    decode: Decoder | None = None,
    max_length: int | None = None,
    terminals: Terminals = "auto",
    device: Device | None = None,
) -> Labeller:
    """Learn to put a treebank's labels on an induced grammar's trees.

    The method is that of Schabes, Roth and Osborne (1993, section 6). The grammar binarises each
    gold tree by parsing under its brackets, and the labels of the resulting nodes are counted.

    Args:
        grammar: An induced grammar.
        treebank: Trees with labelled phrases.
        use_symbols: Condition on the induced symbols too. The paper's model does not.
        decode: "viterbi" or "mbr". The default is the grammar's `decoder`.
        max_length: Skip sentences of more tokens than this.
        terminals: Read "tags" or "words", overriding the grammar's preprocessing.
        device: The device to use. The default is the grammar's, and any other gets a copy of it.

    Returns:
        The labeller. Assign it to `grammar.labeller` to parse with it.
    """
    grammar = placed(grammar, device)
    if not grammar.is_induced:
        raise GrammarError("This grammar has labels of its own. Give an induced grammar.")
    if not grammar.ranks_trees:
        raise GrammarError("An ensemble takes no labeller. Label a grammar that it has taught.")
    sentences = [s for s in as_sentences(treebank) if max_length is None or len(s) <= max_length]
    for sentence in sentences:
        require_labels(sentence)
    if not any(sentence.brackets for sentence in sentences):
        raise CorpusError("There are no labelled phrases to learn from. Give a treebank.")
    encoded = [item for item in encode_all(grammar, sentences, terminals) if item.token_ids]
    if max_length is None:
        refuse_very_long(encoded, respect_brackets=True)
    decoder = choose_decoder(grammar, decode)
    parses = search(
        grammar, encoded, parsable(encoded), over_terminals, decoder, respect_brackets=True
    )
    if not parses:
        raise GrammarError("The grammar derives none of these trees. Give those it was trained on.")
    if missed := len(encoded) - len(parses):
        warn(f"{missed:,} of {len(encoded):,} trees have no derivation, and were left out.")

    symbols = {name: index for index, name in enumerate(grammar.symbols) if use_symbols}
    label_ids: dict[Label, int] = {}
    events: Counter[tuple[int, ...]] = Counter()
    for position, parse in parses.items():
        item, nodes = encoded[position], binary_nodes(parse.sentence.brackets, symbols)
        labels = [label_ids.setdefault(gold, len(label_ids)) for gold in _gold_labels(item, nodes)]
        for node, label in zip(nodes, labels, strict=True):
            pair = [labels[child] for child in node.children] or [LEAF, item.token_ids[node.start]]
            events[*pair, *node.context, label] += 1
    rows = torch.tensor([(*event, count) for event, count in events.items()])
    if rows.max() <= torch.iinfo(torch.int32).max:  # An open vocabulary's ids need all 64 bits.
        rows = rows.int()
    return Labeller(list(label_ids), list(symbols), rows)


def _gold_labels(item: EncodedSentence, nodes: list[Node]) -> Iterator[Label]:
    """Yield the treebank's label for each of `nodes`, a binarisation of `item` in preorder."""
    chains = chains_of(item.seen)
    chains.setdefault((0, len(item.token_ids)), (ROOT,))
    tags, kept = item.original.tags, item.kept()
    enclosing = [""] * len(nodes)
    for index, (start, end, children, _) in enumerate(nodes):
        phrases = chains.get((start, end), ())
        for child in children:
            enclosing[child] = phrases[-1] if phrases else enclosing[index]
        if children:
            yield Label(phrases) if phrases else Label(inside=enclosing[index])
        else:
            yield Label(phrases, tags[kept[start]] if tags else "")
