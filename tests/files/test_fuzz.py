"""Whatever bytes a file holds, reading it gives a result or a short InputError."""

import io
import random

import numpy as np
import pytest
from support import EXAMPLES, ROOT

import newtori
from newtori.errors import InputError
from newtori.files import arrays
from newtori.files.case import read_case

PIECES = [
    *(bytes([code]) for code in b"[]{}=,.;|\"'#%\\\n\r\t \0\x7f\xff\xfe09-^("),
    *(text.encode() for text in ("“", "²", "−", "\ufeff", "\u2028", "١", "nan", "inf", "1e999", "true", '"""', "[[")),
    *(b"9" * 5000, b"(" * 300, b"[" * 300, b"x" * 200_000, b"1979-05-27", b"07:32:00", b"\\ud800", b"\n[guess]\n"),
]


def mutants(originals, count, pieces=PIECES):
    chance = random.Random(0)
    for _ in range(count):
        data = bytearray(chance.choice(originals))
        for _ in range(chance.randint(1, 4)):
            at, length = chance.randint(0, len(data)), chance.choice([0, 0, 1, 1, 3, 30])
            other = chance.choice(originals)[chance.randrange(200) :][:40]
            data[at : at + length] = chance.choice([b"", chance.randbytes(2), other, *chance.choices(pieces, k=4)])
        yield bytes(data)


def outcomes(read, path, contents):
    """The results, after checking that some files were read and others refused."""
    results, refusals = [], 0
    for content in contents:
        path.write_bytes(content)
        try:
            results.append(read(path))
        except InputError as error:
            assert len(str(error)) < 900, content
            refusals += 1
    assert results and refusals
    return results


def test_a_case_is_read_or_refused(tmp_path):
    texts = [path.read_text() for path in sorted(EXAMPLES.glob("*.toml"))]
    originals = [text.encode(encoding) for text in texts for encoding in ("utf-8", "utf-8", "utf-16")]
    cases = outcomes(read_case, tmp_path / "case.toml", mutants(originals, 2500))
    assert all(isinstance(table, dict) for case in cases for table in case.tables.values())


@pytest.mark.parametrize("reader", ["point", "table", "grid"])
def test_the_file_of_a_guess_is_read_or_refused(tmp_path, reader):
    rows = np.random.default_rng(0).random((1 if reader == "point" else 6, 3)).round(3)
    np.save(saved := io.BytesIO(), rows)
    forms = ("{} {} {}\n", "{};{};{}\r\n", '"{}","{}","{}"\n')
    originals = [
        saved.getvalue(),
        *(("x y z\n" + "".join(form.format(*row) for row in rows)).encode() for form in forms),
    ]

    def read(path):
        return arrays.grid(path, 3) if reader == "grid" else getattr(arrays, reader)("start", path, 3)

    for points in outcomes(read, tmp_path / "guess", mutants(originals, 800)):
        assert len(points) == 3 and np.isfinite(points).all()


def test_a_cut_or_shifted_result_opens_or_is_refused(tmp_path):
    whole = (ROOT / "tests" / "data" / "standard_map.h5").read_bytes()
    cuts = [whole[:length] for length in range(0, len(whole), 211)]
    contents = [whole, whole + b"\0" * 9, *cuts, *(b"x" * 512 + cut for cut in cuts)]
    assert {torus.status for torus in outcomes(newtori.load, tmp_path / "a.h5", contents)} == {"converged"}
