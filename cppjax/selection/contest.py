"""Finds the account of one series that has the greatest evidence, by greedy search.

There are too many combinations of parts to score them all. So the search starts from the simplest account, and changes
one part of the best so far at a time: the scale, the seasons, a curve, and last the noise law. Evidence alone decides.
The tests on the way only skip accounts that could hardly win.

A search is a generator, which yields requests and is sent their best accounts, so that a batch is scored together.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from cppjax.selection import candidates
from cppjax.selection.account import Account, Noise, Pins, ScoreRequest, hazard_after
from cppjax.selection.noises.gaussian import NEARLY_WHITE, SHARED, Gaussian
from cppjax.selection.noises.histogram import FEWEST_VALUES, HistogramNoise
from cppjax.selection.noises.rates import Amounts, Counts, Shares
from cppjax.selection.noises.waveform import Waveform
from cppjax.selection.observed import LAST_BITS, Observed
from cppjax.selection.regressors import fitting, periods
from cppjax.selection.regressors.fitting import EarlierFit, RegressorPlan
from cppjax.selection.regressors.shared import Regressors
from cppjax.selection.robust import has_long_tails, is_normal
from cppjax.selection.scales import SMOOTH_SCALES, LogOfExcess, Ranks, Scale, SeriesView
from cppjax.selection.scoring import WITHIN_REACH, AccountSearch
from cppjax.selection.shapes import Reshaped, Resized, Shape

NOISES = ("independent", "correlated", "walk", "histogram", "waveform")
SHAPES = ("level", "line", "joined")
PINNED_LAWS: dict[str, type[Noise]] = {"histogram": HistogramNoise, "waveform": Waveform}

WORTH_A_ROUND = 1.0  # log evidence that a refit must gain for another to follow
CROWDED = 0.2  # of the candidates
LARGE_SWING = 1.5  # standard deviations of the noise
PLAIN_JUMP = 3.0  # the same
UNEVEN = 2.5  # a CUSUM of the residuals along the season, which chance keeps below 1.6
ROUGHNESS = 0.25  # log evidence a value
LIKE_A_CYCLE = 0.4  # the autocorrelation at a lag that is worth trying as a period
MOST_REFITS, MOST_SEASONS = 3, 3
PHASE_STRETCHES = 6
FEWEST_CALENDAR_CYCLES, FEW_CYCLES = 2, 3
FEWEST_FOR_A_CURVE = 30
FEWEST_TO_SETTLE = 100  # with fewer values, hints at other accounts are too faint to rely on
COARSE = 0.01  # of the noise's variance; values that are rounded more coarsely than this may be better read as counts


def best(accounts: Iterable[Account]) -> Account:
    return max(accounts, key=lambda account: account.log_evidence)


def guess_from(account: Account, scale: Scale) -> EarlierFit:
    """Summarise an account's fit as the starting point for fitting regressors on this scale."""
    view, fit = account.described_view, account.first_fit
    observed, gains = view.observed, account.shape.gains(fit.departure).repeat(fit.pieces.counts)
    weights = np.ones(len(gains)) if observed.bars is None else observed.bars[observed.rows] ** -2.0
    weights[view.spikes] = 0
    guess = EarlierFit(fit.pieces.starts, account.shape.lines, account.noise.carried, weights, np.ones(len(gains)))
    guess = guess._replace(has_own_phases=account.shape.has_own_phases)
    if scale is not view.scale:
        return guess
    whole = [season.at(observed.seen.places) for season in view.regressors.seasons if season.period % 1 == 0]
    return guess._replace(gains=gains, sharp=sum(whole, 0.0))


def _are_slight(account: Account) -> np.ndarray:
    """Whether each change moves the mean by less than the noise does."""
    pieces = account.first_fit.pieces
    return abs(np.diff(pieces.mean)) < pieces.residuals.std()


