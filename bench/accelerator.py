"""What a fit would wait for on an accelerator, counted on the CPU under the accelerator's settings."""

import json
from pathlib import Path

from bench import harness, release

SCRIPT = Path(__file__).with_name("_counted_fit.py")


def counted_fit(version: Path, num_sequences: int = 32) -> harness.Row:
    return json.loads(release.python(version, SCRIPT, num_sequences))


def waits() -> list[harness.Row]:
    """Turns of compiled loops, and waits for the device, in a default fit of toy."""
    with release.versions() as folders:
        return [{"version": version} | counted_fit(folder) for version, folder in folders.items()]


EXPERIMENTS = (waits,)

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
