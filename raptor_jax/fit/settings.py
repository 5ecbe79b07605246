"""Every tunable number of warm-up, with its reason, and the sizes that follow from `effort`."""

import dataclasses
import math

from raptor_jax.base.checks import MAX_COMPONENTS
from raptor_jax.samplers.frozen import CHUNK

# The population.
MOST_POPULATION = 4096  # here a round is as short as it can be, and the host's work only grows
ROUND_DRAWS, MOST_CHUNKS = 2048, 12  # the draws of one population in a round, and so many of those
LEAST_LENGTH = 3  # draws of a chain in a round: fewer would not part the copies of a particle

# Starts and annealing. Users' boxes are often far too wide, and their positions far off.
BOX_RADII = (1, 1, 0.5, 1, 0.25, 1, 0.75, 0.1)  # shares of the box: half the starts fill all of it
OPEN_RADII = (2, 10, 1, 30, 0.5, 100, 4, 0.1)  # in spreads, for a coordinate that lacks a bound
INNER = 2.0  # on the logit scale, the middle three quarters: there climbs take half the steps
INNER_DIMENSION = 32  # from here up, all but one start in 10,000 would lie outside that
LOG_SCALE_POWER = 0.4  # beside a lone bound, a radius of 100 would overflow the exponential
REFERENCE_RADIUS = 10.0  # of annealing's Gaussian: wide enough to hold most modes, in few stages
STRAY_INFINITIES = 0.25  # of the first points: half of them lie ten spreads out or more
ROUNDING = 64  # log densities within this many rounding errors are the same
KEPT_SIZE = 0.5  # the share of the effective size that a stage keeps, as is usual in SMC

# The search. It ends after a stretch of climbs that find nothing new.
LEAST_CLIMBS, MOST_CLIMBS = 256, 16384  # the shortest such stretch, and the longest search
FEW_AXES = 4  # in so few dimensions, few basins are small
MOST_COUNTED_AXES, MOST_COUNTED_MODES = 10, 5  # beyond these, longer searches seldom find more
PATIENCE = 2  # a late find suggests a later one: wait this many times as long again
LATE = 0.25  # a find in this last share of the longest search means that it was cut short
CHEAP_GRADIENT = 9  # calls; finite differences that cost more shorten the search in proportion
NEGLIGIBLE = 12.0  # a peak this far below the heaviest, in log mass, does not guide the search
PLAIN_EVERY = 3  # one start in so many is not screened, and may lie anywhere in the box
LEVEL_ANGLE = 1.5  # a start that shifts all coordinates does so by a Cauchy draw, cut at 14 scales
SCREENING_STEPS = 128  # gradients for each screened start: about the cost of its climb
COMPARED_PEAKS = 64  # screening's time grows with their number
SCREENED_ENTRIES = 2**14  # of their axes; with more, it takes fewer steps, and no longer
BASIN_RADIUS = 10.0  # in deviations: nearer than this, a peak's own mode hides any other
REACH, REACH_POWER = 0.65, 0.6  # walkers' radii: most near the peaks' spread, a few far beyond
WANDER, DRIFT = 0.75, 0.25  # a walker's step, in radii; with more drift all end in one valley
COARSE_SCAN, RUGGED = 128, 4  # points along a coordinate, and so many maxima ask for a fine scan
FINE_SCANS = (
    64  # times as many points, shared by those coordinates: the calls of a short climb each
)
SCANNED_PEAKS = 8  # a scan shows a signal only if the coordinates that it holds nearly suit it
SIGNAL_AXES = 3  # of one signal; each further coordinate asks for a scan through another peak
SCAN_REACH = 3  # points on each side of a maximum, among which its valleys lie
MOST_SCANNED = 64  # coordinates; with more, the coarse scans cost as much as the climbs

ABSURD_FALL, RETREATS = 1e9, 3  # so low a start moves two thirds of the way in, up to so many times