def _starts_at_jumps(account: Account) -> tuple[int, ...]:
    """Return the starts of the segments, without those at which the level hardly jumps."""
    pieces = account.first_fit.pieces
    at = account.view.observed.seen.times[pieces.starts[1:]]
    is_jump = abs(pieces.at(slice(1, None), at) - pieces.at(slice(-1), at)) > PLAIN_JUMP * pieces.residuals.std()
    return 0, *pieces.starts[1:][is_jump]


def guess_between(account: Account, scale: Scale, starts: tuple[int, ...], lines: bool) -> EarlierFit:
    """Return the starting point for regressors that are to take the place of all the other changes."""
    return guess_from(account, scale)._replace(starts=np.array(starts), lines=lines, correlation=0.0)


def _may_overtake(seed: Account, leader: Account) -> bool:
    """Say whether refitting could make a seasonal account win.

    A large season's first fit loses much by being rough, and so does that of one which comes or goes.
    """
    view, residuals = seed.view, seed.first_fit.pieces.residuals
    season, n = view.regressors.seasons[-1], len(residuals)
    is_large = season.swing > LARGE_SWING * view.unit * residuals.std()
    products = residuals * season.at(view.observed.seen.places)
    is_uneven = abs(np.cumsum(products - products.mean())).max() > UNEVEN * np.sqrt(n * products.var())
    return is_uneven or seed.log_evidence > leader.log_evidence - WITHIN_REACH - ROUGHNESS * n * is_large


