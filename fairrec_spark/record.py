"""The record of a run. Its JSON leaves out what was never set, and unknown keys of other releases are ignored."""

from __future__ import annotations

import datetime
from typing import Any, NamedTuple

from pydantic import BaseModel

Measures = dict[str, int | float | None]  # by the name of the metric
WITHIN_RULES = "top-k within the rules"  # the lists with the limits and caps, but no floor
IDLE_DAYS = 90
STILL_SOLD = f"coalesce(history.days_since_last, 0) < {IDLE_DAYS}"  # a condition for --floor-where


class Entry(NamedTuple):
    """Where a stage's result is stored. Two runs may store one key at once; the run id tells their copies apart."""

    key: str
    run_id: str


class Model(BaseModel):
    """The training that the product factors come from."""

    entry: Entry
    trained_for: datetime.date  # the run date
    age_days: int
    settings: str  # a hash of those that shape it
    rows: str | None = None  # a hash of those that the run of this record read


class Examples(BaseModel):
    rows: int
    examples: list[str] = []


class InputSummary(BaseModel):
    source: str
    version: int | None = None
    files: int | None = None
    rows: int
    used: int
    rejected: dict[str, Examples]  # by reason
    still_seen: int = 0  # of the unreadable rows
    always_seen: int | None = None  # rows that meet --seen-where
    unmatched: Examples | None = None
    respelt: Examples | None = None  # `rows` counts ids here
    lost_ids: Examples | None = None  # of products that are on offer under another id; `rows` counts ids here too
    columns: list[str] | None = None  # of a catalog or an audience
    products: int | None = None  # that a catalog's variants make
    hint: str | None = None  # of an option that would suit this input


class NamedShortfall(BaseModel):
    who: str
    floor: int
    exposure: int | float  # its attention, under position weights
    reachable: bool
    reason: str


class NamedViolation(BaseModel):
    customer: str
    rival: str
    excess: float


class AuditSummary(BaseModel):
    passed: bool
    envy_check: str
    customers_checked: int
    pairs_compared: int | None = None
    mean_envy_customers: int | None = None
    ef1_violations: int | None
    envious_share_bound: float | None
    violations: list[NamedViolation]
    shortfalls: list[NamedShortfall]
    floors_missed: int
    floors_unreachable: int
    lists_valid: bool
    lists_with_repeats: int
    lists_with_ineligible: int
    lists_unfilled: int
    lists_over_limit: int = 0
    products_over_cap: int = 0


class WindowNight(BaseModel):
    run_date: datetime.date
    floors: int  # their sum
    coverage: float | None
    mean_utility: float | None


class WindowSummary(BaseModel):
    """The published nights that end with this one, under floors that span several."""

    nights: int
    number: int  # of this night; it rises by one with each published night
    floor: int  # the lowest that the counted nights were made for
    counted: list[WindowNight]  # fewer than `nights` at the start of a campaign
    reached: int
    below: int  # of those that were in the catalogue on every counted night
    newcomers: int  # below the floor, and missing on some of them


class Segment(BaseModel):
    label: str  # its values in the columns that the condition names
    customers: int
    products: int  # that it may see
    floors: tuple[int, int]  # the lowest and the highest of those products tonight
    floor_share: float | None  # of its slots
    mean_utility: float | None


class ReachSummary(BaseModel):
    """Who may see what, under a condition. The record's `floor` is the lowest of the floors."""

    segments: int
    highest_floor: int
    without_floor: int  # holders that someone may see, but whose floor rounds to 0
    null_pairs: int
    unseen: Examples  # products that nobody may see
    few: Examples  # customers who may see fewer than k
    largest: list[Segment]
    worst_off: list[Segment]


class Hits(BaseModel):
    slots: int
    bought: int

    @property
    def rate(self) -> float | None:
        return self.bought / self.slots if self.slots else None


class Interval(BaseModel):
    """An estimate with its 95% interval."""

    estimate: float
    low: float
    high: float


class Accuracy(BaseModel):
    holdout: float  # the share of the pairs, or 0 for the last `days`
    days: int | None = None
    since: datetime.date | None = None
    model_age_days: int = 0  # of the second model's product factors
    customers: int
    pairs: int
    methods: dict[str, Measures]
    slots: dict[str, Hits] = {}  # of the run's method: floor, top_up, new_products
    gain: Interval | None = None  # in hits, of the run's lists over plain top-k

    @property
    def has_repeats(self) -> bool:
        """Whether the lists offered purchases again. All the other figures then count first purchases alone."""
        return any("repeat_hits" in each for each in self.methods.values())


class Setting(BaseModel, frozen=True):
    """What `tune` chooses."""

    half_life_days: int | float | None
    trend: float
    popularity: float = 0
    rank: int | None = None


class Trial(BaseModel):
    """What a setting's lists would have sold over the windows that choose."""

    setting: Setting
    purchases: int
    top_k_purchases: int


class Contender(BaseModel):
    """What some lists would have sold in the last window."""

    setting: Setting | None
    purchases: int
    gain: Interval  # in purchases, over top-k with the defaults
    repeats: int | None = None  # under --buy-again, where `purchases` are the first ones alone