# Curvature, in units of a peak's own deviations.
STRETCHES = (1e3, 1e3, 1e3, 1e2, 30, 10, 10, 4, 4, 2, 2, 1.5)  # limits by pass: they bisect a wall
DAMPED_EVERY = 3  # a full correction oscillates on a quartic, so one in so many is halved
SENT_PASSES = 6  # between waits for an accelerator: a Gaussian peak settles within the first lot
TRUSTED_CURVATURE = 1e2  # correlations count only between axes within this factor of right
LEAST_EIGENVALUE, LEAST_TURN = 1e-3, 1e-4  # below these, float32 gradients give only noise
NEWTON_LENGTHS = 0, 1, 0.3, 0.03  # tried at once, as a line search would try them in turn
CUSP = 100  # a slope that promises this many times what any step gains is a cusp's or a wall's
AXES_SETTLED, SLOPE_SETTLED = 0.25, 0.1  # a pass that changes less is the last: EM does the rest
WALL = 1e3  # a side that falls this many times faster than the other is the edge of the support
CLOSE_UP = 0.1  # a ridge looks like a peak from one deviation, and level from this near
LEAST_CURVATURE = 0.03  # of an isolated peak, close up: a bend makes its Gaussian far too short
LEAST_FALL = 0.2  # times the squared distance from one: an end that stands higher is another peak
SAME_END, SAME_TOP = 0.1, 0.02  # squared distances within which climbs have ended together
COMPARED_ENDS = 512  # each is compared with each, so a wide population goes a part at a time
TOP_HITS = 4  # so many climbs that end together make even a flat top an isolated peak
TOP_RADIUS = 2.0  # an end within this of a peak is that peak, unless it stands above it
CUT_SHORT = 100.0  # a climb that is left this far below the heaviest peak is not measured
RIDGE_PEAKS = 6, 32  # a ridge has endless peaks: the fit grows from a few, but ridges may be many
UNSEEN = 3.0  # where log p / q is higher, a peak's mass is not yet part of Z
LEAST_LOSS = 1e-3  # of the mass: lost peaks that hold less change no answer by much
NECK_STEP = 3.0  # times sqrt(d), in log volume: the fit fills such a gap within a few rounds
NECK_STEPS = 8  # between them they span a factor of a thousand in each of ten scales
PEAK_BUDGET = 2.0  # peaks that q covers may claim this many times Z; the rest are ripples

# The fit. A hole's cost is its mass times p / q above HOLE: see `fit.growth`.
FLATNESS = 0.1  # work goes by this power of the weight: a light mode needs chains even among 16
PRIOR_DRAWS = 4.0  # a component's last shape counts as this many draws, which keeps its rank
EM_ITERATIONS = 2  # in a round: new points help more than further steps on the same ones
HOLE = 2.0  # below this p / q, a chain leaves within a step or two
DEEP, DEEPEST = 10.0, 1e4  # only a deep hole prolongs the fit; one point must not outweigh all
WORTHWHILE = 0.004  # the cost that a new component must save; curved tails are missed above it
LEAST_POINTS = 16  # and no less than so many points weigh, or a small round grows on noise
LEAST_WEIGHT = WORTHWHILE / DEEPEST  # no lighter component could ever save that much
KEEP_MARGIN = 0.25  # an old one need save only this share of that, or it would come and go
TWIN = 0.05  # the overlap at which one component leans on another
CHILD_SHRINKAGE = 2.0  # a child has exp(-this * sqrt(d) / 2) of its parent's volume
SETTLED, SETTLED_PER_AXIS = 0.02, 0.002  # a smaller fall in KL(p, q) is within a round's noise
SETTLED_SHARE = 0.05  # nor is a smaller share of it worth a round
LEAST_SAVING = 0.01  # a round that also fills no deep holes of this cost is calm
SAVING_DIMENSION = 8  # above this that cost grows as d^2, since a child then seldom fills its hole
RANGE_POWER = 0.85  # variances stay within this power of the largest float, to leave room

