import numpy as np
import pyarrow as pa

from fairrec_spark.stages.evaluate import duplicate_names_note


def test_only_lists_with_one_real_name_twice_are_counted():
    names = pa.array(["Lamp", "lamp ", "Mug", None, None])
    assert duplicate_names_note(names, np.array([[0, 2, 1], [3, 4, 0], [1, 5, 5]])).startswith("1 of 3 lists")
    assert duplicate_names_note(names, np.array([[0, 2, 3]])) is None
