from functools import reduce
from itertools import pairwise, product

import numpy as np
from scipy import sparse

from distcomp.core.batch import Batch
from distcomp.runtime.storage.row_hash import RowHash

ROWS = np.arange(40.0).reshape(10, 4) % 7 - 2
ROWS[3] = 0


def hashed(array, cuts=()):
    task, edges = RowHash(), [0, *cuts, array.shape[0]]
    return reduce(task.merge, [task.compute(Batch((array[a:b],))) for a, b in pairwise(edges)])


def test_the_hash_ignores_blocks_dtype_layout_and_sparsity():
    forms = [np.asfortranarray(ROWS), ROWS.astype("f4"), ROWS.astype(int), sparse.csr_array(ROWS)]
    for form, cuts in product([*forms, np.where(ROWS, ROWS, -0.0)], [(), (3, 4), range(1, 10)]):
        assert hashed(form, cuts) == hashed(ROWS)


def test_any_cell_sign_or_order_changes_the_hash():
    variants = [ROWS, -ROWS, ROWS * [1, -1, -1, 1], ROWS[::-1], ROWS[:, ::-1]]
    for cell in np.ndindex(ROWS.shape):
        variants.append(ROWS.copy())
        variants[-1][cell] = np.nextafter(ROWS[cell], 9)
    assert len(set(map(hashed, variants))) == len(variants)


def test_text_is_hashed_by_its_content():
    labels = np.array(["no", "yes", "no"])
    assert hashed(labels) == hashed(labels.astype(object), [1]) != hashed(np.sort(labels))
