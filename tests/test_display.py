from html import unescape
from pathlib import Path
from xml.etree import ElementTree

import bayesmort as bm
from bayesmort.display import as_html


def test_headings_are_bold_and_text_stays_text():
    text = "Title\n  a: <script>&\nPriors\n  b\nThe end."
    root = ElementTree.fromstring(as_html(text))
    assert [(child.tag, child.text) for child in root] == [("b", "Title"), ("b", "Priors")]
    assert "".join(root.itertext()) == text


def test_results_show_their_text_as_html(small):
    named = bm.concat({"<i>": small, "B": small})
    fit = bm.load(Path(__file__).parent / "saved/1-li-lee.nc")
    future = fit.forecast(3, seed=1)
    for result in (fit, future, bm.LeeCarter().mle(named)):
        root = ElementTree.fromstring(result._repr_html_())
        assert "".join(root.itertext()) == repr(result)
    assert "4 paths from 2013 to 2015" in repr(future) and "female; male" in repr(future)
    assert "<i>" in unescape(result._repr_html_()) and root.find(".//i") is None
