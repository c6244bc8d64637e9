"""A spaCy component that parses with any grammar. It needs the extra `spacy`.

spaCy imports this package whenever it makes a pipeline, so the import must stay light.
"""

from grammar_torch.spacy_plugin.attributes import register_attributes
from grammar_torch.spacy_plugin.component import GrammarComponent, make_component

__all__ = ["GrammarComponent", "make_component", "register_attributes"]