# The moves, in the order walk, independent, local, rigid, gradient.
LOCAL_SHARES = 0.2, 0.0, 0.6, 0.0, 0.2  # in the fit, jumps would drain ill-fitted modes
OPEN_SHARES = 0.1, 0.5, 0.2, 0.1, 0.1  # enough of each to measure its merit
MERIT_POWER = 3  # the best move gets most of the work, but noise does not starve a close second
WORK_FLOORS = 0.04, 0.15, 0.1, 0.01, 0.1  # each move rescues chains from some kind of misfit
LEAST_GRADIENT_SHARE = 0.04  # of the steps, so that the next round can still measure it
GRADIENT_DIMENSION = 32  # in fewer, the local move mixes as well for fewer calls
STEP_RULES = (0.3, 0.6, 100.0), (0.4, 0.5, 3.0), (0.65, 0.3, 1.3)
"""For the walk, local and gradient steps: the best acceptance rate, the gain, and the limit."""
LEAST_STEP = 1e-4  # a step that has shrunk further would take too many rounds to recover
BORROWED_TRIES = 8  # a component with fewer tries leans on the rate of them all
ODDS_MARGIN = 0.02  # a rate of zero or one changes a step by a finite factor
TRAJECTORY, LEAPFROGS = 1.5, 24  # a quarter of a Gaussian's period, in at most so many steps
CORRELATIONS = 0.03, 0.999  # the range that a chunk of draws can measure
ROUND_GAIN = 1.0  # minus the log correlation between a round's draws: EM needs no better
DRAW_GAIN, BLIND_DRAW_GAIN = 2.4, 1.5  # the same for kept draws; a black box's calls are dearer
TRIAL_GAINS = 0.5, 1.0  # of that, after each trial: at half the stride the correlation is visible

# The modes.
TOUCH, PASSES = 0.003, 3  # paths are tried where components share this much, so many for each
PATH_POINTS = 24  # along a line, and as many again about the lowest: peaks that touch are near
BENDS = 15  # sixteen lines follow a half circle that is a 200th as wide as its radius
STRAYS = 0.02  # of the chains may be so far out in a tail that q has nothing at their images
LEAST_CONTESTED = 1e-6  # where no draw is in doubt, the climbs spread over them all
SHARPNESSES = 1, 6, 12  # by round; the last makes responsibilities nearly hard, yet lets votes move

# A density's price is the operations in one call: see `target.tracing.pricing`.
HOST_PRICE = 8e3  # of stepping a climb from the host, through a map
CHEAP = 4e3  # about a microsecond: below it, a run's time is compilation and bookkeeping
PRICE_PER_AXIS = 20  # the sampler's own work on each coordinate
USUAL_COMPONENTS = 16  # of a mixture, each of which costs d^2 at every step
MIXTURE_PRICE = 3e4  # of a call and those components: the mixture then takes a few seconds
CURVED_DIMENSION = 64  # above this, its rounds take minutes, and follow a bend no better than maps
DENSE_DIMENSION = 128  # above this, a dense component takes too many draws to be fitted at all

# Burn-in.
START_RADIUS = 2.0  # Stan's, on the unconstrained scale
ACCEPTANCE = 0.8  # Stan's too: the rate that suits a Gaussian leaves narrow places unvisited
DESCENT_ROUNDS, DESCENT_TRAJECTORIES, DESCENT_LEAPFROGS = 30, 3, 6  # the map soon needs a refit
DESCENT_GAIN, SETTLING_GAIN = 8.0, 3.0  # a step is scaled by this to the power of its rate's error
TRAJECTORIES, BURN_IN_LEAPFROGS = 4, 32  # a round's 512 draws are enough for 64 stretches
FIRST_ROUNDS, SETTLING_ROUNDS = 3, 15  # without its funnel, a hierarchy may never come to rest
STRAY, STUCK = 6.0, 0.02  # quartile ranges below the median density; the best chance in a round
STILL = 2.2  # times the largest change that independent draws would show, since these are not
STILL_DRAWS = 512  # a wider population could see smaller changes, but they would not matter
HELD_OUT = 0.25  # of the draws, by which families are compared
NORMAL_QUARTILE = 0.6745
WIDEST = 10.0  # times the draws' spread: a Hessian that says more has met a flat place

# Hubs.
MOST_HUBS, TRIED_HUBS = 12, 24  # each costs a Hessian, and a sweep in every step
LOOSE, TIED = 0.07, 1.3  # a log scale's deviation, or that over its conditional one, that matters
PARALLEL = 0.02  # the relative error within which two changes of the gradient are along one line
LOPSIDED = 0.3  # a log ratio of those: a mean's is 0, a variance's 1 and a deviation's 2
QUADRATIC_REACH = 4.0  # in deviations: nearer, any term looks quadratic
LEAST_EFFECT = 0.02  # on the log volume, over a hub's deviation
LEAST_SHARE = 1e-4  # of the precision: a smaller one counts only far down the neck

