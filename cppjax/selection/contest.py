"""Accounts of a series compete, and their evidence alone picks the winner.

There are too many combinations of parts to score them all, so the search climbs: it changes one part of the leader at
a time. What is tested here on the way only spares entries that could hardly win.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from cppjax.selection import candidates
from cppjax.selection.account import Account, Pins, hazard_after
from cppjax.selection.noises.base import Entry, Noise
from cppjax.selection.noises.gaussian import NEARLY_WHITE, SHARED, Gaussian
from cppjax.selection.noises.histogram import FEWEST_VALUES, Histogram
from cppjax.selection.noises.rates import Amounts, Counts, Shares
from cppjax.selection.noises.waveform import Waveform
from cppjax.selection.observed import Observed
from cppjax.selection.regressors import fitting, periods
from cppjax.selection.regressors.fitting import Guess, Plan
from cppjax.selection.regressors.shared import Regressors
from cppjax.selection.robust import has_long_tails
from cppjax.selection.rounds import Climb
from cppjax.selection.scales import SMOOTH_SCALES, LogOfExcess, Ranks, Scale, View
from cppjax.selection.shapes import Reshaped, Resized, Shape

NOISES = ("independent", "correlated", "walk", "histogram", "waveform")
SHAPES = ("level", "line")
PINNED_LAWS: dict[str, type[Noise]] = {"histogram": Histogram, "waveform": Waveform}

WORTH_A_ROUND = 1.0  # log evidence that a refit must gain for another to follow
WITHIN_REACH = 20.0  # log evidence; refits and other parts seldom make up for more
CROWDED = 0.2  # of the candidates
LARGE_SWING = 1.5  # standard deviations of the noise
ROUGHNESS = 0.25  # log evidence a value
LIKE_A_CYCLE = 0.4  # the autocorrelation at a lag that is worth trying as a period
MOST_REFITS, MOST_SEASONS = 3, 3
PHASE_STRETCHES = 6
FEWEST_CALENDAR_CYCLES = 2
FEWEST_FOR_A_CURVE = 30
FEWEST_TO_SETTLE = 100  # with fewer values, hints at other accounts are too faint to rely on
COARSE = 0.01  # of the noise's variance; values that are rounded more coarsely than this may be better read as counts


def best(accounts: Iterable[Account]) -> Account:
    return max(accounts, key=lambda account: account.log_evidence)


def _guess(account: Account, scale: Scale) -> Guess:
    view, fit = account.legible, account.first_fit
    observed, gains = view.observed, account.shape.gains(fit.departure).repeat(fit.pieces.counts)
    weights = np.ones(len(gains)) if observed.bars is None else observed.bars[observed.rows] ** -2.0
    weights[view.spikes] = 0
    guess = Guess(fit.pieces.starts, account.shape.lines, account.noise.carried, weights, np.ones(len(gains)))
    guess = guess._replace(has_own_phases=account.shape.has_own_phases)
    if scale is not view.scale:
        return guess
    whole = [season.at(observed.seen.places) for season in view.regressors.seasons if season.period % 1 == 0]
    return guess._replace(gains=gains, sharp=sum(whole, 0.0))


def _are_slight(account: Account) -> np.ndarray:
    """Whether each change moves the mean by less than the noise does."""
    pieces = account.first_fit.pieces
    return abs(np.diff(pieces.mean)) < pieces.residuals.std()


def _may_overtake(seed: Account, leader: Account) -> bool:
    """A season's first fit is rough. If it is larger than the noise, what it loses by that grows with the length."""
    view = seed.view
    is_large = view.regressors.seasons[-1].swing > LARGE_SWING * view.unit * seed.first_fit.pieces.residuals.std()
    return seed.log_evidence > leader.log_evidence - WITHIN_REACH - ROUGHNESS * len(view.values) * is_large


