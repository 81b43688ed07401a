"""Links end alike at both ends, whatever happens to the messages about them."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slacerd.protocol import messages as m
from slacerd.protocol.address import Contact
from tests.protocol.stage import Post, Stage, contact, pd


@pytest.fixture
def post():
    return Post()


def linked(a, b):
    held = (b.contact in pd(a).friends(), a.contact in pd(b).friends())
    assert held[0] == held[1], "the link is one-sided"
    return held[0]


def friends(post):
    a, b = post.peers("ab")
    a.link(b)
    post.settle()
    assert linked(a, b)
    return a, b


def test_either_end_may_drop_a_link_and_make_it_again(post):
    a, b = friends(post)
    for drops, adds in [(a, a), (a, b), (b, a), (b, b)]:
        drops.unlink(b if drops is a else a)
        post.settle()
        assert not linked(a, b)
        adds.link(b if adds is a else a)
        post.settle()
        assert linked(a, b)


def test_a_repeated_message_changes_nothing(post):
    a, b = post.peers("ab")
    changes = []
    pd(b).host.watch(lambda change: changes.append(change.kind))
    for act in (a.link, a.unlink):
        act(b)
        letter = post.take()
        post.deliver(letter, letter, letter)
        assert not post.mail
    assert changes == ["link", "unlink"]


def test_an_add_that_its_drop_overtook_makes_no_link(post):
    a, b = post.peers("ab")
    a.link(b)
    add = post.take()
    a.unlink(b)
    post.deliver(post.take(), add)
    assert not linked(a, b)
    post.settle()
    assert not linked(a, b)


def test_a_late_drop_cannot_undo_a_newer_add(post):
    a, b = friends(post)
    a.unlink(b)
    drop = post.take()
    a.link(b)
    post.deliver(post.take(), drop)
    assert linked(a, b)
    post.settle()
    assert linked(a, b)


def test_crossed_adds_make_one_link_that_one_drop_ends(post):
    a, b = post.peers("ab")
    a.link(b)
    b.link(a)
    post.settle()
    assert linked(a, b)
    b.unlink(a)
    post.settle()
    assert not linked(a, b)


def test_a_drop_that_crosses_a_drop_and_an_add_loses(post):
    a, b = friends(post)
    a.unlink(b)
    b.unlink(a)
    b.link(a)
    post.settle()
    assert linked(a, b)


def test_an_outdated_add_is_answered_with_the_drop(post):
    a, b = post.peers("ab")
    b.link(a)
    b.unlink(a)
    post.mail.clear()
    a.link(b)
    post.settle()
    assert not linked(a, b)


@pytest.mark.parametrize("lost", ["add", "drop"])
def test_a_game_heals_a_one_sided_link_and_pays_nobody(post, lost):
    a, b = post.peers("ab", min_games=0)
    a.link(b)
    if lost == "drop":
        post.settle()
        b.unlink(a)
    post.take()
    a.play(b)
    post.settle()
    assert not linked(a, b)
    assert pd(a).utility.value == pd(b).utility.value == 0


def test_a_late_refusal_of_a_game_cannot_undo_a_newer_add(post):
    a, b = post.peers("ab")
    a.link(b)
    post.take()
    a.play(b)
    post.deliver(post.take())
    refusal = post.take()
    b.link(a)
    post.deliver(post.take(), refusal)
    post.settle()
    assert linked(a, b)


def test_a_game_carries_the_news_of_a_lost_drop_and_add(post):
    a, b = friends(post)
    a.unlink(b)
    drop = post.take()
    a.link(b)
    post.take()
    a.play(b)
    post.deliver(post.take(), drop)
    assert linked(a, b)


@pytest.mark.parametrize("asks", [True, False], ids=["it asks", "it is asked"])
def test_a_full_view_drops_a_link_and_tells_that_neighbour(post, asks):
    hub, *others = post.peers("habc", view_size=2)
    for other in others:
        hub.link(other) if asks else other.link(hub)
        post.settle()
    assert [linked(hub, other) for other in others] in ([True, False, True], [False, True, True])


def test_the_link_that_makes_room_is_a_random_one():
    def evicted(seed):
        i = Stage(view_size=3, seed=seed)
        for name in "abcd":
            i.friend(name)
        return (set("abcd") - i.friends).pop()

    assert {evicted(seed) for seed in range(20)} == set("abc")


STEPS = st.tuples(
    st.sampled_from(["link", "unlink", "play", "deliver", "deliver", "repeat"]),
    st.permutations(range(3)),
    st.integers(0, 7),
)


@settings(max_examples=200)
@given(
    st.lists(STEPS, min_size=8, max_size=30), st.integers(1, 2), st.randoms(use_true_random=True)
)
def test_any_race_without_loss_ends_alike_at_both_ends(steps, view_size, rng):
    post = Post()
    peers = post.peers("abc", view_size=view_size)
    for step, (x, y, _), index in steps:
        if step in ("deliver", "repeat") and post.mail:
            index %= len(post.mail)
            post.deliver(post.mail[index] if step == "repeat" else post.mail.pop(index))
        elif step in ("link", "unlink"):
            getattr(peers[x], step)(peers[y])
        elif step == "play" and peers[y].contact in pd(peers[x]).friends():
            peers[x].play(peers[y])
    rng.shuffle(post.mail)
    post.settle()
    views = {name: peer.friends for name, peer in zip("abc", peers, strict=True)}
    assert all(name in views[other] for name, view in views.items() for other in view), views
    assert max(map(len, views.values())) <= view_size


def test_a_neighbour_that_falls_silent_is_dropped_but_not_at_once():
    i = Stage()
    i.friend("lives")
    dies = i.friend("dies", silent=True)
    i.run(4)
    assert i.friends == {"lives", "dies"}
    i.run(8)
    assert i.friends == {"lives"}
    assert dies.got(m.DropLink)


def test_a_link_to_a_peer_that_never_speaks_goes_with_the_first_unanswered_game():
    i = Stage()
    i.link(i.puppet("dead", silent=True))
    i.run(1.2)
    assert not i.friends


def test_a_link_that_sees_no_games_is_kept_alive_by_probes():
    i = Stage(games=1)
    everyone = [i.friend(str(number)) for number in range(20)]
    i.run(30)
    assert len(i.friends) == 20
    assert any(r.payload is None for friend in everyone for r in friend.got(m.Request))


def test_a_probe_is_no_game():
    i = Stage(min_games=0)
    assert i.hear(i.friend("a"), m.Request(3, "pd", 1, None)) == m.Reply(3, None)
    assert i.overlay.utility.value == 0


def test_a_drop_is_forgotten_so_that_a_peer_that_restarted_can_link_again():
    i = Stage()
    a = i.friend("a")
    i.hear(a, m.DropLink("pd", 40))
    assert i.hear(a, m.AddLink("pd", 1)) == m.DropLink("pd", 40)
    i.run(10)
    i.hear(a, m.AddLink("pd", 1))
    assert i.friends == {"a"}


def test_a_link_follows_the_neighbour_to_a_new_address_but_not_hearsay():
    i = Stage(w=0)
    a = i.friend("a")
    moved = Contact(a.contact.id, contact("elsewhere").address)
    j = i.stranger("j", silent=True)
    i.compare()
    i.hear(j, m.State(j.got(m.GetState)[0].token, "pd", "cooperate", True, 1.0, (moved,)))
    assert set(i.overlay.friends()) == {a.contact, j.contact}
    i.node.receive(moved, m.Request(1, "pd", 1, b"C"), 0.0)
    assert set(i.overlay.friends()) == {moved, j.contact}


def test_leaving_tells_every_neighbour():
    i = Stage()
    everyone = [i.friend(name) for name in "abc"]
    i.node.leave()
    i.settle()
    assert not i.friends
    assert all(friend.got(m.DropLink) for friend in everyone)


def test_a_link_in_an_overlay_that_is_not_run_is_refused():
    i = Stage()
    a = i.puppet("a")
    assert i.hear(a, m.AddLink("chess", 3)) == m.DropLink("chess", 4)
    assert i.hear(a, m.Request(9, "chess", 3, b"e4")) == m.NoLink(9, "chess", 4)
    assert i.hear(a, m.GetState(9, "chess")) == m.NoOverlay(9, ("pd",))
    assert not i.friends


def test_neither_a_visitor_nor_the_peer_itself_gets_a_link():
    i = Stage()
    i.node.receive(Contact(contact("visitor").id, b""), m.AddLink("pd", 1), 0.0)
    i.node.receive(i.contact, m.AddLink("pd", 1), 0.0)
    assert not i.friends
    assert i.node.stats.drops == {"from_visitor": 1, "from_self": 1}
