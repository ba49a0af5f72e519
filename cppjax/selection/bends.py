"""Lets lines that join compete with the account that has won so far.

Their segments depend on each other, so no table of evidences can score them. The merging filter of `recursions/joined/`
is run instead, a stretch at a time between candidate places, for each scale and correlation at once. A bend has no
sharp contrast by which to find it, so the candidates are evenly spaced at first. Each round then adds more about the
bends that the last one found, and fits the noise again.
"""

import dataclasses
import itertools

import numpy as np

from cppjax.models.joined import CROSSINGS, LineRows, noise_about_lines
from cppjax.numerics.locations import chain_of
from cppjax.runtime.threads import stop_if_asked
from cppjax.selection import candidates, contest
from cppjax.selection.account import SMOOTH, Account, Pins, ScoreRequest, hazard_after, hazards_tried
from cppjax.selection.noises.gaussian import SHARED, Gaussian
from cppjax.selection.noises.joined import AboutJoined, CountsAboutJoined, LogRate, sizes_of
from cppjax.selection.noises.rates import are_counts
from cppjax.selection.noises.rows import LEAST_VARIANCE
from cppjax.selection.pieces import fit_pieces
from cppjax.selection.regressors.fitting import RegressorPlan
from cppjax.selection.scales import PENALTY, Log, SeriesView, SquareRoot
from cppjax.selection.shapes import Joined, Shape

JOINED_NOISES = ("auto", "independent", "correlated")
FEWEST_VALUES = 8
MOST_ROUNDS = 8
MANY_CYCLES = 8
TRENDING = 5.0  # the mean chi-square of the slopes within segments, which is 1 by chance
PLAINLY_BETTER = 4.0  # a chi-square
FIRST_COUNTS = 20  # in the moving average from which the rate of counts is first fitted


def _may_bend(winner: Account, pins: Pins) -> bool:
    """Say whether joined lines are worth scoring. They can hardly win if the winner's segments are flat."""
    view, phi = winner.described_view, winner.noise.carried
    is_allowed = pins.shape == "auto" and pins.scale != "ranks" and pins.noise in JOINED_NOISES
    if not is_allowed or view.regressors.jumps or len(view.values) < FEWEST_VALUES:
        return False
    if view.regressors.swing or type(winner.shape) is not Shape:
        # A season that seems to change its size may be only a factor on a rate that grows.
        return bool(winner.changes and winner.slopes and are_counts(winner.view))
    if view.regressors.curve or phi >= SMOOTH or winner.noise.has_lags:
        return True
    if not winner.changes:
        return winner.shape.lines
    steps = np.sign(np.diff(winner.first_fit.pieces.mean))
    if len(steps) > 1 and np.ptp(steps) == 0 and are_counts(winner.view):  # few counts hide a slope within each stair
        return True
    given = view.values, view.observed.seen.times, view.seen_bars**-2.0, winner.first_fit.pieces.starts
    lines = fit_pieces(*given, lines=True, always=True)
    explained = np.mean(lines.slope**2 * np.minimum(lines.leverage, 1e300)) * (1 - phi) / (1 + phi)
    return bool(explained > TRENDING * (lines.squares.sum() / len(view.values) + LEAST_VARIANCE))


def _in_normal_noise(views: list[SeriesView], correlations: list[float], pins: Pins) -> list[Account]:
    views, _, priors = Gaussian.prepared([ScoreRequest(Gaussian, view, Shape(), pins) for view in views])
    accounts = []
    for view, level, slope in zip(views, priors.level, priors.slope, strict=True):
        white = noise_about_lines(view.values, view.seen_bars, view.observed.seen.times, np.array(1.0)) ** 2
        for phi in correlations:
            # Correlation hides some of the noise from a second difference.
            variance = white * 3 * (1 + phi) / (3 - phi) + np.mean(view.rounding_variance) + view.floor + LEAST_VARIANCE
            accounts.append(Account(view, AboutJoined(phi, SHARED, variance, level, slope), Joined(), 0.0))
    return accounts


