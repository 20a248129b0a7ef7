"""The check of a model of states against a rival with none: a linear autoregression of each axis.

A rhythm, a drift or a random walk can be cut into states, but an autoregression predicts it at least as well. States
win where the signal changes abruptly and at irregular times.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from hdpvi.auto._segment.chains import States, group_means
from hdpvi.auto._segment.spaces import Space

RIVAL_ORDER, RESIDUAL_ORDER = 32, 8  # at most
BLOCKS_PER_COEFFICIENT = 12
COEFFICIENT_COST = 1.5  # nats
LEAST_VARIANCE = 1e-3  # of the axes' mean variance. Prediction errors below this count as equal.


class Rival(NamedTuple):
    space: Space
    costs: np.ndarray  # (A,) the nats that the autoregression needs for each axis

    @classmethod
    def of(cls, space: Space) -> "Rival":
        return cls(space, _costs(space, space.points, RIVAL_ORDER))

    def gain(self, labels: np.ndarray, states: States) -> float:
        """The nats saved by giving the labels, the states' means on the axes that gain, and then the residuals."""
        points = self.space.points
        residuals = points - group_means(points, labels)[labels]
        means_cost = np.log1p(np.sort(states.sizes)[:-1]).sum() / 2
        savings = self.costs - _costs(self.space, residuals, RESIDUAL_ORDER) - means_cost
        transitions = states.counts[1:]
        prior = 1 / len(transitions) + np.eye(len(transitions))
        log_path = (gammaln(transitions + prior) - gammaln(prior)).sum() - gammaln(transitions.sum(1) + 2).sum()
        return float(np.maximum(savings, 0).sum() + log_path)


def _costs(space: Space, values: np.ndarray, most: int) -> np.ndarray:
    """(A,) the least code length, over orders up to `most`, by Burg's recursion. Each recording has its own mean."""
    size, runs = len(values), space.runs
    floor = LEAST_VARIANCE * space.points.var(0).mean() + 1e-12
    forward = backward = np.ascontiguousarray((values - group_means(values, space.recordings)[space.recordings]).T)
    variance = (forward**2).mean(1)
    best = size * np.log(variance + floor) / 2
    for order in range(1, min(most, max(size // BLOCKS_PER_COEFFICIENT, 1)) + 1):
        within = runs[order:] == runs[:-order]
        forward, backward = forward[:, 1:] * within, backward[:, :-1] * within
        reflection = (
            2 * np.vecdot(forward, backward) / (np.vecdot(forward, forward) + np.vecdot(backward, backward) + 1e-12)
        )
        forward, backward = forward - reflection[:, None] * backward, backward - reflection[:, None] * forward
        variance = variance * (1 - reflection**2)
        best = np.minimum(best, size * np.log(variance + floor) / 2 + COEFFICIENT_COST * order)
    return best
