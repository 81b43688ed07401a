"""What one friend's games can cost a peer."""

import pytest

from slacerd.apps.dilemma import DEFECT, Dilemma
from slacerd.protocol import messages as m
from tests.apps.virtual import advance, network, wired


@pytest.mark.parametrize("rule", ["rewire", "shun"])
def test_a_burst_of_defections_opens_one_question(rule, monkeypatch):
    net = network()
    a, b = wired(net, Dilemma, [(0, 1)], **{rule: False})
    b.set_strategy("defect")
    node, sent = net.machines[a.me.address].node, []
    send = node.send
    monkeypatch.setattr(node, "send", lambda to, said: (sent.append(type(said)), send(to, said)))
    for _ in range(500):
        b.app.host.ask(a.me, DEFECT, DEFECT)
    advance(net, 0.05)
    assert sent.count(m.Reply) >= 500
    assert 1 <= sent.count(m.GetState) <= 5
