"""Streaming mixtures: the paper's experiments, the speed of ADF, and memory on a long stream."""

from functools import cache
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC
from scipy import sparse
from scipy.special import gammaln, softmax

import hdpvi
from bench import harness
from hdpvi import datasets, emissions, mcmc, nrm
from hdpvi.nrm._steps import SEEN_PER_BLOCK_ROW

KEY = jax.random.key(0)
WORDS = emissions.Multinomial(6906, 0.1)
KOS_MODELS = {"DP": nrm.NRMMixture(WORDS, mass=100), "IG": nrm.NRMMixture(WORDS, mass=10, sigma=0.5, tau=100)}


@cache
def kos_split() -> tuple[Any, Any]:
    """Every fifth document is held out."""
    path = harness.data_file("vocab.kos.txt")
    counts = datasets.kos(path and path.parent)[0]
    held_out = np.arange(counts.shape[0]) % 5 == 4
    return counts[~held_out], counts[held_out]


def scored(model: nrm.NRMMixture, posterior: nrm.Posterior, test: Any) -> harness.Row:
    return {
        "held-out log-likelihood": nrm.log_predictive(model, posterior, test).sum(),
        "clusters": int(posterior.num_clusters),
    }


def kos() -> list[harness.Row]:
    """The paper's Table 1. ADF: the median of 5 random orders. The others: the file's order."""
    (train, test), rows = kos_split(), []
    for prior, model in KOS_MODELS.items():
        orders = [nrm.fit(jax.random.key(seed), model, train, shuffle=True, progress=False) for seed in range(5)]
        rows.append(
            harness.summarize(
                [scored(model, fit.posterior, test) for fit in orders], method="ADF", prior=prior, epochs=1
            )
        )
        result = nrm.fit(KEY, model, train, num_epochs=50, progress=False)
        rows.append({"method": "EP", "prior": prior, "epochs": 50} | scored(model, result.posterior, test))
        run = MCMC(
            mcmc.CollapsedGibbs(model, max_clusters=191),
            num_warmup=165,
            num_samples=50,
            thinning=10,
            progress_bar=False,
        )
        run.run(KEY, hdpvi.Documents.from_counts(train), extra_fields=("assignments",))
        assert not run.get_samples()["capacity_exceeded"].any()
        draws = [
            scored(model, nrm.from_assignments(model, train, z), test) for z in run.get_extra_fields()["assignments"]
        ]
        rows.append(harness.summarize(draws, method="Gibbs", prior=prior, epochs=215))
    return rows


def snippets(counts: Any, rng: np.random.Generator, length: int = 10) -> Any:
    """Two short documents of `length` random tokens from each document, in a random order."""
    tokens = [rng.permutation(np.repeat(row.indices, row.data.astype(int))) for row in sparse.csr_matrix(counts)]
    words = rng.permutation(np.vstack([t[: 2 * length].reshape(2, -1) for t in tokens if len(t) >= 2 * length]))
    places = np.arange(len(words)).repeat(length), words.ravel()
    return sparse.csr_array((np.ones(words.size), places), (len(words), counts.shape[1]))


def short_documents() -> list[harness.Row]:
    """KOS cut into documents of ten tokens: the held-out nats a token that a fit gains over one cluster."""
    (train, test), rows = (snippets(part, np.random.default_rng(0)) for part in kos_split()), []
    methods = {"ADF": {}, "EP, not validated": {"num_epochs": 10, "validate": False}, "EP": {"num_epochs": 10}}
    for concentration, mass in ((0.1, 1), (0.1, 100), (0.02, 10)):
        model = nrm.NRMMixture(WORDS.replace(concentration=concentration), mass)
        one = nrm.log_predictive(model, nrm.from_assignments(model, train, np.zeros(train.shape[0], int)), test).sum()
        rows.append({"concentration": str(concentration), "mass": mass})
        for name, options in methods.items():
            posterior = nrm.fit(KEY, model, train, progress=False, **options).posterior
            rows[-1][name] = (nrm.log_predictive(model, posterior, test).sum() - one) / test.sum()
    return rows


def chosen() -> list[harness.Row]:
    """`hdpvi.cluster` with no options, on KOS."""
    train, test = kos_split()
    result = hdpvi.cluster(train, progress=False).result
    return [{"method": "cluster"} | scored(result.model, result.posterior, test) | {"topics": result.num_clusters}]


