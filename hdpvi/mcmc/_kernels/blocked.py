"""The weak-limit blocked sampler of Fox, Sudderth, Jordan and Willsky (2011)."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from hdpvi.data._internal import Labelled, group_names, labelled, numbered
from hdpvi.emissions._internal import is_conjugate
from hdpvi.hmm import HDPHMM
from hdpvi.markov._internal import Method, by_row, check_method, sample_states
from hdpvi.mcmc._emissions import Mixture
from hdpvi.mcmc._kernels.local import LocalTransitionGibbs
from hdpvi.mcmc._kernels.paths import HMMKernel, Step
from hdpvi.mcmc._transitions import Hyperpriors


class BlockedGibbs(HMMKernel):
    """Draws whole paths by forward filtering and backward sampling, with beta ~ Dirichlet(gamma / max_states).

    The fastest kernel, and the one to try first. Its model approaches the HDP-HMM as `max_states` grows.

    Args:
        hyperpriors: None keeps the model's alpha, gamma and kappa fixed.
        mixture: gives each state a mixture of the model's family.
        groups: a label for each sequence. The groups share the states and beta, and each has its own transitions, in
            the sorted order of the labels. `run(key, data, groups=labels)` does the same, without `jit_model_args`.
        start: "blocks", "kmeans", a result of `hmm.fit`, or (B, T) labels.
        split_merges: how many moves a sweep attempts, each to split a state or to merge two. By default 6 on up to
            10,000 rows, falling to 1 beyond 30,000. A mixture takes none by default.
        method: what draws the paths, as for `markov.sample_path`: a name, or a `markov.kernels.ChainKernel`.

    The samples are `log_joint`, which is log p(x, z | beta, alpha, kappa), `num_states`, `alpha`, `gamma` and
    `kappa`. With a mixture, z includes the components. The extra fields are `paths` and `parameters`.
    If rows have latents, such as missing cells or outliers, z includes those too, and `latents` holds their draw.
    `run(key, data, known=labels)` holds some steps in known states; -1 marks the others.
    """

    weak_limit: ClassVar[bool] = True

    def __new__(cls, model: Any = None, **options: Any) -> Any:
        """Binary state vectors have no conjugate update. `LocalTransitionGibbs` samples the same model with them."""
        if isinstance(model, HDPHMM) and not is_conjugate(model.family):
            if options.pop("mixture", None) is not None:
                raise TypeError("a mixture needs a conjugate family, which BinaryLinearGaussian is not")
            if options.pop("groups", None) is not None:
                raise TypeError("groups need a conjugate family, which BinaryLinearGaussian is not")
            if options.pop("split_merges", None):
                raise TypeError("split_merges needs a conjugate family, which BinaryLinearGaussian is not")
            return LocalTransitionGibbs(model, None, max_states=options.pop("max_states", 20), **options)
        return super().__new__(cls)

    def __init__(
        self,
        model: HDPHMM,
        *,
        max_states: int = 20,
        hyperpriors: Hyperpriors | None = None,
        mixture: Mixture | None = None,
        groups: Any = None,
        start: Any = "blocks",
        split_merges: int | None = None,
        method: Method = "auto",
    ) -> None:
        super().__init__(model, max_states, hyperpriors, start, split_merges, mixture)
        self.method = check_method(method)
        self._groups = None if groups is None else numbered(groups, group_names(groups))

    def _with_groups(self, data: Labelled, groups: Any) -> Labelled:
        if groups is not None and self._groups is not None:
            raise TypeError("groups were given both to the kernel and to run")
        groups = self._groups if groups is None else numbered(groups, group_names(groups))
        return data if groups is None else labelled(data.sequences, None, groups)._replace(known=data.known)

    def _sample_path(self, key: Array, step: Step) -> tuple[Array, Array, Array]:
        load = step.parameters.emissions.loader(self._model.family, step.observations)
        potentials = step.parameters.potentials_by_group(step.observations.inputs.dtype, step.observations.groups)
        states = sample_states(key, potentials, step.lanes, load, self.method)
        return by_row(states, step.lanes, len(step.states)), step.log_weights, jnp.array(False)
