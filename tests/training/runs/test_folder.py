from grammar_torch.training import Run
from grammar_torch.training.runs.folder import RunFolder
from tests.training.reference import toy_corpus


def test_each_edit_of_the_saved_config_is_heeded_by_the_next_resume(tmp_path):
    corpus, config = toy_corpus(12), tmp_path / "config.yaml"
    Run(corpus, nonterminals=2, restarts=1, iterations=1, tolerance=0, out=tmp_path).fit()
    record = config.read_text()
    for passes in (2, 3):
        config.write_text(record.replace("iterations: 1\n", f"iterations: {passes}  # more\n"))
        run = Run(corpus, out=tmp_path, resume=True)
        run.fit()
        assert run.result["iteration"] == passes


def test_metrics_with_a_row_of_too_many_cells_start_again(tmp_path):
    folder, row = RunFolder(tmp_path), {"restart": 0, "iteration": 1, "loss": 2.5}
    folder.write_rows([row])
    assert folder.read_rows(1) == [row]
    folder.metrics.write_text(folder.metrics.read_text().rstrip() + ",7\n")
    assert folder.read_rows(1) == []


def test_a_column_may_have_any_name_and_first_occur_in_any_row(tmp_path):
    folder, rows = RunFolder(tmp_path), []
    for own in ({}, {'a, "b"': 1}, {}, {"c\rd": 2, "é\n": 3}, {'a, "b"': 4}):
        rows.append({"restart": 0, "iteration": len(rows), "loss": 2.5} | own)
        folder.add_row(rows)
        assert RunFolder(tmp_path).read_rows(9) == rows
