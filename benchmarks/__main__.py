"""Run the benchmarks behind docs/background/performance.md: all of them, or those named."""

from __future__ import annotations

import argparse
from collections.abc import Callable

from benchmarks import (
    arrays,
    clusters,
    counts,
    mail,
    nights,
    options,
    processes,
    proof,
    real_rules,
    regions,
    rules,
    sales,
    shop_night,
    shops,
    start_up,
    tuning,
)
from benchmarks.workload import purchases, real_factors, skewed_purchases
from fairrec_spark.core.native.workers import cores

M, N = 200_000, 20_000
BENCHMARKS: dict[str, Callable[[], None]] = {
    "product": lambda: arrays.against_product(M, N),
    "repair": arrays.repair,
    "awkward": lambda: arrays.awkward(M // 2, N // 2),
    "proof": proof.against_unrepaired,
    "proof-repair": proof.against_all_pairs,
    "proof-scaling": lambda: proof.scaling(M, N),
    "proof-awkward": lambda: proof.awkward(M // 2, N // 2),
    "attention": rules.against_a_higher_floor,
    "rules": lambda: rules.each_rule(240_000, 12_000),
    "rules-together": lambda: rules.together(M, N),
    "rules-scaling": lambda: rules.scaling(100_000, 5_000),
    "rules-together-scaling": lambda: rules.scaling_together((20_000, 200_000, 2_000_000), 2_000),
    "scarce": rules.scarce,
    "large-producer": rules.one_large_producer,
    "regions": lambda: rules.regions(6_000, 1_200),
    "wines": real_rules.wines,
    "supermarket": real_rules.supermarket,
    "eligibility": lambda: regions.whole_job(500_000, 40_000, 200),
    "eligibility-even": lambda: regions.evenness(500_000, 40_000, 27),
    "sales": sales.time_and_text,
    "floor-where": sales.floors_for_what_sells,
    "again-retail": lambda: sales.buy_again(sales.purchases(), "2011-09-10"),
    "again-supermarket": lambda: sales.buy_again(tuning.supermarket_purchases(), "2017-10-01"),
    "untuned": tuning.untuned,
    "tune-small": tuning.small_shop,
    "tune-retail": tuning.retail,
    "tune-wines": tuning.wines,
    "tune-supermarket": tuning.supermarket,
    "tune-time": tuning.against_a_run,
    "reasons": mail.quality_of_reasons,
    "mail": lambda: mail.reasons_and_record(500_000, 40_000),
    "monday": lambda: mail.page_of_a_year(100_000, 5_000),
    "packing": processes.packing,
    "nights": nights.after_a_year,
    "second-night": lambda: options.second_nights(500_000, 40_000),
    "statement": lambda: options.statements(100_000),
    "audience": lambda: processes.large_audiences(12_000_000, 50_000_000),
    "start-up": lambda: start_up.each_measure(M // 10, N // 10),
    "demo": processes.demo,
    "spark-small": lambda: processes.against_spark(M, N, (0.5, 1)),
    "spark-large": lambda: processes.against_spark(1_000_000, 100_000, (0.5, 1)),
    "raw-file": processes.from_a_raw_file,
    "shop-night": lambda: shop_night.against_the_script(copies=1, repeats=3),
    "shop-night-4m": lambda: shop_night.against_the_script(copies=10, repeats=3),
    "shop-night-40m": lambda: shop_night.against_the_script(copies=100, repeats=1),
    "shops": lambda: shops.orders_and_variants(2_000_000, N),
    "warehouse": lambda: shops.two_tables(2_000_000, N),
    "faiss": lambda: arrays.against_faiss(M, N),
    "lookups": lambda: processes.lookups(500_000, 40_000),
    "storage": lambda: clusters.against_spark(500_000, 40_000),
    "s3-requests": lambda: clusters.requests_to_s3(8),  # two rounds of checkpoints
    "counts": counts.count,
    "training": lambda: processes.training("generated", purchases(M, N)),
    "training-skewed": lambda: processes.training("skewed", skewed_purchases(M, N)),
    "als-blocks": lambda: processes.als_blocks(M, N),
    "model-age": sales.a_week_old_model,
    "scaling": lambda: processes.scaling(M, N),
    "array-scaling": lambda: arrays.scaling(M, N),
}

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
names = parser.parse_args().names or list(BENCHMARKS)
if unknown := set(names) - BENCHMARKS.keys():
    parser.error(f"there is no benchmark {unknown.pop()!r}")
print(f"{cores()} cores; {'resampled retail' if real_factors() else 'generated'} factors")
arrays.warm_up()
for name in names:
    print(name, flush=True)
    BENCHMARKS[name]()
