import io

import networkx
import pytest

from slacerd.cli.export import export
from slacerd.errors import InputError, SlacerdError
from slacerd.lab.analysis.graphml import graphml
from slacerd.lab.analysis.measures import measure
from slacerd.lab.analysis.snapshot import PeerRecord, Snapshot
from tests.lab.dashboard.markup import MARKUP
from tests.lab.dashboard.runs import tribes


def read_back(*peers):
    text = "".join(graphml(Snapshot.from_peers("pd", 4, peers)))
    return networkx.read_graphml(io.BytesIO(text.encode()))


@pytest.fixture
def run(tmp_path):
    lines = (tribes(cycle, cooperating=10 * cycle).to_line() for cycle in (1, 2, 5))
    (tmp_path / "snapshots.jsonl").write_text("".join(lines))
    return tmp_path


def test_networkx_reads_the_peers_and_the_links_that_count():
    peers = (
        PeerRecord("a", "cooperate", True, ["b", "c", "gone"], 0.25),
        PeerRecord("b", "defect", False, ["a"], role="liar"),
        PeerRecord("c", "defect", False, []),
    )
    graph = read_back(*peers)
    assert not graph.is_directed()
    assert list(graph.edges) == [("a", "b")]
    assert (graph.graph["overlay"], graph.graph["cycle"], graph.graph["format"]) == ("pd", 4, 1)
    assert dict(graph.nodes(data=True)) == {
        "a": {"strategy": "cooperate", "cooperative": True, "role": "honest", "utility": 0.25},
        "b": {"strategy": "defect", "cooperative": False, "role": "liar"},
        "c": {"strategy": "defect", "cooperative": False, "role": "honest"},
    }
    assert measure(Snapshot.from_peers("pd", 4, peers))["mean_degree"] == 2 * graph.size() / 3


@pytest.mark.parametrize(
    ("text", "read"),
    [(text, text) for text in (MARKUP, "\"'&amp;]]>", "é\r\n\t🙂")] + [("\0\ud800", r"\x00\ud800")],
    ids=ascii,
)
def test_a_peers_text_stays_text(text, read):
    graph = read_back(PeerRecord(text, text, True, []))
    assert dict(graph.nodes(data="strategy")) == {read: read}


def test_ids_that_xml_would_merge_are_refused():
    with pytest.raises(InputError, match="two ids differ only"):
        read_back(PeerRecord("\0", "s", True, []), PeerRecord(r"\x00", "s", True, []))


@pytest.mark.parametrize(("at", "cooperators"), [(None, 50), (2, 20)])
def test_export_takes_the_last_snapshot_or_the_one_named(run, capsysbinary, at, cooperators):
    export(run, at=at)
    graph = networkx.read_graphml(io.BytesIO(capsysbinary.readouterr().out))
    assert sum(dict(graph.nodes(data="cooperative")).values()) == cooperators


def test_export_refuses_in_one_line_and_loses_nothing(run):
    file = run / "snapshots.jsonl"
    before = file.read_bytes()
    with pytest.raises(InputError, match="would overwrite the snapshots"):
        export(run, out=file)
    with pytest.raises(InputError, match=r"no snapshot of cycle 4; try --at 5$"):
        export(run, out=run / "graph.graphml", at=4)
    with pytest.raises(SlacerdError, match="cannot write"):
        export(run, out=run / "missing" / "graph.graphml")
    assert (list(run.iterdir()), file.read_bytes()) == ([file], before)
