"""One local step against values from bnpy and from the paper's formulas."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hdpvi
from hdpvi import emissions, hdp, hmm
from hdpvi.emissions._observations import observe
from hdpvi.hmm._steps import expected_chain, global_terms


def as_statistics(family, posterior):
    """What must be added to the prior, in the family's whitened coordinates, to give these hyperparameters."""
    whiten = np.linalg.inv(np.linalg.cholesky(family.scale))
    for state, dof in enumerate(posterior["dof"]):
        shift = whiten @ (np.array(posterior["mean"][state]) - family.mean)
        if family.num_lags:
            root = np.linalg.cholesky(family.precision)
            shift, precision = (
                shift @ root,
                np.linalg.solve(root, np.linalg.solve(root, posterior["precision"][state]).T),
            )
        else:
            shift, precision = shift[:, None], np.array([[posterior["mean_precision"][state]]])
        scatter = whiten @ posterior["scale"][state] @ whiten.T + shift @ precision @ shift.T
        moments = np.block([[precision, (shift @ precision).T], [shift @ precision, scatter]])
        moments = np.pad(moments - np.eye(len(moments)), (family.num_lags, 0))
        moments[0, 0] = dof - family.dof
        yield moments[np.triu_indices(len(moments))]


@pytest.mark.parametrize("index", range(3))
def test_reference_values(shared, x64, index):
    content = json.loads((shared / "reference/hdp_hmm_local_step.json").read_text())
    case = (content["cases"] if isinstance(content, dict) else content)[index]
    given, bnpy, formulas = case["posterior"], case["from_bnpy"], case["from_formulas"]
    x = np.split(np.array(case["x"]), np.cumsum(case["lengths"])[:-1])
    if case["family"] == "gaussian":
        family = emissions.Gaussian(**case["emission_prior"])
    else:
        family = emissions.AutoRegressive(**case["emission_prior"])
        firsts = np.array(case["x_previous"])[np.cumsum([0, *case["lengths"][:-1]])]
        x = [np.vstack(pair) for pair in zip(firsts, x, strict=True)]
    model, data = hmm.HDPHMM(family, **case["model"]), hdpvi.as_sequences(x)
    sticks, theta = hdp.Sticks(np.array(given["rho"]), np.array(given["omega"])), np.array(given["theta"])
    posterior = hmm.Posterior(sticks, theta, np.array(list(as_statistics(family, given["emissions"]))), 3)

    def check(actual, expected):
        assert_allclose(actual, expected, rtol=0, atol=1e-8)

    chain, rows, prior = jax.jit(expected_chain)(model, posterior), observe(family, data, np.float64), model._rows(3, 3)
    values = family.log_likelihoods(chain.weights, rows.inputs) + rows.log_base[:, None]
    check(values[rows.observed], bnpy["expected_log_likelihoods"])
    marginals = hmm.marginals(model, posterior, data)
    check(np.concatenate([m[family.num_lags : len(s)] for m, s in zip(marginals, x, strict=True)]), bnpy["marginals"])
    statistics = hmm.local_step(model, posterior, data)
    check(statistics.counts, [bnpy["start_counts"], *bnpy["transition_counts"]])
    check(statistics.entropy, bnpy["entropy"])
    check(hmm.elbo(model, posterior, statistics), bnpy["elbo"])
    check(hmm.elbo(model, posterior, data), bnpy["elbo"])
    l_hdp = jax.jit(hdp.l_hdp)
    check(l_hdp(prior, sticks, theta), formulas["l_hdp"])
    check(formulas["l_hdp"] - jax.jit(global_terms)(model, posterior, chain), formulas["emission_kl"])
    check(
        l_hdp(prior, jax.jit(hdp.optimize_sticks)(prior, sticks, theta), theta), formulas["best_l_hdp_over_rho_omega"]
    )
