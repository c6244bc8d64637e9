"""Each notebook runs from top to bottom, and finds what its prose says that it finds."""

from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell

from tests.forking import child, serve_kernel

NOTEBOOKS = {path.name[0]: path for path in Path(__file__).parents[1].glob("notebooks/*.ipynb")}

# A last cell for each notebook, which sees its variables.
FINDINGS = {
    "1": """
raw, found = runs["raw"].result, runs["bracketed"].result
assert found["text_cross_entropy"] < palindrome_cross_entropy(bracketed) < raw["text_cross_entropy"]
assert raw["valid_accuracy"] < 95 < found["valid_accuracy"]
""",
    "2": """
right = gt.bracketing_scores(held_out, gt.baseline(held_out, "right")).bracketing_accuracy
assert gt.evaluate(grammar, held_out).bracketing_accuracy > right + 10
assert rules < len(grammar.productions()) / 10
""",
    "3": """
assert gt.evalb(held_out, parses).f1 > 60
assert 0.3 < sum(codec.encode(train).is_full_tree) / len(train) < 0.7
""",
    "4": """
assert gt.evaluate(grammar, held_out).bracketing_accuracy > right_branching.bracketing_accuracy + 5
assert all(bracket.label for sentence in clustering.labelled for bracket in sentence.brackets)
""",
    "5": """
assert after > 60 and sum(len(each.brackets + each.non_phrases) for each in answers) == 60
assert all(0 < bracket.probability <= 1 for bracket in typed.brackets)
""",
    "6": """
assert prior.heads == "initial" and not any(each.tags or each.brackets for each in text)
assert f1(grammar) > right_branching + 5
""",
    "7": """
assert plausible > odd + 5 and learned > right_branching + 5
assert run.history[-1]["matching"] < run.history[0]["matching"]
""",
}
FRESH_START = """
%reset -f
%matplotlib inline
__import__("os").chdir({folder!r})
__import__("os").environ["GRAMMAR_TORCH_DATA"] = {data!r}
"""


class ChildKernel(AsyncKernelManager):
    """The manager of a kernel that runs in `process`, and that it did not start."""

    has_kernel = True

    async def _async_is_alive(self):
        return self.process.is_alive()

    is_alive = _async_is_alive


@pytest.fixture(scope="module")
def kernel(tmp_path_factory, tiny_encoder):
    """One kernel serves every notebook. It is forked, since its imports take as long as three."""
    folder = tmp_path_factory.mktemp("ipython")
    manager = ChildKernel(connection_file=str(folder / "kernel.json"))
    manager.write_connection_file()
    environment = {"GRAMMAR_TORCH_ENCODER": tiny_encoder, "IPYTHONDIR": str(folder)}
    with child(
        serve_kernel, manager.connection_file, folder=folder, environment=environment
    ) as manager.process:
        yield manager


def check(kernel, number, folder, data=""):
    notebook = nbformat.read(NOTEBOOKS[number], as_version=4)
    notebook.cells.insert(0, new_code_cell(FRESH_START.format(folder=str(folder), data=str(data))))
    notebook.cells.append(new_code_cell(FINDINGS[number]))
    client = NotebookClient(notebook, km=kernel, timeout=900)
    try:
        client.execute()
    finally:
        if client.kc is not None:
            client.kc.stop_channels()
    for cell in notebook.cells:
        if cell.cell_type == "code" and "plot" in cell.source and "import" not in cell.source:
            assert any("image/png" in output.get("data", ()) for output in cell.outputs)
    assert list(folder.iterdir()) == []


@pytest.mark.slow
@pytest.mark.parametrize("number", sorted(NOTEBOOKS))
def test_runs_on_generated_data(kernel, number, tmp_path):
    check(kernel, number, tmp_path)


@pytest.mark.parametrize(
    "number", [n for n in sorted(NOTEBOOKS) if b"GRAMMAR_TORCH_DATA" in NOTEBOOKS[n].read_bytes()]
)
def test_runs_on_a_real_treebank(data, kernel, number, tmp_path):
    check(kernel, number, tmp_path, data)


@pytest.mark.parametrize("number", sorted(FINDINGS))
def test_is_stored_without_outputs(number):
    notebook = nbformat.read(NOTEBOOKS[number], as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
