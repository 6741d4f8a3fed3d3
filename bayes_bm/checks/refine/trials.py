"""What a refinement gains, found without sampling."""

from dataclasses import replace

import numpy as np

from bayes_bm.checks.refine.candidates import Candidate
from bayes_bm.data.panel import Panel
from bayes_bm.inference.blocks.shrunk import sd_priors, shrunk_blocks
from bayes_bm.inference.joint_prior import JointPrior
from bayes_bm.inference.posterior import Posterior
from bayes_bm.inference.record import Record
from bayes_bm.inference.refinements import Refinements
from bayes_bm.inference.samplers.shrinkage.centred import Centred
from bayes_bm.inference.samplers.shrinkage.quadratic import AS_GOOD_AS_ZERO, Quadratic
from bayes_bm.inference.samplers.shrinkage.summit import Summit, conditional_peak
from bayes_bm.inference.spec import Spec, as_draws
from bayes_bm.likelihood.threads import in_threads

FOLDS, _ORIGINS = 10, 3
_SCREEN_SCALES = np.arange(-10, 1.0)  # log variances


class Trials:
    """Models that share one book, one formula of plain terms, and their priors."""

    def __init__(self, record: Record, panel: Panel, seed: int, cores: int | None) -> None:
        design = record.formula.design(panel)
        self._problem = record.problem(record.book(panel), design).plain()
        self._panel, self._cores = panel, cores
        self._prior = JointPrior.resolve(self._problem)
        self._peak = Posterior(self._problem, self._prior, cores).mode()
        # Policies with like claims are dealt round, so that the folds are alike.
        book, rng = self._problem.book, np.random.default_rng([seed, 5])
        order = np.lexsort((rng.random(book.n_policies), book.policy_claims))
        self._fold = np.argsort(order) % FOLDS

    def _centred(self, refined: Spec) -> Centred[Posterior]:
        """Add a spec's refinements to the plain model. Nothing else of that spec is read."""
        refinements = Refinements.learn(refined, self._panel)
        book = refinements.apply(self._problem.book, self._panel)
        problem = replace(self._problem, book=book, refinements=refinements)
        prior = replace(self._prior, shrunk=shrunk_blocks(refinements, sd_priors(refined)))
        return Centred(Posterior(problem, prior, self._cores), self._peak)

    def screen(self, candidate: Candidate) -> float:
        """Return the log likelihood ratio of one refinement alone, against none.

        The coefficients are integrated out of a quadratic at the plain model's peak.
        """
        centred = self._centred(candidate.added_to(Spec("poisson_shared")))
        quadratic = Quadratic.around(centred, np.zeros((1, centred.size)))
        without, *found = (
            quadratic.given(np.full(len(centred.groups), scale)).evidence
            for scale in (AS_GOOD_AS_ZERO, *_SCREEN_SCALES)
        )
        return max(*found, without) - without

    def held_out(self, spec: Spec) -> np.ndarray:
        """Return each policy's log score, under estimates from the other folds' policies."""
        centred = self._centred(spec)
        summit, posterior = Summit.find(centred), centred.posterior

        def scores(fold: int) -> np.ndarray:
            weight = 1.0 * (self._fold != fold)
            slope = centred.gradients(summit.point[None], weight)[1][0]
            quadratic = summit.quadratic.with_slope(summit.point, slope, weight.mean())
            normal = quadratic.given(quadratic.best_scales(summit.scales, 1))
            point = conditional_peak(centred, normal, summit.point, weight)
            draw = as_draws(spec, posterior.values(centred.points(point[None])))
            return posterior.histories.pointwise_gradient(draw, weight)[0] * (1 - weight)

        return np.sum(list(in_threads(scores, range(FOLDS), self._cores)), axis=0)

    def later_years(self, spec: Spec) -> np.ndarray:
        """Return log scores with and without the history, as 2 × years × policies.

        Each of the last few years with two earlier ones is forecast from those alone. Of
        the spec's refinements only the calendar and fading take part, as the others have hundreds
        of coefficients, and say nothing about time.
        """
        panel, when = self._panel, self._panel._on_a_clock
        learnt = replace(Refinements.learn(spec, panel), pooled=(), variance=None)
        book = learnt.apply(self._problem.book, panel)
        problem = replace(self._problem, spec=spec, refinements=learnt, book=book)
        prior, year = JointPrior.resolve(problem), when.year[book.cell_start][book.cell]
        whole, found = problem.histories(), []
        for held in np.unique(year)[2:][-_ORIGINS:]:
            past = replace(problem, book=book.rows(year < held), design=None)
            posterior = Posterior(past, prior, self._cores)
            peak = posterior.plain().mode()
            point = peak.point[None]
            if posterior.groups:  # a year without claims keeps the level of the one before
                centred = Centred(posterior, peak)
                point = centred.points(Summit.find(centred).point[None])
            draw = as_draws(spec, posterior.values(point))
            both, before, alone = (
                whole.rows(rows).log_likelihood(draw)[0]
                for rows in (year <= held, year < held, year == held)
            )
            found.append([both - before, alone])
        return np.reshape(found, (-1, 2, book.n_policies)).swapaxes(0, 1)
