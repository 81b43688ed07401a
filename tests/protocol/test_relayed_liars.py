"""Liars behind a relay count in its host group, but cannot get the relay refused."""

from slacerd.protocol.address import Contact
from slacerd.protocol.refusals import GROUP_OF_LIARS, LIARS_IN_GROUP, Refusals

GROUP = bytes([198, 18, 7])


def test_relayed_liars_bar_other_relayed_peers_for_a_time_and_never_the_relay():
    refusals = Refusals(remember=2)
    for number in range(LIARS_IN_GROUP):
        refusals.lied(Contact(bytes([number]) * 32, b""), GROUP)
    assert refusals.bars_group(GROUP, relayed=True)
    assert not refusals.bars_group(GROUP)
    assert GROUP_OF_LIARS not in [row.reason for row in refusals.rows()]
    refusals.new_cycle()
    refusals.new_cycle()
    assert not refusals.bars_group(GROUP, relayed=True)


def test_a_group_of_liars_is_barred_through_its_own_relay_too():
    refusals = Refusals(remember=2)
    for number in range(LIARS_IN_GROUP):
        refusals.lied(Contact(bytes([number]) * 32, GROUP + bytes([number, 0, 1])), GROUP)
    assert refusals.bars_group(GROUP)
    assert refusals.bars_group(GROUP, relayed=True)
