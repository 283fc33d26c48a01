"""Whatever is done to a file, reading it gives a table or a ValueError. SSMJAX_FUZZ sets the rounds."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import random
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from ssmjax.tables.files import assemble
from tests.tables.columns.test_layouts import ACROSS, ONE_SERIES
from tests.tables.reading import MONTHS, ahead, frame, read, table_of, values

ROUNDS = int(os.environ.get("SSMJAX_FUZZ", 12))
TEXTS = [content for content, _ in (*ONE_SERIES.values(), *ACROSS.values()) if isinstance(content, str)]
CELLS = [
    "",
    " ",
    '"',
    "\n",
    ",",
    ";",
    "-",
    "0",
    "53",
    "2020",
    "9999",
    "1e999",
    "1" * 30,
    "Total",
    "Q5",
    "24:00",
    "#",
    "²",
    "2020-13",
    "0000",
]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def damaged(content, generator):
    content, place = bytearray(content), generator.randrange(len(content))
    match generator.randrange(4):
        case 0:
            content[place] ^= 1 << generator.randrange(8)
        case 1:
            content[-1 - place % min(300, len(content))] = generator.randrange(256)
        case 2:
            del content[place : place + generator.choice([1, 50, 10**6])]
        case 3:
            content[place:place] = generator.randbytes(4)
    return bytes(content)


def mistyped(text, generator):
    pieces = re.split(r"([,;\t\n])", text)
    for _ in range(generator.randint(1, 3)):
        place = generator.randrange(generator.choice([min(40, len(pieces)), len(pieces)]))
        pieces[place] = generator.choice([*CELLS, generator.choice(pieces)])
    return "".join(pieces[: generator.choice([None, None, 30])])


def written(method, **options):
    getattr(frame(MONTHS), method)(stream := io.BytesIO(), index=False, **options)
    return stream.getvalue()


def with_a_damaged_member(content, generator):
    """The archive itself is whole, so that the damage reaches what reads its members."""
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
        victim = generator.choice(old.namelist())
        for name in old.namelist():
            new.writestr(name, damaged(old.read(name), generator) if name == victim else old.read(name))
    return stream.getvalue()


PACKED = {
    **{
        module.__name__: lambda module=module: module.compress(written("to_csv"))
        for module in (gzip, bz2, lzma)
    },
    "zip": lambda: written("to_csv", compression="zip"),
    "xlsx": lambda: written("to_excel"),
    "parquet": lambda: written("to_parquet"),
}


@pytest.mark.parametrize("kind", PACKED)
def test_a_damaged_file_is_refused_or_harmless(kind):
    content, generator = PACKED[kind](), random.Random(0)
    expected = values(read(content))
    for _ in range(5 * ROUNDS):
        with contextlib.suppress(ValueError):
            # Parquet has no checksum of its own.
            assert values(read(damaged(content, generator))) == expected or kind == "parquet"
        if kind == "xlsx":
            with contextlib.suppress(ValueError):
                read(with_a_damaged_member(content, generator))


def test_a_mistyped_table_is_read_or_refused_in_our_own_words():
    generator = random.Random(0)
    for text in TEXTS * (ROUNDS // 3):
        content = mistyped(text, generator)
        try:
            panel = read(content)
            assert len(ahead(panel, 2)) == 2
            assert not any(np.isinf(track.series.y).any() for track in panel.tracks)
        except ValueError as error:
            assert re.fullmatch(r"[A-Z0-9].*[.?]", str(error), re.DOTALL), content


LONG = pd.DataFrame(
    {
        "shop": np.repeat(["007", "7", "1.10"], 1200),
        "time": np.tile(pd.date_range("2024", periods=1200, freq="h").astype(str), 3),
        "sold": np.random.default_rng(0).normal(size=3600).round(4),
    }
).to_csv(index=False)
LAST = LONG.splitlines()[-2]


@pytest.mark.parametrize(
    ("content", "in_bulk"),
    [
        (LONG, True),
        (
            "A title\n\n" + LONG.replace("\n", "\r\n") + "\r\nSource: made up, by hand, at home, today\r\n",
            True,
        ),
        (LONG.replace(",", ";").replace(".", ","), True),
        (LONG.replace(LAST, "\n,,\n" + LAST.rpartition(",")[0] + ",:"), True),
        (LONG.replace(LAST, LAST.rpartition(",")[0] + ",1x"), True),
        (LONG.replace(LAST, LAST.replace(" ", " 9")), True),
        (LONG.replace(LAST, LAST + ",9"), False),
        (LONG.replace(LAST, '"' + LAST), False),
    ],
    ids=["plain", "notes", "commas", "blanks", "bad number", "bad time", "extra cell", "open quote"],
)
def test_a_long_file_is_read_in_bulk_as_it_would_be_line_by_line(content, in_bulk, monkeypatch):
    def outcome():
        try:
            return {
                track.names: (track.times.tobytes(), track.series.y.tobytes())
                for track in read(content).tracks
            }
        except ValueError as error:
            return str(error)

    expected = outcome()
    monkeypatch.setattr(assemble, "HEAD", 2**15)
    assert outcome() == expected
    if in_bulk:
        assert isinstance(table_of(content).frame["shop"].dtype, pd.CategoricalDtype)


def test_a_long_stretch_of_names_like_numbers_stays_text():
    # pandas settles a column's type for each 262,144 rows.
    names = [f"shop {i}" for i in range(2000)] + ["007", "7"] * 300_000
    frame = table_of("shop,t,y\n" + "".join(f"{name},1,0.5\n" for name in names)).frame
    assert frame["shop"].tolist() == names
