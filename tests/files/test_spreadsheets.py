import csv

from grammar_torch.files.spreadsheets import write_csv

RUN = ["=1+1", "+a b", "-1+1", "-ing", "@SUM(A1)", " =x", "\tx", '=""', "-(1)", "＝1", "-A-+A1"]
EXACT = ["1989", "--", "-LRB-", "-", "=", "@", "+/-", "-5", "+1,000.5", "1/2", "'s", "a=b", ""]


def test_only_text_that_a_spreadsheet_would_run_is_guarded(tmp_path):
    write_csv(tmp_path / "t.csv", [RUN, EXACT, [-0.5, 3]])
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
        assert list(csv.reader(file)) == [[f"'{cell}" for cell in RUN], EXACT, ["-0.5", "3"]]
