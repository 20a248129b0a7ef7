"""A move of your own: offer `hmm.fit` a state for each stretch that you suspect. The data are generated."""

import jax
import numpy as np

from hdpvi import emissions, hmm, memoized


class Suspect:
    """Proposes a new state from some rows. The fit keeps it only if that raises the ELBO."""

    def __init__(self, family, rows):
        inputs = family.encode(rows, history=np.zeros((len(rows), 0, rows.shape[1])))
        self.statistics = np.asarray(family.features(inputs).sum(0))
        self.size = len(rows)

    def propose(self, round):
        name = round.new_name()
        yield memoized.Proposal(
            kind=f"suspect of {self.size} rows",
            names=(),  # It changes no state that exists.
            apply=lambda draft: draft.added(name, self.statistics, self.size),
            growth=1,
        )


def main():
    x = np.random.default_rng(0).normal(size=(1200, 2))
    x[300:360] += [3, 0]  # an event
    model = hmm.HDPHMM(emissions.Gaussian.from_data(x))

    # One suspicion is right and one is wrong. Add hmm.moves.DEFAULT to the list to have the usual moves as well.
    moves = [Suspect(model.family, x[310:350]), Suspect(model.family, x[800:850]), hmm.moves.Merge()]
    result = hmm.fit(jax.random.key(0), model, x, init_states=1, moves=moves)
    print(result)
    return hmm.viterbi(model, result.posterior, x)[0]


if __name__ == "__main__":
    main()
