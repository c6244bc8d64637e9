import logging

from grammar_torch.runtime import progress


def test_only_long_work_leaves_notes(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "grammar_torch")
    for quiet in (60, 0):
        monkeypatch.setattr(progress, "QUIET_SECONDS", quiet)
        with progress.progress("Parsing", 3000, "sentences") as advance:
            for _ in range(3):
                advance(1000)
    assert caplog.messages == ["Parsing: 1,000 of 3,000 sentences."]
