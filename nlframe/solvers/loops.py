"""The compiled loops over listed bonds, and over the vectors of first guesses."""

import numpy as np

from nlframe.arrays import FloatArray, IndexArray
from nlframe.compiled import compiled


@compiled("void(u4[::1], u4[::1], i8, u4[::1], u4[::1], b1, u4[:, ::1], u4[::1], u4[::1], u4[::1])")
def lay_out(
    indptr: IndexArray,
    neighbours: IndexArray,
    columns: int,
    coupling_indptr: IndexArray,
    coupling_indices: IndexArray,
    fill: bool,
    block_indptr: IndexArray,
    indices: IndexArray,
    slots: IndexArray,
    diagonal: IndexArray,
) -> None:
    """Find the sparsity pattern, in two blocks: the columns of own unknowns, and those of ghosts.

    Without `fill` this counts the rows' entries into `block_indptr[:, 1:]`. With it, and those counts summed up, it
    writes the sorted `indices`, and each bond's and each diagonal's slot among the values. Bonds to the collar get
    slots after the matrix's own.
    """
    rows = len(indptr) - 1
    seen = np.full(columns, -1, np.int32)
    found = np.empty(columns, np.uint32)
    place = np.empty(columns, np.uint32)
    spare = len(indices)
    for i in range(rows):
        seen[i] = i
        found[0] = i
        count = 1
        for b in range(indptr[i], indptr[i + 1]):
            j = neighbours[b]
            if j < columns:
                if seen[j] != i:
                    seen[j], found[count] = i, j
                    count += 1
                continue
            for e in range(coupling_indptr[j - columns], coupling_indptr[j - columns + 1]):
                k = coupling_indices[e]
                if seen[k] != i:
                    seen[k], found[count] = i, k
                    count += 1
        own = 0
        for n in range(count):
            if found[n] < rows:
                own += 1
        if not fill:
            block_indptr[0, i + 1] = own
            block_indptr[1, i + 1] = count - own
            continue
        for n in range(1, count):  # The columns come nearly sorted.
            column = found[n]
            m = n
            while m > 0 and found[m - 1] > column:
                found[m] = found[m - 1]
                m -= 1
            found[m] = column
        for n in range(count):
            entry = np.int64(block_indptr[0, i]) + n if n < own else np.int64(block_indptr[1, i]) + n - own
            indices[entry] = found[n]
            place[found[n]] = entry
        diagonal[i] = place[i]
        for b in range(indptr[i], indptr[i + 1]):
            if neighbours[b] < columns:
                slots[b] = place[neighbours[b]]
            else:
                slots[b] = spare
                spare += 1


@compiled("void(u4[::1], u4[::1], u4[::1], f8[::1], u4[::1], f8[::1], b1, f8[::1], f8[::1])")
def refill(
    indptr: IndexArray,
    neighbours: IndexArray,
    slots: IndexArray,
    weights: FloatArray,
    weight_starts: IndexArray,
    material: FloatArray,
    local: bool,
    values: FloatArray,
    row_sums: FloatArray,
) -> None:
    """Write -weight·A for every bond, and each row's sum. Row i's weights begin at `weight_starts[i]`.

    `material` is 1/a by point if `local`, else A by bond.
    """
    for i in range(len(indptr) - 1):
        start = np.uint64(indptr[i])
        total = 0.0
        first = np.uint64(weight_starts[i])
        count = np.uint64(indptr[i + 1]) - start
        if local:
            here = material[i]
            for k in range(count):
                value = 2 * weights[first + k] / (here + material[neighbours[start + k]])
                values[slots[start + k]] = -value
                total += value
        else:
            for k in range(count):
                value = weights[first + k] * material[start + k]
                values[slots[start + k]] = -value
                total += value
        row_sums[i] = total