class Tuned(BaseModel):
    days: int
    start: Setting | None = None  # the settings of a run: those that were given, and else those that it chooses
    chosen: Setting
    is_too_little: bool  # whether the earlier windows were too thin to tell settings apart
    earlier: list[datetime.date]  # the first day of each window that chose
    trials: list[Trial]
    since: datetime.date  # the first day of the last window
    lists: dict[str, Contender]  # most-popular, recently-popular, top-k, top-k-tuned, fair, fair-tuned
    gain: Interval  # of the fair lists tuned, over the fair lists with the defaults
    guarantees_met: bool | None  # by the fair lists tuned; None for a baseline

    @property
    def changes(self) -> dict[str, Any]:
        """The chosen values that are not those of the start, as a settings file writes them."""
        start = self.start.model_dump() if self.start else {}
        changed = {name: value for name, value in self.chosen if value != start.get(name)}
        return {name: "none" if value is None else value for name, value in changed.items()}


class Mover(BaseModel):
    label: str
    top_k: int
    exposure: int


class Movers(BaseModel):
    gain: list[Mover]
    lose: list[Mover]


class ProductGroup(BaseModel):
    label: str
    products: int
    top_k_shown: int  # how many of them are on any list
    shown: int
    top_k: int  # their slots
    exposure: int


class Listed(BaseModel):
    label: str
    kept: bool  # whether it is on both the list and the top k


class Card(BaseModel):
    """A product as a mail would show it."""

    name: str
    price: str | None = None
    image: str | None = None
    because: str | None = None  # the name of the purchase that explains it


class SampleList(BaseModel):
    customer: str
    cards: list[Card] = []
    bought: list[str] = []  # the names of some of the customer's purchases
    purchases: int = 0  # how many products they bought in all
    top_k: list[Listed]
    list: list[Listed]


class Counted(BaseModel):
    label: str
    lists: int
    before: int | None = None  # in the last mail


class Preview(BaseModel):
    most_mailed: list[Counted]
    most_often_first: list[Counted]
    risen: list[Counted] = []  # most, since the last mail


class Repeats(BaseModel):
    """How tonight's lists compare with the campaign's last mail."""

    run_date: datetime.date
    repeated_share: float  # of tonight's slots
    customers: int  # whose lists were compared


class Costly(BaseModel):
    label: str
    slots: int  # beyond those that top-k gives it
    share: float  # of all that the floors cost customers
    days_since_last: int | None


class FloorCosts(BaseModel):
    dearest: list[Costly]
    idle_products: int  # that have a floor, and were last sold IDLE_DAYS ago or more
    idle_share: float | None  # theirs of the slots that floors add to top-k's; None if no times are known


class FlooredSummary(BaseModel):
    products: int  # that meet --floor-where
    undecided: int  # for which it is null


class View(BaseModel):
    """What the report draws. Its size does not depend on the size of the run."""

    lorenz: list[float]
    top_k_lorenz: list[float]
    utility_histogram: list[int]
    products: Movers
    producers: Movers | None
    samples: list[SampleList]
    groups: list[ProductGroup] = []
    costs: FloorCosts | None = None
    against_floor: dict[str, list[float]] = {}  # under position weights: quantiles of each measure over its floor


class InputStats(BaseModel, frozen=True):
    """The figures by which one night's inputs are compared with another's. None is unknown, or does not apply."""

    customers: int | None = None
    products: int | None = None
    rows_used: int | None = None  # of the interactions or, without any, of the scores
    score_rows_used: int | None = None  # where there are both
    set_aside_share: float | None = None
    customers_without_history_share: float | None = None
    products_without_history_share: float | None = None
    suppressed: int | None = None
    newest_interaction: datetime.datetime | None = None


class LastNight(BaseModel):
    run_date: datetime.date
    run_id: str
    vitals: InputStats


class MissedFloor(BaseModel):
    who: str
    floor: int
    exposure: int | float  # in the file; its attention, under position weights
    is_offered: bool


class Recheck(BaseModel):
    """How an export differs from the published lists. The audit, and so EF1, holds only for those."""

    customers_dropped: int  # who no longer qualify, or for whom no product is left
    lists_changed: int
    lists_shorter: int
    slots_dropped: int
    slots_filled: int
    floors_missed: list[MissedFloor]  # the worst first


class RecordedOptions(BaseModel, frozen=True):
    """Those of a run's settings that are read again later. One that an earlier release lacked has its default."""

    ids: str = "tidy"
    time_zone: str | None = None
    customer_col: str | None = None
    audience_id_col: str | None = None
    suppress_id_col: str | None = None
    parent_col: str | None = None
    text_cols: list[str] | None = None
    trend: float = 0
    eligible_where: str | None = None
    floor_where: str | None = None
    boost_col: str | None = None
    floor_by: str = "product"
    position_weights: str | None = None
    max_per_producer: int | None = None
    max_per_category: int | None = None
    max_exposure_col: str | None = None
    slice: str | None = None
    slice_salt: str = ""
    control: float = 0
    min_utility: float | None = None
    repair: bool = True
    spares: int = 0
    popularity: float = 0
    buy_again: int | None = None


