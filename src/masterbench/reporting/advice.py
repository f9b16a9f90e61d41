"""Which method to use, worked out from the measured rows."""

from __future__ import annotations

from collections import Counter, defaultdict
from statistics import geometric_mean
from typing import NamedTuple

from masterbench.problem import QUANTITIES

from .stored_run import Row, StoredRun

ROUGH_ERROR = 0.05
AUTO_FACTOR = 2.0
# Times of a millisecond differ by this much from run to run, so closer ones count as a tie.
TIE_FACTOR = 1.5


class Pick(NamedTuple):
    """A method, the questions on which it qualified, and its typical time there."""

    method: str
    questions: int
    seconds: float


class Advice(NamedTuple):
    """For one kind of question: the method that met tol most often (the faster of equals), the
    one that was most often the fastest to meet it, ties included, and the same for an error of 5%.
    """

    quantity: str
    kind: str
    questions: int
    surest: Pick | None
    fastest: Pick | None
    rough: Pick | None


def meets_tolerance(row: Row) -> bool:
    if row["status"] != "pass" or row["error"] is None or row["error"] > row["tol"]:
        return False
    return row["floor"] is None or (row["tail_error"] or 0) <= row["tol"]


def advise(run: StoredRun) -> list[Advice]:
    groups: dict[tuple[str, str], list[list[Row]]] = defaultdict(list)
    for (case, name), rows in run.rows.items():
        if question := run.question(case, name):
            kind = "far tails" if question["floor"] else question["model_kind"]
            groups[question["quantity"], kind].append([row for row in rows if _competes(row)])
    order = sorted(groups, key=lambda key: (QUANTITIES.index(key[0]), -len(groups[key]), key[1]))
    return [_advice(*key, groups[key]) for key in order]


def _competes(row: Row) -> bool:
    """``auto`` is judged apart, and a peer's sampler draws fewer samples than the others."""
    return row["method"] != "auto" and (row["family"] != "peers" or row["samples"] is None)


def _advice(quantity: str, kind: str, questions: list[list[Row]]) -> Advice:
    accurate = [[row for row in rows if meets_tolerance(row)] for rows in questions]
    rough = [[row for row in rows if _roughly_right(row)] for rows in questions]
    return Advice(
        quantity, kind, len(questions), _surest(accurate), _winner(accurate), _winner(rough)
    )


def _roughly_right(row: Row) -> bool:
    if row["status"] not in ("pass", "limit") or row["seconds"] is None:
        return False
    error = row["error"] if row["floor"] is None else row["tail_error"]
    return error is not None and error <= ROUGH_ERROR


def _picks(questions: list[list[Row]]) -> list[Pick]:
    times = defaultdict(list)
    for row in (row for rows in questions for row in rows):
        times[row["method"]].append(row["seconds"])
    return [Pick(method, len(each), geometric_mean(each)) for method, each in times.items()]


def _surest(questions: list[list[Row]]) -> Pick | None:
    return min(_picks(questions), key=lambda pick: (-pick.questions, pick.seconds), default=None)


def _winner(questions: list[list[Row]]) -> Pick | None:
    return _surest([_fastest(rows) for rows in questions if rows])


def _fastest(rows: list[Row]) -> list[Row]:
    best = min(row["seconds"] for row in rows)
    return [row for row in rows if row["seconds"] <= TIE_FACTOR * best]


def auto_record(run: StoredRun) -> tuple[int, int]:
    """On how many questions ``auto`` was within 2x of the fastest to meet tol, out of how many."""
    tally: Counter[bool] = Counter()
    for rows in run.rows.values():
        auto = next((row for row in rows if row["method"] == "auto"), None)
        rivals = [row["seconds"] for row in rows if row is not auto and meets_tolerance(row)]
        if auto is not None and rivals:
            tally[meets_tolerance(auto) and auto["seconds"] <= AUTO_FACTOR * min(rivals)] += 1
    return tally[True], tally.total()
