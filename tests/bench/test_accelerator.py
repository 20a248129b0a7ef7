import pytest

from bench import accelerator, release


@pytest.mark.ci
def test_a_fit_under_the_accelerators_settings_finds_the_states_with_one_round_trip_a_lap():
    counts = accelerator.counted_fit(release.ROOT, num_sequences=8)
    assert counts["states"] == 8
    assert counts["round trips in laps"] == counts["laps"]
