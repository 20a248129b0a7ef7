"""A sampler's parameters in readable form."""

import dataclasses
from typing import Any

from hdpvi._foundation.pytrees import Struct


class Draws(Struct, saved_as="mcmc.Draws"):
    """Drawn parameters for K slots, of which those that the path does not use are draws from the prior.

    From `mcmc.parameters`, every array has a first axis of draws. A state's number can differ between chains and
    between draws, so average a state's parameters only after looking at their trace.

    Attributes:
        initial: (K,) and
        transitions: (K, K), from row to column. Both are renormalised over the slots; with groups, each has its own.
        emissions: the family's parameters by name, each with an axis of slots, in the data's units.
        others: whichever of these the model has. Under an `Offset` family, `offsets` (B, D) and `spread` (D,). In a
            semi-Markov model, `durations`: each slot's probability of lasting 1, 2, ... steps, and then longer. In a
            switching linear system, whose `emissions` are its latent dynamics, `loadings` (D, L), `intercept` (D,)
            and `variances` (D,).
    """

    initial: Any
    transitions: Any
    emissions: dict[str, Any]
    others: dict[str, Any] = dataclasses.field(default_factory=dict)
