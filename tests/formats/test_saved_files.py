"""Models and tables as people save them."""

import re

import numpy as np
import pandas as pd
import pytest
from formats.sbml_samples import reaction, sbml, species

from masterbench import InputError, Network, Species
from masterbench.formats.result_table import read_result_table
from masterbench.formats.state_table import read_state_table
from masterbench.model.equation import parse_equation

MODELS = {
    "m.toml": "# caf\u00e9\n[species]\nX = 3.0\n"
    '[[reactions]]\nequation = "X \u2192 \u2205"\nrate = 0.5\n',
    "m.xml": sbml([species("X", 3)], [reaction("R", {"X": 1}, {}, "X / 2")], model='name="\u00e9"'),
    "m.ant": "# caf\u00e9\nX => ; X / 2\nX = 3",
}
WAYS_TO_SAVE = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: f"\n\n{text}\n\n".encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "code fence": lambda text: f"```text\n{text}\n```\n".encode(),
}


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
@pytest.mark.parametrize("name", MODELS)
def test_a_model_reads_the_same_however_it_is_saved(load, name, way):
    network = load(WAYS_TO_SAVE[way](MODELS[name]), name if way != "mark" else "model.txt")
    assert network.propensities(network.start.fixed[None]).tolist() == [[1.5]]


def test_xml_is_decoded_as_it_declares(load):
    assert load(MODELS["m.xml"].replace("UTF-8", "ISO-8859-1").encode("latin-1")).names == ("X",)


@pytest.mark.parametrize(
    ("text", "same_as"),
    [
        ("2A -> B", "2 A -> B"),
        ("A + A --> B", "2 A -> B"),
        ("2*A=>1.0 B", "2 A -> B"),
        ("-> A", "0 -> A"),
        ("A \u2192 \u2205", "A -> 0"),
        ("A \u21cc 2E1", "A <-> 2 E1"),
    ],
)
def test_the_spellings_of_an_equation(text, same_as):
    assert str(parse_equation(text)) == same_as


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"PK\x03\x04", "is a ZIP archive"),
        (b"[species]\n# caf\xe9", "line 2 is not valid utf-8"),
        (b"[species]\nX = 1\0", "line 2 has a null byte"),
        ("[parameters]\nk = 0,5", "line 2, 'k = 0,5', .* decimals with a point"),
        ("[parameters]\nk = .5", "as in 0.5"),
        ("[parameters]\nk = 2 * mu", "in quotes"),
        ("[parameters]\nk = \u201cmu\u201d", "straight quotes"),
        ("[species]\nX = 1\nX = 2\n", "line 3.* given twice"),
        ("[specis]\nX = 1", "did you mean 'species'"),
        ("[species]\nX = { poison = 1 }", "species X: .* did you mean 'poisson'"),
        ("[species]\nX = 0.5", "species X: .* whole number"),
        ('[species]\nX = 1\n[reactions]\nequation = "X -> 0"', "two brackets"),
        ('[species]\nX = 1\n[[reactions]]\nequation = "X -> 0"\nrat = 1', "reaction 1: .* 'rate'"),
    ],
)
def test_a_bad_model_exits_with_the_file_the_place_and_the_cause(command, tmp_path, content, cause):
    path = tmp_path / "m.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    ran = command("solve", path, "--time", 1)
    assert ran.code == 2
    assert re.match(f"error: .*m.toml: .*{cause}", ran.err)


PAIR = Network({"A": 0, "B": 0, "H": Species(1, held=True)})
ONE = Network({"A": 0})


