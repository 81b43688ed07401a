"""A program written against a release works with every later one."""

import pytest

from tests.promises.surface import PARTS, broken, covers, promised


@pytest.mark.parametrize("part", PARTS)
def test_all_that_was_promised_is_there_and_all_that_is_there_is_listed(part):
    today, listed = set(PARTS[part]()), promised(part)
    gone, new = broken(today, listed), sorted(today - listed)
    complaints = []
    if gone:
        complaints += [f"These promises in surface/{part}.txt are broken. Restore them:", *gone]
    if new:
        complaints += [
            "These are new, and once released are promised for ever. Make them private, or document"
            " them and run `python -m tests.promises.surface`:",
            *new,
        ]
    if complaints:
        pytest.fail("\n".join(complaints), pytrace=False)


@pytest.mark.parametrize(
    ("old", "new", "compatible"),
    [
        ("call f(a, b=0)", "call f(a, b=0, c=None)", True),
        ("call f(a)", "call f(a=1)", True),
        ("call f()", "call f(*, a=1)", True),
        ("call f(a, b=0)", "call f(a, b=1)", False),
        ("call f(a, b=0)", "call f(a, b)", False),
        ("call f(a, b=0)", "call f(a, c=0, b=0)", False),
        ("call f(a, b=0)", "call f(a, *, b=0)", False),
        ("call f(a, b=0)", "call f(a)", False),
        ("call f(a)", "call f(a, b)", False),
        ("call f(a)", "call g(a)", False),
        ("hook f(a)", "hook f(a, b=0)", False),
        ("tuple T(a)", "tuple T(a, b)", False),
        ("setting w: int 1..5 = 2", "setting w: int 0..inf = 2", True),
        ("setting w: int 1..5 = 2", "setting w: int 1..4 = 2", False),
        ("setting w: int 1..5 = 2", "setting w: int 2..5 = 2", False),
        ("setting w: int 1..5 = 2", "setting w: int 1..5 = 3", False),
        ("flag slacerd x --a", "setting slacerd x --a SLACERD_A a: str", True),
        ("flag slacerd x --a", "setting slacerd x --ab SLACERD_AB ab: str", False),
    ],
)
def test_only_a_compatible_change_keeps_a_promise(old, new, compatible):
    assert covers(new, old) == compatible
