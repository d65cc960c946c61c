"""Reading one input, or making lists, with few words."""

import os
import warnings

from chispa import assert_df_equality

from fairrec_spark import FairRec
from fairrec_spark.inputs.locate import open_inputs
from fairrec_spark.inputs.read import read_inputs
from fairrec_spark.inputs.validate.rows import validate
from fairrec_spark.inputs.validate.validated import ValidationRules
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.tables.opening import open_output
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import history
from fairrec_spark.settings import make_settings, read_config


def read(spark, source, name="interactions", command="run", orders=None, **options):
    """Open and screen a path or a DataFrame as the input of that name."""
    settings = make_settings(options | ({} if orders is None else {"orders": "given"}), command=command)
    sources = {name: source} | ({} if orders is None else {"orders": orders})
    sources = {name: os.fspath(each) if isinstance(each, os.PathLike) else each for name, each in sources.items()}
    return validate(name, open_inputs(sources, settings, True)[name](spark), ValidationRules.of(settings))


def recommend(*data, inputs=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are in the record too.
        return FairRec(**options).recommend(*data, **inputs or {})


def assert_rows(found, rows):
    """Compare a frame with the rows that are expected in its own columns, in any order."""
    expected = found.sparkSession.createDataFrame(rows, ", ".join(f"`{name}` {kind}" for name, kind in found.dtypes))
    assert_df_equality(found, expected, ignore_row_order=True, ignore_nullable=True)


def read_all(spark, config="fairrec.toml", only=None, with_erasures=False, **options):
    """Read the inputs of a settings file, or the one named, as a run does. An option of None is taken out."""
    values = {key: value for key, value in ((read_config(config) if config else {}) | options).items() if value}
    settings = make_settings(values)
    sources = {name: source for name, source in settings.sources.named.items() if only in (None, name)}
    erasures = history.erasures(open_output(spark, os.path.abspath(values["out"]))) if with_erasures else None
    openers = open_inputs(sources, settings, True)
    return read_inputs(spark, openers, ValidationRules.of(settings), Progress(is_silent=True), Caches(), {}, erasures)