@pytest.fixture
def read(tmp_path):
    def saved(text, network=PAIR, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return read_state_table(tmp_path / "t.csv", network, 2.0)

    return saved


@pytest.mark.parametrize(
    "text",
    [
        "A,B,probability\n1000,0,0.25\n3,12,0.75",
        "probability,B,A\r\r\n2.5e-1,0,1e3\r\r\n\r\r\n.75,12.0,3.0\r\r\n",
        "sep=;\nLaw of A and B at t = 2;;\n;;\nA;B;Probability;\n1000;0;0,25;\n3,0;12;0,75;\n;;;\n",
        '"","A","B","probability"\n"1",1000,0,0.25\n"2",3,12,0.75',
        '"A" "B" "probability"\n"1" 1000 0 0.25\n"2" 3 12 0.75',
        "# A B probability\n  1.000e+03  0.000e+00  2.5D-01\n# B = 12\n3\t12 0.75",
        'A,B,probability\n1 000,0,"0,25"\nA,B,probability\n3,12,75%',
        "time\t[A]\tb\tprobability\tstandard_error\n1\t5\t5\t1\t\n2\t1000\t0\t.25\t\n2\t3\t12\t.75\t",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_table_reads_the_same_however_it_is_saved(read, text, encoding):
    table = read(text, encoding=encoding)
    assert (table.names, table.sampled, table.notes) == (("A", "B"), False, [])
    assert table.states.tolist() == [[1000, 0], [3, 12]]
    assert table.weights.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    "text",
    ["A\n7\n3", "7\n3\n", "A\n7,0\n3,0", "A\n7.000\n3.000", '"A"\n"1",7\n"2",3', ",A\n0,7\n1,3"],
)
def test_a_single_column(read, text):
    table = read(text, ONE)
    assert (table.states.tolist(), table.weights.tolist()) == ([[7], [3]], [1, 1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("A,B\n1,2\n3.5,1", "line 3, column A: '3.5' is no whole number"),
        ("A,B\n1,2\n3,NA", "line 3, column B: 'NA' is no number"),
        ("A,B\n1,2\n#DIV/0!,1", "line 3, column A: .* is no number"),
        ("A,B\n1,2\n3", "line 3, column B: '' is empty"),
        ('A\n1\n""\n', "line 3, column A: '' is empty"),
        ("A;B\n1.000;2\n999;2", "line 2, column A: .* thousands separator"),
        ("A,B,probability\n0,0,0,5\n1,0,0,5", "line 2 has 4 cells, not 3; decimal commas"),
        ("A,B,probabilty\n0,0,1", "did you mean 'probability'"),
        ("A,B,p\n0,0,1", "did you mean 'probability'"),
        ("A,Bb\n0,0", "unknown column 'Bb'; did you mean 'B'"),
        ("X,Y\n0,0", "unknown column 'X'; known: A, B"),
        ("0,0\n1,1", "needs a header"),
        ("A,B,A\n0,0,0", "two columns for A"),
        ("A,B\n", "no rows"),
        ("A,B,probability\n1,2,0.5\n1,2,0.5", "A = 1, B = 2 is listed twice"),
        ("t,A,B\n1,0,0\n3,0,0", "no row at t = 2; its times are 1, 3"),
        ("A,B\n1e300,0", r"limit of 2\^53"),
    ],
)
def test_a_doubtful_table_gets_its_cause(read, text, cause):
    with pytest.raises(InputError, match=f"t.csv: .*{cause}"):
        read(text)


def test_what_a_table_leaves_out_is_said(read):
    table = read("run,A,colour,count\n1,4,red,10\n2,5,blue,20")
    assert (table.sampled, table.weights.tolist()) == (True, [10, 20])
    assert "colour" in table.notes[0]
    assert "no column for B," in table.notes[1]


def test_a_table_in_memory():
    columns = {"B": [2.0, 4.0], "A": [1, 3]}
    for source in (columns, pd.DataFrame(columns), np.array([[1, 2, 1], [3, 4, 1]])):
        assert read_state_table(source, PAIR, 1.0).states[:, :2].tolist() == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match=r"its shape is \(3, 2\)"):
        read_state_table(np.zeros((3, 2)), PAIR, 1.0)
    with pytest.raises(InputError, match="column A must hold whole numbers"):
        read_state_table([0.5], ONE, 1.0)


@pytest.mark.parametrize(
    "text",
    [
        "question,status,error\n'-a,error,\nb,pass,2.5e+40\n",
        "sep=;\nOur baseline;;\n;;\nQuestion ;STATUS;error\n-a;error;\nb; pass ;2,5E+40\n;;\n",
        'question\tstatus\terror\r\n"-a"\terror\r\nb\tpass\t2.5e40\r\n',
    ],
)
def test_a_baseline_reads_the_same_however_it_is_saved(tmp_path, text):
    (path := tmp_path / "baseline.csv").write_bytes(text.encode("utf-16"))
    table = read_result_table(path, ["error"]).fillna(0)
    assert table.to_dict("list") == {
        "question": ["-a", "b"],
        "status": ["error", "pass"],
        "error": [0, 2.5e40],
    }
    path.write_text(text.replace("40", "?"))
    with pytest.raises(InputError, match=r"line \d, column error: .* is no number"):
        read_result_table(path, ["error"])
