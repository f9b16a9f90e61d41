"""The advice on the report's first screen, from rows that are made up."""

from types import SimpleNamespace

from masterbench.reporting.advice import advise, auto_record

QUESTION = {"quantity": "distribution", "floor": None, "model_kind": "one species"}


def row(method, seconds, error=1e-9, **others):
    usual = {"status": "pass", "tol": 1e-8, "floor": None, "family": "matrix", "samples": None}
    return usual | {"method": method, "seconds": seconds, "error": error} | others


def run_of(*questions):
    rows = {("case", str(number)): rows for number, rows in enumerate(questions)}
    return SimpleNamespace(rows=rows, question=lambda *_: QUESTION)


def test_narrow_wins_do_not_beat_a_method_that_is_always_near_the_best():
    (advice,) = advise(
        run_of(
            [row("narrow", 1.0), row("steady", 1.1)],
            [row("narrow", 1.0), row("steady", 1.1)],
            [row("narrow", 90.0), row("steady", 1.0)],
        )
    )
    assert (advice.fastest.method, advice.fastest.questions) == ("steady", 3)


def test_only_a_sound_answer_at_equal_samples_can_win():
    rows = [
        row("exact", 1.0),
        row("sampler", 0.1, 0.01, family="paths", samples=20_000),
        row("peer", 0.01, 0.03, family="peers", samples=2_000),
        row("faulty", 0.001, 0.01, status="wrong"),
        row("crude", 0.001, 0.2, status="limit"),
    ]
    (advice,) = advise(run_of(rows))
    assert (advice.fastest.method, advice.rough.method) == ("exact", "sampler")


def test_auto_must_be_both_accurate_and_near_the_fastest():
    autos = (row("auto", 1.9), row("auto", 2.1), row("auto", 0.1, error=1e-3))
    assert auto_record(run_of(*([auto, row("exact", 1.0)] for auto in autos))) == (1, 3)