REGRESSED_HUBS, HUB_GAIN = 6, 0.02  # with more, their products outnumber what 800 draws can fit
REGRESSION_GAIN = 2.0  # by which the roughness must fall: chains have mixed no better for less
REGRESSION_STEPS = 9  # each about halves what is left to gain

# Transport maps. A map's roughness is the variance of log p - log q.
SMOOTH, ROUGH = 0.25, 1.5  # no refit could gain much; and jumps are still accepted 4 times in 10
FIRST_SCALE = 1e-2  # of a coordinate's unit: most densities are still finite this near a peak
LEAST_INSIDE, MOST_RESCALING = 0.25, 30.0  # of the draws, or all scales shrink; and in one pass
HIDDEN_PER_AXIS = 0.25  # the log mass that skew or heavy tails may hide from a peak's Gaussian
HIDDEN_PER_VARIANCE = 2.0  # and that a fitted map may miss: four times what a normal law would say
SHELL_REACH, SHELL_SPACING = 100.0, 2.0  # times a map's size; and over sqrt(d), to lose under a nat
SHELL_RAYS = 8  # in many dimensions all rays fare much alike
SKETCH_ROUNDS, SKETCH_DRAWS = 12, 256  # a stretch can double in each; burn-in refines a rough one
MORE_MASS = 0.5  # in log Z, beyond burn-in's estimate: noise in a mixture's own is far less
MAP_GAIN = 0.1  # of the roughness: less is noise
RANKS = 0, 8, 32, 128  # the room for a map's stretches: each size is compiled anew
PART_PRICE = 1.4  # a step takes about this much longer with warps, or with the next of those
ALTERNATIONS = 3  # between scales and stretches, each of which is fitted given the other
DRAWS_PER_STRETCH = 8  # each half of them then has four
LEAST_STRETCHES = 0.1, 0.4  # logs: below the first none is worth its time, above the second all are
SHARP_STRETCH = 0.7  # a log: without such a one, the gradient move would need twice the steps
STRETCH_POWER = 0.4  # of one over the precision: a region's distance loses the stretch squared
JUDGING_MODES = 8  # so many of the heaviest mostly show whether maps will serve
SEAM, SEAM_DRAWS = 0.05, 2  # so near a seam, as a share of the period, lie so many if mass crosses
CHAINS_PER_MODE = 3  # enough to weigh a mode that its map fits
SLICE_SPACING = 0.2  # a slice then gives a distribution function to within 0.01
SLICE_REACH, SLICE_DEPTH = 1e3, 30.0  # in deviations and in log p: beyond a warp's last knot
SLICES = 4096  # of a cheap density; a dear one gets fewer, along its worst axes
LONG_TAIL = 1.5  # times a Gaussian's, at a warp's last knot: an exponential one is nearly 3
PIECES = 128  # of a warp, whose corners then add under 0.001 an axis to the roughness
TUNING_ROUNDS = 8  # of the frozen sampler's steps, which burn-in has nearly found
MAP_STEP_RULES = *STEP_RULES[:2], (ACCEPTANCE, 0.3, 1.0)
LEAST_BUSY = 0.25  # of a trial's steps take gradients, however dear those are
RATES = 1e-3, 4.0  # of forgetting: the range that a chunk of draws can measure
SHORT_GAIN = 0.4  # a trajectory that gains more could not gain twice as much
TRAJECTORY_OVERHEAD = 1.5  # in gradients: its noise, and the density at its end
LONGER_MERIT = 0.85  # a tie goes to the longer, which leaves a slow tail sooner
MOST_LEAPFROGS = 256  # a quarter of NUTS's most
NEEDS_FLOWS, JUMP_VARIANCE = 10.0, 2.0  # below the first, plain jumps cost less; a flow's aim
FLOW_STEPS = 12, 96  # a shorter flow gains nothing
FLOW_GAIN = 0.8  # a flow that leaves more of the divergence is no use
TRIAL_JUMPS, WEIGHING_JUMPS = 2, 4  # from each chain, if they need flows
EVIDENCE_WORK = 16  # calls for each of the usual draws from q: about a tenth of the sampling
LEAST_EVIDENCE_WORK = 0.25  # the same at any price: the error is then twice the usual
LEAST_GAIN, LEAST_WORK = 1e-3, 0.1  # as low as a trial can measure; and as WORK_FLOORS
STEP_OVERHEAD = 1.0  # in calls: the noise and the map of a step
GRADIENT_WORK = 0.3  # at least: only that move frees a chain from a tail that no trial has seen
SLOWEST_GAIN = 0.12  # between draws, at any price: 128,000 are then worth 7,700, and R-hat is 1.02
RESTED_GAIN = 0.4  # chains rest only above this, so that a run of 200 draws still passes R-hat
AMPLE_GAIN = 1.5  # as DRAW_GAIN, but in the slowest coordinate
TRIAL_CHUNKS = 1, 2  # in turn, to measure that: a short trial cannot show a slow rate
MOST_DRAW_WORK = 400  # calls between draws, for that: as many gradients in all as NUTS's most

