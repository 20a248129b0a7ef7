"""JAX's threads do not survive a fork, so a call in the child would wait for them for ever."""

import os
import sys

_inherited_backend = False


def check_not_forked() -> None:
    """Refuse to compute in a process that was forked after JAX had started."""
    if _inherited_backend:
        raise RuntimeError(
            "this process was forked from one in which JAX had already run, and would hang. Start processes with "
            "multiprocessing.get_context('spawn'), or use threads"
        )


def _note_fork() -> None:
    """JAX has no public way to ask, and its own `backends_are_initialized` takes a lock that a lost thread may hold."""
    global _inherited_backend
    _inherited_backend = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
