"""The tuned constants of the search. Each module reads the one object that concerns it.

`python -m benchmarks.quick --set TRUST.halving_rounds=2` measures another value. Tolerances of the
arithmetic, and sizes that only suit the cache, stay in their own modules.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class RoundSettings:
    """How `optimize` shares out its calls, and when a search gives up."""

    first_calls: tuple[int, int] = 6, 12  # the least and the most in the initial design
    columns_per_call: int = 16  # a local round has one call for every so many columns
    local_growth: float = 0.02  # and at least this share of the calls so far
    global_growth: float = (
        0.2  # in its place where there is no local model, times the pacing's growth
    )
    idle_rounds: int = 2  # with no gain, after which a tiny step gives way to a probe
    stalled_rounds: int = 4  # with no gain, after which global rounds alternate with local ones
    least_gain: float = 0.001  # of the best value, or of a front's volume: less is no gain
    rival_gap: float = 0.1  # of the best value: a neighbouring setting so close is run
    widening: int = 4  # each retry of an empty proposal draws so many times the rows
    optimism: float = 2.0  # standard deviations, in judging whether a design is worth a rerun
    fair_trial: int = 100  # calls, before a surrogate may say that nothing will pass
    faint_chance: float = 2e-4  # of passing: proposals with less are not worth a call


@dataclass(slots=True)
class LocalSettings:
    """The Gaussian processes round one design."""

    rows_per_column: int = 4  # the nearest calls that are fitted
    row_range: tuple[int, int] = 60, 240  # the least and the most, so that thinking stays flat
    robust_rows: int = 200  # the least, where a design takes many calls
    robust_reach: float = 0.5  # there: the least unit of remoteness, a standardised distance
    cheap_rows_per_column: int = 3  # near the centre; and as many near the newest cheap call
    cheap_row_range: tuple[int, int] = 30, 120
    cheap_reach: float = 2.0  # on the radius, as a step is first tried on the cheap model
    least_values: int = 4  # of each quantity
    first_steps: int = 60  # of Adam, from the initial hyperparameters
    steps: int = 20  # from the last fit; with 10, wide problems take a quarter more calls
    refitted_cells: int = 600_000  # a round refits this / rows² quantities, and at least 4


@dataclass(slots=True)
class TrustSettings:
    """The local steps of `optimize`. Lengths are shares of each column's range."""

    widest: float = 0.5  # the radius after a new best design
    narrowest: float = 0.002  # the least radius
    halving_rounds: int = 3  # with none, in which the radius halves
    restart_rounds: int = 30  # with none, after which it is the widest again
    cautions: tuple[float, ...] = 0.0, 1.0, 2.2  # standard deviations of slack, one solve each
    chance_power: float = 0.3  # on P(pass): a step that just fails still finds the limit
    roundings: int = 64  # of the stepped columns, drawn at random
    kept_roundings: int = 8  # the best of those
    neighbours: int = 4  # settings next to the centre's that are solved in one round
    final_neighbours: int = 32  # and before a search may have settled
    same_design: float = 0.005  # a call so near to a design, in the same setting, stands for it
    least_probe: float = 0.02  # the shortest move that teaches a slope
    probed_share: float = 0.3  # of the columns, that a probe moves
    surveyed: float = 0.1  # the radius within which a settled search sees no gain
    most_leverage: float = 9  # xᵀ(XᵀX)⁻¹x, above which a probe explores a new direction


@dataclass(slots=True)
class SwarmSettings:
    """Particles in a prior's noise: for its best designs (`climbing`), or for a sample (`tilting`)."""

    starts: int = 512  # draws, from which the first particles are picked
    climbers: int = 96  # particles
    steps: int = 40  # Metropolis steps
    difference_share: float = 2 / 3  # of the steps follow the difference of two particles
    cull_every: int = 4  # steps, the worst quarter take the places of the best
    pool: int = 8_000  # plain samples, at most, before sequential Monte Carlo takes over
    samplers: int = 300  # particles of that; with fewer, they share a few ancestors
    moves: int = 4  # Metropolis moves in each stage
    last_moves: int = 12  # in the last; with 4, a tenth of the draws are copies


@dataclass(slots=True)
class RepairSettings:
    """The search for the nearest design that passes."""

    caution: float = 1.0  # standard deviations by which SLSQP keeps each constraint
    least_saving: float = 0.01  # of the distance: a design that a call should save less is done
    fair_trial: int = 60  # calls, before a design may be given up
    faint_chance: float = 1e-3  # of passing, below which it is
    anchors: int = 8  # near designs that pass, from which particles set out
    most_global_limits: int = 16  # a table with more quantities is mended by local models
    most_columns_for_particles: int = 20  # with more, SLSQP works alone


