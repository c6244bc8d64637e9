"""Open a grammar from a saved file, a run's folder, or NLTK's grammar text."""

from pathlib import Path

from grammar_torch.files.storage import PathLike
from grammar_torch.grammar.file_format.reading import read_grammar
from grammar_torch.grammar.models.base import Grammar
from grammar_torch.grammar.tools.nltk_exchange import read_grammar_text
from grammar_torch.runtime.devices import Device, choose_device, moved


def load_grammar(path: PathLike, *, encoding: str | None = None, device: Device = "cpu") -> Grammar:
    """Load a grammar from a saved file, a run's folder, or a file of NLTK grammar text.

    A saved grammar is a safetensors file, with no pickle. It holds the weights in their own
    precision, and the grammar's kind, vocabulary, preprocessing, default decoder and prior. A
    truncated file is refused, and so is a file in a newer format.

    Args:
        path: The file, or a folder that holds `grammar.safetensors`.
        encoding: The encoding of a text file. By default it is detected.
        device: `auto`, `cpu`, `cuda`, `cuda:1` or `mps`.

    Returns:
        The grammar, on `device`. Grammar text gives a `SparsePCFG`.
    """
    chosen = choose_device(device)
    if Path(path).is_dir():
        path = Path(path, "grammar.safetensors")
    grammar = read_grammar_text(path, encoding) if _is_text(Path(path)) else read_grammar(path)
    return moved(grammar, chosen)


def _is_text(path: Path) -> bool:
    """Return whether `path` is a file that has neither the suffix nor the header of safetensors."""
    if path.suffix == ".safetensors" or not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(9)
    # safetensors opens with the size of its JSON header, in 8 bytes whose upper half is 0.
    return head[4:] != b"\0\0\0\0{"
