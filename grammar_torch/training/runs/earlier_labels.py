"""Up to release 0.2, Keyaki's function tags stayed on a label. A run of then resumes with them."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from grammar_torch.corpus import Bracket, Corpus
from grammar_torch.errors import ModelFileError
from grammar_torch.files.storage import load_model
from grammar_torch.grammar.file_format.reading import NEWEST_VERSION

_FUNCTION_TAGS = re.compile(r"(?<=.)[-=].*")


def has_earlier_labels(grammar: Path) -> bool:
    """Return whether the encoder grammar in this file has a label such as `NP;*SBJ*`."""
    with suppress(ModelFileError, LookupError, TypeError):
        chains = load_model(grammar, "grammar", NEWEST_VERSION).metadata["settings"]["labels"]
        return any(";" in label[1:] for chain in chains for label in chain)
    return False


def with_earlier_labels(corpus: Corpus) -> Corpus:
    """Return a corpus that was read with its function tags, without those after `-` and `=`."""

    def relabelled(bracket: Bracket) -> Bracket:
        return bracket._replace(label=bracket.label and _FUNCTION_TAGS.sub("", bracket.label))

    sentences = (replace(each, brackets=tuple(map(relabelled, each.brackets))) for each in corpus)
    return Corpus(sentences, corpus.terminals, corpus.format)
