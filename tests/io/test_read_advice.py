"""Each message that proposes an argument or a call is provoked, and its advice is followed.

The result must be the truth from which the files were made, in Python and on the command line.
"""

import argparse
import ast
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from advised_readings import ADVICE, CALLS, COUNTS, EARLY, KINDS, written

import bayesmort as bm
from bayesmort.cli import source
from bayesmort.data.labels import Span
from bayesmort.io.options.counts import CountOptions
from bayesmort.io.options.declaration import declared, several
from bayesmort.io.roles import KEYS


def said(call):
    """Return the error of a call, or else its warnings and the notes of its result."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            notes = getattr(call(), "notes", ())
        except (ValueError, TypeError) as error:
            return str(error)
    return "\n".join([*notes, *(str(one.message) for one in caught)])


def assert_is(data, truth):
    labels = list(map(str, map(Span, data.ages, data.age_widths)))
    counts = data.deaths.fillna(data.censored).to_dataset().assign(exposure=data.exposure)
    read = counts.assign_coords(age=labels).to_dataframe().dropna().reset_index()
    keys = [key for key in KEYS if key in truth]
    read, truth = (
        rows.astype(dict.fromkeys(keys, str)).set_index(keys)[COUNTS].astype(float).sort_index()
        for rows in (read, truth)
    )
    pd.testing.assert_frame_equal(read, truth, check_index_type=False)


def flags(options):
    """Return what is typed on the command line for a reader's arguments."""
    typed = []
    for name, value in options.items():
        if value is True:
            typed.append("--open-age")
            continue
        if name == "labels":
            value = {f"{key}:{old}": new for key in value for old, new in value[key].items()}
        if isinstance(value, dict):
            value = [f"{key}={one}" for key in value for one in several(value[key])]
        typed += [
            f"{declared(CountOptions)[name].usage.split()[0]}={text}" for text in several(value)
        ]
    return typed


def command(*words):
    parser = argparse.ArgumentParser()
    source.add_options(parser)
    return source.read(parser.parse_args(list(map(str, words))))


@pytest.fixture(scope="module")
def provoked(tmp_path_factory):
    """For each entry of ADVICE, its files and what is said of them."""
    files = [written(one.files, tmp_path_factory.mktemp("advice")) for one in ADVICE]
    return [
        (paths, said(lambda paths=paths, one=one: bm.read_table(*paths, **one.given)))
        for paths, one in zip(files, ADVICE, strict=True)
    ]


@pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")
@pytest.mark.parametrize("i", range(len(ADVICE)), ids=[one.words for one in ADVICE])
def test_an_advised_argument_gives_the_truth(provoked, i):
    advice = ADVICE[i]
    paths, message = provoked[i]
    assert advice.words in message
    assert all(f"{name}=" in message for name in advice.fix)
    options = advice.given | advice.fix
    data = bm.read_table(*paths, **options)
    assert_is(data, advice.truth)
    assert advice.words not in "\n".join(data.notes)
    assert command(*paths, *flags(options)) == data
    try:
        command(*paths, *flags(advice.given))
    except bm.DataError as error:
        refusal = str(error)
        assert all(flag.partition("=")[0] in refusal for flag in flags(advice.fix))


@pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")
@pytest.mark.parametrize("call", CALLS, ids=[one.words for one in CALLS])
def test_an_advised_call_gives_the_truth(call, tmp_path):
    assert call.words in said(lambda: call.provoke(tmp_path))
    assert_is(call.follow(tmp_path), call.truth)


LIFE_TABLE = pd.DataFrame({"year": 2000, "age": range(60, 100), "qx": np.geomspace(0.01, 0.4, 40)})


def test_a_life_table_is_read_by_the_reader_that_is_named(tmp_path):
    (path,) = written([LIFE_TABLE], tmp_path)
    assert "bm.read_life_table" in said(lambda: bm.read_table(path))
    assert bm.read_life_table(path).q.sel(age=60).item() == pytest.approx(0.01)


def test_the_command_does_not_advise_its_flags_for_later_files(tmp_path):
    early, late = written([EARLY, KINDS], tmp_path)
    with pytest.raises(bm.DataError, match=r"sum_over='kind'\. No flag applies to the files of"):
        command(early, "--extend", late)


def advising_texts():
    """Yield each piece of text in the readers of counts that names an argument or a call."""
    package = Path(bm.__file__).parent
    proposal = re.compile(r"\b[a-z_]+=(?!=)|\bbm\.\w|\bread_\w|\.[a-z_]+\(|\w\(\)|\bregroup_ages")
    for folder in ("io/tables", "io/readers", "data"):
        for file in (package / folder).rglob("*.py"):
            nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
            docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
            for node in nodes:
                text = getattr(node, "value", None)
                is_prose = isinstance(text, str) and "\\" not in text and node not in docstrings
                if is_prose and proposal.search(text):
                    yield text


def test_every_message_that_advises_is_among_those_followed(provoked, tmp_path):
    followed = [(message, one.fix) for (_, message), one in zip(provoked, ADVICE, strict=True)]
    of_calls = [said(lambda call=call: call.provoke(tmp_path)) for call in CALLS]
    of_calls.append(said(lambda: bm.read_table(LIFE_TABLE)))
    texts = list(advising_texts())
    assert len(texts) > 50

    def is_followed(text):
        fixes = [fix for message, fix in followed if text in message]
        named = set(re.findall(r"\b([a-z_]+)=", text))
        return (fixes and named <= set().union(*fixes)) or any(text in one for one in of_calls)

    assert [text for text in texts if not is_followed(text)] == []