class Facts(BaseModel, frozen=True):
    """What one part of a run has found. Each field is a key of the record, and is there only if it was set."""


class Identity(Facts, frozen=True):
    run_id: str
    campaign: str
    run_date: datetime.date
    started_at: str
    out: str | None
    method: str
    k: int
    settings: dict[str, Any]
    versions: dict[str, str | int]
    staged: bool = False  # made by one command for each stage
    dry_run: bool = False


class State(Facts, frozen=True):
    status: str
    finished_at: str | None = None
    alive_at: str | None = None  # when an unfinished run last gave a sign of life
    withdrawn_at: str | None = None
    error: str | None = None
    warnings: list[str] = []
    timings: dict[str, float] = {}
    driver_seconds: float | None = None  # of the total, which more executors would not shorten
    reused: list[str] = []
    stored: dict[str, Entry] = {}  # by stage


class InputFacts(Facts, frozen=True):
    inputs: dict[str, InputSummary] = {}
    recently_published: int | None = None
    suppressed: int = 0  # customers who would otherwise have had a list
    control_customers: int = 0  # likewise


class GuardFacts(Facts, frozen=True):
    vitals: InputStats | None = None
    last_night: LastNight | None = None
    accepted_change: bool = False  # whether --accept-change let this night through a guard


class ModelFacts(Facts, frozen=True):
    model: Model | None = None
    auto: dict[str, int | float] = {}  # the settings that the run chose for itself


class SizeFacts(Facts, frozen=True):
    customers: int = 0
    products: int = 0


class AllocationFacts(Facts, frozen=True):
    floor: int = 0
    alpha: float = 0
    rescored_share: float = 0
    repair: Measures | None = None


class EvaluationFacts(Facts, frozen=True):
    producers: int = 0
    factors_from: dict[str, int] = {}  # products, by where their factors came from
    floors: int = 0
    own_minimums: int = 0
    floor_total: int = 0  # the sum of tonight's floors
    floors_lowered: int = 0  # by caps
    recommendations: int = 0
    metrics: Measures = {}
    top_k_metrics: Measures = {}
    audit: AuditSummary | None = None
    view: View | None = None


class RuleFacts(Facts, frozen=True):
    window: WindowSummary | None = None
    reach: ReachSummary | None = None
    floored: FlooredSummary | None = None
    slots_by_source: dict[str, int] = {}  # where there are pinned products
    top_k_slots_by_source: dict[str, int] = {}
    utility_within_rules: float | None = None  # with the limits and caps, but no floor
    remedy: str | None = None  # for a failed audit: what was found to let it pass
    boosted: int = 0  # products whose boost is not 1
    rising: dict[str, float] = {}  # the products with the highest lifts, under a trend


class PreviewFacts(Facts, frozen=True):
    preview: Preview | None = None
    last_mail: Repeats | None = None


class BacktestFacts(Facts, frozen=True):
    accuracy: Accuracy | None = None
    tuning: Tuned | None = None


class SweepFacts(Facts, frozen=True):
    sweep: list[dict[str, Any]] = []
    envy_customers_checked: int = 0
    mean_envy_customers: int | None = None


class ExportFacts(Facts, frozen=True):
    left_out_of_export: int | None = None  # customers, by a later export's suppression list or audience
    recheck: Recheck | None = None
    export_recorded: bool | None = None  # in the table `sent`


# The JSON has the keys of the last base first.
class Record(
    ExportFacts,
    SweepFacts,
    BacktestFacts,
    PreviewFacts,
    RuleFacts,
    EvaluationFacts,
    AllocationFacts,
    SizeFacts,
    ModelFacts,
    GuardFacts,
    InputFacts,
    State,
    Identity,
    frozen=True,
):
    @classmethod
    def of(cls, *facts: Facts) -> Record:
        """Put facts together. Where several have set a key, the last counts."""
        return cls(**{name: getattr(each, name) for each in facts for name in each.model_fields_set})

    @property
    def options(self) -> RecordedOptions:
        return RecordedOptions.model_validate(self.settings)

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_unset=True)

    @property
    def highest_floor(self) -> int:
        return self.reach.highest_floor if self.reach else self.floor

    @property
    def limits_top_k(self) -> bool:
        """Whether the lists are those of the method top-k under limits, and so differ from the plain top k."""
        options = self.options
        has_limits = options.max_per_producer or options.max_per_category or options.max_exposure_col
        return self.method == "top-k" and bool(has_limits)

    @property
    def is_plain_top_k(self) -> bool:
        return self.method == "top-k" and not self.limits_top_k

    @property
    def name_of_plain(self) -> str:
        """What the plain top k is called beside this run's method."""
        return "plain top-k" if self.limits_top_k else "top-k"

    @property
    def findings(self) -> AuditSummary:
        """The audit of a run that was evaluated."""
        assert self.audit
        return self.audit
