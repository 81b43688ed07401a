"""A peer's part in a snapshot."""

import pytest

from slacerd.protocol import messages as m
from slacerd.protocol.records import MAX_COLLECTORS
from tests.protocol.stage import Stage, T


def test_a_record_is_of_its_moment_and_not_of_the_order_or_the_fetch():
    i = Stage()
    collector, before = i.puppet("collector"), i.friend("before")
    assert i.hear(collector, m.Record(1, "pd", 7, 333)) == m.Recording(1)
    i.run(0.332)
    during = i.friend("during")
    assert i.hear(collector, m.Fetch(2, 7)) == m.Recording(2)
    i.run(0.002)
    i.friend("after")
    i.stranger("j", claims="defect", utility=T)
    i.run(1)
    assert i.overlay.strategy == "defect"
    for token in (3, 4):
        record = i.hear(collector, m.Fetch(token, 7))
        assert (record.token, record.strategy, record.cooperative) == (token, "cooperate", True)
        assert set(record.links) == {before.contact.id, during.contact.id}
        assert (record.cycle, record.role) == (1000, "honest")


def test_a_busy_peer_records_before_its_next_message():
    i = Stage()
    collector = i.puppet("collector")
    i.hear(collector, m.Record(1, "", 7, 100))
    i.now = 0.35
    i.friend("after")
    record = i.hear(collector, m.Fetch(2, 7))
    assert (record.overlay, record.links) == ("pd", ())


def test_a_record_is_never_passed_off_as_another_snapshots():
    i = Stage()
    collector = i.puppet("collector")
    i.hear(collector, m.Record(1, "pd", 7, 0))
    assert isinstance(i.hear(collector, m.Fetch(2, 7)), m.Recorded)
    assert i.hear(collector, m.Fetch(3, 8)) == m.Recording(3)
    i.hear(collector, m.Record(4, "pd", 8, 500))
    assert i.hear(collector, m.Fetch(5, 8)) == m.Recording(5)


def test_collectors_do_not_disturb_each_other_and_their_number_is_bounded():
    i = Stage()
    collectors = [i.puppet(f"collector {number}") for number in range(MAX_COLLECTORS + 1)]
    for number, collector in enumerate(collectors):
        i.hear(collector, m.Record(1, "pd", 7, 100 * number + 50))
    for number in range(len(collectors)):
        i.friend(str(number))
        i.run(0.1)
    evicted, *records = [i.hear(collector, m.Fetch(2, 7)) for collector in collectors]
    assert evicted == m.Recording(2)
    assert [len(record.links) for record in records] == list(range(2, MAX_COLLECTORS + 2))


def test_an_order_for_an_unknown_overlay_names_the_known_ones():
    i = Stage()
    assert i.hear(i.puppet("collector"), m.Record(1, "chess", 7, 0)) == m.NoOverlay(1, ("pd",))


@pytest.mark.parametrize("role", ["boaster", "liar", "shifter"])
def test_a_cheats_record_is_the_truth(role):
    i = Stage(role=role, strategy="defect")
    collector = i.puppet("collector")
    i.friend("victim")
    i.hear(collector, m.Record(1, "pd", 7, 3000))
    i.run(4)
    record = i.hear(collector, m.Fetch(2, 7))
    assert (record.strategy, record.cooperative, record.role) == ("defect", False, role)
    assert record.utility == pytest.approx(T)