@compiled("void(u4[::1], u4[::1], f8[::1], u4[::1], u4[::1], f8[::1], u4[:, ::1], u4[::1], u4[::1], f8[::1])")
def fold(
    indptr: IndexArray,
    ends: IndexArray,
    bonds: FloatArray,
    coupling_indptr: IndexArray,
    coupling_indices: IndexArray,
    coupling: FloatArray,
    block_indptr: IndexArray,
    indices: IndexArray,
    place: IndexArray,
    values: FloatArray,
) -> None:
    """Add to the matrix the product of the bonds to the collar and the collar's coupling to the unknowns."""
    for i in range(len(indptr) - 1):
        if indptr[i] == indptr[i + 1]:
            continue
        for block in range(2):
            for entry in range(block_indptr[block, i], block_indptr[block, i + 1]):
                place[indices[entry]] = entry
        for b in range(indptr[i], indptr[i + 1]):
            for e in range(coupling_indptr[ends[b]], coupling_indptr[ends[b] + 1]):
                values[place[coupling_indices[e]]] += bonds[b] * coupling[e]


@compiled("void(i8[::1], i8[::1], f8[::1], f4[:, ::1], f8[:, ::1])")
def sampled_product(
    indptr: IndexArray, columns: IndexArray, values: FloatArray, basis: FloatArray, product: FloatArray
) -> None:
    """A few rows of a sparse matrix times a single-precision `basis`, into all but the last column of `product`."""
    width = product.shape[1] - 1
    for i in range(len(indptr) - 1):
        row = product[i]
        for k in range(width):
            row[k] = 0.0
        last = indptr[i + 1] - 1
        for entry in range(indptr[i], last + 1, 4):  # Four entries a pass; those past the end count as 0.
            p = values[entry]
            q = values[min(entry + 1, last)] * (entry + 1 <= last)
            r = values[min(entry + 2, last)] * (entry + 2 <= last)
            s = values[min(entry + 3, last)] * (entry + 3 <= last)
            a = columns[entry]
            b = columns[min(entry + 1, last)]
            c = columns[min(entry + 2, last)]
            d = columns[min(entry + 3, last)]
            for k in range(width):
                row[k] += p * basis[a, k] + q * basis[b, k] + r * basis[c, k] + s * basis[d, k]


@compiled("void(f8[::1], f4[:, ::1], f8[::1])")
def combine(factors: FloatArray, basis: FloatArray, total: FloatArray) -> None:
    """Add `factors` times the first rows of a single-precision `basis`, in double precision and four rows a pass."""
    whole = len(factors) // 4 * 4
    for k in range(0, whole, 4):
        a = basis[k]
        b = basis[k + 1]
        c = basis[k + 2]
        d = basis[k + 3]
        p = factors[k]
        q = factors[k + 1]
        r = factors[k + 2]
        s = factors[k + 3]
        for i in range(len(total)):
            total[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]
    for k in range(whole, len(factors)):
        for i in range(len(total)):
            total[i] += factors[k] * basis[k, i]


@compiled("void(u4[::1], u4[::1], u4[::1], f8[::1], f8[::1], f8[:, ::1], f8[::1], f8[:, ::1])")
def first_moments(
    indptr: IndexArray,
    neighbours: IndexArray,
    slots: IndexArray,
    entries: FloatArray,
    u: FloatArray,
    x: FloatArray,
    counted: FloatArray,
    moments: FloatArray,
) -> None:
    """Add up each bond's flow into its row, times its arm. A bond's entry is minus its conductance."""
    for i in range(len(indptr) - 1):
        for b in range(indptr[i], indptr[i + 1]):
            j = neighbours[b]
            flow = entries[slots[b]] * counted[j] * (u[i] - u[j])
            for k in range(x.shape[1]):
                moments[i, k] += flow * (x[j, k] - x[i, k])


@compiled("void(u4[::1], u4[::1], f8[::1], u4[::1], f8[:, ::1], f8[::1], f8[:, :, ::1])")
def second_moments(
    indptr: IndexArray,
    neighbours: IndexArray,
    weights: FloatArray,
    weight_starts: IndexArray,
    x: FloatArray,
    counted: FloatArray,
    moments: FloatArray,
) -> None:
    """Add up each bond's weight times the outer product of its arm with itself."""
    for i in range(len(indptr) - 1):
        for b in range(indptr[i], indptr[i + 1]):
            j = neighbours[b]
            weight = weights[weight_starts[i] + b - indptr[i]] * counted[j]
            for k in range(x.shape[1]):
                for m in range(x.shape[1]):
                    moments[i, k, m] += weight * (x[j, k] - x[i, k]) * (x[j, m] - x[i, m])