class _Search:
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

    def entry(
        self, scale: Scale, plan: Plan, density: int, guess: Guess | None = None, shape: Shape | None = None
    ) -> Entry:
        observed, regressors = self.observed, Regressors()
        if plan.periods or plan.curve or observed.covariate_names:
            blur = scale.blur * np.mean((np.exp(scale.log_slope(observed.values)) * observed.steps) ** 2)
            plan = plan._replace(fixed=(*self.pins.periods, *self.calendar), pinned=self.pins.periods)
            regressors = fitting.fitted(scale.forward(observed.values), blur, observed, plan, guess)
        starts = guess.starts if guess and shape else None
        return Entry(Gaussian, scale.view(observed, regressors), shape or Shape(), self.pins, density, starts)

    @staticmethod
    def plan_of(account: Account) -> Plan:
        regressors = account.view.regressors
        return Plan(tuple(season.period for season in regressors.seasons), curve=bool(regressors.curve))

    def refitted(self, account: Account) -> Climb:
        """The regressors and the changes beneath them are fitted in turn."""
        for _ in range(MOST_REFITS if account.view.regressors else 0):
            scale, plan = account.view.scale, self.plan_of(account)
            guesses = [guess := _guess(account, scale)]
            # A change that comes back in every cycle may belong to the season.
            places = self.observed.seen.places[guess.starts[1:]]
            if plan.periods and (recurs := periods.recurring(places, max(plan.periods))).any():
                guesses.append(guess._replace(starts=guess.starts[np.append(True, ~recurs)]))
            # Slight changes may be only making up for a period that is slightly off, and so keep it from moving.
            if plan.periods and (is_slight := _are_slight(account)).any() and not is_slight.all():
                guesses.append(guess._replace(starts=guess.starts[np.append(True, ~is_slight)]))
            again = best((yield [self.entry(scale, plan, account.density, guess, account.shape) for guess in guesses]))
            if again.log_evidence < account.log_evidence + WORTH_A_ROUND or again.changes == account.changes:
                return best([account, again])
            account = again
        return account

    def changing(self, account: Account, others: list[View]) -> list[Entry]:
        """Regressors that change in size or in pattern, for the account's view and for these others.

        The scale that leads, or a spread that follows the season, may be only making up for such a change.
        """
        plan, n, entries = self.plan_of(account), len(account.view.values), []
        for view in (account.view, *others):
            if plan.periods or view.regressors.covariates:
                even = view.scale.view(self.observed, dataclasses.replace(view.regressors, swell=None))
                entries.append(Entry(Gaussian, even, Resized(), self.pins, account.density))
            if plan.periods:
                # A shift of phase misleads the period's fit, unless each stretch has a phase of its own.
                stretches = int(np.clip(self.span / plan.periods[0] / 2, 1, min(PHASE_STRETCHES, n)))
                guess = _guess(account, view.scale)._replace(
                    starts=np.arange(stretches) * n // stretches, has_own_phases=True
                )
                entries.append(self.entry(view.scale, plan, account.density, guess)._replace(shape=Reshaped()))
        return entries

    def varied(self, account: Account, scales: list[Scale]) -> Climb:
        """On each other scale, and with regressors that change."""
        view, plan = account.view, self.plan_of(account)
        guesses = [
            (scale, _guess(account, scale) if plan.periods else None) for scale in scales if scale is not view.scale
        ]
        entries = [self.entry(scale, plan, account.density, guess) for scale, guess in guesses]
        if not self.pins.joint:
            entries += self.changing(account, [each.view for each in entries if each.view.scale is scales[0]])
        if not entries:
            return account
        rivals = yield entries
        rival = best(rivals)
        # With the same changes on the same scale, and the same pattern, its regressors would hardly move.
        is_alike = (
            rival.changes == account.changes and rival.view.scale is view.scale and not rival.shape.has_own_phases
        )
        if rival.log_evidence > account.log_evidence - WITHIN_REACH * (not is_alike):
            rival = yield from self.refitted(rival)
        return best([account, rival])

    def proposals(self, account: Account) -> list[float]:
        """Periods that the account lacks: the calendar's, and those that show in its values or in its changes."""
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

    def with_seasons(self, account: Account, scales: list[Scale]) -> Climb:
        """One more season at a time, for as long as that gains."""
        for _ in range(MOST_SEASONS):
            scale, known = account.view.scale, self.plan_of(account).periods
            proposed = self.proposals(account)
            added = [(period,) for period in proposed] + periods.nested(proposed) * (not known)
            entries = [self.entry(scale, Plan((*known, *more)), account.density) for more in added]
            seeds = yield [entry for entry in entries if all(season.swing for season in entry.view.regressors.seasons)]
            if not seeds or not _may_overtake(seed := best(seeds), account):
                break
            if len(seed.changes) < CROWDED * candidates.FEWEST:  # the season has explained what crowded the candidates
                seed = dataclasses.replace(seed, density=1)
            rival = yield from self.refitted(seed)
            rival = yield from self.varied(rival, scales)
            if rival.log_evidence < account.log_evidence + WORTH_A_ROUND:
                break
            account = rival
        return account

    def with_curve(self, account: Account, scales: list[Scale]) -> Climb:
        """A curve is tried where lines need changes, or the noise wanders."""
        is_bent = (account.shape.lines and account.changes) or account.noise.carried
        if not is_bent or self.pins.shape != "auto" or len(account.view.values) < FEWEST_FOR_A_CURVE:
            return account
        plan = self.plan_of(account)._replace(curve=True)
        tried = dict.fromkeys((scales[0], account.view.scale))
        guesses = [
            (scale, _guess(account, scale)._replace(starts=np.zeros(1, int), lines=True, correlation=0.0))
            for scale in tried
        ]
        rival = best((yield [self.entry(scale, plan, account.density, guess) for scale, guess in guesses]))
        if rival.log_evidence > account.log_evidence - WITHIN_REACH and rival.changes:
            rival = yield from self.refitted(rival)
        return best([account, rival])

    def other_laws(self, view: View, density: int, is_odd: bool) -> list[Entry]:
        """Entries for a view on the first scale. Those that assume no shape are tried only if the noise `is_odd`."""
        pins, laws = self.pins, []
        if pins.noise in PINNED_LAWS:
            laws = [PINNED_LAWS[pins.noise]]
        elif self.is_open and pins.shape != "line" and pins.scale in ("auto", "linear"):
            # Channels may be searched as one model, which only the Gaussian laws can be joined into.
            laws = [] if pins.joint else [Counts, Shares, Amounts] + [Histogram] * (is_odd and view.bars is None)
            laws += [Waveform] * (Waveform.suits(view) and not view.regressors.seasons and Waveform.is_promising(view))
        entries = [Entry(law, view, Shape(), pins, density) for law in laws if law.suits(view)]
        may_rank = is_odd and pins.scale == "auto" and self.is_open and view.bars is None
        if (self.is_ranked or may_rank) and len(view.values) >= FEWEST_VALUES and pins.noise not in PINNED_LAWS:
            entries.append(Entry(Gaussian, Ranks().view(self.observed, view.regressors), Shape(), pins, density))
        return entries

    def last_entries(self, first: Account, leader: Account) -> list[Entry]:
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
                else self.entry(scale, self.plan_of(leader), leader.density, _guess(leader, scale)).view
            )
        residuals = leader.first_fit.pieces.residuals / leader.view.seen_bars
        is_coarse = np.max(leader.view.blur) > COARSE * residuals.var()
        may_be_odd = is_coarse or len(residuals) < FEWEST_TO_SETTLE or not leader.is_adequate
        # What a perfect fit leaves is no noise to model. Nor is what regressors make of values that were equal.
        is_odd = bool(may_be_odd and residuals.var() > leader.view.floor)
        entries = [
            entry
            for view in views
            for entry in self.other_laws(view, leader.density, is_odd and not (is_coarse and view.regressors))
        ]
        is_level = leader.noise.carried < 1 and not (leader.shape.lines or regressors)
        is_free = self.pins.scale == "auto" and self.is_open and observed.bars is None
        if is_level and is_free and has_long_tails(residuals) and (floored := LogOfExcess.suited_to(observed)):
            entries.append(self.entry(floored, Plan(), leader.density))
        return entries

    def is_crowded(self, account: Account) -> bool:
        """Whether it uses so many of its candidates that it may lack some, and there can be more."""
        now, more = (candidates.count_for(len(account.view.values), account.density * factor) for factor in (1, 2))
        return more > now and len(account.changes) > CROWDED * now

    def is_settled(self, account: Account) -> bool:
        """Whether the simplest account leads, and what it leaves over hints at no other."""
        view, pieces, places = account.view, account.first_fit.pieces, self.observed.seen.places
        return (
            account.is_adequate
            and not (account.shape.lines or self.is_crowded(account))
            and np.max(view.blur) < COARSE * pieces.squares.sum() / len(places)
            and not periods.has_peak(pieces.residuals, places, self.calendar)
            and not periods.between_changes(places[pieces.starts[1:]], np.diff(pieces.mean))
        )

    def run(self) -> Climb:
        observed, plan = self.observed, Plan(self.pins.periods)
        if observed.is_blank:
            return _blank(observed, self.pins)
        remaining = iter(self.scales())
        entry = self.entry(next(remaining), plan, 1)
        if self.is_open and not entry.view.regressors and len(observed.values) >= FEWEST_TO_SETTLE:
            (first,) = yield [entry._replace(pins=self.pins._replace(noise=NEARLY_WHITE))]
            if self.is_settled(first):
                return first
        (first,) = yield [entry]
        while self.is_crowded(first):
            (first,) = yield [entry._replace(density=2 * first.density)]
        scales = [first.view.scale, *remaining]
        if first.view.regressors:
            first = yield from self.refitted(first)
            leader = yield from self.varied(first, scales)
        else:
            leader = best([first, *(yield [self.entry(scale, plan, first.density) for scale in scales[1:]])])
        leader = yield from self.with_seasons(leader, scales)
        leader = yield from self.with_curve(leader, scales)
        rivals = yield self.last_entries(first, leader)
        is_pinned = self.is_ranked or self.pins.noise in PINNED_LAWS
        return best(rivals if rivals and is_pinned else [leader, *rivals])


def _blank(observed: Observed, pins: Pins) -> Account:
    """Nothing can be told from noise, so the noise is taken to be as wide as the values."""
    view = Scale().view(observed, Regressors())
    noise = Gaussian(0.0, SHARED, variance=1.0, level_variance=100.0, slope_variance=1.0)
    return Account(view, noise, Shape(), hazard_after(0, len(view.values), pins.sensitivity))


def climb(observed: Observed, pins: Pins) -> Climb:
    """The search for one series' best account, for `run_together`."""
    return _Search(observed, pins).run()