def power_law() -> list[harness.Row]:
    """Generated Pitman-Yor(0.75, 1) documents: priors tuned on 1,000, then 8,000 fitted and 2,000 held out."""
    counts, labels, topics = datasets.pitman_yor()
    train, test, family = counts[:8000], counts[8000:], emissions.Multinomial(topics.shape[1], 0.75)
    models = {
        name: nrm.tune(KEY, nrm.NRMMixture(family, sigma=sigma), train[:1000])
        for name, sigma in (("DP", 0), ("IG", 0.5))
    }
    rows = [
        {"method": "true labels", "prior": "IG"}
        | scored(models["IG"], nrm.from_assignments(models["IG"], train, labels[:8000]), test)
    ]
    for method, epochs in (("ADF", 1), ("EP", 5)):
        for prior, model in models.items():
            result = nrm.fit(KEY, model, train, num_epochs=epochs, progress=False)
            rows.append(
                {"method": method, "prior": prior}
                | scored(model, result.posterior, test)
                | {"mass": model.mass, "tau": model.tau}
            )
    return rows


def numpy_adf(counts: Any, mass: float, concentration: float, room: int = 256) -> np.ndarray:
    """ADF under the Dirichlet process, vectorised over clusters and a document's non-zero words."""
    statistics, totals, sizes, size = np.zeros((counts.shape[1], room)), np.zeros(room), np.zeros(room), 0
    for first, stop in zip(counts.indptr, counts.indptr[1:], strict=False):
        words, x = counts.indices[first:stop], counts.data[first:stop, None]
        shapes, sums = (
            concentration + statistics[words, : size + 1],
            concentration * counts.shape[1] + totals[: size + 1],
        )
        scores = (gammaln(shapes + x) - gammaln(shapes)).sum(0) - gammaln(sums + x.sum()) + gammaln(sums)
        q = softmax(np.log(np.append(sizes[:size], mass)) + scores)
        size += q[-1] > 0.5
        q = q[:size] / q[:size].sum()
        statistics[words, :size] += x * q
        totals[:size] += x.sum() * q
        sizes[:size] += q
    return sizes[:size]


def adf_speed() -> list[harness.Row]:
    """One ADF epoch on KOS under the Dirichlet process: the whole of `nrm.fit`, against NumPy."""
    train = kos_split()[0]
    entries = {
        "NumPy": harness.Entry(lambda: numpy_adf(train, 100, 0.1)),
        "nrm.fit": harness.Entry(lambda: nrm.fit(KEY, KOS_MODELS["DP"], train, progress=False)),
    }
    assert abs(len(entries["NumPy"].call()) - entries["nrm.fit"].call().num_clusters) <= 2
    return harness.race(entries, "NumPy", rounds=5)


def fit_stream(num_documents: int) -> harness.Row:
    model = nrm.NRMMixture(emissions.Multinomial(7841, 0.05), mass=10, sigma=0.5, tau=100)
    result = nrm.fit(KEY, model, datasets.document_stream(num_documents=num_documents), progress=False)
    return {"documents": num_documents, "clusters": result.num_clusters}


def memory() -> list[harness.Row]:
    """Peak resident memory of a new process on a generated stream over 7,841 words, with 200 topics."""
    return [harness.in_new_process(fit_stream, size) for size in (26_600, 266_000)]


def block_steps(posterior: nrm.Posterior, block_size: int) -> int:
    """The dependent steps that `nrm.update` took to reach this posterior from none, if no row was empty."""
    ends = np.append(np.sort(posterior.births[posterior.births >= 0]) + 1, posterior.num_rows)
    row = steps = 0
    while row < ends[-1]:
        row = min(row + min(block_size, row // SEEN_PER_BLOCK_ROW + 1), ends[ends > row][0])
        steps += 1
    return steps


def in_blocks() -> list[harness.Row]:
    """`nrm.update` in blocks of 128 beside single rows: the held-out loss, and how many times fewer steps."""
    rng = np.random.default_rng(0)
    vectors = 6 * rng.normal(size=(10, 4))[rng.integers(10, size=11_000)] + rng.normal(size=(11_000, 4))
    problems = {
        "KOS": (KOS_MODELS["DP"], *kos_split()),
        "10,000 generated vectors": (
            nrm.NRMMixture(emissions.DiagonalGaussian.from_data(vectors)),
            *np.split(vectors, [10_000]),
        ),
    }

    def compared(model: nrm.NRMMixture, train: Any, test: Any) -> harness.Row:
        rows = train[rng.permutation(train.shape[0])]
        single, blocks = (nrm.update(model, nrm.init(model), rows, block_size=size) for size in (1, 128))
        ratio = nrm.log_predictive(model, blocks, test).sum() / nrm.log_predictive(model, single, test).sum()
        return {"loss, %": 100 * (ratio - 1), "fewer steps": rows.shape[0] / block_steps(jax.device_get(blocks), 128)}

    return [
        harness.summarize([compared(*problem) for _ in range(5)], "loss, %", data=name)
        for name, problem in problems.items()
    ]


EXPERIMENTS = in_blocks, kos, short_documents, chosen, power_law, adf_speed, memory

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
