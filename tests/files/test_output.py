"""The expected behaviour is that of `cp` and of the shell's redirections."""

import errno
import gzip
import os
import signal
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

import grammar_torch as gt
from grammar_torch.files.output import all_or_none, output_file, replacing_links, write_file
from grammar_torch.training.runs.folder import RunFolder
from tests.forking import child

NOBODY = 65534


@pytest.fixture
def folder():
    """Unlike `tmp_path`, it is within the reach of every user."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o777)
        yield Path(name)


@contextmanager
def unprivileged():
    """Permission bits do not bind root."""
    user = os.geteuid()
    try:
        os.seteuid(user or NOBODY)
    except OSError:
        pytest.skip("root cannot become another user here")
    try:
        yield
    finally:
        os.seteuid(user)


def texts(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_an_error_keeps_its_class_and_names_the_file_that_was_asked_for(tmp_path):
    for path in (tmp_path, f"{tmp_path}/new/"):
        with pytest.raises(IsADirectoryError) as raised:
            write_file(path, "")
        assert raised.value.filename == str(path)
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"a part of the path is a file.*file/t\.csv"):
        write_file(tmp_path / "file/t.csv", "")
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(OSError, match=r"cannot be written.*loop"):
        write_file(tmp_path / "loop", "")


def test_a_private_file_is_private_even_while_it_is_written(tmp_path):
    (path := tmp_path / ("n" * 250)).touch(0o600)
    os.utime(path, (0, 0))
    with output_file(path):
        assert {each.stat().st_mode & 0o777 for each in tmp_path.iterdir()} == {0o600}
    assert path.stat().st_mode & 0o777 == 0o600 and path.stat().st_mtime > 0


def test_a_read_only_file_is_refused_and_so_is_all_that_goes_with_it(folder):
    with unprivileged():
        write_file(kept := folder / "kept", "old")
        kept.chmod(0o444)
        with pytest.raises(PermissionError, match=r"chmod.*kept"), all_or_none():
            write_file(folder / "other", "new")
            write_file(kept, "new")
    assert texts(folder) == {"kept": "old"}


def test_a_run_with_a_read_only_grammar_is_not_overwritten(folder):
    gt.from_nltk("S -> 'a'").save(path := folder / "grammar.safetensors")
    path.chmod(0o444)
    write_file(folder / "manifest.json", '{"grammar_torch_files": ["grammar.safetensors"]}')
    (folder / "manifest.json").chmod(0o666)
    with unprivileged(), pytest.raises(PermissionError, match=r"grammar\.safetensors"):
        RunFolder(folder).check(resume=False, overwrite=True)


def test_a_writable_file_in_a_read_only_folder_is_written(folder):
    write_file(path := folder / "file", "the old text")
    path.chmod(0o666)
    folder.chmod(0o555)
    with unprivileged():
        write_file(path, "new")
    assert texts(folder) == {"file": "new"}


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file to another user")
def test_a_file_keeps_its_owner_whoever_writes_it(folder):
    with unprivileged():
        write_file(theirs := folder / "theirs", "old")
    write_file(theirs, "new")
    write_file(ours := folder / "ours", "old")
    ours.chmod(0o666)
    with unprivileged():
        write_file(ours, "new")
    assert (theirs.stat().st_uid, ours.stat().st_uid) == (NOBODY, 0)
    assert texts(folder) == {"ours": "new", "theirs": "new"}


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_a_link_is_written_through_unless_the_name_is_not_the_users_choice(tmp_path, link):
    write_file(tmp_path / "file", "the old text")
    link(tmp_path / "link", tmp_path / "file")
    write_file(tmp_path / "link", "new")
    assert texts(tmp_path) == {"file": "new", "link": "new"}
    with replacing_links():
        write_file(tmp_path / "link", "newer")
    assert texts(tmp_path) == {"file": "new", "link": "newer"}


def test_a_full_disk_leaves_a_file_with_two_names_whole(tmp_path, monkeypatch):
    def take_some_room(descriptor, *_):
        os.ftruncate(descriptor, 5)
        raise OSError(errno.ENOSPC, "No space")

    write_file(tmp_path / "file", "old")
    (tmp_path / "link").hardlink_to(tmp_path / "file")
    monkeypatch.setattr(os, "posix_fallocate", take_some_room, raising=False)
    with pytest.raises(OSError, match=r"written \(No space\)\. Make room"):
        write_file(tmp_path / "link", "the new text")
    assert texts(tmp_path) == {"file": "old", "link": "old"}


def test_an_open_descriptor_is_written_where_it_stands(tmp_path):
    write_file(path := tmp_path / "all", "earlier ")
    with path.open("a") as appending, path.open() as reading:
        (tmp_path / "link").symlink_to(name := f"/dev/fd/{appending.fileno()}")
        write_file(name, "one ")
        write_file(tmp_path / "link", "two")
        with pytest.raises(OSError, match="not open for writing"):
            write_file(f"/dev/fd/{reading.fileno()}", "lost")
    assert path.read_text() == "earlier one two"


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_file(pipe, "text")
        assert reader.read() == "text" and pipe.is_fifo()


def test_a_gzip_header_has_no_name_and_no_time(tmp_path):
    gt.write_corpus([gt.Sentence(("a", "b"))], tmp_path / "t.gz", "text")
    packed = (tmp_path / "t.gz").read_bytes()
    assert (packed[3:8], gzip.decompress(packed)) == (bytes(5), b"a b\n")


def signalled_while_writing(number):
    signal.signal(number, signal.SIG_DFL)
    with all_or_none():
        write_file("first", "new")
        with output_file("second"):
            signal.raise_signal(number)


def signalled_between_renames(number):
    def replace(*paths):
        Path.rename(*paths)
        signal.raise_signal(number)

    signal.signal(number, signal.SIG_DFL)
    Path.replace = replace
    with all_or_none():
        write_file("first", "new")
        write_file("second", "new")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize(
    ("write", "left"),
    [
        (signalled_while_writing, {"first": "old"}),
        (signalled_between_renames, {"first": "new", "second": "new"}),
    ],
)
def test_a_signal_still_kills_but_leaves_all_or_none(tmp_path, write, left, number):
    write_file(tmp_path / "first", "old")
    with child(write, number, folder=tmp_path) as process:
        process.join(60)
    assert (process.exitcode, texts(tmp_path)) == (-number, left)


def test_a_programs_own_handler_stays_in_charge(tmp_path):
    seen = []
    previous = signal.signal(signal.SIGTERM, handler := lambda number, _: seen.append(number))
    try:
        with output_file(tmp_path / "file") as file:
            signal.raise_signal(signal.SIGTERM)
            file.write(b"whole")
    finally:
        assert signal.signal(signal.SIGTERM, previous) is handler
    assert (seen, texts(tmp_path)) == ([signal.SIGTERM], {"file": "whole"})
