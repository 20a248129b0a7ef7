"""Fit toy on the CPU as if on an accelerator, and print what an accelerator would wait for. It runs on any version.

A dependent step is one turn of a compiled loop. Loops over matrices that only a CPU takes are switched off. A round
trip is a wait for the device: one `jax.device_get`, or one array that is read by itself.
"""

import json
import sys
from collections import Counter

import jax
import numpy as np
from jax import lax

COUNTS = Counter()


def counting(body):
    def counted(*arguments):
        jax.debug.callback(lambda: COUNTS.update(["dependent steps"]))
        return body(*arguments)

    return counted


def count_loops():
    scan, while_loop, fori_loop, map_ = lax.scan, lax.while_loop, lax.fori_loop, lax.map
    lax.scan = lambda body, *arguments, **options: scan(counting(body), *arguments, **options)
    lax.while_loop = lambda test, body, start: while_loop(test, counting(body), start)
    lax.fori_loop = lambda first, stop, body, start, **options: fori_loop(first, stop, counting(body), start, **options)
    lax.map = lambda body, items: map_(counting(body), items)


def count_round_trips():
    """NumPy reads a CPU's arrays through the buffer protocol, which cannot be watched, so its entry points are."""
    waiting = []

    def trip(function, reads):
        def counted(*arguments, **options):
            if not waiting and reads(*arguments):
                COUNTS["round trips"] += 1
            waiting.append(function)
            try:
                return function(*arguments, **options)
            finally:
                waiting.pop()

        return counted

    def on_device(x=None, *_):
        return any(isinstance(leaf, kind) for leaf in jax.tree.leaves(x))

    kind = type(jax.numpy.zeros(()))
    kind._value = property(trip(kind._value.fget, on_device))
    jax.device_get = trip(jax.device_get, on_device)
    np.asarray, np.array = trip(np.asarray, on_device), trip(np.array, on_device)


def count_laps():
    """A lap's own round trips are those from its start to the moment that the search is sent its result."""
    from hdpvi.hmm._engine import Engine

    laps = Engine.laps

    def counted(*arguments, **options):
        before = COUNTS["round trips"]
        states = laps(*arguments, **options)
        float(states[0].objective)
        COUNTS["round trips in laps"] += COUNTS["round trips"] - before
        return states

    Engine.laps = counted


def main():
    jax.default_backend = lambda: "gpu"
    lax.platform_dependent = lambda *arguments, default, cpu: default(*arguments)
    from hdpvi import datasets, emissions, hmm

    x = datasets.toy(num_sequences=int(sys.argv[1])).sequences
    model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
    count_loops()
    count_round_trips()
    count_laps()
    result = hmm.fit(jax.random.key(0), model, x, progress=False)
    jax.effects_barrier()
    print(json.dumps({"states": result.num_states, "laps": len(result.elbo_trace), **COUNTS}))


if __name__ == "__main__":
    main()
