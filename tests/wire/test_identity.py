"""One secret key has one id."""

from random import Random

import pytest

from slacerd.wire.identity import Identity, is_canonical
from tests.wire import second
from tests.wire.aliases import aliases


@pytest.mark.parametrize("seed", range(5))
def test_of_the_sixteen_names_of_a_key_only_its_id_is_canonical(seed):
    id = Identity(Random(seed).randbytes(32)).id
    names = aliases(id)
    assert len(names) == 15
    assert {second.agree(b"x" * 32, name) for name in names} == {second.agree(b"x" * 32, id)}
    assert is_canonical(id)
    assert not any(map(is_canonical, names))


@pytest.mark.parametrize("u", [0, 1, 2, 2**255 - 20, 2**255 - 19 + 9])
def test_small_orders_the_twist_and_unreduced_numbers_are_not_canonical(u):
    assert not is_canonical(u.to_bytes(32, "little"))
