"""A frozen encoder's states, kept so that each sentence's are computed once."""

import os
import sqlite3
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from grammar_torch.errors import LimitError

#: The environment variable that names a folder in which states outlive the process.
STATES_FOLDER = "GRAMMAR_TORCH_STATES"
MEMORY_BYTES = 2**30
RECENT_SENTENCES = 2048


class StateCache:
    """bfloat16 vectors by key, in SQLite, whose temporary database spills to disk as it grows.

    Sentences under training stay. Of those that are only parsed, the latest stay, so that an
    endless input takes no endless room. A file in `STATES_FOLDER` keeps both kinds.
    """

    def __init__(self, name: str) -> None:
        folder = os.environ.get(STATES_FOLDER)
        self._path = str(Path(folder, f"{name}.sqlite")) if folder else ""
        self._lock = threading.Lock()
        with self._guarded():
            if folder:
                Path(folder).mkdir(parents=True, exist_ok=True)
            self._store = sqlite3.connect(self._path, timeout=600, check_same_thread=False)
            self._store.execute(f"PRAGMA cache_size = -{MEMORY_BYTES // 1024}")
            for table in ("kept", "recent"):
                self._store.execute(f"CREATE TABLE IF NOT EXISTS {table} (key BLOB UNIQUE, states)")

    def get(self, keys: Sequence[bytes], keep: bool) -> dict[bytes, Tensor]:
        """The flat states of those `keys` that are here. `keep` holds on to the recent ones."""
        kept: dict[bytes, Tensor] = {}
        recent: dict[bytes, Tensor] = {}
        with self._guarded():
            for key in keys:
                for table, found in (("kept", kept), ("recent", recent)):
                    query = f"SELECT states FROM {table} WHERE key = ?"
                    if row := self._store.execute(query, (key,)).fetchone():
                        found[key] = torch.frombuffer(bytearray(row[0]), dtype=torch.bfloat16)
                        break
        if keep and recent:
            self.put(recent, keep)
        return kept | recent

    def put(self, states: Mapping[bytes, Tensor], keep: bool) -> None:
        table = "kept" if keep or self._path else "recent"
        rows = [(key, each.view(torch.int16).numpy().tobytes()) for key, each in states.items()]
        with self._guarded(), self._store:
            self._store.executemany(f"INSERT OR IGNORE INTO {table} VALUES (?, ?)", rows)
            self._store.execute(
                "DELETE FROM recent WHERE rowid <= (SELECT max(rowid) FROM recent) - ?",
                (RECENT_SENTENCES,),
            )

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except (sqlite3.Error, OSError) as error:
            raise LimitError(
                f"The encoder's states cannot be kept in {self._path or 'a temporary file'} "
                f"({error}). Delete a damaged file, or set {STATES_FOLDER} to a folder with room."
            ) from error
