"""An application whose peers join the dilemma's overlay under a strategy name that is markup."""

from slacerd.apps.dilemma import Dilemma

MARKUP = "</script><img src=x onerror=alert(1)>"


class Markup(Dilemma):
    strategies = (MARKUP,)
