"""Imported only by the fork server, which can be told to import a module but not to call one.

A worker copies each shared page that it writes to. So nothing is collected here, since workers
would fill the holes; and all is frozen, since their own collections would write to every page.
"""

import gc
from importlib import import_module

gc.disable()
import_module("slacerd.cli")  # Each worker runs the top of the `slacerd` script again.
import_module("slacerd.lab.swarm.forked").preload()
gc.freeze()
gc.enable()
