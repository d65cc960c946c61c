"""The checks of the optional Spark install."""

from importlib.util import find_spec

from fairrec_spark.errors import FairRecError, first_line


def require_spark() -> None:
    if find_spec("pyspark") is None:
        raise FairRecError(
            "This needs Spark, which is not installed. In the checkout, run pip install '.[spark]', or install the "
            "wheel again with [spark] after its name. allocate and evaluate work without it."
        )
    import pyspark
    from pyspark.sql.pandas import utils

    try:
        utils.require_minimum_pandas_version()
        utils.require_minimum_pyarrow_version()
    except ImportError as error:
        remedy = "pip install setuptools" if error.name == "distutils" else "pip install --upgrade 'pandas<3' pyarrow"
        raise FairRecError(
            f"PySpark {pyspark.__version__} cannot run here: {first_line(error)} Run: {remedy}"
        ) from None
