"""Reading a YAML config file, with clear errors for the mistakes that editors introduce."""

import functools
import json
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from grammar_torch.errors import ConfigError, warn
from grammar_torch.files.storage import PathLike

# Characters that web pages and word processors substitute for a space. YAML treats them as letters.
_UNICODE_SPACE = r"[\u00a0\u1680\u2000-\u200d\u202f\u205f\u2060\u3000\ufeff]"
# Such a space next to YAML punctuation, or a curly quote that opens a value. Inside a word, as in a
# file name, either may be intended.
_LOOKALIKE = re.compile(
    rf"(?:^|[\s:,\[{{'\"-])({_UNICODE_SPACE})|({_UNICODE_SPACE})(?:$|[\s:,#\]}}])"
    r"|(?:^|:\s+|-\s+|[\[{,]\s*)([“”‘’„])",
    re.MULTILINE,
)
_MAX_VALUES = 1_000_000


def shipped_configs() -> dict[str, Path]:
    """Return the configs by name. A wheel has them in the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_config(path: PathLike) -> dict[str, Any]:
    """Return the mapping in the YAML file at `path`. An empty file gives {} and a warning.

    Where there is no such file, `path` may be the name of a shipped config.

    Raises:
        ConfigError: If the file is unreadable or invalid. The message gives the line number, and
            the caller adds the path.
    """
    try:
        text = _decode(_located(Path(path)).read_bytes())
    except OSError as error:
        raise ConfigError(
            f"{error.strerror}. Give the path of a YAML file, or the name of a config that comes "
            f"with the package: {', '.join(shipped_configs())}."
        ) from error
    _refuse_lookalikes(text)
    try:
        stored = yaml.load(text, Loader=ConfigLoader)
    except ConfigError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise ConfigError(_error_message(error, text)) from error
    if not isinstance(stored, dict | None):
        raise ConfigError("expected lines of `setting: value`, with a space after each colon.")
    if not stored:
        warn(f"{path} holds no settings, so the defaults are used.", stacklevel=1)
    return stored or {}


def _located(path: Path) -> Path:
    """Return `path` if it is a file, or else the shipped config that it names, if any."""
    # The manual writes configs/NAME.yaml. In a folder of the user's own, that is a mistake.
    is_name = path.parent == Path() or (path.parent == Path("configs") and not path.parent.exists())
    if not is_name or (os.path.lexists(path) and not path.is_dir()):
        return path
    return shipped_configs().get(path.name.removesuffix(".yaml"), path)


def _decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, normalise line ends, and strip a BOM and a DOS end mark."""
    codec = json.detect_encoding(data).removesuffix("-sig")  # YAML is detected like JSON.
    try:
        text = data.decode(codec)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(codec, "replace").count("\n") + 1
        cause = "in a legacy encoding such as Windows-1252" if codec == "utf-8" else "cut short"
        raise ConfigError(
            f"line {line}: byte 0x{data[error.start]:02x} is not valid {codec.upper()}, so the "
            f"file is probably {cause}. Save it as UTF-8."
        ) from None
    return re.sub("\r*\n|\r", "\n", text).lstrip("\ufeff").removesuffix("\x1a")


def _refuse_lookalikes(text: str) -> None:
    """Raise ConfigError for a Unicode space or curly quote outside quoted strings and comments."""
    masked = list(text)
    for start, end in _quoted_ranges(text):
        masked[start:end] = re.sub(r"[^\n]", "x", text[start:end])
    for number, line in enumerate("".join(masked).split("\n"), start=1):
        if found := _LOOKALIKE.search(re.sub(r"(^|[ \t])#.*", "", line)):
            character = found[found.lastindex or 0]
            name = unicodedata.name(character).lower()
            plain = "a straight quote" if found[3] else "a plain space, or remove it"
            raise ConfigError(
                f"line {number} has a {name} (U+{ord(character):04X}), which YAML takes for a "
                f"letter. Replace it with {plain}."
            )


def _quoted_ranges(text: str) -> Iterator[tuple[int, int]]:
    """Yield the (start, end) offsets of quoted and block scalars, up to the first syntax error."""
    with suppress(yaml.YAMLError):
        for token in yaml.scan(text):
            if isinstance(token, yaml.ScalarToken) and not token.plain:
                yield token.start_mark.index, token.end_mark.index


def _error_message(error: Exception, text: str) -> str:
    """Rephrase a PyYAML error as a message with the line number and a hint."""
    if isinstance(error, yaml.reader.ReaderError):
        line = text.count("\n", 0, error.position) + 1
        return f"line {line} has the control character U+{error.character:04X}. Remove it."
    if not (isinstance(error, yaml.MarkedYAMLError) and error.problem_mark):
        return f"not valid YAML ({error}). Put the value between quotes."
    mark = error.problem_mark
    if text[mark.index : mark.index + 1] == "\t":
        return f"line {mark.line + 1} has a tab, which YAML forbids there. Use spaces."
    problem = ", ".join(filter(None, (error.context, error.problem)))
    if error.context_mark and error.context_mark.line != mark.line:
        problem += f"; it began on line {error.context_mark.line + 1}"
    return f"line {mark.line + 1} is not valid YAML ({problem}). Mend it."


class ConfigLoader(yaml.SafeLoader):
    """A safe loader that rejects duplicate keys, and aliases that multiply past any real config."""

    def get_single_node(self) -> yaml.Node | None:
        @functools.cache
        def size(node: object) -> int:
            inner = node.value if isinstance(node, yaml.CollectionNode) else node
            return 1 + sum(map(size, inner)) if isinstance(inner, list | tuple) else 1

        with suppress(RecursionError):
            if size(root := super().get_single_node()) <= _MAX_VALUES:
                return root
        raise ConfigError(
            f"it nests too deeply, or holds over {_MAX_VALUES:,} values once its aliases are "
            "expanded. Write the settings out."
        )

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise ConfigError(
                    f"line {key.start_mark.line + 1} sets {key.value} again. Drop one."
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)
