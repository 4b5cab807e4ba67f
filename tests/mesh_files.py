"""Small meshes, and writers for them in the formats of other programs."""

from pathlib import Path

import numpy as np

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], float)
OUTWARDS = np.array([[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]])
TRIANGLES = OUTWARDS[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
# Unit cells of each kind, with their volumes.
CELLS = {
    "triangle": (CUBE[[0, 1, 3], :2], 1 / 2),
    "quad": (CUBE[:4, :2], 1),
    "tetra": (CUBE[[0, 1, 3, 4]], 1 / 6),
    "pyramid": (np.vstack([CUBE[:4], [0.5, 0.5, 1]]), 1 / 3),
    "wedge": (CUBE[[0, 1, 3, 4, 5, 7]], 1 / 2),
    "hexahedron": (CUBE, 1),
}


def bricks(*counts):
    """The points and the cells of a block of unit squares or cubes."""
    dim, shape = len(counts), np.add(counts, 1)
    starts = np.indices(counts).reshape(dim, -1).T
    corners = starts[:, None] + CUBE[: 2**dim, :dim].astype(int)
    return np.indices(shape).reshape(dim, -1).T.astype(float), np.ravel_multi_index(np.moveaxis(corners, 2, 0), shape)


def numbered(table, first=1):
    """The rows as Abaqus's data lines."""
    return "".join(f"{k}, {', '.join(map(str, row))}\n" for k, row in enumerate(np.asarray(table).tolist(), first))


def abaqus_mesh(points, cells, kind):
    return f"*Node\n{numbered(points)}*Element, type={kind}\n{numbered(np.add(cells, 1))}"


def box_facets(lower, upper):
    """(12, 3, 3), facing outwards."""
    return (np.add(lower, CUBE * np.subtract(upper, lower)))[TRIANGLES]


def write_stl(path, solids, digits=17):
    """`solids` are pairs of a name and facets. With no `digits`, the file is binary and loses the names."""
    if digits is None:
        facets = np.concatenate([facets for _, facets in solids])
        records = np.zeros(len(facets), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
        records["corners"] = facets
        Path(path).write_bytes(b"solid, but binary".ljust(80) + np.uint32(len(facets)).tobytes() + records.tobytes())
        return path
    facet = "facet normal 0 0 0\n outer loop\n" + f"  vertex %.{digits}g %.{digits}g %.{digits}g\n" * 3
    facet += " endloop\nendfacet\n"
    texts = (f"solid {name}\n{''.join(facet % tuple(f.ravel()) for f in facets)}endsolid\n" for name, facets in solids)
    Path(path).write_text("".join(texts))
    return path


def write_exodus(path, points, blocks, side_sets=(), node_sets=(), form="NETCDF3_64BIT_OFFSET", attributes=None):
    """By netCDF's own library. Blocks are (id, name, type, nodes), side sets (id, name, elements, sides) and node sets
    (id, name, nodes). Nodes and elements count from 0 here, and sides from 1.
    """
    import netCDF4

    with netCDF4.Dataset(path, "w", format=form) as file:

        def put(name, values, *dimensions):
            values = np.asarray(values)
            for dimension, size in zip(dimensions, values.shape):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable = file.createVariable(name, "i4" if values.dtype.kind == "i" else values.dtype, dimensions)
            variable[:] = values
            return variable

        file.setncatts({"api_version": np.float32(8), "version": np.float32(8), "title": "test"})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"num_dim": points.shape[1], "num_elem": sum(len(block[3]) for block in blocks), "time_step": None}
        for name, size in (sizes | {"len_string": 33}).items():
            file.createDimension(name, size)
        file.createVariable("time_whole", "f8", ("time_step",))
        for axis, column in zip("xyz", points.T):
            put(f"coord{axis}", column, "num_nodes")
        for prefix, count, entities in (
            ("eb", "num_el_blk", blocks),
            ("ss", "num_side_sets", side_sets),
            ("ns", "num_node_sets", node_sets),
        ):
            if entities:
                put(f"{prefix}_prop1", [entity[0] for entity in entities], count).setncattr("name", "ID")
                put(f"{prefix}_status", [int(len(entity[-1]) > 0) for entity in entities], count)
                names = np.array([entity[1].encode() for entity in entities], "S33").view("S1").reshape(-1, 33)
                put(f"{prefix}_names", names, count, "len_name")
        for k, (_, _, kind, nodes) in enumerate(blocks, 1):
            if len(nodes):
                put(f"connect{k}", np.add(nodes, 1), f"num_el_in_blk{k}", f"num_nod_per_el{k}").elem_type = kind
            if attributes:
                put(f"attrib{k}", attributes[k - 1], f"num_el_in_blk{k}", f"num_att_in_blk{k}")
        for k, (_, _, elements, sides) in enumerate(side_sets, 1):
            put(f"elem_ss{k}", np.add(elements, 1), f"num_side_ss{k}")
            put(f"side_ss{k}", sides, f"num_side_ss{k}")
        for k, (_, _, nodes) in enumerate(node_sets, 1):
            put(f"node_ns{k}", np.add(nodes, 1), f"num_nod_ns{k}")
    return path


def facts(domain):
    """The volume and the bounds, as one list."""
    return [domain.volume, *np.ravel(domain.bounds)]


def where(test, name, *places):
    """`domain.in_region` or `domain.on_boundary` at a few places, as a list of 0 and 1."""
    return test(name, np.array(places, dtype=float)).astype(int).tolist()
