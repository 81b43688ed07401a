"""Imported only by the fork server, which can be told to import a module but not to call one."""

from slacerd.swarm.forked import preload

preload()
