"""Which addresses count as one host."""

import pytest

from slacerd.protocol.address import pack_address
from slacerd.protocol.groups import group_name, host_group


@pytest.mark.parametrize(
    ("host", "name"),
    [
        ("198.18.7.200", "198.18.7.0/24"),
        ("::ffff:198.18.7.1", "198.18.7.0/24"),
        ("2001:db8:1:ffff::9", "2001:db8:1::/48"),
        ("172.15.0.1", "172.15.0.0/24"),
        ("172.32.0.1", "172.32.0.0/24"),
        ("100.63.0.1", "100.63.0.0/24"),
        ("100.128.0.1", "100.128.0.0/24"),
        ("127.0.0.1", "127.0.0.1:7470"),
        ("10.1.2.3", "10.1.2.3:7470"),
        ("172.31.0.1", "172.31.0.1:7470"),
        ("192.168.0.1", "192.168.0.1:7470"),
        ("100.127.0.1", "100.127.0.1:7470"),
        ("::1", "[::1]:7470"),
        ("fd00::1", "[fd00::1]:7470"),
    ],
)
def test_a_public_address_counts_in_its_network_and_a_private_one_alone(host, name):
    assert group_name(host_group(pack_address(host, 7470))) == name


def test_an_ipv6_prefix_cannot_pose_as_a_private_ipv4_address():
    assert host_group(pack_address("a00:1:1d2e::1", 1)) != host_group(
        pack_address("10.0.0.1", 7470)
    )
