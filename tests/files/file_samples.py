"""Small files in the formats for which no writer is at hand."""

import io

import h5py
import numpy as np
import scipy.sparse

A = np.array([[1.5, 0, -2, 0], [0, 3, 0, 4.25], [5, 0, 6, -7]])

HARWELL_BOEING = """\
A rectangular matrix with one right-hand side                           SAMPLE
             5             1             1             2             1
RRA                        2             3             4             0
(4I1)           (4I1)           (1P,3D10.3)         (2F4.1)
F                          1             0
1235
1212
 1.500D+00-2.000D+00-3.000D 01
 4.000-001
 7.0-8.0
"""

OCTAVE = """\
# Created by Octave 9.2.0, Mon Jan 06 10:00:00 2025 UTC <user@host>
# name: A
# type: matrix
# rows: 2
# columns: 3
 1 2 3
 4 5 6


# name: c
# type: cell
# rows: 1
# columns: 1
# name: <cell-element>
# type: scalar
1



# name: s
# type: scalar struct
# ndims: 2
 1 1
# length: 3
# name: title
# type: string
# elements: 1
# length: 5
hello


# name: n
# type: int32 matrix
# ndims: 2
 2 2
  1
  2
  3
  4


# name: S
# type: sparse matrix
# nnz: 2
# rows: 2
# columns: 3
2 1 -1
1 3 2.5




# name: b
# type: global matrix
# rows: 2
# columns: 1
 7
 8


# name: r
# type: double_range
# base, limit, increment
0 0.29999999999999999 0.10000000000000001


# name: D
# type: diagonal matrix
# rows: 2
# columns: 2
2
3


# name: P
# type: permutation matrix
# size: 3
# orient: c
2
3
1


# name: z
# type: complex scalar
(1,2)


# name: k
# type: scalar
9


"""


def mat73():
    """A struct with a sparse A and a b, and a dense integer array, laid out as MATLAB does."""

    def mark(node, kind):
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    held, sparse = io.BytesIO(), scipy.sparse.csc_array(A)
    with h5py.File(held, "w", userblock_size=512) as file:
        mark(file.create_dataset("dense", data=A.T.astype("i2"), compression="gzip"), "int16")
        problem = mark(file.create_group("Problem"), "struct")
        mark(problem.create_dataset("b", data=[[1.0, 2, 3]]), "double")
        group = mark(problem.create_group("A"), "double")
        group.attrs["MATLAB_sparse"] = np.uint64(len(A))
        group["data"] = sparse.data
        group["ir"], group["jc"] = sparse.indices.astype("u8"), sparse.indptr.astype("u8")
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + held.getvalue()[128:]
