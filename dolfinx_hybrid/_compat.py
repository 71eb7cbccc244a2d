"""All that differs between versions of DOLFINx, and every private name of DOLFINx, UFL or chaospy.

Importing this module loads none of them.
"""

import re
from functools import cache
from typing import Any

from ._caller import warn
from ._typing import Array

TESTED = ((0, 10), (0, 11))
HOW_TO_INSTALL = (
    "Use your site's build, or `conda install -c conda-forge fenics-dolfinx`. In a checkout, "
    "`make demo` builds an environment, and on Linux x86-64 `pip install "
    "'dolfinx-hybrid[binary]'` brings a third party's wheel."
)


@cache
def require_dolfinx() -> None:
    """Refuse a DOLFINx that cannot work, and warn once of one that was never tested."""
    from mpi4py import MPI

    import dolfinx
    import numpy as np

    found = dolfinx.__version__
    version = tuple(int(part) for part in re.findall(r"\d+", found)[:2])
    tested = " and ".join(f"{major}.{minor}" for major, minor in TESTED)
    if version < TESTED[0]:
        raise ImportError(
            f"DOLFINx {found} is too old: dolfinx_hybrid runs on {tested}. {HOW_TO_INSTALL}"
        )
    if dolfinx.default_real_type != np.float64:
        raise ImportError(
            f"This DOLFINx is in single precision, and bounds need double. {HOW_TO_INSTALL}"
        )
    if version not in TESTED and MPI.COMM_WORLD.rank == 0:
        warn(
            f"dolfinx_hybrid is untested on DOLFINx {found}: it is tested on {tested}. Check it "
            "with `python -m dolfinx_hybrid`."
        )


def cell_nodes(mesh: Any) -> Array:
    """The numbers of each cell's geometry nodes."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def facets_per_cell(mesh: Any) -> int:
    """The number of facets of a cell."""
    facets = mesh.ufl_cell().facets
    return len(facets() if callable(facets) else facets)


def core(item: Any) -> Any:
    """The C++ object behind one of DOLFINx's, which some versions hand out bare."""
    return getattr(item, "_cpp_object", item)


def constrains(bc: Any, space: Any) -> bool:
    """Whether a Dirichlet condition is on this space, or on a part of it."""
    return core(space).contains(core(bc.function_space))


def adjacency_list(links: Array, offsets: Array) -> Any:
    """A graph in the form that a mesh partitioner returns."""
    from dolfinx import graph

    return core(graph.adjacencylist(links, offsets))


def with_dofmap(space: Any, cells: Array, owned: int, ghosts: Array, owners: Array) -> Any:
    """A space of the same element, with these local unknowns in its cells. Collective."""
    import numpy as np
    from dolfinx import common, cpp, fem, graph

    mesh = space.mesh
    index_map = common.IndexMap(mesh.comm, owned, ghosts, owners.astype(np.int32), 1)
    links = core(graph.adjacencylist(np.ascontiguousarray(cells, dtype=np.int32)))
    dofmap = cpp.fem.DofMap(space.dofmap.dof_layout, index_map, 1, links, 1)
    built = cpp.fem.FunctionSpace_float64(core(mesh), core(space.element), dofmap)
    return fem.FunctionSpace(mesh, space.ufl_element(), built)


def expressions_take_entity_maps() -> bool:
    """Whether `fem.Expression` does, as from DOLFINx 0.11."""
    import inspect

    from dolfinx import fem

    return "entity_maps" in inspect.signature(fem.Expression.__init__).parameters


def assemble_packed(form: Any, coefficients: Any) -> float:
    """This rank's part of a scalar form. DOLFINx 0.10's own function loses packed coefficients."""
    from dolfinx import cpp, fem

    return cpp.fem.assemble_scalar(core(form), fem.pack_constants(form), coefficients)


def needs_facet_permutations(form: Any) -> bool:
    """Whether a compiled form's kernels must be told how each facet is turned."""
    return core(form).needs_facet_permutations


def integration_entities(form: Any, kind: Any, number: int, vertex_tags: Any) -> Array:
    """The cells of one of a compiled form's integrals, or its pairs of a cell and a place there."""
    import numpy as np
    from dolfinx import cpp, fem

    if kind.name != "vertex":
        return core(form).domains(kind, number)
    # DOLFINx does not hand these out, so list them as it does.
    ufcx = form.ufcx_form
    tag = ufcx.form_integral_ids[ufcx.form_integral_offsets[kind.value] + number]
    if tag >= 0:
        return dict(fem.forms.get_integration_domains(kind, vertex_tags, [tag]))[tag]
    topology = core(form).mesh.topology
    owned = np.arange(topology.index_map(0).size_local, dtype=np.int32)
    return cpp.fem.compute_integration_domains(kind, topology, owned)


def with_operands(expression: Any, *operands: Any) -> Any:
    """The same UFL operator, applied to other operands."""
    return expression._ufl_expr_reconstruct_(*operands)


def chaospy_arguments(distribution: Any) -> dict[str, Any]:
    """The shift, the scale and the like of a chaospy distribution. Empty for anything else."""
    return getattr(distribution, "_parameters", {})