@dataclass(slots=True)
class CaseSettings:
    """Which of a design's cases are run, and when. A risk is a probability of failing."""

    safe_risk: float = 0.1  # a case with less can wait, while its design may be superseded
    doomed_risk: float = 0.95  # a design with more, in a case that it lacks, is dropped
    first_wait: int = 2  # calls for each case, after which the first leader is run in all
    wait: int = 4  # the same for later leaders
    spare: float = 0.5  # calls for each case that are kept for a leader that falls


@dataclass(slots=True)
class ReliabilitySettings:
    """Estimating one, and designing for one. A ratio is to the failure rate that is allowed."""

    # A curve in several cases has dozens of (case, constraint) pairs, and each costs a prediction.
    global_pairs: int = 3  # at whose failing builds the global search judges a design
    builds: int = 2_048  # in an importance sample
    final_builds: int = 16_384  # in that from which `reliability` answers
    reach: float = 0.4  # of a call's teaching: a squared distance in scores, for each variable
    wide_std: float = 1.7  # of the builds that look for failures in other directions
    draws: int = 48  # joint samples of the posterior, for an interval
    std_inflation: float = 2.0  # on the posterior's, since its hyperparameters are uncertain
    bound_ratio: float = 1.2  # the most at the interval's pessimistic end
    aimed_ratio: float = 0.93  # for a new design, so that its estimate is seldom just short
    settled_ratio: float = 0.1  # the surrogate's part of an interval that needs no more builds
    most_calls: int = 12  # for the builds of one design, in a search
    tests_per_slope: int = 3  # builds that test a model, for each variable and case
    test_share: float = 0.4  # of the calls, at most, go to those
    most_correction: int = 20  # the factor by which sampling may correct a FORM estimate
    lifetime: float = 1.25  # an estimate serves until the calls have grown by this factor


@dataclass(slots=True)
class RerunSettings:
    """Running a crashed call again. A rerun that crashes too is wasted."""

    attempts: int = 2  # of one call; one more if its cause has proved to be chance
    wasted_calls: int = 2  # that each cause of failure may always have
    wasted_share: float = 0.05  # and this share of the question's calls
    wasted_share_by_chance: float = 0.2  # the same, for a cause that has proved to be chance


@dataclass(slots=True)
class CalibrationSettings:
    """The Gauss–Newton search of `calibrate`. Lengths are shares of each parameter's range."""

    first_step: float = 0.1  # along each parameter, for a first Jacobian
    last_step: float = 0.003  # likewise, to confirm an optimum and to give its intervals
    widest: float = 0.3  # the radius after a new best design
    halving_calls: int = 2  # with none, in which the radius halves
    caution: float = 0.5  # the weight of the model's standard deviation, as one more residual
    designs_per_parameter: int = 3  # the nearest, that the model is fitted to
    length_scale: float = 1.5  # the prior's, times the root of the number of parameters
    least_gain: float = 0.01  # of chi-squared, which is a step of a tenth of a standard deviation
    stalled_gain: float = 0.02  # of the sum of squares, in two designs for each parameter
    same_optimum: float = 0.05  # a restart that comes so near to the best design has found it again
    confirmations: int = 2  # such restarts, after which a poor fit is taken to be the best there is


@dataclass(slots=True)
class PreviewSettings:
    """The calls to a cheap model. Lengths are shares of each column's range."""

    spread_per_column: int = 4  # calls in its initial design
    passes: int = 4  # of proposing and exploring, at most, before a round of real calls
    settled_gap: float = 0.01  # a proposal so near to a cheap call needs no cloud
    widest: float = 0.1  # the standard deviation of a cloud
    build_width: float = 1.5  # that of its builds' normal scores
    pairs_before_giving_up: int = 15  # on a cheap model that does not help
    free_seconds: float = 30  # that it may always take, under the default budget
    advance_calls: int = 12  # it may also take as long as the real calls so far, and so many more


ROUNDS = RoundSettings()
LOCAL = LocalSettings()
TRUST = TrustSettings()
SWARM = SwarmSettings()
REPAIR = RepairSettings()
CASES = CaseSettings()
RELIABILITY = ReliabilitySettings()
RERUNS = RerunSettings()
CALIBRATION = CalibrationSettings()
PREVIEW = PreviewSettings()