# Wells. Lengths are in deviations.
LISTING_PRICE = 5e3  # of a dense component for each mode, at d^2 each: below it they are listed
MANY_TOPS = 40  # with that many modes, so many ends of a population differ
WELL_PATHS = 8  # from such ends to the highest: a majority tells wells from a ridge
TOPS_PER_AXIS = 4  # enough to tell which coordinates move together
WELL_GAP, WELL_RADIUS, WELL_REACH = 2.5, 3.0, 30.0  # between wells; of a floor; of a slice about it
MOST_WELLS, WELL_POINTS = 16, 256  # along one axis; and those in the slice that looks for them
LEAST_DRAG = 0.05  # a coordinate that moves less with another is left alone

# A warm start.
SEEDS, MOST_SEED_NUMBERS = 2048, 2**23  # old draws that a result keeps, or more in many dimensions
SEEDS_PER_TERM, LEAST_SEEDS = 6, 128  # of a mode's regression; and enough to weigh it to a tenth
CARRYING_STEPS, CARRYING_BACKTRACK = 8, 0.3  # a Gaussian mode needs two, however far it has moved
LEAST_PRECISION = 0.25  # of the old: a step that widens a mode further is guessing
APART, NEARING = 8.0, 0.75  # modes nearer than this, and than this share of before, may have merged
ASTRAY = 3.0  # deviations an axis: new data that only drain a mode seldom move it so far
WARM_POPULATION, WARM_ROUNDS = 32, 4  # of climbs: one round meets a basin that draws 1 start in 10
WARM_SHARE = 0.15  # of the old warm-up's calls, or of a budget, within which more rounds must fit
WARM_EVIDENCE = 0.25  # of the usual draws from q, for an error about half as large again

