"""Every public step and every sampler's sweep, to lower or compile for devices that are not here.

Each entry builds (function, *arguments). States are shapes only, so building one compiles nothing.
"""

from functools import partial

import jax
import numpy as np

import hdpvi
from hdpvi import emissions, hmm, markov, mcmc, mmsb, nrm
from tests.support import levels

KEY = jax.random.key(0)
X = np.array(levels(gap=2)[0])[:2, 10:40]
DATA = hdpvi.as_sequences(X)
COUNTS = np.random.default_rng(0).multinomial(8, [[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]] * 4)
GRAPH = hdpvi.Graph.from_edges([(0, 1), (0, 2), (1, 2), (2, 3), (3, 4), (3, 5), (4, 5)], missing=[(0, 5)])
CHAIN = np.zeros(3), np.zeros((3, 3)), np.zeros((2, 200, 3))
GAUSSIAN = emissions.Gaussian(np.zeros(2), 0.1, 4.0, 1.0)
MODEL = hmm.HDPHMM(GAUSSIAN)
BINARY = hmm.HDPHMM(emissions.BinaryLinearGaussian(np.ones((3, 2)), weight_scale=1))


def chain_algorithms(method):
    def run(key, *chain):
        smoothed = markov.forward_backward(*chain, method=method), markov.log_normalizer(*chain, method=method)
        return smoothed, markov.viterbi(*chain, method=method), markov.sample_path(key, *chain, method=method)

    return run, KEY, *CHAIN


def trajectory():
    dynamics = np.zeros(2), np.eye(2), np.eye(2), np.zeros(2), np.eye(2)
    return markov.sample_trajectory, KEY, *dynamics, np.eye(2), X[0], np.ones(2)


def on_posterior(package, function, model, data, **options):
    posterior = jax.eval_shape(partial(package.init, **options), KEY, model, data)
    return partial(function, **options), model, posterior, data


def hmm_step(function, family=GAUSSIAN, **options):
    return on_posterior(hmm, function, hmm.HDPHMM(family), DATA, **options)


def predictions(model, posterior, data):
    simulated = hmm.simulate(KEY, model, posterior, 5)
    return hmm.filter(model, posterior, data), hmm.forecast(model, posterior, data, 3), simulated


def block_steps(model):
    def run(key, model, graph):
        posterior, _ = mmsb.laps(model, mmsb.init(key, model, graph), graph, 1)
        return mmsb.elbo(model, posterior, graph), mmsb.memberships(posterior)

    return run, KEY, model, GRAPH


def stream_steps(model, rows):
    def run(model, posterior, rows):
        posterior = nrm.update(model, posterior, rows)
        return posterior, nrm.log_predictive(model, posterior, rows), nrm.responsibilities(model, posterior, rows)

    return run, model, jax.eval_shape(nrm.init, model), rows


def sweep(kind, *arguments, **options):
    kernel = kind(*arguments, **options)
    state = jax.eval_shape(lambda key: kernel.init(key, 0, None, (DATA,), {}), KEY)
    return lambda kernel, state, data: kernel.sample(state, (data,), {}), kernel, state, DATA


PUBLIC_STEPS = {
    "markov, sequential": partial(chain_algorithms, "sequential"),
    "markov, associative": partial(chain_algorithms, "associative"),
    "markov, pieces": partial(chain_algorithms, "pieces"),
    "semi-Markov": lambda: (markov.sample_semi_markov_path, KEY, *CHAIN[:2], np.zeros((3, 5)), CHAIN[2]),
    "sample_trajectory": trajectory,
    "hmm.init": lambda: (hmm.init, KEY, MODEL, DATA),
    "hmm.laps": partial(hmm_step, partial(hmm.laps, num_laps=2)),
    "hmm.elbo": partial(hmm_step, hmm.elbo),
    "hmm.viterbi": partial(hmm_step, hmm.viterbi),
    "hmm.marginals": partial(hmm_step, hmm.marginals),
    "hmm.log_likelihood": partial(hmm_step, hmm.log_likelihood),
    "hmm predictions": partial(hmm_step, predictions),
    "hmm.search": lambda: (hmm.search, KEY, MODEL, DATA),
    "Mixture": partial(hmm_step, hmm.local_step, emissions.Mixture(GAUSSIAN)),
    "Offset": partial(hmm_step, hmm.local_step, emissions.Offset(GAUSSIAN, spread=1.0)),
    "groups": partial(hmm_step, hmm.local_step, groups=[0, 1]),
    "HDPMMSB": partial(block_steps, mmsb.HDPMMSB()),
    "DegreeCorrected": partial(block_steps, mmsb.DegreeCorrected()),
    "nrm, vectors": partial(stream_steps, nrm.NRMMixture(GAUSSIAN, sigma=0.5), X[0]),
    "nrm, documents": partial(
        stream_steps, nrm.NRMMixture(emissions.Multinomial(3)), hdpvi.Documents.from_counts(COUNTS)
    ),
    "BlockedGibbs": partial(sweep, mcmc.BlockedGibbs, MODEL),
    "BlockedGibbs, mixture": partial(
        sweep, mcmc.BlockedGibbs, MODEL, hyperpriors=mcmc.Hyperpriors.vague(MODEL), mixture=mcmc.Mixture()
    ),
    # Splits and merges take most of a sweep's compilation. BlockedGibbs and Beam cover their two forms.
    "Beam": partial(sweep, mcmc.Beam, MODEL),
    "DirectAssignment": partial(sweep, mcmc.DirectAssignment, MODEL, split_merges=0),
    "ParticleGibbs": partial(sweep, mcmc.ParticleGibbs, MODEL, split_merges=0),
    "SemiMarkovGibbs": partial(sweep, mcmc.SemiMarkovGibbs, MODEL, similarity=mcmc.GaussianSimilarity()),
    "LocalTransitionGibbs": partial(sweep, mcmc.LocalTransitionGibbs, BINARY, mcmc.HammingSimilarity()),
    "FactorialGibbs": partial(sweep, mcmc.FactorialGibbs, BINARY),
    "CollapsedGibbs": partial(sweep, mcmc.CollapsedGibbs, nrm.NRMMixture(GAUSSIAN)),
    "SwitchingLinearGibbs": partial(sweep, mcmc.SwitchingLinearGibbs.from_data, X, split_merges=0),
}
