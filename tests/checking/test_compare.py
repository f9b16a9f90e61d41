import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from masterbench import InputError, Network, Reaction, compare, convert

IMMIGRATION = Network({"X": 0}, [Reaction("0 -> X", 3), Reaction("X -> 0", 1)])
PLUGIN = """
import time
import numpy as np
from scipy import stats
from masterbench import Distribution, Method

class Slanted(Method):
    name = "slanted"

    def solve(self, problem, settings):
        counts = np.arange(40)
        return Distribution(counts[:, None], stats.poisson.pmf(counts, 2.0)[None])

class Unending(Method):
    name = "unending"

    def solve(self, problem, settings):
        time.sleep(1000)
"""


def test_the_ranking_the_budget_and_the_report(command, tmp_path, monkeypatch):
    # With an empty cache, compiling takes longer than the whole budget.
    monkeypatch.setenv("MASTERBENCH_CACHE_DIR", str(tmp_path / "cache"))
    convert(IMMIGRATION, model := tmp_path / "arrivals.toml")
    (plugin := tmp_path / "mine.py").write_text(PLUGIN)
    ran = command(
        *("compare", model, "--time", 1, "--out", tmp_path / "out", "--format", "json"),
        *(
            "--methods",
            "uniformization,ssa,gth,slanted,unending",
            "--plugin",
            plugin,
            "--budget",
            8,
        ),
    )
    document = json.loads(ran.out)
    rows = {row["method"]: row for row in document["methods"]}
    assert ran.code == 0
    assert document["recommended"] == document["reference"] == "uniformization"
    assert [rows[name]["rank"] for name in ("uniformization", "ssa", "slanted")] == [1, 2, None]
    sampler = rows["ssa"]
    assert sampler["estimated"]
    assert sampler["seconds_at_tol"] / sampler["seconds"] > 1e7
    laws = stats.poisson.pmf(np.arange(40), [[2.0], [3 * (1 - np.exp(-1))]])
    assert rows["slanted"]["status"] == "wrong"
    assert rows["slanted"]["error"] == pytest.approx(0.5 * np.abs(laws[0] - laws[1]).sum())
    assert "budget" in rows["unending"]["reason"]
    assert rows["gth"]["status"] == "not-applicable"
    assert "use uniformization" in Path(document["report"]).read_text()
    assert (tmp_path / "out" / "index.html").is_file()


def test_without_a_reference_it_shows_the_agreement(tmp_path):
    dimers = Network({"X": 40}, [Reaction("2 X -> 0", 0.05)])
    table = compare(dimers, "moments", 1, tmp_path, methods="ssa,rate-equation", samples=400_000)
    assert table.attrs["reference"] is None
    assert "no reference is within reach" in table.attrs["note"]
    assert table.attrs["recommended"] == "ssa"
    assert table["error"].isna().all()
    other = table.set_index("method").loc["rate-equation"]
    assert other["difference"] == table.attrs["agreement"]["ssa"]["rate-equation"]
    assert other["difference"] > 10 * other["noise"] > 0
    assert "differs from ssa" in Path(table.attrs["report"]).read_text()


def test_a_fault_in_the_model_is_no_fault_of_the_methods():
    faulty = Network({"X": 0}, [Reaction("0 -> X", propensity="1.5 - X")])
    with pytest.raises(InputError, match=r"the propensity is -0\.5"):
        compare(faulty, time=5, out=None, methods="uniformization")
