def test_brackets_recover_the_generating_grammar(cli):
    outcome = cli("demo", "--sentences", 40)
    rows = {line.split()[0]: line.split()[1:] for line in outcome.out.splitlines()[-3:]}
    raw, bracketed, generating = (
        [*map(float, rows[n])] for n in ("raw", "bracketed", "generating")
    )
    assert abs(bracketed[0] - generating[0]) < 0.03
    assert bracketed[1] >= 99 > raw[1]
    assert "'a' [1.00]" in outcome.out


def test_no_sentences_are_refused(cli):
    assert cli("demo", "--sentences", 0).status == 2
