"""Files written by each released format version. They must always load, so never rewrite them.

`expected.json` holds what each file gave when it was written. `run-stepwise` was stopped in the
middle of its second pass; the other runs and the Lightning checkpoints after it.
"""

import json
import shutil
from pathlib import Path

import pytest
from pytorch_lightning import Trainer

import grammar_torch as gt
from grammar_torch.corpus import format_sentence
from grammar_torch.grammar.file_format.registry import grammar_kinds
from tests.promises.store import Steps, losses

STORED = Path(__file__).parent / "stored" / "version-1"
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.fixture(scope="module")
def corpus():
    return gt.read_corpus(STORED / "toy.mrg")


@pytest.mark.filterwarnings("ignore:The grammar has never seen")
@pytest.mark.parametrize("name", EXPECTED["grammars"])
def test_a_stored_grammar_scores_and_parses_as_it_did(name, corpus):
    grammar, expected = gt.load_grammar(STORED / f"{name}.safetensors"), EXPECTED["grammars"][name]
    tokens = [grammar.preprocessing.apply(sentence).words for sentence in corpus[:3]]
    log_z = grammar.distribution(*grammar.encode(tokens)).log_partition
    assert log_z.tolist() == pytest.approx(expected["log_partition"], rel=1e-4)
    assert format_sentence(grammar.parse_all(corpus[:1])[0].sentence, "penn") == expected["tree"]


def test_every_kind_of_grammar_has_a_stored_file():
    assert {kind for kind, cls in grammar_kinds().items() if "grammar_torch" in cls.__module__} <= {
        *EXPECTED["grammars"],
        "encoder",
        "treebank",
    }


@pytest.mark.parametrize(
    ("version", "name"), [(1, "encoder-frozen"), (1, "encoder-fine-tuned"), (4, "encoder-frozen")]
)
def test_a_stored_encoder_grammar_parses_as_it_did(version, name, corpus, monkeypatch):
    monkeypatch.setenv("GRAMMAR_TORCH_ENCODER", str(STORED / "tiny-encoder"))
    expected = json.loads((STORED / "encoder-expected.json").read_text())[name]
    path = STORED.with_name(f"version-{version}") / f"{name}.safetensors"
    (found,) = gt.load_grammar(path).confidences(corpus[:1])
    assert str(found.parse) == expected["tree"]
    # A frozen encoder runs in bfloat16 on some machines only.
    assert [b.probability for b in found.brackets] == pytest.approx(
        expected["posteriors"], abs=0.02
    )


def test_a_stored_prior_parses_as_it_did(corpus):
    folder = STORED.with_name("version-3")
    expected = json.loads((folder / "expected.json").read_text())
    (found,) = gt.load_grammar(folder / "prior.safetensors").confidences(corpus[:1])
    assert str(found.parse) == expected["tree"]
    assert [b.probability for b in found.brackets] == pytest.approx(
        expected["posteriors"], abs=1e-4
    )


def test_the_stored_chunker_finds_what_it_did(corpus):
    chunked = gt.load_chunker(STORED / "chunker.safetensors").chunk_corpus(corpus[:3])
    assert [[list(bracket) for bracket in each.brackets] for each in chunked] == EXPECTED["chunks"]


@pytest.mark.usefixtures("no_curves")
@pytest.mark.parametrize("method", EXPECTED["checkpoints"])
def test_a_stored_checkpoint_resumes_to_the_loss_of_an_unbroken_run(method, corpus, tmp_path):
    folder = shutil.copytree(STORED / f"run-{method}", tmp_path / "run")
    run = gt.Run(corpus, out=folder, resume=True, iterations=4)
    run.fit()
    assert [row["iteration"] for row in run.history] == [1, 2, 3, 4]
    assert run.result["loss"] == pytest.approx(EXPECTED["checkpoints"][method], rel=1e-4)


def halved(distribution, batch):
    """The objective of `version-3/run-scheduled`, whose checkpoint has a digest of this code."""
    return {"text": -0.5 * distribution.log_partition}


@pytest.mark.usefixtures("no_curves")
def test_a_stored_checkpoint_with_a_scheduler_and_an_objective_resumes_in_mid_pass(
    corpus, tmp_path
):
    stored = STORED.with_name("version-3")
    expected = json.loads((stored / "run-scheduled.json").read_text())
    folder, steps = shutil.copytree(stored / "run-scheduled", tmp_path / "run"), Steps()
    given = {"valid": corpus[:4], "objective": halved, "callbacks": [steps]}
    run = gt.Run(corpus, out=folder, resume=True, **given)
    run.fit()
    assert steps.next() - 1 == expected["steps_left"]
    assert losses(run) == pytest.approx(expected["losses"], rel=1e-4)


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
@pytest.mark.parametrize(("method", "kind"), [("em", gt.EMModule), ("gradient", gt.GradientModule)])
def test_a_stored_lightning_checkpoint_loads_and_resumes(method, kind, corpus):
    path, expected = STORED / f"lightning-{method}.ckpt", EXPECTED["lightning"][method]
    data = gt.CorpusDataModule(corpus, batch_size=4)

    def start():
        # Not the stored run's seed, so that only the file can give the expected figures.
        return gt.PCFG.random(data.vocabulary, 3, seed=1)

    loaded = kind.load_from_checkpoint(path, grammar=start(), weights_only=True)
    scores = loaded.grammar.log_probabilities(corpus[:3]).tolist()
    assert scores == pytest.approx(expected["log_probabilities"], rel=1e-4)

    trainer = Trainer(max_epochs=4, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(kind(start()), data, ckpt_path=path, weights_only=True)
    assert trainer.callback_metrics["loss"].item() == pytest.approx(expected["loss"], rel=1e-4)


def test_a_stored_product_of_treebank_grammars_gives_what_it_did(corpus):
    folder = STORED.parent / "version-5"
    grammar = gt.load_grammar(folder / "treebank.safetensors")
    expected = json.loads((folder / "treebank.json").read_text())
    assert grammar.log_probabilities(corpus[:3]).tolist() == pytest.approx(expected, rel=1e-4)
    assert len(grammar.members) == 2 and grammar.parse_all(corpus[:1])[0].sentence == corpus[0]


def test_a_stored_calibration_gives_what_it_did():
    folder = STORED.parent / "version-6"
    expected = json.loads((folder / "calibrated.json").read_text())
    (found,) = gt.load_grammar(folder / "calibrated.safetensors").confidences([expected["tokens"]])
    stated = [bracket.probability for bracket in found.brackets]
    assert found.calibrated and stated == pytest.approx(expected["probabilities"], abs=1e-4)
