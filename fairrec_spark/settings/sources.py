"""Where the inputs are."""

from __future__ import annotations

from fairrec_spark.settings.kinds import Text
from fairrec_spark.settings.option import FACTORS, Concern, Need, option, required

LINES = Need(
    "--interactions, the orders' lines, and --order-col, the column that names a line's order",
    lambda run: run.value("interactions") and run.value("order_col"),
)

# The inputs of each source of scores that needs no training.
GIVEN_SCORES = (
    {"customer_factors", "product_factors"},
    {"customer_locations", "product_locations"},
    {"scores"},
    {"score_matrix"},
)


class SourceSettings(Concern):
    """No reuse key holds these, since a stage depends on an input's rows and not on its path."""

    group = "inputs"

    interactions: Text | None = option(None, "rows to train ALS on; beside other scores, only the history")
    orders: Text | None = option(
        None, "the orders' own table, from which the interactions take the columns they lack", required(LINES)
    )
    customer_factors: Text | None = option(None, "a table of id, features")
    product_factors: Text | None = option(None, "a table of id, features")
    scores: Text | None = option(None, "a table of customer, product, score; it may be sparse")
    score_matrix: Text | None = option(None, "a headerless CSV with a row per customer")
    customer_locations: Text | None = option(None, "a table of id, latitude, longitude")
    product_locations: Text | None = option(None, "a table of id, latitude, longitude and perhaps rating")
    catalog: Text | None = option(None, "the products that may be shown")
    audience: Text | None = option(None, "the customers who get a list")
    exclude: Text | None = option(None, "customer, product pairs never to show")
    preferred: Text | None = option(
        None, "customer, product pairs that rank ahead of the model's, perhaps with a score", required(FACTORS)
    )
    suppress: Text | None = option(None, "the customers who must get no list, such as those who unsubscribed")

    @property
    def named(self) -> dict[str, str]:
        """The inputs that were given."""
        return {name: source for name, source in self if source}

    @property
    def trains(self) -> bool:
        return not any(kind & self.named.keys() for kind in GIVEN_SCORES)


SOURCES = tuple(SourceSettings.model_fields)
