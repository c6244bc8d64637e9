"""The file of a user's class loads as the same model, or is refused."""

import pytest
import torch

import grammar_torch as gt
from grammar_torch.errors import GrammarError
from grammar_torch.grammar.file_format import registry
from tests.grammar import own_models as own
from tests.grammar.own_models import CORPUS, VOCABULARY


@pytest.fixture(autouse=True)
def only_our_kinds(monkeypatch):
    monkeypatch.setattr(registry, "_KINDS", dict(registry._KINDS))


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(grammar):
        grammar.save(tmp_path / "g.safetensors")
        return gt.load_grammar(tmp_path / "g.safetensors")

    return save_and_load


class Inherits(own.Small):
    kind = "inherits"


class Doubles(gt.NeuralPCFG):
    kind = "doubles"

    def __init__(self, vocabulary, half=1, **others):
        super().__init__(vocabulary, 2 * half, **others)


class Table(gt.PCFG):
    kind = "own table"

    def __init__(self, vocabulary, rules, emissions, root, *, bonus=0.0, **others):
        super().__init__(vocabulary, rules, emissions, root, **others)
        self.bonus = bonus

    def forward(self, tokens, lengths):
        terms, rules, root = super().forward(tokens, lengths)
        return terms + self.bonus, rules, root


class Sized(gt.PCFG):
    kind = "sized"

    def __init__(self, vocabulary, size=2, shape=(1,), first=None):
        assert isinstance(shape, tuple)
        tables = torch.randn(size, size, size), torch.randn(len(vocabulary), size)
        super().__init__(vocabulary, *tables, torch.zeros(size))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Inherits(VOCABULARY, 0.2),
        lambda: Doubles(VOCABULARY, 2, embedding=4),
        lambda: Table(*own.dense_arguments(VOCABULARY)[0], bonus=-1.0),
        lambda: Sized(VOCABULARY, 4, (1, 2), torch.ones(1)),
    ],
)
def test_the_arguments_of_the_constructor_are_kept(make, reloaded):
    gt.register_grammar(type(grammar := make()))
    copy = reloaded(reloaded(grammar))
    assert type(copy) is type(grammar)
    assert torch.equal(copy.log_probabilities(CORPUS), grammar.log_probabilities(CORPUS))


def test_a_run_starts_a_subclass_of_a_table_by_its_own_constructor():
    grammar = gt.induce(CORPUS, grammar=Sized, sizes={"size": 3}, restarts=2, iterations=1)
    assert type(grammar) is Sized and len(grammar.symbols) == 3


def test_an_unregistered_subclass_does_not_pass_for_its_parent(reloaded, tmp_path):
    with pytest.raises(GrammarError, match="without its own forward"):
        reloaded(grammar := own.changed(own.InPenalty, gt.PCFG))
    with pytest.raises(GrammarError, match="register it"):
        gt.Run(CORPUS, init=grammar, out=tmp_path / "run")

    class Helpful(gt.NeuralPCFG):
        def __init__(self, vocabulary, small=True):
            super().__init__(vocabulary, 2, embedding=4)

        def helper(self): ...

    with pytest.warns(gt.GrammarTorchWarning, match="saved as a NeuralPCFG"):
        assert type(reloaded(Helpful(VOCABULARY))) is gt.NeuralPCFG


def test_what_a_file_cannot_hold_is_refused_before_training(tmp_path):
    gt.register_grammar(Inherits)
    with pytest.raises(GrammarError, match="cannot hold the argument temperature"):
        gt.Run(
            CORPUS, grammar=Inherits, sizes={"temperature": torch.tensor(0.1)}, out=tmp_path / "a"
        )
    grown = Inherits(VOCABULARY)
    grown.later = torch.nn.Parameter(torch.ones(1))
    with pytest.raises(GrammarError, match=r"(?s)would not load.*later"):
        gt.Run(CORPUS, init=grown, out=tmp_path / "b")


def test_an_argument_that_has_changed_since_is_reported(reloaded):
    grammar = gt.register_grammar(Inherits)(VOCABULARY)
    grammar.temperature = 0.5
    with pytest.warns(gt.GrammarTorchWarning, match=r"temperature is 0.5, and would be 1.0"):
        reloaded(grammar)


def test_a_hook_that_changes_the_scores_is_not_dropped_in_silence(reloaded, tmp_path):
    grammar = own.plain(gt.PCFG)
    grammar.register_forward_hook(lambda *_: None)
    reloaded(grammar)
    grammar.register_forward_hook(lambda _, __, output: output._replace(terms=output.terms - 1))
    with pytest.warns(gt.GrammarTorchWarning, match="holds no hook"):
        reloaded(grammar)
    with pytest.raises(GrammarError, match="holds no hook"):
        gt.Run(CORPUS, init=grammar, out=tmp_path / "run")


def test_a_parametrised_table_is_neither_saved_nor_trained_by_em(reloaded):
    grammar = own.plain(gt.PCFG)
    torch.nn.utils.parametrize.register_parametrization(grammar, "rules", torch.nn.Tanh())
    with pytest.raises(GrammarError, match="would not load"):
        reloaded(grammar)
    assert gt.Run(CORPUS, init=grammar).inputs.stages[0].method == "gradient"


def test_symbols_that_labels_named_keep_their_names(reloaded):
    settings = {"sizes": {"size": 8}, "labelled": True, "restarts": 1, "iterations": 1}
    grammar = gt.induce(CORPUS, grammar=gt.register_grammar(Sized), **settings)
    assert "NP" in grammar.symbols and reloaded(grammar).symbols == grammar.symbols


def test_a_constructor_that_passes_everything_on(reloaded):
    @gt.register_grammar
    class Passing(gt.NeuralPCFG):
        kind = "passing"

        def __init__(self, *given, **named):
            super().__init__(*given, **named)

    grammar = gt.induce(CORPUS, 2, grammar=Passing, sizes={"embedding": 4}, iterations=1)
    assert reloaded(grammar).sizes == grammar.sizes