# A run within a budget. Shares are of all its calls.
ROUND_SHARE = 0.01  # a ridge is followed a step in each round, so many small ones are best
ROUND_GROWTH = 0.08  # of the draws so far: a smaller round would hardly change the fit
LARGEST_BATCH = 2**15  # bounds the memory of the last draws
ANNEALING_SHARE = 0.22  # it hurries to end within this
SEARCH_SHARE, MOST_SEARCH_SHARE = 0.2, 0.35  # after the last find, and in all
AMPLE_CALLS = 40_000  # with a good fit they give errors of about 0.003, as a run of chains does
SEARCH_END, SEARCH_CUT = 0.6, 0.7  # no round of climbs starts or runs later: a find must be fitted
FIT_END = 0.8  # the last proposal needs draws enough to show its holes
FIT_PER_CLIMB = 0.5  # calls; a ridge that is fitted as it is found is not found again
FRESH_START = 4  # a budget that has grown so much anneals again, with its larger rounds
MOST_DRAWS = 16  # for each call: a run whose draws nearly all miss the prior must still end
HELD_BACK = 8, 48  # the range of the calls with which a resumed run checks its density
BUDGET_COMPONENTS = 128  # every draw meets every component a few dozen times
WORK_POWERS = 0.2, 0.5, 0.8  # of the weights, in annealing, in the fit and in the last draws
NEED = 2.0  # this many times as many draws again go where q fell short
HALF_NEED, CALM_NEED = 0.02, 0.2  # the cost of holes that draws half of that; the need that ends it
TIED_DRAWS = 3  # the heaviest so many weigh the same in a fit
MOST_KEPT = 0.97  # a poor round slows annealing, but does not halt it
FITTED_ROUNDS = 6  # a refit sees about twice so many rounds' worth of the draws
REGRESSION_DRAWS = 6.0  # as PRIOR_DRAWS
HOLE_EMPHASIS = (
    1.33  # holes count as this much deeper: a weight's variance matters before a chain waits
)
NOISE_DRAWS = 0.5  # an axis: a hole that costs less than so many of a round's draws is noise
BUDGET_WORTHWHILE = 0.001, 0.02  # the range of that cost
BUDGET_SHRINKAGE = 1.0  # as CHILD_SHRINKAGE: a child must reach, since no chain wanders
TRUNCATION = 8.0  # of p / q in an early round; the last draws make up the rest
UNSEEN_RATIO = (
    4.0  # mass where the last p / q is higher hints at as much again that no draw has met
)
LATE_UNSEEN = 0.25  # and so does this share of the mass that the second half of the draws found
LABELLED_DRAWS = 8192  # enough to show each pass between a hundred components
PASS_SHARPNESS = 3  # over d: in few dimensions, enough draws lie right on a border to show it
ISLAND_NEIGHBOURS, ISLAND_AXES = 24, 6  # fewer would split an island; in more, draws show no gap
LEAST_ISLAND = 0.01  # of the mass: a lighter one may be a clump of draws in a tail
TYPICAL_DRAWS = 256  # for the checks of the tails, which ask only where the mass lies
FREE_POPULATION = 64  # of climbs on q, which cost no calls
SURE = 2.0  # standard errors by which a pass must lie low

# Its search.
CLIMBS, OUTLIERS, GIVEN = 8, 3, 32  # a round's starts: new, among the draws, and the user's
DRY_CLIMBS, DRY_STARTS = 32, 96  # fewer bring a warning; each mode that they find asks for more
ROOMY_AXES = 3  # with more, such modes hide better, and each asks for more of those climbs
AMPLE = 32  # the search stops at this many times those, whatever the budget
SCREENED = 0.5  # times d^2, starts for each climb: that costs about as much as the climb
STRANGE = 0.1  # of them are climbed, if that is more: most stop at their first gradient
TREND = 15  # starts at like distances, whose median says what is usual
NEIGHBOURS, WITHIN = 3.0, 2.0  # times d, the squared distances of like components and of points
AIMED = 0.8  # a cosine that skewed tails still reach, and other modes' gradients seldom do
ROOMIEST = 1.4  # log volume an axis beyond the widest component's, that a new mode may have
DIFFERENCE = 0.01  # of a deviation; no finer, since a user's likelihood may be noisy
COSTLY_TOLERANCE = 0.03  # as TOLERANCE, for climbs that are paid for
CHECKING_DRAWS = (
    3  # times d + 4, the draws that weigh a new peak: a fraction of its curvature's cost
)
COSTLY_PASSES = 3  # over a peak's curvature: the rounds mend what is left


