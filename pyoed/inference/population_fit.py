"""The search behind `fit` for a population, and what is reported of it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyoed.arrays import Array
from pyoed.errors import InputError, SimulationError
from pyoed.evaluate.fisher import FisherMatrix
from pyoed.inference.marginal_search import MarginalSearch, natural_range, spaces
from pyoed.inference.recorded import Recorded
from pyoed.messages import listed
from pyoed.numerics.deadline import Deadline, Stopped
from pyoed.population.conditional import Conditionals, Integration, find_modes
from pyoed.population.confounding import confounding
from pyoed.population.linearisation import times
from pyoed.population.marginal import MarginalLikelihood
from pyoed.probability import likelihood
from pyoed.probability.likelihood import QuadraticExpansion
from pyoed.sampling.optimisation import LevenbergMarquardt, distinct

_ONE = np.zeros(1, dtype=int)


@dataclass(frozen=True)
class Tuning:
    rough: Integration = Integration(nodes=8, starts=2, refinements=1)
    fine: Integration = Integration(starts=2, optimiser=LevenbergMarquardt(1e-4, 40, hopeless=10))
    nodes: tuple[int, ...] = (32, 128, 512)  # near the optimum, until the estimate is precise
    precise: float = 0.05  # its Monte Carlo error, in standard errors
    hessian_nodes: int = 2048  # over all subjects, since the errors of many average out; but 16 for each at least
    likelihood_nodes: int = 256  # for the reported likelihood and the subjects' own estimates
    screened: int = 24  # subjects, on whom further starts are judged
    further: int = 3  # the most local searches beside that from the reference
    clearly: float = 3.0  # the difference in log likelihood by which one optimum is clearly better than another


TUNING = Tuning()


class PopulationFit:
    """One data set's maximum of the marginal likelihood or, if `penalised`, of the posterior."""

    def __init__(self, recorded: Recorded, penalised: bool, rng: np.random.Generator) -> None:
        self.recorded, self.problem, self.penalised, self.rng = recorded, recorded.problem, penalised, rng
        self.spaces, self.subjects = spaces(self.problem, None, penalised), recorded.cohort.subjects
        parts, active = self.spaces[0].prior.components, self.spaces[0].active
        if penalised and (self.problem.ordered_prior.is_point or any(len(each.active) < len(active) for each in parts)):
            raise InputError("A posterior mode needs a prior with a density, not exact values. Use method='ml'.")
        self.everyone = np.arange(len(recorded.cohort))[None]
        self.names = np.array(self.problem.model.parameters)[self.spaces[0].active]
        self.best, self.rivals = self.problem.reference_point, np.empty((0, 1 + len(self.problem.reference_point)))
        self.converged, self.precision, self.cautions = False, np.full([len(self.names)] * 2, np.nan), list[str]()
        self.likelihood = self._likelihood(self.everyone)

    def _likelihood(self, members: Any) -> MarginalLikelihood:
        return MarginalLikelihood(self.recorded.cohort, members, TUNING.rough, self.rng)

    def _lanes(self, normals: Array) -> Array:
        return self.subjects.from_normals(self.best, normals, self.recorded.cohort.offsets[:, None])

    def run(self, starts: int) -> None:
        """A deadline leaves the best point so far."""
        with suppress(Stopped):
            self.recorded.provide_for(
                self._lanes(self.rng.normal(size=(self.everyone.size, 1, len(self.subjects.effects))))
            )
            self._approach(self._starts(starts))
            search, optimum = self._finish()
            while self.recorded.provide_for(self._lanes(self.likelihood.modes[0, :, :1])):
                self.likelihood.cohort = self.recorded.cohort
                search, optimum = self._finish()
            slopes = search.slopes(optimum.points)[0]
            self.precision = self._curvature(search, optimum) / np.outer(slopes, slopes)

    def _starts(self, count: int) -> Array:
        """The reference, and the best of `count` scattered points that explain some subjects better, at their modes."""
        space, cohort = self.spaces[0], self.recorded.cohort
        nodes = space.parameters(np.vstack([space.points(self.best[None]), space.scattered(count, self.rng)[1:]]))
        sizing = self.subjects.effects.sizing | (natural_range(self.problem)[0] == 0) & ~self._is_random
        nodes[:, sizing] = nodes[0, sizing]  # wide effects would make any typical values look good
        who = np.linspace(0, len(cohort) - 1, min(len(cohort), TUNING.screened)).astype(int)
        cohort, points = cohort.take(np.tile(who, len(nodes))), np.repeat(nodes, len(who), axis=0)
        tuning = replace(TUNING.rough, starts=0, optimiser=replace(TUNING.rough.optimiser, tolerance=0.5, steps=6))
        normals = find_modes(cohort, points, np.zeros((len(points), 1, len(self.subjects.effects))), tuning).normals
        rows = cohort.predict(self.subjects.from_normals(points[:, None], normals, cohort.offsets[:, None]))[:, 0]
        logs = likelihood.log_likelihood(cohort.noise, cohort.values, rows) - (normals**2).sum(axis=(1, 2)) / 2
        logs = logs.reshape(len(nodes), -1).sum(axis=1)
        order = np.argsort(-logs)[: TUNING.further]
        return nodes[[0, *order[logs[order] > logs[0] + TUNING.clearly]]]

    @property
    def _is_random(self) -> Any:
        return np.isin(self.problem.model.parameters, list(self.problem.random))

    def _approach(self, nodes: Array) -> None:
        sets = np.arange(len(nodes))
        self.likelihood = self._likelihood(self.everyone.repeat(len(nodes), axis=0))
        for space in self.spaces:
            found = MarginalSearch(self.likelihood, space, self.penalised).approach(nodes, sets, rivals=True)
            if not np.isfinite(found.log_density).any():
                raise self._failure()
            kept = distinct(found._replace(curvature=found.curvature / 9), TUNING.clearly)[0]
            nodes, sets = space.parameters(found.points[kept]), sets[kept]
            self.best, self.rivals = (
                nodes[0],
                np.column_stack([nodes, found.log_density[kept] - found.log_density[kept[0]]])[1:],
            )
        self.likelihood = self.likelihood.only(sets[:1])

    def _failure(self) -> Exception:
        """Why the data have no likelihood at the reference."""
        cohort, labels = self.recorded.cohort, self.recorded.data.labels["subject"]
        cohort.predict(self._lanes(np.zeros((1, 1, len(self.subjects.effects)))), strict=True)
        logs = self.likelihood.subjects(self.best[None], _ONE)[0].log_likelihood.max(axis=1)
        return SimulationError(
            f"The readings of subject {listed(labels[~np.isfinite(logs)].astype(str)[:8])} have no likelihood at the "
            "guess. Check their doses and values, and give the sensors some additive noise."
        )

    def _finish(self) -> tuple[MarginalSearch, QuadraticExpansion]:
        search = MarginalSearch(self.likelihood, self.spaces[-1], self.penalised)
        for nodes in TUNING.nodes:
            self.likelihood.tuning = replace(TUNING.fine, nodes=nodes, refinements=2 if nodes < 512 else 1)
            self.likelihood.forget()
            optimum, converged = search.finish(search.expand(search.space.points(self.best[None]), _ONE), _ONE)
            self.best, self.converged = search.space.parameters(optimum.points)[0], bool(converged[0])
            self.recorded.deadline.check()
            sizes, axes = np.linalg.eigh(optimum.curvature[0])  # along a ridge, one may be slightly negative
            slopes, inverse = search.slopes(optimum.points)[0], axes / (np.maximum(sizes, 0) + 0.01) @ axes.T
            noise = inverse @ (search.last.score_covariance[0] * np.outer(slopes, slopes)) @ inverse
            if (error := np.sqrt((np.diag(noise) / np.diag(inverse)).max())) < TUNING.precise and self.converged:
                break
        if error > 3 * TUNING.precise:
            self.cautions.append(
                f"The integration over the random effects leaves an error of {error:.2f} standard errors in the "
                "estimate. Some subjects may fit the model badly: look at .residuals."
            )
        return search, optimum

    def _curvature(self, search: MarginalSearch, optimum: QuadraticExpansion) -> Array:
        """The observed information, made singular where the linearised model's is, which differences would blur."""
        enough = 2 ** int(np.log2(max(TUNING.hessian_nodes / self.everyone.size, 16)))
        self.likelihood.tuning = replace(self.likelihood.tuning, nodes=min(self.likelihood.tuning.nodes, enough))
        optimum = search.expand(optimum.points, _ONE)
        expected = optimum.curvature[0]
        scales = np.sqrt(np.where(np.diag(expected) > 0, np.diag(expected), 1))
        lost = np.linalg.qr((FisherMatrix(expected).unidentifiable.to_numpy() * scales).T)[0]
        kept = scales[:, None] * (np.eye(len(scales)) - lost @ lost.T) / scales
        kept[np.linalg.norm(lost, axis=1) > 1 - 1e-12] = 0
        observed = kept @ search.hessian(optimum, _ONE) @ kept.T
        if text := confounding(expected, self.names.tolist()):
            self.cautions.append(f"The study {text}. Measure more, or give such a parameter as a known number.")
        if np.isfinite(observed).all():
            scales = np.sqrt(np.where(np.diag(observed) > 0, np.diag(observed), 1))
            if (np.linalg.eigvalsh(observed / np.outer(scales, scales)) > 1e-8).sum() == len(scales) - lost.shape[1]:
                return observed
        self.cautions.append(
            "The likelihood has no clear maximum at the estimate, so the standard errors are those of the linearised "
            "model, and may be too small. Drop a random effect or a correlation, or give its size as a known number."
        )
        return expected

    def describe(self) -> dict[str, Any]:
        """The fields of a `Fit`. No deadline cuts this short."""
        recorded, names, active = self.recorded, self.problem.model.parameters, self.spaces[0].active
        finished = np.isfinite(self.precision).all()
        marginal, cohort = self.likelihood.only(_ONE), replace(recorded.cohort, deadline=Deadline())
        nodes = TUNING.likelihood_nodes if finished else TUNING.rough.nodes
        marginal.cohort, marginal.tuning = cohort, replace(TUNING.fine, nodes=nodes, starts=0)
        halves = marginal.subjects(self.best[None], _ONE, scores=False)[0]
        covariance = np.zeros((len(names), len(names)))
        covariance[np.ix_(active, active)] = FisherMatrix(self.precision).covariance if finished else np.nan
        modes = marginal.modes[0, :, :1]
        own, typical = cohort.predict(self._lanes(np.concatenate([modes, 0 * modes], axis=1))).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            scores = cohort.noise.normal_scores(cohort.values, own)[recorded.data.subject, recorded.row]
            gaps = np.diff(halves.log_likelihood, axis=1) / 2
        columns = {"typical": recorded.outputs(typical), "fitted": recorded.outputs(own), "residual": scores}
        peaks = pd.DataFrame(np.vstack([np.append(self.best, 0), self.rivals]), columns=[*names, "log_ratio"])
        return {
            "estimate": pd.Series(self.best, index=names, name="estimate"),
            "covariance": pd.DataFrame(covariance, index=names, columns=names),
            "log_likelihood": float(halves.pooled().log_likelihood.sum()) + recorded.log_volume,
            "log_likelihood_error": float(np.linalg.norm(gaps)),
            "residuals": recorded.data.readings.assign(**columns),
            "peaks": peaks,
            "subjects": self._own_estimates(modes[:, 0], halves.pooled()),
            "cautions": self.cautions + (self._edges(np.sqrt(np.diag(covariance))[active]) if finished else []),
        }

    def _edges(self, errors: Array) -> list[str]:
        space, found = self.spaces[-1], []
        point, value = space.points(self.best[None])[0], self.best[space.active]
        is_size = (natural_range(self.problem)[0] == 0) & ~self._is_random
        if (vanished := is_size[space.active] & (value < 0.3 * errors) & np.isfinite(errors)).any():
            found.append(
                f"The estimate of {listed(self.names[vanished].tolist())} is all but zero, where a normal interval "
                "does not hold. The data may still allow such variation, so do not plan with this value."
            )
        if (edge := (np.minimum(point - space.low, space.high - point) < 1e-6) & ~vanished).any():
            found.append(f"The estimate of {listed(self.names[edge].tolist())} lies on the edge of its range or prior.")
        if len(self.rivals):
            found.append(f"{len(self.rivals) + 1} separate estimates fit about equally well. See .peaks.")
        return found

    def _own_estimates(self, modes: Array, conditionals: Conditionals) -> pd.DataFrame:
        """Each random parameter at the subject's conditional mode, then each effect there, and its conditional sd."""
        subjects, root = self.subjects, self.subjects.effects.root(self.best)
        moved, values = subjects.incidence.any(axis=1), self._lanes(modes[:, None])[:, 0]
        labels: list[str] = []
        for effect in subjects.effects.effects:
            label = f"eta {effect.parameter}"
            label += f" from t = {max(effect.start, self.problem.model.t0):.12g}" * bool(effect.random.occasions)
            labels.append(
                label + "'" * sum(each.startswith(label) and not each[len(label) :].strip("'") for each in labels)
            )
        deviations = np.sqrt(np.einsum("ij,njk,ik->ni", root, conditionals.covariance, root))
        columns = [*np.array(subjects.model.parameters)[moved], *labels, *(f"sd of {each}" for each in labels)]
        table = pd.DataFrame(np.hstack([values[:, moved], times(root, modes), deviations]), columns=columns)
        return pd.concat([self.recorded.data.labels, table], axis=1)
