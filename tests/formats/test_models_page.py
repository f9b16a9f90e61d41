"""The examples in the manual's page on models run as printed."""

import re
from pathlib import Path

PAGE = (Path(__file__).parents[2] / "docs" / "models.md").read_text("utf-8")


def test_the_toml_examples_load(load):
    network, start, diffusion = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)
    assert load(network, "m.toml").start.mean.tolist() == [40, 2.5, 0]
    assert load(start, "m.toml").start.mean.tolist() == [5, 0.5]
    assert load(diffusion, "m.toml").start == 1


def test_the_python_example_runs():
    names = {}
    exec(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[0], names)
    means = names["table"].query("time == 2").set_index("species")["mean"]
    assert 0 < means["G"] < 1
    assert abs(means["G"] + means["free"] - 1) < 1e-9