@dataclasses.dataclass(frozen=True)
class Sizes:
    """How much work each stage may do. Every batch of density calls is one `population`."""

    dimension: int
    effort: float
    population: int
    num_components: int | None = None
    curvature_passes: int = len(STRETCHES)
    thrift: float = 1.0
    """One for a cheap density, and less as it gets dearer. It cuts what only refines an answer."""
    is_screened: bool = True

    @classmethod
    def of(
        cls,
        dimension: int,
        effort: float,
        num_components: int | None,
        width: int = 1,
        unit: int = 1,
    ) -> "Sizes":
        """`width` chains may be run at once, in multiples of `unit`."""
        population = 128 if effort >= 0.5 else 64 if effort >= 0.25 else 32 if effort > 0.1 else 16
        if effort >= 0.5:
            population = min(max(population, width), MOST_POPULATION)
        unit = math.lcm(unit, 2)
        return cls(dimension, effort, -(-population // unit) * unit, num_components)

    def narrowed(self, unit: int) -> "Sizes":
        """For a warm start, whose calls a whole population would mostly waste."""
        unit = math.lcm(unit, 2)
        population = min(-(-WARM_POPULATION // unit) * unit, self.population)
        return dataclasses.replace(self, population=population)

    @property
    def length(self) -> int:
        """The draws of each chain in a round: a wider population needs fewer."""
        return min(max(ROUND_DRAWS // self.population, LEAST_LENGTH), CHUNK)

    def slots(self, count: int) -> int:
        """For `count` components. Each size is compiled anew, and every slot slows every step."""
        if self.num_components is not None:
            return self.num_components
        size = max(2 ** round(math.log2(320 / self.dimension)), 4)
        size = min(size, 64 if self.dimension < 4 else 32) * (1 if self.effort < 4 else 4)
        while size < count:
            size *= 4
        return min(size, MAX_COMPONENTS)

    def map_slots(self, count: int) -> int:
        """For `count` transport maps. New data with about as many modes compile nothing."""
        rounded = count if count <= 2 else -(-count // 4) * 4
        return self.num_components or min(rounded, MAX_COMPONENTS)

    @property
    def looks_for_wells(self) -> bool:
        most = MOST_WELLS ** min(self.dimension, MOST_COUNTED_AXES) * self.dimension**2
        return self.effort >= 0.5 and most > LISTING_PRICE

    @property
    def max_peaks(self) -> int:
        """Enough to tell what is left out, within a few hundred megabytes."""
        if self.num_components is not None:
            return 2 * self.num_components + 2
        return max(min(2 * MAX_COMPONENTS, 2**24 // self.dimension**2), 4)

    @property
    def ridge_peaks(self) -> int:
        """Those that are not isolated, and must leave room for those that are."""
        least, most = RIDGE_PEAKS
        return max(min(round(most * self.thrift), self.max_peaks // 4), least)

    def chunks(self, count: int, is_annealing: bool) -> int:
        """In a round: a few draws for each number in `count` components. Annealing needs fewer."""
        parameters = min(self.dimension, 8 if is_annealing else self.dimension) ** 2
        wanted = min(count * (32 + parameters) * min(self.effort, 4), MOST_CHUNKS * ROUND_DRAWS)
        return min(math.ceil(wanted / (self.length * self.population)), MOST_CHUNKS)

    @property
    def max_stages(self) -> int:
        """In many dimensions annealing finds little that climbs do not, so it hurries."""
        return max(round(40 * min(16 / self.dimension, 1) * self.effort**0.5), 4)

    @property
    def max_rounds(self) -> int:
        """A curved tail gains a component in each, however small the population."""
        return round(16 * max(self.effort, 0.5) ** 0.5)

    @property
    def calm_rounds(self) -> int:
        """So many in a row end the fit. A small population misses holes by chance."""
        return (
            1
            if self.length * self.population >= 4 * ROUND_DRAWS
            else 2
            if self.effort >= 0.5
            else 4
        )

    @property
    def shrinkage(self) -> float:
        """Of a child's covariance. With few points its parent is too narrow, and it must reach."""
        return math.exp(-CHILD_SHRINKAGE * min(self.effort, 1) / self.dimension**0.5)

    @property
    def freedom(self) -> float:
        """Of q's tails. With more than d, q fits a Gaussian well; a rough fit needs them heavy."""
        return self.dimension + 4 * min(self.effort, 1)

    @property
    def crowded_freedom(self) -> float:
        """Once the slots have run out. A curved tail's mass then has about half the error."""
        return max(self.freedom / 3, 2)

    @property
    def max_probes(self) -> int:
        """A million calls, about what a run costs, may go to finding the support."""
        return math.ceil(2**20 * self.effort / (CHUNK * self.population))

    def screening_steps(self, num_peaks: int) -> int:
        """In few dimensions, few basins are small, and plain starts find them sooner."""
        is_worthwhile = self.is_screened and self.effort > 0.1 and self.dimension > FEW_AXES
        share = min(SCREENED_ENTRIES / (num_peaks * self.dimension**2), 1)
        steps = share * self.thrift * min(self.dimension**2 // 2, SCREENING_STEPS)
        return math.ceil(steps) * (is_worthwhile and self.dimension <= DENSE_DIMENSION)

    @property
    def most_slices(self) -> int:
        return max(round(SLICES * self.thrift), 16)

    @property
    def measured_batches(self) -> int:
        """The populations of probes with which a round's ends may be measured in vain."""
        return 2 if self.effort >= 0.5 else 1

    @property
    def border_rounds(self) -> int:
        """Each looks where the last one moved the borders to."""
        return len(SHARPNESSES) if self.effort >= 0.5 else 1

    @property
    def climb_steps(self) -> int:
        """Newton steps finish a climb that this cuts short."""
        steps = min((60 + 4 * self.dimension) * min(self.effort, 1) ** 0.5, 400)
        return round(max(min(steps, 60 + 800 * self.thrift * self.effort), 12))

    @property
    def evidence_draws(self) -> int:
        """For an error in log Z of about 0.003, if q fits."""
        return max(round(16384 * min(self.effort, 1)), 256)

    @property
    def round_work(self) -> float:
        """The most calls between two draws of a round."""
        return 8 * min(self.effort, 1)

    @property
    def draw_work(self) -> float:
        """The most calls between two kept draws."""
        return max(32 * self.effort, 1) * self.thrift


def climbs_per_mode(dimension: int) -> int:
    """That must find nothing new: basins shrink with dimension, and modes come in company.

    Three times as many have found no more in 19 to 25 dimensions.
    """
    return 8 * dimension**2 if dimension <= FEW_AXES else 1200


def num_seeds(dimension: int) -> int:
    wanted = 2 * SEEDS_PER_TERM * (2 * dimension + 1)
    return max(min(wanted, MOST_SEED_NUMBERS // dimension), SEEDS)


def most_stretches(dimension: int, num_modes: int) -> int:
    """Every step meets every map's directions."""
    return min(max(2**18 // (dimension * num_modes), RANKS[1]), RANKS[-1])


def well_pieces(dimension: int) -> int:
    """The piece that spans a valley is wasted, so there are as many as the cache can hold."""
    return min(max(2 ** int(math.log2(2**17 / dimension)), PIECES), 2048)


def starts_per_climb(dimension: int) -> int:
    return max(int(SCREENED * min(dimension, MOST_COUNTED_AXES) ** 2) - 1, 1)


@dataclasses.dataclass(frozen=True)
class Budget:
    """How a cap on the density's calls is shared out."""

    cap: int
    dimension: int
    effort: float

    @property
    def held_back(self) -> int:
        return min(max(HELD_BACK[0], self.cap // 64), HELD_BACK[1], self.cap // 32)

    @property
    def calls(self) -> int:
        return self.cap - self.held_back

    @property
    def round(self) -> int:
        """Enough to move a mean and see a shape, unless that leaves only a few rounds."""
        least = min(4 * self.dimension + 32, -(-self.calls // 8))
        return min(max(int(ROUND_SHARE * self.calls), least), LARGEST_BATCH)

    @property
    def worthwhile(self) -> float:
        """As `WORTHWHILE`."""
        least, most = BUDGET_WORTHWHILE
        return min(max(NOISE_DRAWS * self.dimension / self.round, least), most)

    def sizes(self, num_components: int | None) -> Sizes:
        return Sizes(
            self.dimension, 1.0, CLIMBS, num_components or BUDGET_COMPONENTS, COSTLY_PASSES
        )

    @property
    def search_calls(self) -> float:
        """Beyond its usual share, the search gets the calls that the errors hardly need."""
        return max(SEARCH_SHARE * self.calls, self.calls - AMPLE_CALLS)

    def dry_climbs(self, num_found: int) -> int:
        """That should end the search. Modes that annealing missed suggest more of the kind."""
        hiding = max(min(self.dimension, MOST_COUNTED_AXES) / ROOMY_AXES, 1) ** 1.5
        num_found = min(num_found, MOST_COUNTED_MODES - 1)
        least = max(DRY_CLIMBS, DRY_STARTS / starts_per_climb(self.dimension))
        return round((least + DRY_CLIMBS * num_found * hiding) * max(self.effort, 1))
