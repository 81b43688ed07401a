"""The director, against a world that only takes notes."""

import pytest

from slacerd.errors import InputError
from slacerd.lab.experiment.director import SHIFT, Director
from slacerd.lab.experiment.plan import Plan
from slacerd.lab.experiment.world import NETWORK_EVENTS, PEER_EVENTS, World

WELL = {"cooperation": 1.0, "ccp": 1.0, "largest_component": 1.0}


class Notebook(World):
    name = "the notebook"
    can = PEER_EVENTS | NETWORK_EVENTS | {"cheats"}

    def __init__(self):
        self.cycle, self.notes = 0, []

    async def snapshot(self, cycle):
        raise AssertionError("a director never looks for itself")

    async def add(self, count, role):
        self.notes.append((self.cycle, "add", count, role))

    async def kill(self, count, role):
        self.notes.append((self.cycle, "kill", count, role))

    async def set_loss(self, share):
        self.notes.append((self.cycle, "loss", share))

    def kills(self):
        return [(cycle, rest[0]) for cycle, what, *rest in self.notes if what == "kill"]


@pytest.fixture
def world():
    return Notebook()


@pytest.fixture
def direct(tmp_path, world):
    def direct(*events, origin="start", **given):
        path = tmp_path / "scenario.toml"
        tables = ", ".join(f"{{{event}}}" for event in events)
        path.write_text(f"count_from = '{origin}'\nevent = [{tables}]")
        return Director(Plan.pick({"peers": 100, "scenario": path, **given}), world)

    return direct


async def play(director, world, last, ccp=(), reached=1, every=1):
    """Until it is finished, or cycle `last`. `ccp` gives that measure where it is not 1."""
    while world.cycle < last and not director.finished:
        cycle = world.cycle = director.next_cycle(world.cycle, every)
        director.observe(cycle, WELL | {"ccp": dict(ccp).get(cycle, 1.0)})
        await director.act(cycle, reached if cycle >= reached else None)
    return [recovery.summary()["recovery"]["ccp"] for recovery in director.recoveries]


async def test_events_count_from_the_goal_if_asked(direct, world):
    await play(direct("at = 2, do = 'replace', share = 0.5", origin="goal"), world, 99, reached=7)
    assert world.notes == [(9, "kill", 50, "honest"), (9, "add", 50, "honest")]


async def test_a_late_event_puts_off_the_rest(direct, world):
    director = direct("at = 2, do = 'loss', share = 0.3, cycles = 5")
    world.cycle = 20
    await play(director, world, 99)
    assert world.notes == [(21, "loss", 0.3), (26, "loss", 0)]


async def test_the_time_that_an_event_takes_is_no_part_of_its_spell(direct, world):
    director = direct("at = 2, do = 'loss', share = 0.3, cycles = 5")
    await play(director, world, 2)
    world.cycle += 9
    await play(director, world, 99)
    assert world.notes == [(2, "loss", 0.3), (16, "loss", 0)]


async def test_a_recovery_must_hold_to_count(direct, world):
    dips = {6: 0.2, 7: 0.96, 8: 0.99, 9: 0.95, 10: 0.9}
    assert await play(direct("at = 5, do = 'kill', share = 0.5"), world, 99, dips) == [6]
    assert world.cycle == 13


async def test_a_measure_that_never_returns_has_no_recovery(direct, world):
    director = direct("at = 1, do = 'kill', share = 0.5")
    assert await play(director, world, 20, dict.fromkeys(range(21), 0.9)) == [None]
    assert not director.finished


async def test_a_late_fall_counts_while_the_harm_lasts(direct, world):
    director = direct("at = 1, do = 'loss', share = 0.3, cycles = 9")
    assert await play(director, world, 99, {9: 0.5, 10: 0.5, 11: 0.5}) == [None, 2]
    assert world.notes == [(1, "loss", 0.3), (10, "loss", 0)]


async def test_harm_without_an_end_lasts_the_whole_run(direct, world):
    await play(direct("at = 1, do = 'loss', share = 0.3"), world, 40)
    assert world.cycle == 40


@pytest.mark.parametrize("every", [1, 10])
async def test_churn_replaces_its_share_in_each_of_its_cycles(direct, world, every):
    await play(direct("at = 19, do = 'churn', share = 0.025, cycles = 4"), world, 99, every=every)
    assert world.kills() == [(20, 2), (21, 3), (22, 2), (23, 3)]


@pytest.mark.parametrize("every", [1, 10])
async def test_shifters_keep_each_identity_equally_long(direct, world, every):
    director = direct(
        "at = 9, do = 'join', share = 0.1, role = 'shifter'",
        "at = 21, do = 'kill', share = 1, role = 'shifter'",
    )
    await play(director, world, 99, every=every)
    assert world.kills() == [(9 + SHIFT, 10), (9 + 2 * SHIFT, 10), (21, 10)]


async def test_shares_are_of_the_peers_that_are_left_and_two_always_stay(direct, world):
    kills = (f"at = {at}, do = 'kill', share = {share}" for at, share in ((1, 0.6), (2, 0.5)))
    await play(direct(*kills, "at = 3, do = 'kill', share = 0.99"), world, 99)
    assert world.kills() == [(1, 60), (2, 20), (3, 18)]


@pytest.mark.parametrize(
    ("events", "complaint"),
    [
        (["at = 1, do = 'loss', share = 0.1"], "the notebook cannot do the event `loss`"),
        (["at = 1, do = 'join', share = 0.1, role = 'liar'"], "only honest peers"),
        (["at = 290, do = 'churn', share = 0.1, cycles = 20"], "allow more --cycles"),
        (["at = 1, do = 'join', share = 1"] * 20, "let fewer join"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(direct, world, events, complaint):
    world.can = PEER_EVENTS
    with pytest.raises(InputError, match=complaint):
        direct(*events)


def test_counting_from_the_goal_needs_one(direct):
    with pytest.raises(InputError, match="give --until a share"):
        direct("at = 1, do = 'cut'", origin="goal", until="never")
