"""A cache of a frozen encoder's hidden states, so that each sentence is encoded once.

Without `GRAMMAR_TORCH_STATES`, the cache spills to a temporary file under `$TMPDIR`, which is
deleted when the process ends. The folder `GRAMMAR_TORCH_STATES` is safe to delete between runs.
"""

import os
import sqlite3
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from grammar_torch.errors import LimitError

#: This environment variable names a folder in which the cache persists between processes.
STATES_FOLDER = "GRAMMAR_TORCH_STATES"
MEMORY_BYTES = 2**30  # The size of SQLite's page cache.
RECENT_SENTENCES = 2048  # The capacity of the table `recent`.


class StateCache:
    """A map from keys to bfloat16 vectors, in an SQLite database that spills to disk as it grows.

    The table `kept` holds training sentences, and never evicts. The table `recent` holds sentences
    that were only parsed, and evicts the oldest, so that an endless input needs bounded space. If
    `STATES_FOLDER` is set, the database is the file `name.sqlite` there, and keeps everything.
    """

    def __init__(self, name: str) -> None:
        folder = os.environ.get(STATES_FOLDER)
        self._path = str(Path(folder, f"{name}.sqlite")) if folder else ""
        self._lock = threading.Lock()
        with self._locked():
            if folder:
                Path(folder).mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(self._path, timeout=600, check_same_thread=False)
            self._db.execute(f"PRAGMA cache_size = -{MEMORY_BYTES // 1024}")
            for table in ("kept", "recent"):
                self._db.execute(f"CREATE TABLE IF NOT EXISTS {table} (key BLOB UNIQUE, states)")

    def get(self, keys: Sequence[bytes], keep: bool) -> dict[bytes, Tensor]:
        """Return the flattened states of the `keys` that are cached.

        With `keep`, entries found in `recent` are copied to `kept`.
        """
        kept: dict[bytes, Tensor] = {}
        recent: dict[bytes, Tensor] = {}
        with self._locked():
            for key in keys:
                for table, found in (("kept", kept), ("recent", recent)):
                    query = f"SELECT states FROM {table} WHERE key = ?"
                    if row := self._db.execute(query, (key,)).fetchone():
                        found[key] = torch.frombuffer(bytearray(row[0]), dtype=torch.bfloat16)
                        break
        if keep and recent:
            self.put(recent, keep)
        return kept | recent

    def put(self, states: Mapping[bytes, Tensor], keep: bool) -> None:
        """Store `states`. With `keep`, they are never evicted."""
        table = "kept" if keep or self._path else "recent"
        rows = [(key, each.view(torch.int16).numpy().tobytes()) for key, each in states.items()]
        with self._locked(), self._db:
            self._db.executemany(f"INSERT OR IGNORE INTO {table} VALUES (?, ?)", rows)
            self._db.execute(
                "DELETE FROM recent WHERE rowid <= (SELECT max(rowid) FROM recent) - ?",
                (RECENT_SENTENCES,),
            )

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Hold the lock, and turn a database or file error into a `LimitError`."""
        try:
            with self._lock:
                yield
        except (sqlite3.Error, OSError) as error:
            raise LimitError(
                f"The encoder's states cannot be kept in {self._path or 'a temporary file'} "
                f"({error}). Delete a damaged file, or set {STATES_FOLDER} to a folder with room."
            ) from error