def _of_counts(view: SeriesView) -> Account:
    """`view` is on a log scale, and has the regressors."""
    observed, n = view.observed, len(view.values)
    sizes = sizes_of(observed)[0][observed.rows]
    width = int(np.clip(FIRST_COUNTS / np.mean(observed.values * sizes), 1, n // 4 + 1))
    counts, exposures = (np.convolve(each, np.ones(width), "same") for each in (observed.values * sizes, sizes))
    rates = (counts + 0.5) / exposures
    scale = LogRate.about(np.interp(np.arange(len(observed.frame.times)), observed.rows, rates), observed)
    view = scale.view(observed, dataclasses.replace(view.regressors, spread_curve=None))
    level = max(np.log(rates).var(), np.ptp(np.log(rates)) ** 2 / 16) / view.unit**2 + 1
    noise = CountsAboutJoined(0.0, SHARED, 1.0, level, level * (CROSSINGS / np.ptp(observed.seen.times)) ** 2)
    return Account(view, noise, Joined(), 0.0)


def _views_like(account: Account, pins: Pins) -> list[SeriesView]:
    """Return the views on which to try lines that join: with the account's seasons, and without any of few cycles.

    They are on the linear and the log scale, and the account's own. Regressors cost much to fit, so if there are any,
    only the account's own scale is taken, and the log of counts.
    """
    search, observed = contest.GreedySearch(account.view.observed, pins), account.view.observed
    scales, known = list(search.scales()), search.plan_of(account).periods
    own = next((scale for scale in scales if type(scale) is type(account.view.scale)), scales[0])
    few = [scale for scale in scales if scale is own or (isinstance(scale, Log) and are_counts(account.view))]
    usual = [scale for scale in scales if scale is own or not isinstance(scale, SquareRoot)]
    # A few bends can look like a long cycle.
    short = tuple(period for period in known if period in pins.periods or MANY_CYCLES * period <= search.span)
    views = []
    for kept in dict.fromkeys((known, short)):
        for scale in few if kept or observed.covariate_names else usual:
            if scale is own and kept == known:
                views.append(scale.view(observed, dataclasses.replace(account.view.regressors, curve=None, swing=None)))
            else:
                guess = contest.guess_from(account, scale) if kept and kept == known else None
                views.append(search.request(scale, RegressorPlan(kept), 1, guess).view)
    # Counts gain by their own law, which must not pass for a gain by bending. So they are also tried on a curve.
    for scale in [each for each in few if isinstance(each, Log) and account.slopes and are_counts(account.view)]:
        level = account.noise.bands(account, account.fit(())).level
        level, guess = np.maximum(level, level.mean() / 100), contest.guess_between(account, scale, (0,), True)
        guess = guess._replace(weights=guess.weights * level[observed.rows] / level.mean())
        regressors = search.request(scale, RegressorPlan(known, curve=True), 1, guess).view.regressors
        curves = [regressors.curve]
        if own_curve := account.view.regressors.curve:
            curves.append(own_curve._replace(heights=np.log(level / level.mean())))
        views += [scale.view(observed, dataclasses.replace(regressors, curve=curve)) for curve in curves]
    return views


def _first_accounts(winner: Account, pins: Pins) -> list[Account]:
    views = _views_like(winner, pins)
    # Bends that the winner lacks make its noise look more correlated than it is, and never less.
    most = SMOOTH if winner.noise.has_lags else np.clip(winner.noise.carried, 0, SMOOTH)
    correlations = [phi for phi in Gaussian.correlations(pins) if phi >= 0]
    accounts = _in_normal_noise(
        [view for view in views if not view.regressors.curve],
        [phi for phi in correlations if phi <= max(most, correlations[0])],
        pins,
    )
    if pins.noise == "auto" and are_counts(winner.view):
        accounts += [_of_counts(view) for view in views if type(view.scale) is Log]
    return accounts


def _edges(times: np.ndarray, bends: tuple[int, ...], density: int, is_close: bool) -> np.ndarray:
    """Return 0, the candidates and the length. They lie beside each bend, and with `is_close` crowd toward it."""
    n, count = len(times), candidates.count_for(len(times), density)
    depth = int(np.clip((candidates.MOST - count) / (2 * len(bends) + 1) * is_close, 1, np.log2(n / count) + 2))
    reaches = np.rint(np.geomspace(1, 2 * n / count, depth))
    near = np.add.outer(bends, [0, *reaches, *-reaches]).ravel()
    places = np.concatenate([np.linspace(0, n - 1, count + 1), near]).clip(0, n - 1).round().astype(int)
    return np.append(np.unique(times.searchsorted(times[places])), n)  # no bend falls between replicates


def _stretch_sums(rows: LineRows, edges: np.ndarray) -> list[np.ndarray]:
    """Return the sums of products in each stretch of blocks, along (account, first block, last block).

    They are of the level's column, the slope's and the values. Time counts from the stretch's origin, and its sums
    are shifted there a block at a time, since differences of running sums would cancel in a long series.
    """
    time, firsts = np.cumsum(rows.gap[0]), edges[:-1]
    origins = time[np.maximum(firsts - 1, 0)]
    level, slope = rows.on_level, rows.on_slope + rows.on_level * (time - origins.repeat(np.diff(edges)))
    products = level * level, level * slope, slope * slope, level * rows.value, slope * rows.value, rows.value**2
    ll, ls, ss, lv, sv, vv = (np.add.reduceat(each, firsts, 1)[:, None] for each in products)
    shift, is_inside = origins - origins[:, None], np.tri(len(firsts)).T
    shifted = ll, ls + shift * ll, ss + shift * (2 * ls + shift * ll), lv, sv + shift * lv, vv
    return [*(np.cumsum(each * is_inside, 2) for each in shifted), time[edges[1:] - 1] - origins[:, None]]


def filtered(
    rows: LineRows, edges: np.ndarray, level_variance: np.ndarray, slope_variance: np.ndarray, log_odds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Run the filter on `(account, n)` rows, with a bend's prior log odds at each inner edge.

    Return each account's log evidence, without the normal law's constant; and its likeliest start after each block.
    """
    ll, ls, ss, lv, sv, vv, span = _stretch_sums(rows, edges)
    # With the slope integrated out, a stretch's likelihood is normal in its first level, and its last level is linear.
    ss = ss + 1 / slope_variance[:, None, None]
    constant = (sv**2 / ss - vv - np.log(ss * slope_variance[:, None, None])) / 2 + np.append(0, log_odds)[:, None]
    tables = ll - ls**2 / ss, lv - ls * sv / ss, constant, 1 - span * ls / ss, span * sv / ss, span**2 / ss
    log_z, mean, variance = np.zeros((3, len(ss), len(edges)))
    starts, variance[:, 0] = np.zeros((len(ss), len(edges) - 1), int), level_variance
    for k in range(1, len(edges)):
        precision, pull, log_weight, carried, added, spread = (table[:, :k, k - 1] for table in tables)
        level, shrink = mean[:, :k], 1 / (1 + precision * variance[:, :k])
        surprise, left = pull - precision * level, variance[:, :k] * shrink
        log_weight = log_weight + log_z[:, :k] + ((pull + surprise) * level + surprise**2 * left + np.log(shrink)) / 2
        weight = np.exp(log_weight - (peak := log_weight.max(1))[:, None])
        level, total = carried * (level + surprise * left) + added, weight.sum(1)
        log_z[:, k], starts[:, k - 1] = peak + np.log(total), weight.argmax(1)
        mean[:, k] = np.vecdot(weight, level) / total
        variance[:, k] = np.vecdot(weight, (level - mean[:, k, None]) ** 2 + carried**2 * left + spread) / total
    return log_z[:, -1], starts


def _scored(accounts: list[Account], edges: np.ndarray, hazard: float) -> tuple[list[Account], np.ndarray]:
    """Find each account's bends and evidence, and fit its noise to them. Also return what evidence it may then have."""
    noises = [account.noise for account in accounts if isinstance(account.noise, AboutJoined)]
    each = [
        noise.whitened(account.view, account.view.values)[0] for noise, account in zip(noises, accounts, strict=True)
    ]
    variance, level, slope = np.array([[law.variance, law.level_variance, law.slope_variance] for law in noises]).T
    rows = LineRows(*map(np.stack, zip(*each, strict=True)))
    rows = rows._replace(value=rows.value / np.sqrt(variance)[:, None])
    # A candidate stands for the places that are nearer to it than to another.
    log_odds = np.log(hazard / (1 - hazard) * (edges[2:] - edges[:-2]) / 2)
    log_evidences, starts = filtered(rows, edges, level / variance, slope / variance, log_odds)
    scored, gains = [], []
    for account, noise, log_evidence, links in zip(accounts, noises, log_evidences, starts, strict=True):
        account = dataclasses.replace(account, changes=tuple(int(edges[k]) for k, _ in chain_of(links)[-2::-1]))
        steep = max(noise.slope_variance, np.median(account.first_fit.pieces.slope**2))
        account, log_extra, gain = dataclasses.replace(noise, slope_variance=steep).refitted(account)
        log_prior = (edges[-1] - 1) * np.log1p(-hazard) - PENALTY * (1 + bool(noise.correlation))
        log_prior -= (
            contest.WITHIN_REACH * len(account.changes) * bool(account.view.regressors.curve)
        )  # it stands in for them
        scored.append(dataclasses.replace(account, log_evidence=log_evidence + log_extra + log_prior))
        gains.append(gain)
    return scored, np.add([account.log_evidence for account in scored], gains)


def _best_joined(winner: Account, pins: Pins, to_beat: float) -> Account:
    """Score in rounds, until the evidence has settled, or could not catch up by gaining as much again."""
    stop_if_asked()
    accounts, times = _first_accounts(winner, pins), winner.view.observed.seen.times
    n, hazards = len(times), hazards_tried(np.array(len(times)), pins.sensitivity)
    best, bends, often, density = dataclasses.replace(accounts[0], log_evidence=-np.inf), winner.changes, 1, 1
    for turn in range(MOST_ROUNDS):
        accounts, hopes = _scored(accounts, _edges(times, bends, density, turn > 0), hazards[often])
        leader, penalty = contest.best(accounts), PENALTY * often
        gain = hopes.max() - penalty - best.log_evidence if turn else contest.WITHIN_REACH
        best = contest.best([best, dataclasses.replace(leader, log_evidence=leader.log_evidence - penalty)])
        count = len(bends := accounts[hopes.argmax()].changes)
        has_settled = (turn and not bends) or gain < contest.WORTH_A_ROUND
        if has_settled or hopes.max() - penalty + (gain if bends else 0) < to_beat:
            break
        if count > contest.CROWDED * candidates.count_for(n, density):
            density *= 2
        elif turn:  # the candidates are now close enough to tell which accounts have no chance
            accounts = list(itertools.compress(accounts, hopes > hopes.max() - contest.WITHIN_REACH))
        often = int(np.argmax(count * np.log(hazards) + (n - count) * np.log1p(-hazards) - PENALTY * np.arange(3)))
    return dataclasses.replace(best, hazard=hazard_after(len(best.changes), n, pins.sensitivity))


def with_bends(accounts: list[Account], pins: Pins) -> list[Account]:
    """Add the best account with lines that join to ranked ones. If such lines were asked for, it is the only one."""
    winner = accounts[0]
    if pins.shape == "joined":
        return [_best_joined(winner, pins, -np.inf)]
    if not _may_bend(winner, pins):
        return accounts
    rival = _best_joined(winner, pins, winner.log_evidence)
    # One straight line in normal noise has been scored already. As the rate of counts it has not.
    is_new_line = winner.changes and isinstance(rival.noise, CountsAboutJoined)
    if not (rival.changes or rival.view.regressors.curve or is_new_line):
        return accounts
    return sorted([*accounts, rival], key=lambda account: -account.log_evidence)


def placed_bends(account: Account, places: list[int]) -> list[int]:
    """Allow for lines that turn between two times, which the recursions cannot. Places count observed values.

    They give such a turn a bend at both times, or at the nearer one. The least-squares fit can place it anywhere in the
    gap before a change, so it needs just the change that ends that gap.
    """
    times, turns = account.view.observed.seen.times, np.diff(account.fit(places).pieces.slope)
    earlier = times.searchsorted(times[np.array(places, int) - 1]).tolist()
    kept: list[int] = []
    for k, place in enumerate(places):
        if not (kept and kept[-1] == earlier[k] and turns[k] * turns[k - 1] > 0):
            kept.append(place)
    squares = account.fit(kept).pieces.squares.sum()
    for k, place in enumerate(kept):
        moved = [*kept[:k], earlier[places.index(place)], *kept[k + 1 :]]
        if moved[k] > max([0, *kept[:k]]):
            other = account.fit(moved).pieces.squares.sum()
            if squares - other > PLAINLY_BETTER * (other / len(times) + LEAST_VARIANCE):
                kept, squares = moved, other
    return kept
