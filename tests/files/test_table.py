import io
import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from newtori.errors import InputError
from newtori.files.iterates import read_orbit

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
ORBIT = np.array([[0.5, 0.25, 0.75, 0.125, 0.5], [-1.5, 2.5, 0.001, 3.5, 1.5]])
PIECES = [*"01,,;; \t\n\n\n\"'#%|-x", "0.5", "1,5", "1D3", "nan", "1e308", "t", "#N/A", "\n1,2\n"]


def rows(form, comma=False):
    """ORBIT as text. `form` may use an index n, a time t and an unwrapped angle a besides x and y."""
    lines = [form.format(n=n, t=0.5 + 1.25 * n * n, a=x + n, x=x, y=y) for n, (x, y) in enumerate(ORBIT.T.tolist())]
    text = "\n".join(lines) + "\n"
    return text.replace(".", ",") if comma else text


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


PLAIN = rows("{x},{y}")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "orbit"

    def read(content, dimension=2):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_orbit(path, dimension)

    return read


FORMS = {
    "commas": PLAIN,
    "padded": rows("  {x} ,\t{y} , "),
    "semicolons": "sep=;\nx;y\n" + rows("{x};{y};", comma=True),
    "tabs": rows("{x}\t{y}", comma=True),
    "spaces": rows(" {x}   {y}", comma=True),
    "quoted": rows('"{x}","{y}"', comma=True),
    "empty columns": ",,,\n,x,,y\n" + rows(",{x},,{y}\n,,,"),
    "titles": "Run 3, K = 0.97\n2024\nK,0.97\n\nx,y\nrad,m\n" + PLAIN,
    "title alone": "1000 iterates of the map with K = 0.97\n" + rows("{x} {y}"),
    "units": "n,x,y\n-,rad,-\n" + rows("{n},{x},{y}"),
    "no units": "n,x,y\n-,-,-\n" + rows("{n},{x},{y}"),
    "ruled": "x  y\n---  ---\n" + rows("{x} {y}") + "--------\n",
    "remarks": "x,t,y,note\n" + rows("{x},{t},{y},checked").replace("checked", "", 1),
    "footer": PLAIN + "End of run 3\n",
    "comments": "% a\n! 1,2\n" + rows("{x},{y} # 1,2\n// 3,4"),
    "fortran": rows("{x:.5E} {y:.5E}").replace("E-03", "-003").replace("E", "D"),
    "unicode minus": PLAIN.replace("-", "−"),
    "index": rows("{n},{x},{y}"),
    "trailing time": rows("{x},{y},{t}"),
    "index and time": rows("{n} {t} {x} {y}"),
    "named time": "x,time (s),y\n" + rows("{x},{t},{y}"),
    "pandas": ",0,1\n" + rows("{n},{x},{y}"),
    "R": '"x" "y"\n' + rows('"{n}" {x} {y}'),
    "transposed": "0.5 0.25 0.75 0.125 0.5\n-1.5 2.5 0.001 3.5 1.5",
    "labelled": "Run 3\n,0,1,2,3,4\nx,0.5,0.25,0.75,0.125,0.5\ny,-1.5,2.5,0.001,3.5,1.5",
    "npy": npy(ORBIT),
    "npy rows": npy(ORBIT.T.astype(">f8")),
    "npy index": npy(np.vstack([np.arange(5), ORBIT]).T),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_orbit(read, form):
    orbit = read(FORMS[form])
    assert orbit.dtype == np.float64
    assert orbit.tolist() == ORBIT.tolist()


def test_one_coordinate_may_have_a_decimal_comma(read):
    assert read(rows("{x}", comma=True), 1).tolist() == ORBIT[:1].tolist()


@pytest.mark.parametrize(
    "text", [rows("{a},{y},{n}"), rows("{t},{a},{y}"), "# angle [rad]  action  t [s]\n" + rows("{a} {y} {t}")]
)
def test_an_unwrapped_angle_is_kept(read, text):
    assert read(text).tolist() == [(ORBIT[0] + np.arange(5)).tolist(), ORBIT[1].tolist()]


REFUSALS = {
    "short first row": ("0.5\n" + PLAIN, "line 1"),
    "short last row": (PLAIN + "0.5\n", "line 6"),
    "long row": (PLAIN + "1,2,3\n" + PLAIN, "line 6"),
    "empty cell": ("x,y\n,0.5\n" + PLAIN, "line 2"),
    "typo in first row": ("x,y\nO.5,0.5\n" + PLAIN, "line 2: 'O.5'"),
    "missing first row": ("x,y\nNA,NA\n" + PLAIN, "line 2"),
    "second header": (PLAIN + "x,y\n" + PLAIN, "line 6"),
    "totals": (PLAIN + "Sum,1.5,2.5\n", "line 6"),
    "nan": ("# a\n\n" + PLAIN + "1,nan\n", "line 8: column 2 is nan"),
    "overflow": (PLAIN + "1e999,1\n", "line 6"),
    "spreadsheet error": (PLAIN + "#DIV/0!,#N/A\n" + PLAIN, "line 6"),
    "percentage": (PLAIN + "1,50%\n", "line 6"),
    "underscore": (PLAIN + "1,5_0\n", "line 6"),
    "thousands": (rows("{x};{y}") + "1,234;0.5\n", "line 6.*thousands"),
    "too few columns": (rows("{x}"), "1 columns"),
    "one column with commas": (rows("{y}", comma=True), "decimal commas"),
    "too many columns": (rows("{x},{y},{x}"), "3 columns"),
    "index for a coordinate": ("n,x\n" + rows("{n},{x}"), "is an index"),
    "time or angle": (rows("{t},{y},{a}"), "either column 1 or column 3"),
    "named angle": ("theta,p,energy\n" + rows("{a},{x},{y}"), "3 columns"),
    "gap": (rows("{n},{x},{y}") + "6,0.5,0.5\n", "line 6.*from 4 to 6"),
    "backwards": (rows("-{t},{x},{y}"), "increasing order"),
    "column numbers": ("0,1\n" + PLAIN, "column numbers"),
    "empty": ("x,y\n", "no rows"),
    "npy nan": (npy(np.full((5, 2), np.nan)), "row 1"),
    "npy complex": (npy(ORBIT + 1j), "complex"),
    "npy objects": (npy(ORBIT.astype(object)), "objects"),
    "npy truncated": (npy(ORBIT)[:-8], "damaged"),
}


@pytest.mark.parametrize("fault", REFUSALS)
def test_faults_are_named(read, fault):
    content, message = REFUSALS[fault]
    with pytest.raises(InputError, match=message):
        read(content)


def test_dropping_and_transposing_are_logged(read, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("newtori"), "propagate", True)
    with caplog.at_level(logging.INFO, "newtori"):
        read(FORMS["labelled"])
    assert "each row as a coordinate" in caplog.text
    assert "dropping row 1" in caplog.text


def test_values_and_line_numbers_hold_far_down_a_file(read):
    assert read(PLAIN * 50).tolist() == np.tile(ORBIT, 50).tolist()
    with pytest.raises(InputError, match="line 251"):
        read(PLAIN * 50 + "1,x\n" + PLAIN)


@seeded
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=5, max_size=9),
    st.sampled_from([",.", ";.", ";,", "\t,", " .", " ,"]),
    st.booleans(),
)
def test_orbits_survive_a_round_trip(read, points, marks, transposed):
    orbit = np.array(points).T
    cells = (orbit if transposed else orbit.T).tolist()
    text = "\n".join(marks[0].join(repr(value).replace(".", marks[1]) for value in row) for row in cells)
    assert read(text).tolist() == orbit.tolist()


@seeded
@given(st.binary() | st.lists(st.sampled_from(PIECES), max_size=40).map("".join), st.integers(1, 3))
def test_any_file_is_a_finite_orbit_or_refused(read, content, dimension):
    try:
        orbit = read(content, dimension)
    except InputError:
        return
    assert len(orbit) == dimension and orbit.size and np.isfinite(orbit).all()
