"""Tonight's market: the products, the customers and what the rules ask of their lists."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from fairrec_spark.core.allocation.floors import Floors, make_floors
from fairrec_spark.core.allocation.limits import check_floors_fit, check_lists_fit, overfull_group
from fairrec_spark.core.allocation.positions import rounds_needed, weights_for
from fairrec_spark.core.allocation.split import EvenSplit, even_split
from fairrec_spark.core.allocation.window import nights_for
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.model import Limits, ScoreModel
from fairrec_spark.core.scores.pinned import settled
from fairrec_spark.core.scores.popularity import mixed_products, with_sizes
from fairrec_spark.errors import InputError
from fairrec_spark.limits import MAX_NIGHTS
from fairrec_spark.record import Examples
from fairrec_spark.settings import AllocationSettings, RuleSettings
from fairrec_spark.sources.base import Scores
from fairrec_spark.stages.prepare.catalog import Catalog
from fairrec_spark.stages.prepare.customers import Customers
from fairrec_spark.stages.prepare.eligibility import Segments
from fairrec_spark.stages.prepare.floored import Floored
from fairrec_spark.stages.prepare.nights import Nights, window_of
from fairrec_spark.stages.prepare.past import Past
from fairrec_spark.stages.prepare.reasons import Reasons
from fairrec_spark.stages.prepare.recipients import Recipients
from fairrec_spark.stages.prepare.selling import ProductSales

CATCHING_UP = 0.8  # the share of the slots that floors may take to make up for other nights, where rules need room too


@dataclass(frozen=True)
class Dataset:
    scores: Scores
    catalog: Catalog
    customers: Customers
    rules: RuleSettings
    unmatched: dict[str, Examples]  # for each side file, the rows whose ids the scores do not know
    recipients: Recipients
    reasons: Reasons | None
    tasks: int
    budget: int  # bytes of one array on the driver
    segments: Segments | None  # None unless there is a condition on who may see what
    floored: Floored | None  # None unless there is a condition on who has a floor
    sales: ProductSales
    lifts: Array | None = None  # by product, if the scores follow the trend
    floor_nights: int = 1
    nights: Nights | None = None  # None unless the floors span several
    _splits: dict[int, EvenSplit] = field(default_factory=dict)  # by k

    @property
    def source(self) -> ScoreModel:
        return self.customers.source

    @property
    def fingerprint(self) -> object:
        """All that the lists depend on."""
        catalog = self.catalog
        nights = self.nights and self.nights.as_seen_by(catalog)
        has_floor = self.floored and self.floored.has_floor
        rules = self.rules.model_copy(update={"floor_nights": self.floor_nights})
        return (
            self.customers,
            catalog.source,
            catalog.quota_group,
            catalog.minimums,
            rules,
            nights,
            has_floor,
            self.reasons,
        )

    @property
    def has_floor(self) -> Array:
        """By counter, whether it has the common floor."""
        if self.floored is None:
            return np.ones(self.catalog.quota_groups, np.bool_)
        return np.bincount(self.catalog.quota_group, self.floored.has_floor) > 0

    def with_floor_nights(self, settings: AllocationSettings, past: Past) -> Dataset:
        """Spread the floor over the nights that were asked for, or else over as many as keep it above 0."""
        length = self.rules.floor_nights or self._nights_needed(settings, past)
        if length == 1:
            return self
        return replace(self, floor_nights=length, nights=past.nights(length), _splits={})

    def _nights_needed(self, settings: AllocationSettings, past: Past) -> int:
        if settings.method != "fairrec" or not settings.alpha:
            return 1
        split = self.split(settings.k)
        nightly = split.least_share(settings.alpha, self.has_floor, at_least=Fraction(1, MAX_NIGHTS))
        if nightly is not None:
            return nights_for(nightly, past.last_floor_nights())
        is_owed = self.has_floor if split.shares is None else self.has_floor & (split.shares > 0)
        if past.is_backtest or settings.min_utility is not None or not is_owed.any():
            return 1
        raise InputError(
            f"{self.source.m:,} lists of {settings.k} are too few to give {self.source.n:,} products a floor at alpha "
            f"{settings.alpha}, even over {MAX_NIGHTS:,} nights. Check the audience, or raise --alpha or --k. "
            "To publish with no floor, give --alpha 0."
        )

    def lifted(self, power: float) -> Dataset:
        """Multiply each product's trained factors by its lift to this power. The scores stay a dot product."""
        lifts = self.sales.lifts
        factors = (self.source.products32 * lifts[:, None] ** power).astype(np.float32)
        catalog = replace(self.catalog, source=self.catalog.source._replace(products32=factors))
        customers = replace(self.customers, source=self.source._replace(products32=factors))
        return replace(self, catalog=catalog, customers=customers, lifts=lifts)

    def with_popularity(self, weight: float) -> Dataset:
        """Mix what sells into the scores. They stay a dot product, with one more factor."""
        products, gram = mixed_products(self.catalog.source, self.sales.popularity, weight, self.catalog.boosts)
        source = self.source._replace(products32=products.products32, products64=products.products64)
        customers = replace(self.customers, source=with_sizes(source, gram, self.budget), gram=gram)
        return replace(self, catalog=replace(self.catalog, source=products), customers=customers)

    def with_pinned_scores(self, favourites: Array) -> Dataset:
        """Give the pinned products their final scores, once each customer's best other product is known."""
        return replace(self, customers=replace(self.customers, source=settled(self.source, favourites)))

    def with_limits(self, limits: Limits) -> Dataset:
        return replace(self, customers=replace(self.customers, source=self.source._replace(limits=limits)))

    def weights(self, k: int) -> Array | None:
        return weights_for(self.rules.position_weights, k)

    def split(self, k: int) -> EvenSplit:
        """Split the slots of the floor's nights evenly."""
        n = self.source.n
        if k > n:
            raise InputError(f"k is {k}, but the catalogue has only {n:,} products. Use a k of at most {n:,}.")
        if k not in self._splits:
            self._splits[k] = even_split(self.source, self.catalog.quota_group, k, self.floor_nights)
        return self._splits[k]

    def common_floors(self, alpha: float, k: int) -> int | Array:
        """Work out the floor over the floor's nights: one for all or, where they differ, that of each counter."""
        floors = self.split(k).floors(alpha)
        return floors if self.floored is None else floors * self.has_floor

    def _tonights_part(self, floor: int | Array, k: int) -> int | Array:
        if self.nights is None:
            return floor
        window = window_of(self.nights, self.catalog, self.floor_nights, floor)
        minimums = self.catalog.minimums
        slots = self.source.m * k
        has_rules = self.rules.position_weights or self.source.limits.exist or self.segments
        room = int(CATCHING_UP * slots) if has_rules else slots
        return window.copies(floor, np.zeros_like(window.place) if minimums is None else minimums, room)

    def floors(self, alpha: float, k: int) -> Floors:
        catalog = self.catalog
        common = self._tonights_part(self.common_floors(alpha, k), k)
        slots = self.source.m * k
        caps = self.source.limits.cap
        if self.floored and len(caps):  # Only the products that have the floor can fill it.
            caps = caps * self.floored.has_floor
        floors = make_floors(common, slots, catalog.quota_group, catalog.minimums, caps, self.weights(k))
        return floors.only_for(self.floored.has_floor) if self.floored else floors

    def alpha(self, settings: AllocationSettings) -> float:
        """Return the alpha that was given, or the highest that a budget of utility may choose."""
        if settings.min_utility is None:
            return settings.alpha
        k = settings.k
        split = self.split(settings.k)
        floors = range(1, split.highest(1) + 1)
        return split.alpha_for(bisect_left(floors, True, key=lambda floor: not self._fits(split.alpha_for(floor), k)))

    def _fits(self, alpha: float, k: int) -> bool:
        try:
            floors = self.floors(alpha, k)
        except InputError:
            return False
        needs_too_many = floors.weights is not None and rounds_needed(floors, self.source.m) > k
        return not (needs_too_many or overfull_group(self.source, floors))

    def checked_floors(self, settings: AllocationSettings) -> Floors:
        """Make the floors, and refuse rules that cannot all be met, before any scoring."""
        floors = self.floors(self.alpha(settings), settings.k)
        check_lists_fit(self.source, settings.k, list(self.catalog.limited))
        if settings.method == "fairrec":
            check_floors_fit(self.source, floors, self.catalog.limited)
        return floors