class GreedySearch:
    """For the account of one series."""

    def __init__(self, observed: Observed, pins: Pins) -> None:
        self.observed, self.pins, self.span = observed, pins, observed.seen.places[-1] - observed.seen.places[0] + 1
        self.calendar = [period for period in observed.calendar if FEWEST_CALENDAR_CYCLES * period <= self.span]
        self.is_ranked = pins.scale == "ranks"
        self.is_open = pins.noise == "auto" and not self.is_ranked

    def scales(self) -> Iterable[Scale]:
        """Error bars belong to the scale on which they were given, and the other laws need no scale."""
        is_linear = self.observed.has_errors or self.is_ranked or self.pins.noise in PINNED_LAWS
        names = [self.pins.scale] if self.pins.scale in SMOOTH_SCALES else ["linear"] if is_linear else SMOOTH_SCALES
        return filter(None, (SMOOTH_SCALES[name].suited_to(self.observed) for name in names))

    def request(
        self,
        scale: Scale,
        plan: RegressorPlan,
        density: int,
        guess: EarlierFit | None = None,
        shape: Shape | None = None,
    ) -> ScoreRequest:
        observed, regressors = self.observed, Regressors()
        if plan.periods or plan.curve or observed.covariate_names:
            rounding_variance = scale.rounding_variance * np.mean(
                (np.exp(scale.log_slope(observed.values)) * observed.steps) ** 2
            )
            plan = plan._replace(fixed=(*self.pins.periods, *self.calendar), pinned=self.pins.periods)
            regressors = fitting.fitted(scale.forward(observed.values), rounding_variance, observed, plan, guess)
        starts = guess.starts if guess and shape else None
        return ScoreRequest(Gaussian, scale.view(observed, regressors), shape or Shape(), self.pins, density, starts)

    @staticmethod
    def plan_of(account: Account) -> RegressorPlan:
        regressors = account.view.regressors
        return RegressorPlan(tuple(season.period for season in regressors.seasons), curve=bool(regressors.curve))

    def refitted(self, account: Account) -> AccountSearch:
        """Fit the regressors and the changes in turn, for as long as that gains evidence."""
        for _ in range(MOST_REFITS if account.view.regressors else 0):
            scale, plan = account.view.scale, self.plan_of(account)
            guesses = [guess := guess_from(account, scale)]
            # A change that comes back in every cycle may belong to the season.
            places = self.observed.seen.places[guess.starts[1:]]
            if plan.periods and (recurs := periods.recurring(places, max(plan.periods))).any():
                guesses.append(guess._replace(starts=guess.starts[np.append(True, ~recurs)]))
            # Slight changes may be only making up for a period that is slightly off, and so keep it from moving.
            if plan.periods and (is_slight := _are_slight(account)).any() and not is_slight.all():
                guesses.append(guess._replace(starts=guess.starts[np.append(True, ~is_slight)]))
            again = best(
                (yield [self.request(scale, plan, account.density, guess, account.shape) for guess in guesses])
            )
            if again.log_evidence < account.log_evidence + WORTH_A_ROUND or again.changes == account.changes:
                return best([account, again])
            account = again
        return account

    def changing(self, account: Account, others: list[SeriesView]) -> list[ScoreRequest]:
        """Regressors that change in size or in pattern, for the account's view and for these others.

        The scale that leads, or a spread that follows the season, may be only making up for such a change.
        """
        plan, n, requests = self.plan_of(account), len(account.view.values), []
        for view in (account.view, *others):
            if plan.periods or view.regressors.covariates:
                even = view.scale.view(self.observed, dataclasses.replace(view.regressors, seasonal_spread=None))
                requests.append(ScoreRequest(Gaussian, even, Resized(), self.pins, account.density))
            if plan.periods:
                # A shift of phase misleads the period's fit, unless each stretch has a phase of its own.
                stretches = int(np.clip(self.span / plan.periods[0] / 2, 1, min(PHASE_STRETCHES, n)))
                guess = guess_from(account, view.scale)._replace(
                    starts=np.arange(stretches) * n // stretches, has_own_phases=True
                )
                requests.append(self.request(view.scale, plan, account.density, guess)._replace(shape=Reshaped()))
        return requests

    def varied(self, account: Account, scales: list[Scale]) -> AccountSearch:
        """Try the account on each other scale, and with regressors that change. Return the best."""
        view, plan = account.view, self.plan_of(account)
        guesses = [
            (scale, guess_from(account, scale) if plan.periods else None) for scale in scales if scale is not view.scale
        ]
        requests = [self.request(scale, plan, account.density, guess) for scale, guess in guesses]
        if not self.pins.joint:
            requests += self.changing(account, [each.view for each in requests if each.view.scale is scales[0]])
        if not requests:
            return account
        rivals = yield requests
        rival = best(rivals)
        # With the same changes on the same scale, and the same pattern, its regressors would hardly move.
        is_alike = (
            rival.changes == account.changes and rival.view.scale is view.scale and not rival.shape.has_own_phases
        )
        if rival.log_evidence > account.log_evidence - WITHIN_REACH * (not is_alike):
            rival = yield from self.refitted(rival)
        return best([account, rival])

    def proposals(self, account: Account) -> list[float]:
        """List periods that the account lacks: the calendar's, and those that show in its values or changes."""
        if self.pins.season != "auto" or self.pins.noise == "waveform":
            return []
        view, places, known = account.view, self.observed.seen.places, list(self.plan_of(account).periods)
        values = view.scale.view(self.observed, view.regressors).values
        grid, pieces = periods.on_grid(values, places), account.first_fit.pieces
        cycle = periods.in_autocorrelation(grid, periods.FEWEST_CYCLES, LIKE_A_CYCLE)
        proposed = [
            *self.calendar,
            *periods.between_changes(places[pieces.starts[1:]], np.diff(pieces.mean)),
            *periods.agreed_first(periods.in_spectrum(grid), cycle),
            *([float(cycle)] if cycle else []),
            # A day often has a week around it.
            *(
                7 * period
                for period in known[:1]
                if period % 12 == 0 and 7 * period * FEWEST_CALENDAR_CYCLES <= self.span
            ),
        ]
        return periods.distinct(proposed, known, self.span)

    def repeats_enough(self, period: float) -> bool:
        """A proposed period may have been refined until it has too few cycles to tell from a few bends."""
        return period in (*self.calendar, *self.pins.periods) or round(self.span / period) >= periods.FEWEST_CYCLES

    def with_seasons(self, account: Account, scales: list[Scale]) -> AccountSearch:
        """Add one season at a time, for as long as that gains evidence."""
        for _ in range(MOST_SEASONS):
            scale, known = account.view.scale, self.plan_of(account).periods
            proposed = self.proposals(account)
            added = [(period,) for period in proposed] + periods.nested(proposed) * (not known)
            requests = [self.request(scale, RegressorPlan((*known, *more)), account.density) for more in added]
            # With so few cycles, a step cannot be told from the season unless its place is given.
            if len(starts := _starts_at_jumps(account)) > 1:
                plans = [RegressorPlan((*known, period)) for period in proposed if FEW_CYCLES * period > self.span]
                requests += [
                    self.request(scale, plan, account.density, guess_between(account, scale, starts, False))
                    for plan in plans
                ]
            seeds = yield [
                request for request in requests if all(season.swing for season in request.view.regressors.seasons)
            ]
            if not seeds or not _may_overtake(seed := best(seeds), account):
                break
            if len(seed.changes) < CROWDED * candidates.FEWEST:  # the season has explained what crowded the candidates
                seed = dataclasses.replace(seed, density=1)
            rival = yield from self.refitted(seed)
            rival = yield from self.varied(rival, scales)
            is_gain = rival.log_evidence >= account.log_evidence + WORTH_A_ROUND
            if not is_gain or not all(map(self.repeats_enough, self.plan_of(rival).periods)):
                break
            account = rival
        return account

    def with_curve(self, account: Account, scales: list[Scale]) -> AccountSearch:
        """Try a smooth trend, if lines need changes or seasons, or the noise wanders."""
        is_bent = (account.shape.lines and (account.changes or account.view.regressors)) or account.noise.carried
        if not is_bent or self.pins.shape != "auto" or len(account.view.values) < FEWEST_FOR_A_CURVE:
            return account
        plan = self.plan_of(account)._replace(curve=True)
        # The curve takes the place of the bends, and perhaps of the jumps too.
        starts, own, count = _starts_at_jumps(account), account.view.scale, len(account.changes)
        if count == 1 and len(starts) == 2 and account.is_adequate:
            return account
        tried = dict.fromkeys(
            [(scales[0], starts), (own, starts), *[(own, (0,))] * (account.shape.lines and count > 1)]
        )
        guesses = [(scale, guess_between(account, scale, each, True)) for scale, each in tried]
        rival = best((yield [self.request(scale, plan, account.density, guess) for scale, guess in guesses]))
        if rival.log_evidence > account.log_evidence - WITHIN_REACH and rival.changes:
            rival = yield from self.refitted(rival)
        return best([account, rival])

    def other_laws(self, view: SeriesView, density: int, is_odd: bool) -> list[ScoreRequest]:
        """Request the non-normal laws for a view. The nonparametric ones are tried only if the noise `is_odd`."""
        pins, laws = self.pins, []
        if pins.noise in PINNED_LAWS:
            laws = [PINNED_LAWS[pins.noise]]
        elif self.is_open and pins.shape != "line" and pins.scale in ("auto", "linear"):
            # Channels may be searched as one model, which only the Gaussian laws can be joined into.
            laws = [] if pins.joint else [Counts, Shares, Amounts] + [HistogramNoise] * (is_odd and view.bars is None)
            laws += [Waveform] * (Waveform.suits(view) and not view.regressors.seasons and Waveform.is_promising(view))
        requests = [ScoreRequest(law, view, Shape(), pins, density) for law in laws if law.suits(view)]
        may_rank = is_odd and pins.scale == "auto" and self.is_open and view.bars is None
        if (self.is_ranked or may_rank) and len(view.values) >= FEWEST_VALUES and pins.noise not in PINNED_LAWS:
            requests.append(
                ScoreRequest(Gaussian, Ranks().view(self.observed, view.regressors), Shape(), pins, density)
            )
        return requests

    def last_requests(self, first: Account, leader: Account) -> list[ScoreRequest]:
        """The other laws, with the regressors that the search began with and with those that it has found."""
        observed, scale, regressors = self.observed, first.view.scale, leader.view.regressors
        has_found_more = self.plan_of(leader) != self.plan_of(first)
        # Seasons that leave plain noise will not be beaten by a law that goes without them.
        is_explained = has_found_more and regressors.seasons and leader.is_adequate and self.is_open
        views = [] if is_explained else [scale.view(observed, first.view.regressors)]
        if has_found_more:
            is_on_scale = leader.view.scale is scale
            views.append(
                scale.view(observed, regressors)
                if is_on_scale
                else self.request(scale, self.plan_of(leader), leader.density, guess_from(leader, scale)).view
            )
        residuals = leader.first_fit.pieces.residuals / leader.view.seen_bars
        is_coarse = np.max(leader.view.rounding_variance) > COARSE * residuals.var()
        is_plain = not (leader.view.is_spiky or leader.noise.has_changing_variance) and is_normal(residuals)
        may_be_odd = is_coarse or len(residuals) < FEWEST_TO_SETTLE or not is_plain
        # What a perfect fit leaves is no noise to model. Nor is what regressors make of values that were equal.
        is_odd = bool(may_be_odd and residuals.var() > leader.view.floor + LAST_BITS**2)
        requests = [
            request
            for view in views
            for request in self.other_laws(view, leader.density, is_odd and not (is_coarse and view.regressors))
        ]
        is_level = leader.noise.carried < 1 and not (leader.shape.lines or regressors)
        is_free = self.pins.scale == "auto" and self.is_open and observed.bars is None
        if is_level and is_free and has_long_tails(residuals) and (floored := LogOfExcess.suited_to(observed)):
            requests.append(self.request(floored, RegressorPlan(), leader.density))
        return requests

    def is_crowded(self, account: Account) -> bool:
        """Say whether the account uses so many of its candidates that it may lack some, and can have more."""
        now, more = (candidates.count_for(len(account.view.values), account.density * factor) for factor in (1, 2))
        return more > now and len(account.changes) > CROWDED * now

    def is_settled(self, account: Account) -> bool:
        """Say whether the simplest account's residuals hint at no other, so that the search can stop."""
        view, pieces, places = account.view, account.first_fit.pieces, self.observed.seen.places
        return (
            account.is_adequate
            and not (account.shape.lines or self.is_crowded(account))
            and np.max(view.rounding_variance) < COARSE * pieces.squares.sum() / len(places)
            and not periods.has_peak(pieces.residuals, places, self.calendar)
            and not periods.between_changes(places[pieces.starts[1:]], np.diff(pieces.mean))
        )

    def run(self) -> AccountSearch:
        observed, plan = self.observed, RegressorPlan(self.pins.periods)
        if observed.is_blank:
            return _blank(observed, self.pins)
        remaining = iter(self.scales())
        request = self.request(next(remaining), plan, 1)
        if self.is_open and not request.view.regressors and len(observed.values) >= FEWEST_TO_SETTLE:
            (first,) = yield [request._replace(pins=self.pins._replace(noise=NEARLY_WHITE))]
            if self.is_settled(first):
                return first
        (first,) = yield [request]
        while self.is_crowded(first):
            (first,) = yield [request._replace(density=2 * first.density)]
        scales = [first.view.scale, *remaining]
        if first.view.regressors:
            first = yield from self.refitted(first)
            leader = yield from self.varied(first, scales)
        else:
            leader = best([first, *(yield [self.request(scale, plan, first.density) for scale in scales[1:]])])
        leader = yield from self.with_seasons(leader, scales)
        leader = yield from self.with_curve(leader, scales)
        rivals = yield self.last_requests(first, leader)
        is_pinned = self.is_ranked or self.pins.noise in PINNED_LAWS
        return best(rivals if rivals and is_pinned else [leader, *rivals])


def _blank(observed: Observed, pins: Pins) -> Account:
    """Return an account for a series in which nothing can be told from noise."""
    view = Scale().view(observed, Regressors())
    noise = Gaussian(0.0, SHARED, variance=1.0, level_variance=100.0, slope_variance=1.0)
    return Account(view, noise, Shape(), hazard_after(0, len(view.values), pins.sensitivity))


def search_for(observed: Observed, pins: Pins) -> AccountSearch:
    """Start the search for one series' best account, for `run_together`."""
    return GreedySearch(observed, pins).run()
